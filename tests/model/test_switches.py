"""Branches, signs, limits and the time, in every reader."""

from fractions import Fraction

import pytest
import sympy
from oracle import assert_sound

import kaa_ray as kr


def bounds(law, start, steps=1, **more):
    flowpipe = kr.reach(kr.Model(next={"x": law}, initial={"x": start}, steps=steps, **more))
    assert flowpipe.status == "completed", flowpipe.message
    assert_sound(flowpipe)
    return flowpipe.bounds[-1, 0].tolist()


@pytest.mark.parametrize(
    ("law", "start", "expected"),
    [
        ("sign(x)", 0, [0, 0]),
        ("sign(x)", (0, 1), [0, 1]),
        ("sign(x)", (-2, -1), [-1, -1]),
        ("where(x > 0, 1, 2)", 0, [2, 2]),
        ("where(x >= 0, 1, 2)", 0, [1, 1]),
        ("where(x >= 0, 1, 2)", (0, 1), [1, 1]),
        ("where(x == 0.5, 1, 2)", (0, 1), [1, 2]),
        ("1 if x < 0 else 2 if x < 1 else 3", 0.5, [2, 2]),
        ("1 if 0 < x < 1 and not x > 0.75 or x > 5 else 0", (0.25, 0.75), [1, 1]),
        ("clip(x, -1, 0.5)", (-3, 3), [-1, 0.5]),
        ("sqrt(x) if x > 0 else 0", (-4, 4), [0, 2]),
        ("where(abs(x) <= 1, asin(x), 0)/pi", (-4, 4), [-0.5, 0.5]),
        ("where(x >= 1 and log(x) > 0, 1/x, 0.5)", (-4, 4), [0.25, 1]),
        ("atan2(0, x)/pi", (-2, -1), [1, 1]),
        ("atan2(x, 1)/pi", (-1, 1), [-0.25, 0.25]),
        ("cosh(x)^2 - sinh(x)^2", 0.5, [1, 1]),
        ("cos(acos(x))", 0.5, [0.5, 0.5]),
    ],
)
def test_one_step(law, start, expected):
    assert bounds(law, start) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("law", ["log(x) if x >= 0 else 0", "where(x > -1, sqrt(x), 0)", "asin(x)"])
def test_a_branch_that_is_taken_outside_its_domain_is_an_error(law):
    model = kr.Model(next={"x": law}, initial={"x": (-2, 2)}, steps=1)
    assert kr.reach(model).status == "domain-error"


def test_the_time_of_a_map_is_its_step():
    assert bounds("x + t", 0, steps=5) == pytest.approx([10, 10])


@pytest.mark.parametrize("substeps", [1, 4])
def test_runge_kutta_stages_see_the_time_advance(substeps):
    dt, law = Fraction(1, 2 * substeps), {"x": "3*t^2"}
    model = kr.Model(
        ode=law, initial={"x": 0}, dt=str(dt), steps=4, integrator="rk4", substeps=substeps
    )
    assert kr.reach(model).bounds[-1, 0].tolist() == pytest.approx([8, 8])


def test_a_switch_in_time_falls_on_the_exact_step():
    model = kr.Model(ode={"x": "1 if t >= 0.3 else 0"}, initial={"x": 0}, dt="0.1", steps=5)
    assert kr.reach(model).bounds[:, 0, 1].tolist() == pytest.approx([0, 0, 0, 0, 0.1, 0.2])


def test_a_spec_may_read_the_time_and_choose():
    model = kr.Model(ode={"x": "1"}, initial={"x": (0, 0.25)}, dt=0.5, steps=6)
    assert kr.verify(model, "always abs(x - t) <= 0.3").verdict == "safe"
    assert kr.verify(model, "always x <= (1.3 if t <= 1 else 3.3)").verdict == "safe"
    late = kr.verify(model, "always where(t < 2, 0, x) <= 2.7")
    assert (late.verdict, late.counterexample.step) == ("unsafe", 5)


def test_a_spec_that_reads_the_time_is_drawn(tmp_path):
    model = kr.Model(ode={"x": "1"}, initial={"x": (0, 0.25)}, dt=0.5, steps=6)
    axes = kr.verify(model, "always x <= t + 0.5").plot()
    assert "unsafe region" in axes.get_legend_handles_labels()[1]


@pytest.mark.parametrize("name", ["t", "sign", "where", "clip", "if", "sinh"])
def test_a_model_keeps_its_own_meaning_of_a_name(name):
    model = kr.Model(next={name: f"2*{name}"}, initial={name: 3}, steps=2)
    assert kr.reach(model).bounds[-1, 0].tolist() == pytest.approx([12, 12])
    model = kr.Model(next={"x": f"x + {name}"}, initial={"x": 0}, steps=2, constants={name: 4})
    assert kr.reach(model).bounds[-1, 0].tolist() == pytest.approx([8, 8])


def test_sympy_and_sil_say_the_same_as_a_model_file(tmp_path):
    x, t = sympy.symbols("x t")
    law = sympy.Piecewise((sympy.asin(x / 4), x > 1), (sympy.sign(x) + t, True))
    text = "asin(x/4) if x > 1 else sign(x) + t"
    (tmp_path / "m.sil").write_text(
        f"problem: reachability; iterations: 3; var x in [0.25, 0.5]; next(x) = {text};"
    )
    expected = bounds(text, (0.25, 0.5), steps=3)
    assert bounds(law, (0.25, 0.5), steps=3) == pytest.approx(expected)
    flowpipe = kr.reach(kr.load_model(tmp_path / "m.sil"))
    assert flowpipe.bounds[-1, 0].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("law", "advice"),
    [
        ("where(x, 1, 2)", "Compare it"),
        ("where(x > 0, 1)", r"where\(x > 0, a, b\)"),
        ("1 if x > 0", "else"),
        ("2*(x > 0)", r"where\(condition, 1, 0\)"),
        ("sat(x)", "clip"),
        ("atan2(x)", r"atan2\(y, x\)"),
    ],
)
def test_a_mistake_gets_advice(law, advice):
    with pytest.raises(kr.InputError, match=advice):
        kr.Model(next={"x": law}, initial={"x": 0}, steps=1)
