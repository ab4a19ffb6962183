"""Moves sample points into a polytope, approximately."""

import numpy as np

from kaa_ray.numerics.jit import Floats
from kaa_ray.sets.polytope import Polytope


def _middle(polytope: Polytope) -> Floats:
    return np.array([float(x) for x in polytope.interior_point])[:, None]


def pull_inside(polytope: Polytope, points: Floats) -> Floats:
    """Move each column toward the polytope's middle until it is about inside."""
    if not polytope.oblique:
        return points
    middle = _middle(polytope)
    return np.ascontiguousarray(middle + room(polytope, points) * (points - middle))


def room(polytope: Polytope, points: Floats) -> Floats:
    """How much of the way from the polytope's middle to each column is inside."""
    reach = np.ones(points.shape[1])
    if not polytope.oblique:
        return reach
    middle = _middle(polytope)
    for constraint in polytope.constraints:
        row = np.array([float(a) for a in constraint.coefficients])[:, None]
        start, change = (row * middle).sum(), (row * (points - middle)).sum(axis=0)
        noise = 1e-12 * (np.abs(row) * np.abs(points)).sum(axis=0)
        for bound, sign in ((constraint.lower, -1.0), (constraint.upper, 1.0)):
            if bound is not None:
                room = max(0.0, sign * (float(bound) - start))
                outside = sign * change > room + noise
                reach[outside] = np.minimum(reach[outside], room / (sign * change[outside]))
    return reach
