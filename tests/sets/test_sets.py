import itertools
import random
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

import kaa_ray as kr
from kaa_ray.sets.generators import generator_forms
from kaa_ray.sets.polytope import Constraint, Polytope


def random_bundle(seed, n, extra=3):
    """Contains the ball of radius 0.1 about the origin."""
    rng = np.random.default_rng(seed)
    directions = np.concatenate([np.eye(n), rng.normal(size=(extra * n, n))])
    lengths = np.linalg.norm(directions, axis=1)
    lower, upper = (sign * lengths * rng.uniform(0.1, 1, len(directions)) for sign in (-1, 1))
    return kr.Bundle(directions, lower, upper, np.arange(len(directions)).reshape(-1, n))


def highs_maximum(bundle, objective):
    rows, bounds = (
        np.vstack([bundle.directions, -bundle.directions]),
        np.r_[bundle.upper, -bundle.lower],
    )
    return -linprog(-objective, rows, bounds, bounds=(None, None), method="highs").fun


def vertices(bundle):
    rows = np.vstack(
        [np.c_[bundle.directions, -bundle.upper], np.c_[-bundle.directions, bundle.lower]]
    )
    return HalfspaceIntersection(rows, np.zeros(bundle.dimension)).intersections


@pytest.mark.parametrize("n", [1, 2, 3, 7, 20])
def test_linear_programs_agree_with_highs(n):
    for seed in range(8):
        bundle = random_bundle(seed, n)
        objectives = np.random.default_rng(seed).normal(size=(4, n))
        expected = [[-highs_maximum(bundle, -c), highs_maximum(bundle, c)] for c in objectives]
        np.testing.assert_allclose(bundle.ranges(objectives), expected, rtol=1e-7)
        reached = (bundle.support_points(objectives) * objectives).sum(axis=1)
        np.testing.assert_allclose(reached, np.array(expected)[:, 1], rtol=1e-7)


@pytest.mark.parametrize("seed", range(40))
def test_linear_programs_bound_the_exact_optimum_of_nasty_bundles(seed):
    """Thin, far from the origin, badly scaled, with nearly parallel rows."""
    rng, n = np.random.default_rng(seed), 2 + seed % 2
    units = 10.0 ** rng.integers(-6, 7, n)
    centre = rng.normal(size=n) * units * 10.0 ** rng.integers(0, 7)
    slanted = rng.normal(size=(n, n)) / units
    directions = np.concatenate(
        [np.eye(n), slanted, slanted * (1 + 1e-9 * rng.normal(size=(n, n)))]
    )
    radii = np.r_[units, 10.0 ** rng.integers(-8, 1, 2 * n)] + 1e-15 * (
        np.abs(directions) @ np.abs(centre)
    )
    bundle = kr.Bundle(
        directions,
        directions @ centre - radii,
        directions @ centre + radii,
        np.arange(3 * n).reshape(3, n),
    )
    exact, tightened = Polytope(n, bundle.constraints()), bundle.tightened()
    objectives = rng.normal(size=(3, n)) / units
    found = [
        *bundle.ranges(objectives).tolist(),
        *zip(tightened.lower.tolist(), tightened.upper.tolist(), strict=True),
    ]
    for objective, (low, high) in zip(
        [*objectives.tolist(), *directions.tolist()], found, strict=True
    ):
        least, most = exact.range(tuple(map(Fraction, objective)))
        assert low <= least <= most <= high


@pytest.mark.parametrize("seed", range(20))
def test_the_exact_simplex_agrees_with_highs(seed):
    bundle = random_bundle(seed, 2 + seed % 3, extra=2)
    objective = np.random.default_rng(seed).normal(size=bundle.dimension)
    polytope = Polytope(bundle.dimension, bundle.constraints()[seed % 2 * bundle.dimension :])
    rest = slice(seed % 2 * bundle.dimension, None)
    same = kr.Bundle(
        bundle.directions[rest], bundle.lower[rest], bundle.upper[rest], bundle.templates
    )
    assert float(polytope.range(tuple(map(Fraction, objective)))[1]) == pytest.approx(
        highs_maximum(same, objective)
    )


def test_emptiness_is_proved_and_never_guessed():
    directions, templates = np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([[0, 1], [0, 2]])

    def corner_from(least_sum):
        return kr.Bundle(directions, np.array([0, 0, least_sum]), np.array([1.0, 1, 3]), templates)

    assert corner_from(2 + 1e-8).tightened() is None
    assert corner_from(2.0).tightened().contains([1, 1])
    one = Fraction(1)
    rows = (
        Constraint((one, one), None, one),
        Constraint((one, one), 1 + Fraction(1, 10**40), None),
    )
    assert Polytope(2, rows).is_empty


@pytest.mark.parametrize("n", [2, 3])
def test_volumes_agree_with_qhull_and_survive_thinning_and_repeated_rows(n):
    for seed in range(10):
        bundle = random_bundle(seed, n)
        expected = ConvexHull(vertices(bundle)).volume
        assert bundle.volume == pytest.approx(expected, rel=1e-9)
        # The same set, squeezed a billionfold along a slanted direction.
        squeeze = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0] @ np.diag(
            [1e-9] + [1] * (n - 1)
        )
        rows = np.concatenate([np.eye(n), *[bundle.directions @ np.linalg.inv(squeeze)] * 2])
        lower, upper = (
            np.r_[[-2] * n, bundle.lower, bundle.lower],
            np.r_[[2] * n, bundle.upper, bundle.upper],
        )
        thin = kr.Bundle(rows, lower, upper, np.arange(len(rows)).reshape(-1, n))
        assert thin.volume == pytest.approx(expected * 1e-9, rel=1e-5, abs=0)


def test_above_dimension_three_the_volume_is_that_of_the_tightest_box():
    bundle = random_bundle(0, 4)
    assert bundle.volume == pytest.approx(np.ptp(vertices(bundle), axis=0).prod())


@pytest.mark.parametrize("n", [2, 3, 5])
def test_projections_are_the_true_shadows(n):
    for seed in range(5):
        bundle = random_bundle(seed, n, extra=2)
        shadow, (x, y) = ConvexHull(vertices(bundle)[:, [n - 1, 0]]), bundle.projection(n - 1, 0).T
        assert 0.5 * (x @ np.roll(y, -1) - y @ np.roll(x, -1)) == pytest.approx(shadow.volume)


@pytest.mark.parametrize("tilt", [1, 1e-8, 1e-15, 0])
def test_the_generator_form_holds_every_point_however_poor_the_template(tilt):
    directions = np.array([[1, 0], [0, 1], [1, 0.3], [1, 0.3 + tilt]])
    bundle = kr.Bundle(
        directions,
        np.array([99.0, -1, 99.5, 99.5]),
        np.array([101.0, 1, 100.25, 100.5]),
        np.array([[2, 3]]),
    )
    (form,) = generator_forms(directions, bundle.lower, bundle.upper, bundle.templates).tolist()
    polytope, rng = Polytope(2, bundle.constraints()), random.Random(0)
    for _ in range(12):
        point = polytope.maximizer((Fraction(rng.gauss()), Fraction(rng.gauss())))
        rows = [
            Constraint(axis, Fraction(-1), Fraction(1))
            for axis in itertools.permutations(map(Fraction, (0, 1)))
        ]
        for x, (centre, error, *generators) in zip(point, form, strict=True):
            offset = x - Fraction(centre)
            rows.append(
                Constraint(
                    tuple(map(Fraction, generators)),
                    offset - Fraction(error),
                    offset + Fraction(error),
                )
            )
        assert not Polytope(2, tuple(rows)).is_empty


def test_a_parallelotope_converts_between_its_two_forms():
    slanted = kr.Parallelotope.from_generators([1, 2], [[1, 0], [1, 3]])
    assert slanted.anchor == pytest.approx([1, 2])
    np.testing.assert_allclose(slanted.generators, [[1, 0], [1, 3]], atol=1e-12)
    assert slanted.volume == pytest.approx(3)
    with pytest.raises(kr.InputError, match="independent"):
        kr.Parallelotope([[1, 1], [2, 2]], [0, 0], [1, 1])
