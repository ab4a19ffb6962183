"""Kernels on many small polytopes at once: clipping them, and one hull around them.

Only ``clipped`` and ``hull_bounds`` are rigorous. The rest aims directions and estimates.
"""

from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.numerics.arrays import LOWER, UPPER, Directions, Offsets, Vector
from kaa_ray.numerics.jit import Floats, Ints, allocating_routine, kernel, routine
from kaa_ray.numerics.linear import copy_rows
from kaa_ray.numerics.rounding import INF
from kaa_ray.sets.frame import find_frame
from kaa_ray.sets.simplex import support_bounds, support_points
from kaa_ray.sets.thinning import Slabs, thinned, tighten
from kaa_ray.templates.directions import principal_directions
from kaa_ray.templates.support import spread_objectives

Points = Annotated[Floats, "point n"]
# Beside a hull's corners, its excess is probed this far along two chords from each. They are not
# both halves, so that three evenly spaced modes do not pass for one set.
_CHORDS = ((3, 0.5), (5, 0.382))
_SAMPLED_POINTS = 400  # About this many are enough for a PCA.


class Fragments(NamedTuple):
    """Lean bundles by number, each with some of its vertices."""

    directions: Annotated[Floats, "fragment m n"]
    lower: Annotated[Floats, "fragment m"]
    upper: Annotated[Floats, "fragment m"]
    points: Annotated[Floats, "fragment point n"]


@kernel
def outline(directions: Directions, lower: Offsets, upper: Offsets, templates: Ints) -> Points:
    """Vertices on the facets of the given templates."""
    frame = find_frame(directions, lower, upper)
    return support_points(frame, spread_objectives(directions, frame.radii, templates))


@kernel
def clipped(whole: Fragments, axis: int, value: float, above: bool, templates: Ints) -> Fragments:
    """What lies on one side of a plane. A fragment that only touches the plane goes to the side
    that it is on, and one that lies in it goes below."""
    count, m, n = whole.directions.shape
    directions, points = np.empty(whole.directions.shape), np.empty(whole.points.shape)
    lower, upper, kept = np.empty((count, m)), np.empty((count, m)), 0
    for k in range(count):
        is_above = whole.upper[k, axis] > value
        straddles = is_above and whole.lower[k, axis] < value
        if is_above != above and not straddles:
            continue
        copy_rows(whole.directions[k], directions[kept])
        for i in range(m):
            lower[kept, i], upper[kept, i] = whole.lower[k, i], whole.upper[k, i]
        own = whole.points[k]
        if straddles:
            (lower if above else upper)[kept, axis] = value
            if not tighten(directions[kept], lower[kept], upper[kept], n):
                continue
            own = outline(directions[kept], lower[kept], upper[kept], templates)
        copy_rows(own, points[kept])
        kept += 1
    return Fragments(directions[:kept], lower[:kept], upper[:kept], points[:kept])


@allocating_routine
def _centred(points: Floats) -> Points:
    """An even sample of the fragments' points, about its mean."""
    each, n = points.shape[1:]
    stride = (len(points) * each // _SAMPLED_POINTS) | 1
    stride += 2 if stride > 1 and each % stride == 0 else 0
    result = np.empty((len(points) * each // stride, n))
    for j in range(n):
        total = 0.0
        for p in range(len(result)):
            result[p, j] = points[p * stride // each, p * stride % each, j]
            total += result[p, j]
        for p in range(len(result)):
            result[p, j] -= total / len(result)
    return result


@routine
def _furthest(direction: Vector, points: Floats) -> tuple[int, int]:
    """The fragments with the lowest point and the highest."""
    low, high, lowest, highest = INF, -INF, 0, 0
    for k in range(points.shape[0]):
        for p in range(points.shape[1]):
            value = 0.0
            for j in range(len(direction)):
                value += direction[j] * points[k, p, j]
            if value < low:
                low, lowest = value, k
            if value > high:
                high, highest = value, k
    return lowest, highest


@allocating_routine
def _spans(rows: Directions, points: Floats) -> tuple[Offsets, Offsets]:
    """Each row's least and greatest value. The rows are the inner loop, so that it vectorises."""
    m, n = rows.shape
    columns, values, lower, upper = np.empty((n, m)), np.empty(m), np.empty(m), np.empty(m)
    for i in range(m):
        lower[i], upper[i] = INF, -INF
        for j in range(n):
            columns[j, i] = rows[i, j]
    for k in range(points.shape[0]):
        for p in range(points.shape[1]):
            for i in range(m):
                values[i] = 0.0
            for j in range(n):
                coordinate = points[k, p, j]
                for i in range(m):
                    values[i] += coordinate * columns[j, i]
            for i in range(m):
                lower[i] = values[i] if values[i] < lower[i] else lower[i]
                upper[i] = values[i] if values[i] > upper[i] else upper[i]
    return lower, upper


@allocating_routine
def _candidate_rows(parts: Fragments, fixed: int, scales: Vector) -> Directions:
    """The fixed rows, the principal directions, and the rows of the fragments that reach furthest
    along those."""
    count, m, n = parts.directions.shape
    principal = principal_directions(_centred(parts.points), scales)
    rows, taken = np.empty((fixed + n + 2 * n * (m - fixed), n)), np.empty(count, np.bool_)
    copy_rows(parts.directions[0, :fixed], rows)
    copy_rows(principal, rows[fixed:])
    size = fixed + n
    for k in range(count):
        taken[k] = False
    for i in range(n):
        for donor in _furthest(principal[i], parts.points):
            if not taken[donor]:
                copy_rows(parts.directions[donor, fixed:], rows[size:])
                taken[donor], size = True, size + m - fixed
    return rows[:size]


@routine
def _distance(parts: Fragments, weights: Floats, point: Vector, enough: float) -> float:
    """From a point to the nearest fragment, by its most violated row; or any value up to
    ``enough`` if it is no more than that."""
    count, m, n = parts.directions.shape
    nearest = INF
    for k in range(count):
        distance = 0.0
        for i in range(m):
            value = 0.0
            for j in range(n):
                value += parts.directions[k, i, j] * point[j]
            outside = max(value - parts.upper[k, i], parts.lower[k, i] - value)
            distance = max(distance, outside * weights[k, i])
            if distance >= nearest:
                break
        nearest = min(nearest, distance)
        if nearest <= enough:
            break
    return nearest


@allocating_routine
def _excess(parts: Fragments, corners: Points, scales: Vector, inner: float) -> float:
    """How far from every fragment the hull with these corners reaches, in ``scales``. A distance
    between its corners counts ``inner`` times."""
    count, m, n = parts.directions.shape
    weights, probe, excess = np.empty((count, m)), np.empty(n), 0.0
    for k in range(count):
        for i in range(m):
            length = 1e-300
            for j in range(n):
                length += (parts.directions[k, i, j] * scales[j]) ** 2
            weights[k, i] = length**-0.5
    for c in range(len(corners)):
        excess = max(excess, _distance(parts, weights, corners[c], excess))
        for skip, share in _CHORDS:
            for j in range(n):
                probe[j] = corners[c, j] + share * (
                    corners[(c + skip) % len(corners), j] - corners[c, j]
                )
            excess = max(excess, inner * _distance(parts, weights, probe, excess / inner))
    return excess


@kernel
def aim_hull(
    parts: Fragments, fixed: int, templates: Ints, scales: Vector, inner: float
) -> tuple[Slabs, float]:
    """About the best lean bundle around the fragments, and its excess over their union."""
    rows, (_, m, n) = _candidate_rows(parts, fixed, scales), parts.directions.shape
    lower, upper = _spans(rows, parts.points)
    hull = thinned(rows, lower, upper, fixed, (m - fixed) // n)
    return hull, _excess(
        parts, outline(hull.directions, hull.lower, hull.upper, templates), scales, inner
    )


@kernel
def hull_bounds(parts: Fragments, fixed: int, directions: Directions) -> Slabs:
    """Rigorous bounds on each direction over all the fragments. They cross if all are empty."""
    hull = Slabs(directions, np.empty(len(directions)), np.empty(len(directions)))
    for i in range(len(directions)):
        hull.lower[i], hull.upper[i] = INF, -INF
    for k in range(len(parts.lower)):
        own, lower, upper = parts.directions[k], parts.lower[k], parts.upper[k]
        frame = find_frame(own, lower, upper)
        bounds = support_bounds(own, lower, upper, frame, directions[fixed:], False)
        for i in range(len(directions)):
            hull.lower[i] = min(hull.lower[i], lower[i] if i < fixed else bounds[i - fixed, LOWER])
            hull.upper[i] = max(hull.upper[i], upper[i] if i < fixed else bounds[i - fixed, UPPER])
    return hull
