"""Moves sample points into a polytope: about, or exactly."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from kaa_ray.numerics.jit import Floats
from kaa_ray.sets.polytope import Constraint, Polytope, axis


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


def exact_point(polytope: Polytope, point: Sequence[float]) -> tuple[Fraction, ...]:
    """A point that is exactly in the polytope and close to the given one.

    Where there is room it is made of doubles, and stays inside if each is read as the decimal
    that Python prints for it.
    """
    box = polytope.box
    inner = [_inner_value(x, low, high) for x, (low, high) in zip(point, box, strict=True)]
    if not polytope.oblique:
        return tuple(inner)
    middle = polytope.interior_point
    for pull in (0, Fraction(1, 10**13), Fraction(1, 10**9)):
        moved = [x + pull * (m - x) for x, m in zip(inner, middle, strict=True)]
        rounded = [_inner_value(float(x), *ends) for x, ends in zip(moved, box, strict=True)]
        if polytope.contains(rounded) and polytope.contains(
            [Fraction(repr(float(x))) for x in rounded]
        ):
            return tuple(rounded)
    # A flat oblique set may hold no point of doubles at all.
    near = tuple(
        Constraint(axis(j, len(box)), x - (high - low) / 10**9, x + (high - low) / 10**9)
        for j, (x, (low, high)) in enumerate(zip(inner, box, strict=True))
    )
    found = Polytope(len(box), polytope.constraints + near).maximizer((Fraction(0),) * len(box))
    return found or middle


def _inner_value(x: float, low: Fraction, high: Fraction) -> Fraction:
    if low == high:
        return low
    x = min(max(x, float(low)), float(high))
    for candidate in (x, float(np.nextafter(x, float((low + high) / 2)))):
        if low <= candidate <= high and low <= Fraction(repr(candidate)) <= high:
            return Fraction(candidate)
    return (low + high) / 2
