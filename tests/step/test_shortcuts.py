"""Affine maps as matrices, and steps whose pairs rest: as sound and as tight as the whole step."""

import pickle
import random
from fractions import Fraction

import numpy as np
import pytest
from oracle import assert_sound
from random_cases import Case

import kaa_ray as kr
from kaa_ray.pieces.executor import InProcess
from kaa_ray.pieces.piece import Piece, advance
from kaa_ray.step import transform as stepping
from kaa_ray.step.flow import Flow
from kaa_ray.step.image import solve
from kaa_ray.step.problem import Algorithm, Problem
from kaa_ray.step.shortcuts import affine_flow
from kaa_ray.step.transform import initial_state, transform
from kaa_ray.trajectories.affine_replay import AffineReplay

ROTATION = {"x": "0.6*x - 0.8*y", "y": "0.8*x + 0.6*y"}
SQUARE = {"x": (1, 2), "y": (0, 1)}


def default(model):
    return Problem(model, Algorithm(kr.Automatic()))


def widths(flowpipe):
    return np.diff(flowpipe.bounds)[..., 0]


def stepped(problem):
    """Each step's state, and how many steps bounded their pairs."""
    states, works = [initial_state(problem, problem.start)], []
    for _ in range(problem.system.steps):
        states.append(transform(problem, states[-1], lambda f, w: works.append(w) or solve(f, w)))
    return states, len(works)


def random_affine(rng, n, size):
    """A model with two inputs, and its exact matrix [A B c]."""
    names = [f"x{k}" for k in range(n)]
    rows = [[size * Fraction(rng.randint(-99, 99), 70 * n) for _ in range(n + 3)] for _ in names]
    terms = [*names, "u", "w", "1"]
    laws = [" + ".join(f"({a})*{term}" for a, term in zip(row, terms, strict=True)) for row in rows]
    return names, dict(zip(names, laws, strict=True)), np.array(rows, dtype=object)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("spread", [0, 1])
def test_an_affine_bundle_holds_the_exact_set_and_its_box_touches_it(seed, spread, monkeypatch):
    """With no spread the set is a point, so that all of its bounds' width is rounding."""
    monkeypatch.setattr(affine_flow, "_MOST_RESPONSES", 6)
    rng, n = random.Random(seed), 2 + seed % 4
    names, laws, exact = random_affine(rng, n, rng.choice([1, 3, 9]))
    side = ("1/3", f"1/3 + {2 * spread}")
    inputs = {"u": side, "w": side}
    model = kr.Model(next=laws, initial=dict.fromkeys(names, side), inputs=inputs, steps=25)
    matrix, middle = exact[:, :n], Fraction(1, 3) + spread
    centre, generators = np.full(n, middle), np.eye(n, dtype=object) * spread
    for state in stepped(default(model))[0][1:]:
        centre = exact @ [*centre, middle, middle, 1]
        generators = np.hstack([matrix @ generators, exact[:, n:-1] * spread])
        for d, row in enumerate(state.bundle.constraints()):
            value, radius = row.coefficients @ centre, abs(row.coefficients @ generators).sum()
            assert row.lower <= value - radius <= value + radius <= row.upper
            assert d >= n or not spread or row.upper - row.lower <= 2 * radius * (1 + 1e-8)


@pytest.mark.parametrize("size", [1, 3, 9])
def test_a_replay_holds_the_exact_trajectories_closely_as_they_grow_or_decay(size):
    names, laws, exact = random_affine(random.Random(size), 4, size)
    inputs = {"u": (0, 1), "w": (0, 1)}
    model = kr.Model(next=laws, initial=dict.fromkeys(names, (0, 1)), inputs=inputs, steps=1)
    ends = np.random.default_rng(size).random((3, 6, 1)) + np.array([0, 1e-15])
    boxes = AffineReplay(default(model).affine, ends[:, :4], ends[:, 4:]).advance(100)
    for own, path in zip(ends, boxes, strict=True):
        point = [Fraction(x) for x in own[:, 1]]
        for box in path[1:]:
            point[:4] = exact @ [*point, 1]
            assert all(a <= x <= b for x, (a, b) in zip(point, box.tolist(), strict=False))
            assert np.diff(box).max() < 1e-10 * abs(box).max()


def test_rounding_does_not_wrap_in_a_long_rotation():
    model = kr.Model(next=ROTATION, initial={"x": 1, "y": 0}, steps=3000)
    flowpipe = kr.reach(model)
    assert widths(flowpipe).max() < 1e-10
    assert_sound(flowpipe, count=1)


def test_nor_does_it_swell_in_an_ill_conditioned_filter():
    """Six poles at 0.99, in companion form."""
    names, weights = [f"x{k}" for k in range(6)], -np.poly([0.99] * 6)[1:]
    first = " + ".join(f"({a:.12f})*{x}" for a, x in zip(weights, names, strict=True))
    laws = dict(zip(names, [first, *names[:-1]], strict=True))
    flowpipe = kr.reach(kr.Model(next=laws, initial=dict.fromkeys(names, (0.9, 1)), steps=400))
    assert flowpipe.gap < 0.05
    assert_sound(flowpipe, count=2)


def test_an_unstable_mode_that_nothing_excites_stays_at_zero():
    laws = {"x": "10*x", "y": "0.99*y + x"}
    flowpipe = kr.reach(kr.Model(next=laws, initial={"x": 0, "y": (0, 1)}, steps=400))
    assert widths(flowpipe)[-1] == pytest.approx([0, 0.99**400])


def test_a_linear_model_may_have_two_hundred_states():
    names = [f"x{k}" for k in range(200)]
    laws = {x: f"0.6*{names[k - 1]} - 0.39*{x} + u" for k, x in enumerate(names)}
    initial = dict.fromkeys(names, (0, 1))
    flowpipe = kr.reach(kr.Model(next=laws, initial=initial, inputs={"u": (0, 1)}, steps=10))
    assert flowpipe.gap < 1e-6
    assert_sound(flowpipe, count=2)


@pytest.mark.parametrize(
    "entries",
    [
        {"next": {"x": "x + t"}},
        {"next": {"x": "x + sqrt(x) - sqrt(x)"}},
        {"next": {"x": "x*x"}},
        {"ode": {"x": "-x"}, "dt": 0.1, "integrator": "validated"},
    ],
)
def test_only_a_fixed_affine_map_is_a_matrix(entries):
    assert default(kr.Model(**entries, initial={"x": (1, 2)}, steps=1)).affine is None


@pytest.mark.parametrize("name", ["vanderpol", "sir", "covid", "laub-loomis"])
def test_resting_saves_most_pairs_and_costs_no_tightness(name, monkeypatch):
    model = kr.load_model(name)
    assert stepped(default(model))[1] < model.steps / 2
    resting = kr.reach(model)
    monkeypatch.setattr(stepping, "_first_rest", lambda *_: None)
    working = kr.reach(model)
    assert (widths(resting) <= 1.01 * widths(working) + 1e-10).all()
    assert resting.total_volume <= 1.01 * working.total_volume


@pytest.mark.parametrize(
    "entries",
    [
        {"initial": SQUARE | {"x + y": ("-inf", 2)}},
        {"initial": SQUARE, "inputs": {"u": (0, 1), "w": (0, 1), "u + w": (0, 1)}},
    ],
)
def test_pairs_that_know_more_than_the_flow_never_rest(entries):
    assert stepped(default(kr.Model(next=ROTATION, steps=9, **entries)))[1] == 9


def test_pairs_work_on_while_inputs_wrap_the_flow():
    laws = {"x": "y", "y": "u - x - 0.01*x^3"}
    model = kr.Model(ode=laws, dt=0.02, initial=SQUARE, inputs={"u": (-1, 1)}, steps=30)
    assert stepped(default(model))[1] == 30


@pytest.mark.parametrize(
    "name", ["vanderpol", "sir", "ebola", "quadcopter", "jet-engine", "motor", "bounce"]
)
def test_the_compiled_loop_and_a_restart_give_the_bits_of_single_steps(name):
    problem = default(kr.load_model(name).with_changes(steps=60))
    states = stepped(problem)[0]
    piece, found = Piece(0, states[0]), []
    for last in (7, 8, 60):
        piece, stretch = advance(
            problem, pickle.loads(pickle.dumps(piece)), last, InProcess(), False
        )
        found += [bundle for rows in stretch.rows for bundle in rows.bundles()]
    for state, bundle in zip(states, found, strict=True):
        for part in ("directions", "lower", "upper", "templates"):
            assert np.array_equal(getattr(state.bundle, part), getattr(bundle, part))


def test_a_switch_wakes_the_pairs():
    model = kr.Model(next={"x": "abs(x - 0.3)"}, initial={"x": (3.1, 3.4)}, steps=12)
    assert stepped(default(model.with_changes(steps=10)))[1] == 0
    assert stepped(default(model))[1] > 0


def test_the_random_runs_reach_both_shortcuts():
    cases = [case for case in map(Case, range(150)) if "max_boxes" not in case.options]
    problems = [default(case.model) for case in cases if case.options.get("method") != "paper"]
    states = [initial_state(problem, problem.start) for problem in problems]
    assert any(isinstance(state.flow, affine_flow.AffineFlow) for state in states)
    assert any(isinstance(state.flow, Flow) and state.rest for state in states)
