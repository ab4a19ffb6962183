"""The shadow of a bundle on two coordinates."""

from typing import Annotated

import numpy as np

from kaa_ray.numerics.jit import Floats, kernel
from kaa_ray.sets.frame import Frame
from kaa_ray.sets.pivoting import OBJECTIVE, new_simplex, optimise

Polygon = Annotated[Floats, "vertex 2"]
U, V = range(2)

_MOST_VERTICES = 256  # Bounds the time. Past it, the remaining edges are not pushed out.
_MOST_PROGRAMS = 4 * _MOST_VERTICES  # Each vertex and each edge needs one.
_FIRST_SLOPE = 0.37  # of the first two normals: oblique, so that they meet a box at its corners
# How far an edge must move, in units of the box. Less adds vertices that are only rounding.
_LEAST_GAIN = 1e-9


@kernel
def project(frame: Frame, first: int, second: int) -> Polygon:
    """The vertices in anticlockwise order, found by pushing each edge out with a linear program.

    This is the convex hull method of Lassez and Lassez. Two opposite directions give a first edge.
    The support point along an edge's normal is either a new vertex, or shows the edge to be final.

    A segment has two vertices and a point has one. For drawing: not rounded outward.
    """
    n, m = frame.slopes.shape
    lp, polygon = new_simplex(m, n), np.empty((_MOST_VERTICES, 2))
    objective = lp.vectors[OBJECTIVE * n :, 0]
    # Points are kept relative to the box, so that the tolerance has no units.
    count, edge = 0, 0
    for attempt in range(_MOST_PROGRAMS):
        following = edge + 1 if edge + 1 < count else 0
        if attempt < 2:
            normal_u, normal_v = (1.0, _FIRST_SLOPE) if attempt else (-1.0, -_FIRST_SLOPE)
            if attempt == 0 or count == 1:
                edge = count - 1
        elif edge >= count or count in (1, _MOST_VERTICES):
            break
        else:
            normal_u = polygon[following, V] - polygon[edge, V]
            normal_v = polygon[edge, U] - polygon[following, U]
        for j in range(n):
            objective[j] = 0.0
        objective[first] += normal_u / frame.radii[first]
        objective[second] += normal_v / frame.radii[second]
        optimise(frame, lp)
        u, v = lp.values[first, 0], lp.values[second, 0]
        gain = 1.0
        if count:
            gain = normal_u * (u - polygon[edge, U]) + normal_v * (v - polygon[edge, V])
        if gain > _LEAST_GAIN * (abs(normal_u) + abs(normal_v)):
            for i in range(count, edge + 1, -1):
                polygon[i, U], polygon[i, V] = polygon[i - 1, U], polygon[i - 1, V]
            polygon[edge + 1, U], polygon[edge + 1, V] = u, v
            count += 1
        elif attempt >= 2:
            edge += 1
    for i in range(count):
        polygon[i, U] = frame.centre[first] + polygon[i, U] * frame.radii[first]
        polygon[i, V] = frame.centre[second] + polygon[i, V] * frame.radii[second]
    return polygon[:count]
