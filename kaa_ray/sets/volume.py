"""Exact volumes up to dimension 3, by clipping in the frame's coordinates.

There a thin set is about a unit cube, so the volume keeps its relative accuracy.
"""

import math

import numpy as np

from kaa_ray.numerics.jit import Floats, kernel, routine
from kaa_ray.sets.frame import Frame

_SAME_PLANE = 1e-8


@routine
def _clip(polygon: Floats, count: int, a: float, b: float, bound: float, spare: Floats) -> int:
    """Keep the part of the polygon with ``a*u + b*v <= bound``; return its number of vertices."""
    kept = 0
    for i in range(count):
        following = i + 1 if i + 1 < count else 0
        here = a * polygon[i, 0] + b * polygon[i, 1] - bound
        there = a * polygon[following, 0] + b * polygon[following, 1] - bound
        if here <= 0.0 and kept < len(spare):
            spare[kept, 0], spare[kept, 1] = polygon[i, 0], polygon[i, 1]
            kept += 1
        if (here < 0.0 < there or there < 0.0 < here) and kept < len(spare):
            share = here / (here - there)
            for axis in range(2):
                spare[kept, axis] = polygon[i, axis] + share * (
                    polygon[following, axis] - polygon[i, axis]
                )
            kept += 1
    for i in range(kept):
        polygon[i, 0], polygon[i, 1] = spare[i, 0], spare[i, 1]
    return kept


@routine
def _half_spaces(frame: Frame, planes: Floats) -> int:
    """The rows (a, b) of ``a·y <= b`` that meet the cube. Of coinciding planes only one is kept,
    or their facet would count twice."""
    n, m = frame.slopes.shape
    count = 0
    for index in range(2 * m):
        row, sign = index // 2, 1.0 if index % 2 else -1.0
        reach = 0.0
        for j in range(n):
            reach += abs(frame.slopes[j, row])
        bound = frame.upper[row] if sign > 0.0 else -frame.lower[row]
        if not bound < reach * (1.0 + 1e-6):
            continue
        for j in range(3):
            planes[count, j] = sign * frame.slopes[j, row] / reach if j < n else 0.0
        planes[count, 3] = bound / reach
        for other in range(count + 1):
            distance = 0.0
            for j in range(3):
                distance += abs(planes[other, j] - planes[count, j])
            if distance < _SAME_PLANE:
                planes[other, 3] = min(planes[other, 3], planes[count, 3])
                count += 1 if other == count else 0
                break
    return count


@kernel
def hull_volume(frame: Frame) -> tuple[float, Floats]:
    """The volume of a bundle in dimension 2 or 3, and its vertices."""
    n, m = frame.slopes.shape
    planes, polygons = np.empty((2 * m, 4)), np.empty((2, 2 * m + 8, 2))
    vertices, y = np.empty((12 * m + 24, n)), np.empty(3)
    count, polygon, found, measure = _half_spaces(frame, planes), polygons[0], 0, 0.0
    # In space, each facet is clipped in the two coordinates along which it is flattest.
    for facet in range(count if n == 3 else 1):
        w, along_u, along_v, height = 2, 0.0, 0.0, 0.0
        for j in range(2 if n == 3 else 0):
            w = j if abs(planes[facet, j]) > abs(planes[facet, w]) else w
        u, v = (w + 1) % 3, (w + 2) % 3
        if n == 3:
            along_u, along_v = (
                -planes[facet, u] / planes[facet, w],
                -planes[facet, v] / planes[facet, w],
            )
            height = planes[facet, 3] / planes[facet, w]
        corners = 4
        for i in range(4):
            polygon[i, 0], polygon[i, 1] = (2.0 if i in (1, 2) else -2.0), (2.0 if i > 1 else -2.0)
        for other in range(count):
            if (n == 2 or other != facet) and corners > 0:
                steep = planes[other, w]
                a, b = planes[other, u] + steep * along_u, planes[other, v] + steep * along_v
                corners = _clip(
                    polygon, corners, a, b, planes[other, 3] - steep * height, polygons[1]
                )
        area = 0.0
        for i in range(corners):
            following = i + 1 if i + 1 < corners else 0
            area += 0.5 * (
                polygon[i, 0] * polygon[following, 1] - polygon[following, 0] * polygon[i, 1]
            )
            y[u], y[v] = polygon[i, 0], polygon[i, 1]
            y[w] = height + along_u * y[u] + along_v * y[v]
            # A vertex is on several facets. It is taken from the first of them.
            new = found < len(vertices)
            for earlier in range(facet):
                value = (
                    planes[earlier, 0] * y[0]
                    + planes[earlier, 1] * y[1]
                    + planes[earlier, 2] * y[2]
                )
                new = new and value < planes[earlier, 3] - 1e-13
            if new:
                for j in range(n):
                    vertices[found, j] = frame.centre[j]
                    for k in range(n):
                        vertices[found, j] += y[k] * frame.generators[k, j]
                found += 1
        measure += area if n == 2 else area * planes[facet, 3] / (3.0 * abs(planes[facet, w]))
    return max(0.0, measure) * math.exp(frame.log_volume) / (1 << n), vertices[:found]
