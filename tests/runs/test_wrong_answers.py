"""Inputs that invite a false verdict, a false gap, or a weak proof that looks strong."""

from fractions import Fraction

import numpy as np
import pytest
import sympy
from claims import replayed
from oracle import assert_sound

import kaa_ray as kr
from kaa_ray.model.lowering import lower
from kaa_ray.trajectories.replay import Replay

SWITCHING = """
problem: synthesis; iterations: 150;
var x in [0, 0]; param w in [-1, 1];
next(x) = -0.9*x + w;
spec: G[0,150] x <= 8;
"""


def paved_input(law, steps):
    return kr.Model(
        next={"x": law}, initial={"x": 0}, inputs={"w": (-1, 1)}, pave=["w"], steps=steps
    )


def test_an_input_may_switch_between_the_parts_of_a_paving():
    model = paved_input("-0.9*x + w", 150)
    verdict = kr.verify(model, "always x <= 8", pave=True)
    assert verdict.verdict == "unsafe"
    assert replayed(model, verdict.counterexample)[-1]["x"] > 8
    assert verdict.paving.safe > 0.9
    assert all("only while w stays in [" in part.condition for part in verdict.paving.parts)


def test_the_same_as_a_synthesis_file(cli, write):
    outcome = cli("run", write(SWITCHING, "switching.sil"))
    assert outcome.status == 1
    assert "holds only while the inputs stay inside it" in outcome.out
    assert "only while w stays in [" in outcome.out


@pytest.mark.parametrize("split", [1, 2])
def test_the_flowpipe_of_a_paving_covers_free_inputs(split):
    verdict = kr.verify(paved_input("w - x", 2), "always x <= 1.5", pave=True, split=split)
    assert verdict.verdict == "unsafe"
    assert verdict.flowpipe[2].box["x"] == pytest.approx((-2, 2))
    assert verdict.flowpipe.gap >= 0
    assert_sound(verdict.flowpipe)


def test_a_safe_paving_has_the_margin_of_free_inputs_and_no_conditions():
    verdict = kr.verify(paved_input("w - x", 2), "always x <= 2.5", pave=True, split=2)
    assert (verdict.verdict, verdict.paving.safe, verdict.paving.caveat) == ("safe", 1, None)
    assert verdict.margin == pytest.approx(0.5)


def test_safe_parts_do_not_add_up_to_a_safe_whole():
    verdict = kr.verify(paved_input("w - x", 2), "always x <= 2*cos(1e-30)", pave=True)
    assert (verdict.verdict, verdict.paving.safe) == ("unknown", 1)


def dropping(assumption):
    return kr.Model(
        next={"x": "x", "y": "max(x - 1, 0)"},
        initial={"x": (0, 2), "y": 1},
        assume=[assumption],
        steps=5,
    )


def test_a_strict_assumption_drops_its_boundary():
    verdict = kr.verify(dropping("y > 0"), "always[1,5] x >= 0.9", pave=True)
    assert (verdict.verdict, verdict.paving.unsafe) == ("safe", 0)
    assert kr.verify(dropping("y >= 0"), "always[1,5] x >= 0.9").verdict == "unsafe"
    flowpipe = kr.reach(dropping("y > 0"), max_pieces=1)
    assert flowpipe[5].box["x"] == (0, 2)
    assert 12 / 7 - 1 <= flowpipe.gap < 1


def test_a_strict_assumption_at_step_0():
    model = kr.Model(next={"x": "x"}, initial={"x": (-1, 1)}, assume=["x > 0"], steps=0)
    assert kr.verify(model, "x > 0", max_pieces=50).verdict != "unsafe"
    assert 0 < kr.verify(model, "x > 1e-6").counterexample.initial["x"] <= 1e-6
    nothing = kr.Model(next={"x": "x"}, initial={"x": (0, 1)}, assume=["x > 1"], steps=1)
    with pytest.raises(kr.InputError, match="empty under these assumptions"):
        kr.verify(nothing, "always x < 0")


@pytest.mark.parametrize(
    ("entries", "spec"),
    [
        ({"initial": {"x": (0, "sqrt(2)")}}, "always x^2 <= 2"),
        ({"initial": {"x": ("-sqrt(2)", 0)}}, "always x^2 <= 2"),
        ({"initial": {"x": "sqrt(2)"}}, "always[0,0] x^2 = 2"),
        ({"initial": {"x": (0, 2), "2*x": (0, "sqrt(8)")}}, "always x^2 <= 2"),
        ({"initial": {"x": 0}, "parameters": {"p": (0, "sqrt(2)")}}, "always p^2 <= 2"),
        (
            {"initial": {"x": 0}, "inputs": {"w": (0, "sqrt(2)")}, "next": {"x": "w"}},
            "always x^2 <= 2",
        ),
    ],
)
def test_no_counterexample_starts_just_outside_an_irrational_bound(entries, spec):
    model = kr.Model(**{"next": {"x": "x/2"}, "steps": 2} | entries)
    verdict = kr.verify(model, spec, pave=True, undecided=1e-20, max_pieces=100)
    assert verdict.verdict != "unsafe"
    assert verdict.paving.unsafe == 0


def test_a_scaled_bound_stays_irrational():
    model = kr.Model(next={"x": "x/2"}, initial={"x": ("-sqrt(2)", "sqrt(2)")}, steps=1)
    assert kr.verify(model, "always x^2 <= 8", scale=2, max_pieces=50).verdict != "unsafe"
    assert kr.verify(model, "always x^2 <= 7.999", scale=2).verdict == "unsafe"
    assert kr.verify(model, "always x > 0", scale=0).verdict != "safe"


@pytest.mark.parametrize("equality", [{"y": "pi/4"}, {"y": (0, 1), "x + y": "pi/4"}])
def test_an_irrational_point_still_gives_counterexamples_and_a_gap(equality):
    model = kr.Model(next={"x": "x + y", "y": "y"}, initial={"x": (0, 0.5), **equality}, steps=3)
    verdict = kr.verify(model, "always x <= 2.3")
    assert replayed(model, verdict.counterexample)[-1]["x"] > Fraction("2.3")
    assert verdict.flowpipe.gap < 1e-6


@pytest.mark.parametrize(
    ("spec", "meant"),
    [
        ("always x <= 1 and y <= 1", "always (x <= 1 and y <= 1)"),
        ("x <= 1", "always (x <= 1)"),
        ("eventually[0,2] x <= 1 and y <= 1", "eventually[0,2] (x <= 1 and y <= 1)"),
        ("y <= 1 and always x <= 1", "(always (y <= 1)) and (always (x <= 1))"),
    ],
)
def test_a_part_that_is_checked_at_step_0_only_gets_a_warning(cli, write, spec, meant):
    model = kr.Model(next={"x": "x", "y": "y + 1"}, initial={"x": 0, "y": 0}, steps=5)
    outcome = cli("verify", write(model.to_toml()), "--spec", spec)
    assert outcome.status == 0
    assert f"checked at step 0 only. Did you mean '{meant}'?" in outcome.err
    assert "always[0,0] (" in outcome.out
    assert kr.verify(model, meant).warnings == []


def test_a_condition_on_parameters_needs_no_always():
    model = kr.Model(next={"x": "x*p"}, initial={"x": 1}, parameters={"p": (0, 2)}, steps=3)
    verdict = kr.verify(model, "p >= 0.9 or always x <= 1.5")
    assert (verdict.verdict, verdict.warnings) == ("safe", [])
    assert verdict.understood == "(always[0,0] (p >= 0.9)) or (always[0,3] (x <= 1.5))"


def test_a_vacuous_proof_says_so(cli, write):
    model = kr.Model(next={"x": "x + 1"}, initial={"x": (0, 1)}, assume=["x <= 3"], steps=10)
    outcome = cli("verify", write(model.to_toml()), "--spec", "eventually x >= 100", "--json")
    assert outcome.json["verdict"] == "safe"
    assert "no trajectory lives to step 4" in outcome.json["warnings"][0]
    assert "nothing was tested" in outcome.err
    for spec in ("always[0,2] x <= 5", "eventually x >= 0.5"):
        honest = kr.verify(model, spec)
        assert (honest.verdict, honest.warnings, honest.margin < 10) == ("safe", [], True)


def test_a_proof_that_is_vacuous_in_part_or_beyond_what_the_bounds_show():
    (warning,) = kr.verify(dropping("y > 0"), "always[1,5] x >= 0.9", split=2).warnings
    assert "partly vacuous" in warning
    law = {"x": "x", "y": "sin(x)^2 + cos(x)^2"}
    hidden = kr.Model(next=law, initial={"x": (0, 9), "y": 0}, assume=["y <= 0.999999"], steps=1)
    (warning,) = kr.verify(hidden, "always y <= 5", method="paper").warnings
    assert "may be vacuous" in warning


@pytest.mark.parametrize("hidden", ["log(x)", "sqrt(x)", "x^0.3", "1/(x + 1.5)"])
@pytest.mark.parametrize("substeps", [2, 4])
def test_a_value_that_the_next_substep_overwrites_must_be_defined(hidden, substeps):
    laws, initial = {"x": "-x", "y": hidden}, {"x": (-2, -1), "y": 0}
    model = kr.Model(next=laws, initial=initial, substeps=substeps, steps=1)
    assert kr.reach(model).status == "domain-error"
    start = model.with_changes(set={"x": -1.5})
    assert kr.verify(start, "always[1,1] x > 0", max_pieces=4).verdict == "unknown"
    defined = kr.Model(
        next=laws | {"x": "x + 1"}, initial={"x": (1, 2), "y": 0}, substeps=2, steps=2
    )
    assert_sound(kr.reach(defined))


def test_a_variable_is_flat_only_if_it_is_at_every_step():
    laws = {"x": "sin(y)^2 + cos(y)^2", "y": "y"}
    model = kr.Model(next=laws, initial={"x": 1e12, "y": (-10, 10)}, steps=3)
    flowpipe = kr.reach(model, max_pieces=1)
    assert np.diff(flowpipe[3].box["x"]) > 1e-6
    assert flowpipe.gap is None
    assert not kr.reach(model, tolerance=0.01, max_pieces=4).complete


def test_a_models_names_do_not_capture_sympys_constants():
    p, x, big = sympy.symbols("pi x inf")
    model = kr.Model(next={p: sympy.pi * p}, initial={p: 1}, steps=1)
    assert kr.reach(model)[1].box["pi"] == pytest.approx((np.pi, np.pi), abs=1e-13)
    assert kr.verify(model, p < sympy.pi).verdict == "safe"
    assert kr.reach(model, set={"pi": sympy.pi})[0].box["pi"] == pytest.approx((np.pi, np.pi))
    named = kr.Model(next={x: x}, initial={x: (0, big), 2 * x: (0, 9)}, constants={big: 2}, steps=0)
    assert kr.reach(named)[0].box["x"] == (0, 2)
    for law in (sympy.Symbol("x + 1"), x - sympy.Dummy("x"), x + sympy.Max(x, big) * sympy.oo):
        with pytest.raises(kr.InputError):
            kr.Model(next={x: law}, initial={x: 0}, constants={big: 2}, steps=1)


@pytest.mark.parametrize(
    "spec", ["1e400*x + y <= 1", "2^1000*x + 2^1000*y >= 0", "always 1e200*(1e200*x + y) < 1"]
)
def test_a_huge_coefficient_in_a_spec_is_refused(cli, spec):
    outcome = cli("verify", "vanderpol", "--set", "x=[0,1e20]", "--spec", spec)
    assert outcome.status == 2
    assert "limit of 1e+300" in outcome.err


@pytest.mark.parametrize("a", ["1e299", "1e160", "1e-160", "1e-400"])
def test_extreme_coefficients_within_the_limit_get_an_answer(a):
    model = kr.Model(next={"x": "x", "y": "y"}, initial={"x": (1, 1e20), "y": (1, 2)}, steps=1)
    spec = f"always {a}*x + {a}*1.23456789012345678901*y >= 0"
    assert kr.verify(model, spec, max_pieces=4).verdict != "unsafe"


@pytest.mark.parametrize("top", [300, 800])
@pytest.mark.parametrize("assumption", ["x <= 1000", "x + y <= 1000"])
def test_an_assumption_applies_before_the_limit_on_sizes(assumption, top):
    laws, initial = {"x": "exp(x)", "y": "y"}, {"x": (0, top), "y": (0, 1)}
    flowpipe = kr.reach(kr.Model(next=laws, initial=initial, assume=[assumption], steps=2))
    assert flowpipe.status == "completed"
    assert flowpipe[1].box["x"] == pytest.approx((1, 1000))
    assert_sound(flowpipe)


def test_states_past_the_limit_that_an_assumption_drops_or_keeps():
    def status(assumption):
        model = kr.Model(
            next={"x": "exp(x)"}, initial={"x": (500, 600)}, assume=[assumption], steps=1
        )
        return kr.reach(model).status

    assert (status("x <= 1000"), status("x >= 0")) == ("empty", "diverged")


def test_a_replay_covers_a_slope_that_underflows():
    laws = {"x": "x", "y": "(z*x)*z", "z": "z"}
    model = kr.Model(next=laws, initial=dict.fromkeys(laws, 0), steps=1)
    start = np.array([[[0, 1e250], [0, 0], [1e-165, 1e-165]]])
    replay = Replay(lower(model.system.laws, model.variables).tape, start, np.zeros((1, 1, 0, 2)))
    assert replay.advance(1)[0, 1, 1, 1] >= Fraction(1e250) * Fraction(1e-165) ** 2
