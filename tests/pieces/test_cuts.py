"""No cut and no merge loses a state, in exact arithmetic, even one that lies on the cut."""

import itertools
import math
import random
from collections import Counter
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
import random_models
from oracle import Oracle, assert_sound, trajectories

import kaa_ray as kr
from kaa_ray.optimize.basis import PARENT, VARIABLE, monomial_basis
from kaa_ray.pieces import leg, population
from kaa_ray.pieces.cutting import Cutter
from kaa_ray.pieces.executor import InProcess
from kaa_ray.pieces.merge.fitting import fitted
from kaa_ray.pieces.merge.tiling import Gauge, enclosed, merged
from kaa_ray.runs.policies import adaptive
from kaa_ray.step.flow_parts import aligned_flow, half_flow
from kaa_ray.step.lean import lean_of
from kaa_ray.step.problem import Algorithm, prepare


def value_at(basis, coefficients, point):
    monomials = [Fraction(1)]
    for row in basis.monomials[1:-1].tolist():
        monomials.append(monomials[row[PARENT]] * point[row[VARIABLE]])
    return sum(Fraction(c) * m for c, m in zip(coefficients.tolist(), monomials, strict=False))


@pytest.mark.parametrize(("variables", "degree"), [(1, 8), (2, 5), (3, 3)])
def test_each_half_of_a_flow_holds_its_half_of_the_polynomial(variables, degree):
    rng, basis = np.random.default_rng(degree), monomial_basis(variables, degree)
    terms = np.append(rng.normal(size=basis.sizes[-1]) / 3, 0.0)[None]
    for variable, side in itertools.product(range(variables), (-1, 1)):
        (half,) = half_flow(basis, terms, variable, float(side))
        assert half[-1] < 1e-12
        for point in itertools.product(
            [Fraction(-1), Fraction(1, 3), Fraction(1)], repeat=variables
        ):
            whole = [(x + side) / 2 if v == variable else x for v, x in enumerate(point)]
            assert abs(value_at(basis, half, point) - value_at(basis, terms[0], whole)) <= half[-1]


@pytest.mark.parametrize(("variables", "degree"), [(2, 8), (3, 5), (4, 3)])
def test_an_aligned_flow_takes_every_value_of_the_polynomial(variables, degree):
    rng, basis = np.random.default_rng(degree), monomial_basis(variables, degree)
    coefficients, linear = rng.normal(size=basis.sizes[-1]) / 30, basis.sizes[:-1]
    # The shears are exact, so that the point of the new domain is known.
    coefficients[linear] = along = [-0.75, 1, 0.5, 0.25][:variables]
    terms, length = np.append(coefficients, 0.0)[None], Fraction(sum(map(abs, along)))
    assert aligned_flow(basis, terms, np.ones(1), 1e-3) is terms  # It is too thick for that.
    (aligned,) = aligned_flow(basis, terms, np.ones(1), math.inf)
    assert aligned[-1] < 1e-8 and abs(aligned[linear]).tolist().count(0) == variables - 1
    for point in itertools.product([Fraction(-1), Fraction(1, 3), Fraction(1)], repeat=variables):
        moved = list(point)
        moved[1] = sum(Fraction(a) * x for a, x in zip(along, point, strict=True)) / length
        error = value_at(basis, aligned, moved) - value_at(basis, terms[0], point)
        assert abs(error) <= aligned[-1]


def test_a_chaotic_flow_in_space_stays_bounded():
    """Its set is stretched to a curve, along which all three of its variables run."""
    lorenz = kr.Model(
        ode={"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"},
        initial={"x": (14.9, 15.1), "y": (14.9, 15.1), "z": (35.9, 36.1)},
        dt=0.01,
        steps=480,
    )
    flowpipe = kr.reach(lorenz)
    assert flowpipe.status == "completed" and flowpipe.gap < 0.5


@pytest.mark.parametrize("seed", range(12))
def test_tiles_cover_every_corner_and_every_point_on_their_own_borders(seed):
    rng, names = random.Random(seed), "xyz"[: 1 + seed % 3]
    model = kr.Model(
        next={x: f"{x}^2" for x in names}, initial=dict.fromkeys(names, (0, 1)), steps=1
    )
    problem = prepare(model, Algorithm(kr.Automatic()))
    lean, states, points = lean_of(problem), [], []
    for _ in range(10):
        lower = np.array([rng.randint(0, 8) / 4 for _ in names])
        upper = lower + [rng.choice([0, 0.25, 1]) for _ in names]
        states.append(lean.born(0, lean.thinned(np.eye(len(names)), lower.copy(), upper.copy())))
        points += itertools.product(*map(np.linspace, lower, upper, itertools.repeat(5)))
    for most in (1, 3, 40):
        gauge = Gauge(problem, np.full(len(names), 3.0), 1e-3)
        tiles = fitted(gauge, 0, merged(gauge, states, (most + 1) // 2, InProcess()), most).tiles
        bundles = [lean.born(0, enclosed((problem, tile), InProcess())).bundle for tile in tiles]
        assert len(tiles) <= most
        assert all(any(bundle.contains(point) for bundle in bundles) for point in set(points))


def counting(counts, owner, name):
    original = getattr(owner, name)

    def counted(*arguments):
        counts[name] += 1
        return original(*arguments)

    return mock.patch.object(owner, name, counted)


@pytest.mark.parametrize("kind", random_models.KINDS)
def test_random_models_keep_every_trajectory_through_cuts_and_merges(kind):
    """The "ties" have short dyadic numbers, so states fall exactly on switches and on cuts."""
    counts = Counter()
    with (
        counting(counts, leg, "sides"),
        counting(counts, Cutter, "straighter"),
        counting(counts, Cutter, "less_strained"),
        counting(counts, population, "merged"),
        mock.patch.object(adaptive, "TIGHT_ENOUGH", -math.inf),
        mock.patch.object(adaptive, "_WORTH_PIECES", 1e9),
    ):
        for seed in range(40):
            model = kr.Model(**random_models.entries(random.Random(seed), kind, steps=8))
            flowpipe = kr.reach(model, max_pieces=(most := [4, 12, 32][seed % 3]))
            assert_sound(flowpipe, paths=list(trajectories(model, 24, seed=seed)))
            assert max(len(step.bundles) for step in flowpipe) == flowpipe.pieces <= most
    assert {"less_strained", "merged", "sides" if kind == "ties" else "straighter"} <= set(counts)


@pytest.mark.parametrize(
    "law",
    [
        "x - 0.25*sign(x)",
        "where(x == 0, 3, x/2)",
        "x + 0.25 if x < 0 else x - 0.5",
        "x + 0.25 if x <= 0 else x - 0.5",
        "1 - 2*abs(x)",
        "clip(3*x, -1, 1) - sign(y - x)/8",
        "sqrt(x) - 0.5 if x > 0 and y >= 0 else x + 0.5",
    ],
)
def test_states_exactly_on_a_switching_surface_are_kept(law):
    model = kr.Model(
        next={"x": law, "y": "y/2 - x/4"}, initial={"x": (-1, 1), "y": (-1, 1)}, steps=6
    )
    flowpipe, grid = kr.reach(model, max_pieces=40), [Fraction(k, 8) for k in range(-8, 9)]
    oracle = Oracle(model)
    paths = [oracle.trajectory({"x": x, "y": y}, [{}] * 6) for x in grid for y in grid[::4]]
    assert flowpipe.status == "completed"
    assert_sound(flowpipe, paths=paths)
