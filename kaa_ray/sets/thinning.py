"""Keeps the few rows of a polytope that matter most, as whole templates."""

from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.numerics.arrays import LOWER, UPPER, Directions, Offsets
from kaa_ray.numerics.jit import Floats, Ints, allocating_routine, kernel, routine
from kaa_ray.sets.frame import Frame, find_frame
from kaa_ray.sets.simplex import support_bounds

# The box is kept anyway. Widened by this share on each side, it stays out of the frame.
_BOX_MARGIN = 0.1
_CORNER_BITS = 6  # At most 2 to this power of the frame's corners are looked at.
_LEAST_SINE_SQUARED = 1e-2  # Divided by n: how far a template's row must be from the others.
_TIE_BREAK = 1e-6  # Among rows that cut nothing, the most independent wins.


class Slabs(NamedTuple):
    """``{x : lower <= directions @ x <= upper}``. The first n directions are the axes."""

    directions: Directions
    lower: Offsets
    upper: Offsets


@kernel
def tighten(directions: Directions, lower: Offsets, upper: Offsets, count: int) -> bool:
    """Make the first ``count`` rows' bounds touch the set, in place. Returns False if the set is
    proved empty."""
    for d in range(len(lower)):
        if lower[d] > upper[d]:
            return False
    frame = find_frame(directions, lower, upper)
    bounds, alive = support_bounds(directions, lower, upper, frame, directions[:count], True), True
    for d in range(count):
        lower[d], upper[d] = bounds[d, LOWER], bounds[d, UPPER]
        alive = alive and lower[d] <= upper[d]
    return alive


@allocating_routine
def _corner_depths(frame: Frame) -> Annotated[Floats, "m corner"]:
    """How far each corner of the frame lies outside each row's slab."""
    n, m = frame.slopes.shape
    depths = np.empty((m, 1 << min(n, _CORNER_BITS)))
    for i in range(m):
        length = 1e-300
        for j in range(n):
            length += frame.slopes[j, i] ** 2
        for corner in range(depths.shape[1]):
            value = 0.0
            for j in range(n):
                bit = (corner * (1 + 2 * (j // _CORNER_BITS)) >> (j % _CORNER_BITS)) & 1
                value += frame.slopes[j, i] if bit else -frame.slopes[j, i]
            outside = max(value - frame.upper[i], frame.lower[i] - value) - frame.noise[i]
            depths[i, corner] = outside / length**0.5
    return depths


@routine
def _deepest_row(depths: Floats, cut: Floats, rest: Floats) -> int:
    """The row that cuts the corners most beyond ``cut``, of those with enough ``rest``."""
    n, best, best_score = len(rest), 0, -1.0
    for i in range(len(depths)):
        gain, length = 0.0, 0.0
        for corner in range(len(cut)):
            gain += max(0.0, depths[i, corner] - cut[corner])
        for j in range(n):
            length += rest[j, i] ** 2
        if length > _LEAST_SINE_SQUARED / n and gain + _TIE_BREAK * length > best_score:
            best, best_score = i, gain + _TIE_BREAK * length
    return best


@routine
def _project_out(rest: Floats, row: int, unit: Floats) -> None:
    """Leave of each column what is orthogonal to that of ``row``. ``unit`` is scratch."""
    length = 1e-300
    for j in range(len(rest)):
        unit[j] = rest[j, row]
        length += unit[j] ** 2
    for i in range(rest.shape[1]):
        overlap = 0.0
        for j in range(len(rest)):
            overlap += rest[j, i] * unit[j]
        for j in range(len(rest)):
            rest[j, i] -= overlap / length * unit[j]


@allocating_routine
def _best_rows(frame: Frame, fixed: int, templates: int) -> Ints:
    n = len(frame.rows)
    rows, depths, unit = (
        np.empty(fixed + templates * n, np.int64),
        _corner_depths(frame),
        np.empty(n),
    )
    cut, rest = np.empty(depths.shape[1]), frame.slopes
    for k in range(len(rows)):
        if k < fixed + n:
            rows[k] = k if k < fixed else frame.rows[k - fixed]
        else:
            rest = frame.slopes.copy() if (k - fixed) % n == 0 else rest
            rows[k] = _deepest_row(depths, cut, rest)
            _project_out(rest, rows[k], unit)
        for corner in range(len(cut)):
            cut[corner] = max(cut[corner] if k else 0.0, depths[rows[k], corner])
    return rows


@kernel
def thinned(
    directions: Directions, lower: Offsets, upper: Offsets, fixed: int, templates: int
) -> Slabs:
    """The first ``fixed`` rows, then the smallest parallelotope of the others, and then templates
    of the rows that cut its corners deepest. Leaving rows out can only enlarge the set."""
    n, low, high = directions.shape[1], lower.copy(), upper.copy()
    for j in range(n):
        margin = _BOX_MARGIN * (upper[j] - lower[j])
        low[j], high[j] = lower[j] - margin, upper[j] + margin
    rows = _best_rows(find_frame(directions, low, high), fixed, templates)
    kept = Slabs(np.empty((len(rows), n)), np.empty(len(rows)), np.empty(len(rows)))
    for k in range(len(rows)):
        kept.lower[k], kept.upper[k] = lower[rows[k]], upper[rows[k]]
        for j in range(n):
            kept.directions[k, j] = directions[rows[k], j]
    return kept


@kernel
def tight_and_thin(
    directions: Directions, lower: Offsets, upper: Offsets, fixed: int, templates: int
) -> Slabs:
    """Tightened in place, and then thinned. No row is left if the set is proved empty."""
    if not tighten(directions, lower, upper, len(lower)):
        return Slabs(directions[:0], lower[:0], upper[:0])
    return thinned(directions, lower, upper, fixed, templates)
