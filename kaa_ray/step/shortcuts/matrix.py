"""An affine map as a matrix of doubles, and a bound on all the rounding of its iterates.

Vectors are mapped in plain doubles. If step j is off by at most e_j, the error after k steps is
Σ A^(k-j) ε_j with |ε_j| <= e_j. By the Cauchy-Schwarz inequality, its coordinate i is at most
√(k·n·Q_ii), where Q is the Gramian Σ A^(k-j) diag(e_j²) A^(k-j)ᵀ. That obeys Q⁺ = AQAᵀ + diag(e²),
so the errors turn, grow and decay with the map, and are never wrapped in a box.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.model.evaluate import node_ranges
from kaa_ray.model.tape import Program
from kaa_ray.numerics.arrays import LOWER, UPPER, Square, Vector
from kaa_ray.numerics.jit import Floats, inlined, kernel
from kaa_ray.numerics.linear import multiply
from kaa_ray.numerics.rounding import GROW, INF, TINY, UNIT, add_up

# Vectors that the matrix maps. Their rows are the states, the inputs, and the constant's weight.
Columns = Annotated[Floats, "n+input+1 column"]
Sizes = Annotated[Floats, "n+input+1"]

# The slopes are read this far from the origin, so that the constant term costs them no digits.
_REACH = 2.0**400


class AffineMap(NamedTuple):
    """The true image of v = (x, u, 1) is within ``slack @ |v|`` of the computed ``matrix @ v``."""

    matrix: Annotated[Floats, "n n+input+1"]
    slack: Annotated[Floats, "n n+input+1"]


class Drift(NamedTuple):
    """The rounding of so many ``steps``: its Gramian, and its bound in each coordinate."""

    steps: int
    gramian: Square
    errors: Vector

    @classmethod
    def none(cls, n: int) -> "Drift":
        return cls(0, np.zeros((n, n)), np.zeros(n))


def affine_map(program: Program) -> AffineMap | None:
    """From the outputs' intervals at the origin and on each axis. None unless the program is
    affine, defined everywhere, and the same at every step."""
    tape, nothing = program.tape, np.empty((0, 2))
    if program.degree not in (0, 1) or tape.clock >= 0 or tape.curved.any():
        return None
    images = []
    for point in _REACH * np.eye(len(tape.curved) + 1, len(tape.curved)):
        ranges, failed = node_ranges(tape, point, point, nothing, nothing)
        if failed != -1:
            return None
        images.append(ranges[tape.outputs])
    ends = np.stack(images, axis=1)
    with np.errstate(all="ignore"):
        ends[:, :-1] = (ends[:, :-1] - ends[:, -1:, ::-1]) / _REACH
        low, high = ends[..., LOWER], ends[..., UPPER]
        matrix = np.ascontiguousarray(0.5 * low + 0.5 * high)
        # The products of a row, and then the rounding of the lines above.
        roundings = np.count_nonzero(matrix, axis=1, keepdims=True) + 3
        slack = GROW * (0.5 * (high - low) + roundings * UNIT * np.maximum(-low, high)) + TINY**2
    return AffineMap(matrix, np.ascontiguousarray(slack)) if np.isfinite(slack).all() else None


@kernel
def matrix_product(left: Floats, right: Floats) -> Floats:
    out = np.empty((len(left), right.shape[1]))
    multiply(left, right, out)
    return out


@inlined
def _added_square(affine: AffineMap, i: int, sizes: Sizes, doubts: Sizes, spread: Vector) -> float:
    """What a step adds to Q_ii: e², and enough to cover the rounding of AQAᵀ.

    With σ = √diag(Q), the ``spread``, and t = |A|σ, entry (i, j) of that rounding is at most
    2n·UNIT·t_i·t_j, so it is below 2n²·UNIT·diag(t²) as a quadratic form.
    """
    n, error, reach = len(spread), TINY, 0.0
    for j in range(len(sizes)):
        error += affine.slack[i, j] * sizes[j] + abs(affine.matrix[i, j]) * doubts[j]
    for j in range(n):
        reach += abs(affine.matrix[i, j]) * spread[j]
    return GROW * (error * error + reach * reach * (2 * n * (n + 2) * UNIT) + TINY * TINY)


@kernel
def drifted(affine: AffineMap, drift: Drift, sizes: Sizes, doubts: Sizes) -> Drift:
    """The drift a step later, for vectors whose entries are at most ``sizes``, before the drift.
    Their true values may differ from them by a further ``doubts``."""
    n = len(drift.errors)
    turned, gramian, errors = np.empty((n, n)), np.empty((n, n)), np.empty(n)
    reached, spread = np.empty(len(sizes)), np.empty(n)
    for j in range(len(sizes)):
        reached[j] = sizes[j] + doubts[j] + (drift.errors[j] if j < n else 0.0)
    multiply(affine.matrix, drift.gramian, gramian)
    for i in range(n):
        spread[i] = math.sqrt(drift.gramian[i, i])
        for j in range(n):
            turned[i, j] = gramian[j, i]
    multiply(affine.matrix, turned, gramian)
    for i in range(n):
        for j in range(i):
            gramian[j, i] = gramian[i, j]
        gramian[i, i] = add_up(gramian[i, i], _added_square(affine, i, reached, doubts, spread))
        error = GROW * math.sqrt((drift.steps + 1.0) * n * gramian[i, i])
        errors[i] = error if error < INF else INF
    return Drift(drift.steps + 1, gramian, errors)
