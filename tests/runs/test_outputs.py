"""Bounds on outputs hold for the oracle's trajectories, and come near the true ranges."""

import csv
import io
import random
from fractions import Fraction

import numpy as np
import pytest
import random_models
import sympy
from oracle import Oracle, Undefined, evaluate
from random_cases import Case

import kaa_ray as kr

TURN = {"p": "0.6*p - 0.8*v", "v": "0.8*p + 0.6*v"}
SQUARE = {"p": (1, 2), "v": (-0.5, 0.5)}


@pytest.mark.parametrize("seed", range(1, 40, 2))
def test_a_random_output_of_a_random_run_holds(seed):
    case, rng = Case(seed), random.Random(seed)
    model, oracle = case.model, Oracle(case.model)
    flowpipe = kr.reach(model, steps=min(model.steps, 3), split=rng.choice([1, 3]))
    names = [*model.variables, *model.inputs, "t"]
    texts = random_models.expression(rng, names, 2), random_models.with_ties(rng, names)
    for text in (*texts, random_models.polynomial(rng, names)):
        bounds = flowpipe.range_of(text).tolist()
        assert len(bounds) == len(flowpipe) and not np.isnan(bounds).any()
        for states in case.paths[:6]:
            inputs = oracle.draw(rng, oracle.input_box, ("inputs",), corner=True)
            for step, (state, (low, high)) in enumerate(zip(states, bounds, strict=False)):
                try:
                    value = evaluate(text, state | inputs | {"t": step * oracle.tick})
                except Undefined:
                    assert (low, high) == (-np.inf, np.inf), (text, step)
                else:
                    assert low <= value <= high, (text, step)


@pytest.mark.parametrize("options", [{}, {"split": 6}])
def test_a_curved_output_is_bounded_over_the_set_and_not_its_box(options):
    flowpipe = kr.reach(kr.Model(next=TURN, initial=SQUARE, steps=12), **options)
    bounds = flowpipe.range_of("p^2 + v^2")
    assert bounds.shape == (13, 2)
    assert (bounds[:, 0] <= 1).all() and (bounds[:, 1] >= 4.25).all()
    assert bounds == pytest.approx(np.tile([1, 4.25], (13, 1)), abs=0.03)
    p, v = sympy.symbols("p v")
    assert flowpipe.range_of(p**2 + v**2) == pytest.approx(bounds)
    assert (flowpipe.range_of("v") == flowpipe.bounds[:, 1]).all()


def test_an_output_of_many_pieces_holds_a_cloud_of_trajectories():
    flowpipe, points = kr.reach("henon", steps=18), np.random.default_rng(0).random((2, 5000))
    assert flowpipe.pieces > 1
    x, y = (flowpipe.bounds[0, :, :1] + np.diff(flowpipe.bounds[0]) * (1e-9 + points)).tolist()
    x, y = np.array(x), np.array(y)
    for low, high in flowpipe.range_of("x*y + y"):
        values = x * y + y
        assert low <= values.min() and values.max() <= high <= low + 1.15 * np.ptp(values)
        x, y = 1 - 1.4 * x**2 + y, 0.3 * x


def test_a_ball_and_round_inputs():
    model = kr.Model(
        next={"p": "0.6*p - 0.8*v", "v": "0.8*p + 0.6*v + 0*a*b"},
        initial={"p^2 + v^2": (0, 1)},
        inputs={"a^2 + b^2": (0, 1)},
        steps=3,
    )
    flowpipe = kr.reach(model)
    assert 1 <= flowpipe.range_of("p^2 + v^2")[:, 1].min() <= 1.06
    assert flowpipe.range_of("3*a - 4*b + t") == pytest.approx(np.arange(4)[:, None] + [-5, 5])


def test_an_output_that_may_be_undefined_is_infinite_and_says_so(caplog):
    flowpipe = kr.reach(kr.Model(next={"x": "x - 1"}, initial={"x": (1.5, 2)}, steps=2))
    bounds = flowpipe.range_of("log(x)")
    assert np.isfinite(bounds[:2]).all() and bounds[2].tolist() == [-np.inf, np.inf]
    assert "first at step 2" in caplog.text and "log(x)" in caplog.text
    with pytest.raises(kr.InputError, match="Did you mean 'x'"):
        flowpipe.range_of("2*X")
    with pytest.raises(kr.InputError, match=r"flowpipe.range_of\('x'\)"):
        flowpipe["x"]


def test_a_stored_run_exports_and_draws_its_outputs(cli):
    model = kr.Model(
        ode={"p": "v", "v": "u"},
        definitions={"u": "clip(-p - v + w, -1, 1)"},
        initial=SQUARE,
        inputs={"w": (-0.25, 0.25)},
        dt=0.1,
        steps=5,
    )
    fresh = kr.reach(model, out="r")
    kr.reach("sir", steps=1, out="r")
    rows = list(csv.DictReader(io.StringIO(cli("export", "r", "--vars", "u, -max(p, v)").out)))
    own = [row for row in rows if row["model"] == "model"]
    assert [[float(row["u_lower"]), float(row["u_upper"])] for row in own] == fresh.range_of(
        "u"
    ).tolist()
    assert (own[3]["time"], Fraction(own[0]["u_upper"])) == ("0.3", pytest.approx(-0.25))
    assert float(own[0]["'-max(p, v)_lower"]) == -2
    assert {row["u_lower"] for row in rows if row["model"] == "sir"} == {""}
    assert cli("plot", "r", "--run", "model", "--vars", "p,u,p^2+v^2").status == 0
    wrong = cli("export", "r", "--vars", "uu")
    assert (wrong.status, wrong.out) == (2, "") and "unknown name 'uu'" in wrong.err
