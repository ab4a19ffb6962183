"""Balls and ellipsoids: sound, near the round set's own bounds, and with witnesses inside."""

import math
import pickle
import random
from fractions import Fraction

import numpy as np
import pytest
from claims import replayed
from oracle import assert_sound
from random_models import polynomial
from scipy.linalg import expm

import kaa_ray as kr
from kaa_ray.readers.load import read_toml

TURN = {"x": "0.6*x - 0.8*y", "y": "0.8*x + 0.6*y"}
DISC = {"x^2 + y^2": (0, 1)}


def holds(step, points):
    def inside(bundle):
        values = (bundle.directions @ points).T
        return ((bundle.lower <= values) & (values <= bundle.upper)).all(axis=1)

    return np.any(list(map(inside, step.bundles)), axis=0).all()


def squares(matrix, prefix):
    sums = (" + ".join(f"({a})*{prefix}{j}" for j, a in enumerate(row) if a) for row in matrix)
    return " + ".join(f"({text})^2" for text in sums)


@pytest.mark.parametrize(
    ("n", "r", "steps"), [(2, 0, 30), (3, 2, 30), (2, 3, 300), (6, 0, 30), (6, 3, 160), (14, 2, 10)]
)
def test_a_linear_system_has_the_bounds_of_its_support_function(n, r, steps):
    rng = np.random.default_rng(n + r)
    spin = rng.normal(size=(n, n))
    a = expm(0.2 * (spin - spin.T) - 0.02 * np.eye(n)).round(3)
    b = rng.normal(size=(n, r)).round(1)
    start, push = (np.eye(d) + np.tril(rng.normal(size=(d, d)), -1).round(1) / 2 for d in (n, r))
    model = kr.Model(
        next=lambda t, x, u: a @ x + b @ u,
        states=n,
        initial={squares(start, "x"): (0, 4)},
        inputs={squares(push, "w"): (-math.inf, 0.01)} if r else None,
        steps=steps,
    )
    power, pushed, true = np.eye(n), 0, []
    for _ in range(steps + 1):
        true.append(2 * np.linalg.norm(power @ np.linalg.inv(start), axis=1) + pushed)
        pushed += 0.1 * np.linalg.norm(power @ b @ np.linalg.inv(push), axis=1)
        power = a @ power
    flowpipe = kr.reach(model)
    ratios = flowpipe.bounds * [-1, 1] / np.array(true)[..., None]
    assert 1 - 1e-12 <= ratios.min() <= ratios.max() <= 1.01
    excess = (np.diff(flowpipe.bounds)[..., 0].sum(axis=0) / (2 * np.sum(true, axis=0))).max() - 1
    assert excess <= flowpipe.gap <= excess + 1e-6


@pytest.mark.parametrize(("n", "radius", "gap"), [(2, 0.1, 0.01), (2, 0.9, 0.05), (6, 0.3, 0.01)])
def test_a_nonlinear_system_holds_its_surface_and_comes_near_it(n, radius, gap):
    def f(t, x):
        return np.roll(x, 1, 0) * (1 - 0.3 * x) - np.roll(x, -1, 0) / 3 - 0.3 * np.sin(x)

    key = " + ".join(f"(x{j} - 0.5)^2" for j in range(n))
    model = kr.Model(ode=f, states=n, initial={key: (0, f"{radius}^2")}, dt=0.05, steps=40)
    flowpipe = kr.reach(model)
    points = np.random.default_rng(0).normal(size=(n, 3000))
    points = 0.5 + (1 - 1e-9) * radius * points / np.linalg.norm(points, axis=0)
    for step in flowpipe:
        assert holds(step, points)
        points = points + 0.05 * f(0, points)
    assert flowpipe.gap < gap


@pytest.mark.parametrize(
    ("initial", "box"),
    [
        ({"x^2/4 + (y - 1)^2": (0, 1)}, [(-2, 2), (0, 2)]),
        ({"x*x + x*y + y*y": ("-inf", 0.75)}, [(-1, 1), (-1, 1)]),
        ({"9 - x² - y²": (0, "inf")}, [(-3, 3), (-3, 3)]),
        ({"x^2 + y^2 - 2*x": ("-inf", 3)}, [(-1, 3), (-2, 2)]),
        (
            {"(x - pi)^2 + y^2": (0, "pi")},
            np.add([[math.pi], [0]], math.pi**0.5 * np.array([-1, 1])),
        ),
        ({"(x - y)^2": (0, 1), "y": (0, 1)}, [(-1, 2), (0, 1)]),
        (DISC | {"x": (0.6, "inf")}, [(0.6, 1), (-0.8, 0.8)]),
        (DISC | {"x": 0.6}, [(0.6, 0.6), (-0.8, 0.8)]),
        ({"(x - 1)^2 + y^2": 0}, [(1, 1), (0, 0)]),
        ({"1e18*(x - 5)^2 + 1e-18*y^2": (0, 1)}, [(5 - 1e-9, 5 + 1e-9), (-1e9, 1e9)]),
    ],
)
def test_ways_to_write_one(initial, box):
    model = kr.Model(next=TURN, initial=initial, steps=3)
    assert pickle.loads(pickle.dumps(model)) == model
    flowpipe = kr.reach(model)
    assert flowpipe.bounds[0] == pytest.approx(np.array(box), rel=1e-6, abs=1e-6)
    assert flowpipe.gap < 0.02
    if "x² " not in model.to_toml():
        assert_sound(flowpipe, 3)


@pytest.mark.parametrize(
    ("initial", "words"),
    [
        ({"x^2 + y^2": 1}, "shell or a surface"),
        ({"x^2 + y^2": (0.5, 1)}, r"as in \[0, 1\]"),
        ({"x^2 - y^2": (0, 1)}, "nor an ellipsoid"),
        ({"x^2 + y": (0, 1)}, "nor an ellipsoid"),
        ({"x^4 + y^4": (0, 1)}, "nor an ellipsoid"),
        ({"x^2 + y^2": ("-inf", -1)}, "empty"),
        ({"x^2 + y^2": (0, "inf")}, "unbounded"),
        ({"x^2 + z^2": (0, 1)}, "unknown name 'z'"),
        (DISC | {"x": (0.96, 2), "y": (0.2801, 2)}, "empty"),
        ({"1e300*x^2 + y^2": (0, 1)}, "past the limit"),
    ],
)
def test_what_is_no_solid_ellipsoid_is_refused(initial, words):
    with pytest.raises(kr.InputError, match=words):
        kr.Model(next=TURN, initial=initial, steps=3)


def test_a_round_key_declares_the_inputs_that_the_laws_use():
    text = 'steps = 1\n[next]\nx = "x + a + b"\n[initial]\nx = 0\n[inputs]\n"a^2 + b^2" = [0, 2]\n'
    model = read_toml(text, "text", "model")
    assert model.inputs == ("a", "b")
    assert kr.reach(model)[1].box["x"] == pytest.approx((-2, 2))
    with pytest.raises(kr.InputError, match="unknown name 'c'"):
        read_toml(text.replace("b^2", "b^2 + c^2"), "text", "model")


def test_scale_and_set():
    model = kr.Model(
        next=TURN, initial={"(x - 1)^2 + y^2": (0, "r^2")}, constants={"r": 1}, steps=0
    )
    for changes, radius in [
        ({"scale": 3}, 3),
        ({"scale": 0}, 0),
        ({"set": {"r": 2}, "scale": 0.25}, 0.5),
        ({"set": {"(x-1)^2+y^2": (0, 4)}}, 2),
    ]:
        expected = [(1 - radius, 1 + radius), (-radius, radius)]
        assert model.with_changes(**changes).system.initial.box == expected
    half = kr.Model(next=TURN, initial=DISC | {"x": (0, 1)}, steps=0).with_changes(scale=2)
    assert half.system.initial.box == [(Fraction(-1, 2), Fraction(3, 2)), (-2, 2)]


def test_verdicts_tell_the_ball_from_its_box():
    names = [f"x{j}" for j in range(6)]
    model = kr.Model(
        next={
            name: f"{name} + {'a' if name == 'x0' else 'b' if name == 'x1' else 0}"
            for name in names
        },
        initial={" + ".join(f"{name}^2" for name in names): (0, 6)},
        inputs={"a^2 + b^2": (0, 2)},
        steps=4,
    )
    total = " + ".join(names)  # At most 6 at first, and 2 more at each step.
    assert kr.verify(model, f"always {total} <= 14.001").verdict == "safe"
    found = kr.verify(model, f"always {total} <= 13.99").counterexample
    assert sum(replayed(model, found)[-1].values()) > Fraction("13.99")


@pytest.mark.parametrize("slope", [0.05, 0.3, 0.7, -0.2, -1.9])
def test_a_witness_in_a_tiny_disc_is_inside_it_as_printed(slope):
    disc = {"(x + 0.27)^2 + (y - 0.44)^2": (0, "1.5625e-8^2")}
    model = kr.Model(next={"x": f"x + {slope}*y", "y": "y"}, initial=disc, steps=1)
    centre = Fraction("-0.27") + Fraction(repr(slope)) * Fraction("0.44")
    found = kr.verify(model, f"always[1,1] x >= {centre} - 1.5e-8").counterexample
    assert replayed(model, found)[-1]["x"] < centre


def test_a_paving_measures_the_disc():
    paving = kr.verify(kr.Model(next=TURN, initial=DISC, steps=0), "x <= 0.5", pave=True).paving
    cap = 1 / 3 - math.sqrt(3) / (4 * math.pi)
    assert paving.unsafe - 0.01 <= cap <= paving.unsafe + paving.undecided + 0.01
    assert paving.undecided <= 0.05


@pytest.mark.parametrize("seed", range(12))
def test_a_polynomial_that_bends_more_than_the_ball_is_still_bounded(seed):
    rng, n = random.Random(seed), 2 + seed % 3
    names = ["x", "y", "z", "v"][:n]
    laws = {
        name: f"{name} + {polynomial(rng, names, 5)} + {polynomial(rng, names)}" for name in names
    }
    model = kr.Model(next=laws, initial={" + ".join(f"{x}^2" for x in names): (0, 1)}, steps=1)
    points = np.random.default_rng(seed).normal(size=(n, 20_000))
    points *= np.where(np.arange(20_000) % 2, 1 - 1e-9, np.linspace(0, 1, 20_000))[None] / (
        np.linalg.norm(points, axis=0)
    )
    images = np.array([eval(law, dict(zip(names, points, strict=True))) for law in laws.values()])
    flowpipe = kr.reach(model, split=1 + 6 * (seed % 2), max_pieces=7 ** (seed % 2))
    assert holds(flowpipe[0], points) and holds(flowpipe[1], images)
