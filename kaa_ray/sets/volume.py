"""Exact volumes up to dimension 3, by clipping in the frame's coordinates.

There a thin set is about a unit cube, so the volume keeps its relative accuracy.
"""

import math
from typing import Annotated

import numpy as np

from kaa_ray.numerics.jit import Floats, inlined, kernel, routine
from kaa_ray.numerics.lanes import LANES, Sheet, any_lane, if_below, load
from kaa_ray.sets.frame import Frame
from kaa_ray.sets.projection import Polygon, U, V

# Each row is a half-space a·y <= b: the three entries of a, whose sizes sum to 1, and then b.
_Planes = Annotated[Floats, "plane 4"]
_OFFSET = 3
# A plane as a graph y[w] = height + along_u·y[u] + along_v·y[v]: (w, height, along_u, along_v).
# The axes u and v are the two that follow w, cyclically.
_Chart = tuple[int, float, float, float]

# Normals this close are one. Less risks counting a facet twice, and more bends the set.
_SAME_PLANE = 1e-8
_NEAR_CUBE = 1.0 + 1e-6  # Keeps the planes that touch the cube, its own included, under rounding.
_ON_PLANE = 1e-13  # Less lists some vertices twice, and more may drop one.
_SQUARE = 2.0  # the half side of a square that surely holds a facet, before it is clipped


@routine
def _clip(polygon: Polygon, count: int, a: float, b: float, bound: float, spare: Polygon) -> int:
    """Keep the part of the polygon with ``a*u + b*v <= bound`` (Sutherland and Hodgman); return
    its number of vertices."""
    kept = 0
    for i in range(count):
        following = i + 1 if i + 1 < count else 0
        here = a * polygon[i, U] + b * polygon[i, V] - bound
        there = a * polygon[following, U] + b * polygon[following, V] - bound
        if here <= 0.0 and kept < len(spare):
            spare[kept, U], spare[kept, V] = polygon[i, U], polygon[i, V]
            kept += 1
        if (here < 0.0 < there or there < 0.0 < here) and kept < len(spare):
            share = here / (here - there)
            for axis in range(2):
                spare[kept, axis] = polygon[i, axis] + share * (
                    polygon[following, axis] - polygon[i, axis]
                )
            kept += 1
    for i in range(kept):
        polygon[i, U], polygon[i, V] = spare[i, U], spare[i, V]
    return kept


@routine
def _half_spaces(frame: Frame, planes: _Planes) -> int:
    """Fill in the half-spaces that meet the cube, and count them. Of coinciding planes only one is
    kept, or their facet would count twice."""
    n, m = frame.slopes.shape
    count = 0
    for index in range(2 * m):
        row, sign = index // 2, 1.0 if index % 2 else -1.0
        reach = 0.0
        for j in range(n):
            reach += abs(frame.slopes[j, row])
        bound = frame.upper[row] if sign > 0.0 else -frame.lower[row]
        if not bound < reach * _NEAR_CUBE:
            continue
        for j in range(3):
            planes[count, j] = sign * frame.slopes[j, row] / reach if j < n else 0.0
        planes[count, _OFFSET] = bound / reach
        for other in range(count + 1):
            distance = 0.0
            for j in range(3):
                distance += abs(planes[other, j] - planes[count, j])
            if distance < _SAME_PLANE:
                planes[other, _OFFSET] = min(planes[other, _OFFSET], planes[count, _OFFSET])
                count += 1 if other == count else 0
                break
    return count


@inlined
def _chart(planes: _Planes, facet: int) -> _Chart:
    """A facet's plane over the two coordinates along which it is flattest."""
    w = 2
    for j in range(2):
        w = j if abs(planes[facet, j]) > abs(planes[facet, w]) else w
    u, v, lead = (w + 1) % 3, (w + 2) % 3, planes[facet, w]
    return w, planes[facet, _OFFSET] / lead, -planes[facet, u] / lead, -planes[facet, v] / lead


@inlined
def _line_up(polygon: Polygon, corners: int, abreast: Sheet) -> None:
    for lane in range(LANES):
        corner = min(lane, corners - 1)
        abreast[U, lane], abreast[V, lane] = polygon[corner, U], polygon[corner, V]


@inlined
def _cut_facet(
    planes: _Planes,
    count: int,
    own: int,
    chart: _Chart,
    polygon: Polygon,
    spare: Polygon,
    abreast: Sheet,
) -> int:
    """Clip a square of the chart by the first ``count`` planes but ``own``; count its corners."""
    w, height, along_u, along_v = chart
    u, v, corners = (w + 1) % 3, (w + 2) % 3, 4
    for i in range(corners):
        polygon[i, U] = _SQUARE if i in (1, 2) else -_SQUARE
        polygon[i, V] = _SQUARE if i > 1 else -_SQUARE
    _line_up(polygon, corners, abreast)
    for other in range(count):
        steep = planes[other, w]
        a, b = planes[other, u] + steep * along_u, planes[other, v] + steep * along_v
        bound = planes[other, _OFFSET] - steep * height
        outside = if_below(bound, a * load(abreast, U) + b * load(abreast, V), 1.0, 0.0)
        if other != own and (corners > LANES or any_lane(outside)):  # Most planes miss a facet.
            corners = _clip(polygon, corners, a, b, bound, spare)
            if not corners:
                break
            _line_up(polygon, corners, abreast)
    return corners


@inlined
def _area(polygon: Polygon, corners: int) -> float:
    """The shoelace formula."""
    area = 0.0
    for i in range(corners):
        j = i + 1 if i + 1 < corners else 0
        area += 0.5 * (polygon[i, U] * polygon[j, V] - polygon[j, U] * polygon[i, V])
    return area


@inlined
def _is_inside(planes: _Planes, count: int, y: Floats) -> bool:
    """Whether a point is clear of each of the first ``count`` planes."""
    for i in range(count):
        value = planes[i, 0] * y[0] + planes[i, 1] * y[1] + planes[i, 2] * y[2]
        if not value < planes[i, _OFFSET] - _ON_PLANE:
            return False
    return True


@kernel
def hull_volume(frame: Frame) -> tuple[float, Annotated[Floats, "vertex n"]]:
    """The volume of a bundle in dimension 2 or 3, and its vertices.

    In space it is the sum of the signed pyramids from the origin to each facet. A facet in the
    plane a·y = b, whose shadow along axis w has area A, gives A·b / (3|a[w]|). In the plane, the
    set is its own single facet.
    """
    n, m = frame.slopes.shape
    planes, y, abreast = np.empty((2 * m, 4)), np.empty(3), np.empty((2, LANES))
    # Room for what 2m planes can make, and for extra corners from rounding.
    polygon, spare = np.empty((2 * m + 8, 2)), np.empty((2 * m + 8, 2))
    vertices = np.empty((12 * m + 24, n))
    count, found, measure = _half_spaces(frame, planes), 0, 0.0
    for facet in range(count if n == 3 else 1):
        chart = _chart(planes, facet) if n == 3 else (2, 0.0, 0.0, 0.0)
        corners = _cut_facet(planes, count, facet if n == 3 else -1, chart, polygon, spare, abreast)
        w, height, along_u, along_v = chart
        area = _area(polygon, corners)
        measure += area if n == 2 else area * planes[facet, _OFFSET] / (3.0 * abs(planes[facet, w]))
        for i in range(corners):
            u, v = polygon[i, U], polygon[i, V]
            y[(w + 1) % 3], y[(w + 2) % 3], y[w] = u, v, height + along_u * u + along_v * v
            # A vertex is on several facets. It is taken from the first of them.
            if found < len(vertices) and _is_inside(planes, facet, y):
                for j in range(n):
                    vertices[found, j] = frame.centre[j]
                    for k in range(n):
                        vertices[found, j] += y[k] * frame.generators[k, j]
                found += 1
    return max(0.0, measure) * math.exp(frame.log_volume) / (1 << n), vertices[:found]
