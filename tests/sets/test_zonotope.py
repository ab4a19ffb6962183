"""Fewer generators hold the same set, and under inputs not much more."""

from fractions import Fraction

import numba
import numpy as np
import pytest
from oracle import assert_sound

import kaa_ray as kr
from kaa_ray.numerics.rounding import GROW
from kaa_ray.sets.zonotope import fold


@numba.njit
def folded(generators, keep, errors, scales, costs):
    fold(generators, keep, errors, scales, costs)


def support(generators, errors, direction):
    columns = [*generators.T.tolist(), *np.diag(errors).tolist()]
    return sum(
        abs(sum(Fraction(a) * Fraction(x) for a, x in zip(direction, column, strict=True)))
        for column in columns
    )


@pytest.mark.parametrize("seed", range(20))
def test_folding_loses_no_point(seed):
    draw, n = np.random.default_rng(seed), 1 + seed % 4
    nearly_parallel = draw.normal(size=(n, 1)) + 10.0 ** -(seed % 17) * draw.normal(size=(n, 12))
    whole = nearly_parallel * draw.normal(size=12) * 10.0 ** draw.integers(-8, 8, (n, 1))
    kept, errors = whole.copy(), np.zeros(n)
    folded(kept, 5, errors, np.empty(n), np.empty((2, 12)))
    thinnest = np.linalg.svd(whole)[0].T
    for direction in [*thinnest.tolist(), *draw.normal(size=(5, n)).tolist()]:
        before = support(whole, np.zeros(n), direction)
        assert before <= support(kept[:, :5], GROW * errors, direction)


def test_a_long_disturbed_run_in_one_piece_is_tight():
    model = kr.Model(
        ode={"x": "v", "v": "-sin(x) - 0.2*v + w"},
        initial={"x": (0.2, 0.25), "v": (0, 0.02)},
        inputs={"w": (-0.01, 0.01)},
        dt=0.02,
        steps=2000,
    )
    flowpipe = kr.reach(model)
    assert flowpipe.pieces == 1 and flowpipe.gap < 0.04
    assert_sound(flowpipe, count=2)
