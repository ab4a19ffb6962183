"""Inner bounds choose their inputs well, and never reach past the truth."""

from fractions import Fraction

import numpy as np
import pytest

import kaa_ray as kr
from kaa_ray.pieces.cells import grid_of
from kaa_ray.step.problem import Algorithm, prepare
from kaa_ray.trajectories.inner import inner_boxes


def ring(n, steps):
    """A lightly damped chain of rotations, pushed at one end; and its matrix, in fractions."""
    matrix = np.diag([Fraction(9, 10)] * n)
    for k in range(n - 1):
        matrix[k, k + 1], matrix[k + 1, k] = Fraction(1, 5), Fraction(-1, 5)
    laws = {
        f"x{i}": " + ".join(f"({a})*x{j}" for j, a in enumerate(row) if a)
        for i, row in enumerate(matrix)
    }
    laws["x0"] += " + u + 0.1"
    model = kr.Model(
        next=laws, initial=dict.fromkeys(laws, (0, "0.1")), inputs={"u": (-1, 1)}, steps=steps
    )
    return model, matrix


@pytest.mark.parametrize(("n", "steps"), [(2, 60), (12, 40)])
def test_the_inner_bound_of_a_linear_system_is_the_true_one_from_inside(n, steps):
    model, matrix = ring(n, steps)
    grid = grid_of(prepare(model, Algorithm(kr.Automatic())), False)
    inner = np.concatenate(list(inner_boxes(grid, grid.whole, steps, 8, 8)))
    power, drift, spread = np.diag([Fraction(1)] * n), 0, 0
    for box in inner:
        middle, radius = drift + power.sum(axis=1) / 20, spread + abs(power).sum(axis=1) / 20
        for (low, high), m, r in zip(box.tolist(), middle, radius, strict=True):
            assert m - r <= low < m - r + 1e-7
            assert m + r >= high > m + r - 1e-7
        drift, spread, power = drift + power[:, 0] / 10, spread + abs(power[:, 0]), matrix @ power


def test_an_exact_linear_result_says_so():
    assert kr.reach(ring(14, 150)[0]).gap < 0.02
    assert (
        kr.reach(
            kr.Model(next={"x": "w - 0.9*x"}, initial={"x": 0}, inputs={"w": (-1, 1)}, steps=900)
        ).gap
        < 1e-6
    )


def test_inputs_are_steered_into_resonance():
    laws = {"x": "v", "v": "-sin(x) - 0.3*v + w"}
    model = kr.Model(
        ode=laws, initial={"x": 0, "v": 0}, inputs={"w": (-0.01, 0.01)}, dt=0.1, steps=300
    )
    assert kr.reach(model, max_pieces=1).gap < 0.1
