import random
from fractions import Fraction

import numpy as np
import pytest
from claims import replayed
from oracle import trajectories
from random_specs import Formula

import kaa_ray as kr
from kaa_ray.report.figures import simulated

SIX = ("vanderpol", "jet-engine", "neuron", "sir", "coupled-vanderpol", "covid")


def test_the_logic_agrees_with_a_plain_reading_on_exact_ties():
    model = kr.Model(next={"x": "y", "y": "y - x"}, initial={"x": 1, "y": 2}, steps=8)
    (states,), rng = trajectories(model, 1), random.Random(0)
    for _ in range(300):
        formula = Formula(
            rng, [(name, str(k)) for name in ("x", "x + y") for k in (-1, 0, 1, 2)], 3
        )
        verdict = kr.verify(model, formula.text)
        assert verdict.verdict == ("safe" if formula.truth(states, 8) else "unsafe"), formula.text
        again = kr.verify(model, verdict.understood)
        assert (again.verdict, again.warnings) == (verdict.verdict, []), verdict.understood


@pytest.mark.parametrize("name", SIX)
def test_a_limit_just_beyond_the_extreme_is_proved_and_one_just_inside_is_refuted(name):
    model = kr.load_model(name)
    states = simulated(kr.reach(model).outcome, 3000)
    for j, variable in enumerate(model.variables):
        values = states[:, j].min().item(), states[:, j].max().item()
        for relation, extreme, sign in (("<=", max(values), 1), (">=", min(values), -1)):
            room = sign * 0.01 * (abs(extreme) or 1)
            proof = kr.verify(model, f"always {variable} {relation} {extreme + room!r}")
            assert proof.verdict == "safe"
            assert 0 < proof.margin <= abs(room) * 1.0001
            found = kr.verify(
                model, f"always {variable} {relation} {extreme - room!r}"
            ).counterexample
            assert (
                sign
                * (replayed(model, found)[found.step][variable] - Fraction(repr(extreme - room)))
                > 0
            )


def test_laub_loomis(cli):
    assert cli("verify", "laub-loomis").status == 0
    assert cli("verify", "laub-loomis", "--scale", 10, "--spec", "always x4 <= 5").status == 0
    outcome = cli("verify", "laub-loomis", "--scale", 5, "--json", "--out", "r")
    assert (outcome.status, outcome.json["verdict"]) == (1, "unsafe")
    stored = kr.open_results("r").verdict(0)
    assert vars(stored.counterexample) == outcome.json["counterexample"] | {
        "time": None,
        "hold": None,
    }
    assert replayed(stored.flowpipe.model, stored.counterexample)[-1]["x4"] > 4.5


def test_specs_are_judged_on_bundles_and_not_on_their_boxes():
    model = kr.Model(
        next={"x": "y", "y": "x"}, initial={"x": (0, 1), "x - y": (-0.01, 0.01)}, steps=2
    )
    answer = kr.verify(model, "always (x - y)^2 + sin(x - y) < 0.02")
    assert (answer.verdict, answer.flowpipe.pieces) == ("safe", 1)


def test_only_undecided_pieces_are_refined():
    model = kr.Model(next={"x": "x"}, initial={"x": (0, 1)}, steps=1)
    answer = kr.verify(model, "x <= 0.3001 or x >= 0.3")
    assert answer.verdict == "safe"
    assert 8 < answer.flowpipe.pieces < 16


def test_a_counterexample_inside_the_set_and_one_that_needs_switching_inputs():
    bump = kr.Model(
        next={"x": "exp(-1000*((x - 0.37)^2 + (y - 0.61)^2))", "y": "y"},
        initial={"x": (0, 1), "y": (0, 1)},
        steps=1,
    )
    assert kr.verify(bump, "always[1,1] x < 0.999").counterexample.initial == pytest.approx(
        {"x": 0.37, "y": 0.61}, abs=0.002
    )
    swing = kr.Model(next={"x": "u - x"}, initial={"x": 0}, inputs={"u": (-1, 1)}, steps=20)
    assert replayed(swing, kr.verify(swing, "always x < 19.5").counterexample)[-1]["x"] >= 19.5


def test_a_flowpipe_that_stops_early_proves_nothing_about_later_steps():
    model = kr.Model(next={"x": "x^2"}, initial={"x": (2, 3)}, steps=50)
    answer = kr.verify(model, "always x >= 0")
    assert (answer.verdict, bool(answer)) == ("unknown", False)
    assert "diverged" in answer.reason
    assert kr.verify(model, "always[0,5] x >= 0").verdict == "safe"
    assert kr.verify(model, "always x <= 100").counterexample.step == 3


def test_unknown_says_why(cli):
    outcome = cli(
        "verify",
        "jet-engine",
        "--spec",
        "always x >= -2.2",
        "--static",
        "--method",
        "paper",
        "--max-pieces",
        2,
        "--json",
    )
    assert (outcome.status, outcome.json["verdict"]) == (3, "unknown")
    assert "--max-pieces" in outcome.json["reason"]


def test_a_window_past_the_horizon_is_refused(cli):
    outcome = cli("verify", "vanderpol", "--spec", "always[0,100] y <= 9")
    assert outcome.status == 2
    assert "--steps 100" in outcome.err


def test_a_paving_finds_the_true_shares():
    model = kr.Model(
        next={"x": "x^2 + p^2"}, initial={"x": (0, 1)}, parameters={"p": (0, 1)}, steps=1
    )
    paving = kr.verify(model, "always[1,1] x <= 1", pave=True).paving
    assert paving.undecided <= 0.05
    assert paving.safe <= np.pi / 4 <= 1 - paving.unsafe
    triangle = kr.Model(
        next={"x": "x", "y": "y"}, initial={"x": (0, 1), "y": (0, 1), "x + y": (0, 1)}, steps=0
    )
    assert kr.verify(
        triangle, "x <= 0.51", pave=True, undecided=0.01
    ).paving.unsafe == pytest.approx(0.24, abs=0.03)
