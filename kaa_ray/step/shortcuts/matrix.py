"""An affine map as a matrix of doubles, and a bound on all the rounding of its iterates.

Vectors are mapped in plain doubles. After k steps their error is Lz for some z with ‖z‖² <= kn. The
next step is off by at most e in each coordinate, which makes it [AL, diag(e)]·z' with n more
entries of size at most 1 in z'. Rotations keep ‖z'‖, and bring that matrix back to n columns, as in
a square-root Kalman filter. So the errors turn, grow and decay with the map, and are never boxed.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.model.evaluate import node_ranges
from kaa_ray.model.tape import Program
from kaa_ray.numerics.arrays import LOWER, UPPER, Square, Vector
from kaa_ray.numerics.jit import Floats, kernel, routine
from kaa_ray.numerics.linear import multiply
from kaa_ray.numerics.rounding import GROW, INF, TINY, UNIT

# Vectors that the matrix maps. Their rows are the states, the inputs, and the constant's weight.
Columns = Annotated[Floats, "n+input+1 column"]
Sizes = Annotated[Floats, "n+input+1"]

# The slopes are read this far from the origin, so that the constant term costs them no digits.
_REACH = 2.0**400
# A rotation moves a vector by at most this share of its length, beside turning it. Those of a
# triangulation of 2n rows fall into 3n stages of disjoint ones (Higham, section 19.6).
_ROTATION_ERROR, _STAGES_PER_DIMENSION = 10 * UNIT, 3
_LARGEST_SQUARE = 1e300  # Below this, no rotation overflows.


class AffineMap(NamedTuple):
    """The true image of v = (x, u, 1) is within ``slack @ |v|`` of the computed ``matrix @ v``."""

    matrix: Annotated[Floats, "n n+input+1"]
    slack: Annotated[Floats, "n n+input+1"]


class Drift(NamedTuple):
    """The error after so many ``steps`` is ``factor @ z``, plus at most ``leftover`` from the
    rounding of the rotations. In all, it is at most ``errors``."""

    steps: int
    factor: Square
    leftover: Vector
    errors: Vector

    @classmethod
    def none(cls, n: int) -> "Drift":
        return cls(0, np.zeros((n, n)), np.zeros(n), np.zeros(n))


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
        slack = GROW * (0.5 * (high - low) + roundings * UNIT * np.maximum(-low, high)) + TINY
    return AffineMap(matrix, np.ascontiguousarray(slack)) if np.isfinite(slack).all() else None


@kernel
def matrix_product(left: Floats, right: Floats) -> Floats:
    out = np.empty((len(left), right.shape[1]))
    multiply(left, right, out)
    return out


@routine
def _triangulate(rows: Floats) -> None:
    """Givens rotations, which leave only the first n rows. Entries up to TINY are dropped."""
    count, n = rows.shape
    for j in range(n):
        for k in range(j + 1, count):
            kept, gone, rows[k, j] = rows[j, j], rows[k, j], 0.0
            if abs(gone) > TINY:
                length = rows[j, j] = math.sqrt(kept * kept + gone * gone)
                cosine, sine = kept / length, gone / length
                one, other = rows[j, j + 1 :], rows[k, j + 1 :]
                for i in range(len(one)):
                    a, b = one[i], other[i]
                    one[i], other[i] = cosine * a + sine * b, cosine * b - sine * a


@kernel
def drifted(affine: AffineMap, drift: Drift, sizes: Sizes, doubts: Sizes) -> Drift:
    """The drift a step later, for vectors whose entries are at most ``sizes``, before the drift.
    Their true values may differ from them by a further ``doubts``."""
    n = len(drift.errors)
    factor, rows = matrix_product(affine.matrix, drift.factor), np.empty((2 * n, n))
    leftover, errors, reach = np.empty(n), np.empty(n), math.sqrt((drift.steps + 1.0) * n)
    for i in range(n):
        added = TINY * reach
        for j in range(len(sizes)):
            # The slack on the errors also covers the rounding of the factor's product.
            doubt = doubts[j] + (drift.leftover[j] if j < n else 0.0)
            size = sizes[j] + doubt + (drift.errors[j] if j < n else 0.0)
            added += affine.slack[i, j] * size + abs(affine.matrix[i, j]) * doubt
        square = added * added
        for j in range(n):
            rows[j, i], rows[n + j, i] = factor[i, j], GROW * added if i == j else 0.0
            square += factor[i, j] * factor[i, j]
        error = GROW * GROW * reach * math.sqrt(square) if square < _LARGEST_SQUARE else INF
        leftover[i] = _STAGES_PER_DIMENSION * n * (_ROTATION_ERROR * error + TINY * reach)
        errors[i] = error + leftover[i]
    _triangulate(rows)
    for i in range(n):
        for j in range(n):
            factor[i, j] = rows[j, i]
    return Drift(drift.steps + 1, factor, leftover, errors)
