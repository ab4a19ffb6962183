"""What is computed side by side is sound, and does not depend on its neighbours."""

from fractions import Fraction

import numpy as np
import pytest

from kaa_ray.optimize.basis import PARENT, VARIABLE, monomial_basis
from kaa_ray.sets.bundle import Bundle
from kaa_ray.step.flow import flow_bounds


def value_at(basis, coefficients, point):
    monomials = [Fraction(1)]
    for parent, variable in basis.monomials[1:-1, [PARENT, VARIABLE]].tolist():
        monomials.append(monomials[parent] * point[variable])
    return sum(c * m for c, m in zip(coefficients, monomials, strict=True))


@pytest.mark.parametrize("seed", range(40))
def test_ranges_of_sparse_polynomials_hold_in_exact_arithmetic_and_in_any_company(seed):
    rng = np.random.default_rng(seed)
    q, degree = rng.integers(1, 5), rng.integers(1, 6)
    basis = monomial_basis(int(q), int(degree))
    shape = 3, basis.sizes[-1]
    terms = rng.normal(size=shape) * 10.0 ** rng.integers(-3, 1, shape) * (rng.random(shape) < 0.5)
    directions = rng.normal(size=(19, 3)) * (rng.random((19, 3)) < 0.6)
    together = flow_bounds(basis, terms, directions)
    exact = [list(map(Fraction, row)) for row in terms.tolist()]
    for _ in range(12):
        point = [Fraction(rng.choice([-1, 1, 0, rng.uniform(-1, 1)])) for _ in range(q)]
        state = [value_at(basis, row, point) for row in exact]
        for direction, (low, high, _) in zip(directions.tolist(), together.tolist(), strict=True):
            assert (
                low <= sum(Fraction(d) * x for d, x in zip(direction, state, strict=True)) <= high
            )
    alone = [flow_bounds(basis, terms, direction[None])[0] for direction in directions]
    assert np.array_equal(alone, together)


def test_a_row_that_overflowed_spoils_only_the_directions_that_use_it():
    terms = np.array([[1.0, 2.0], [np.inf, np.nan]])
    found = flow_bounds(monomial_basis(1, 1), terms, np.array([[1.0, 0.0], [1.0, 1e-300]]))
    assert found[0, :2] == pytest.approx([-1, 3]) and found[1, :2].tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize("seed", range(20))
def test_linear_programs_give_the_same_bits_in_any_company(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 7)
    directions = np.concatenate([np.eye(n), rng.normal(size=(3 * n, n))])
    lower, upper = -rng.random(4 * n), rng.random(4 * n)
    if seed % 4 == 0:  # Empty.
        lower[-1], upper[-1] = 50.0, 51.0
    bundle, objectives = (
        Bundle(directions, lower, upper, np.arange(n)[None]),
        rng.normal(size=(11, n)),
    )
    together = bundle.ranges(objectives)
    assert np.array_equal(np.concatenate([bundle.ranges(row) for row in objectives]), together)
    assert (together[:, 0] > together[:, 1]).all() == (seed % 4 == 0)
