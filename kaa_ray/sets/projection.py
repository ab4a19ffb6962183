"""The shadow of a bundle on two coordinates."""

import numpy as np

from kaa_ray.numerics.jit import Floats, kernel
from kaa_ray.sets.frame import Frame
from kaa_ray.sets.simplex import new_simplex, optimise

_MOST_VERTICES = 256


@kernel
def project(frame: Frame, first: int, second: int) -> Floats:
    """The vertices in anticlockwise order, found by pushing each edge out with a linear program.

    A segment has two vertices and a point has one. For drawing: not rounded outward.
    """
    n, m = frame.slopes.shape
    lp, objective, polygon = new_simplex(m, n), np.empty(n), np.empty((_MOST_VERTICES, 2))
    # Points are kept relative to the box, so that the tolerance has no units.
    count, edge = 0, 0
    for attempt in range(4 * _MOST_VERTICES):
        following = edge + 1 if edge + 1 < count else 0
        if attempt < 2:
            normal_u, normal_v = (1.0, 0.37) if attempt else (-1.0, -0.37)
            if attempt == 0 or count == 1:
                edge = count - 1
        elif edge >= count or count in (1, _MOST_VERTICES):
            break
        else:
            normal_u = polygon[following, 1] - polygon[edge, 1]
            normal_v = polygon[edge, 0] - polygon[following, 0]
        for j in range(n):
            objective[j] = 0.0
        objective[first] += normal_u / frame.radii[first]
        objective[second] += normal_v / frame.radii[second]
        optimise(frame, objective, 1.0, lp)
        u, v = lp.values[first], lp.values[second]
        gain = (
            1.0
            if count == 0
            else normal_u * (u - polygon[edge, 0]) + normal_v * (v - polygon[edge, 1])
        )
        if gain > 1e-9 * (abs(normal_u) + abs(normal_v)):
            for i in range(count, edge + 1, -1):
                polygon[i, 0], polygon[i, 1] = polygon[i - 1, 0], polygon[i - 1, 1]
            polygon[edge + 1, 0], polygon[edge + 1, 1] = u, v
            count += 1
        elif attempt >= 2:
            edge += 1
    for i in range(count):
        polygon[i, 0] = frame.centre[first] + polygon[i, 0] * frame.radii[first]
        polygon[i, 1] = frame.centre[second] + polygon[i, 1] * frame.radii[second]
    return polygon[:count]
