"""Moves sample points into a region, approximately."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Floats
from kaa_ray.numerics.linear import product
from kaa_ray.sets.ellipsoid import Ellipsoid, root_bounds
from kaa_ray.sets.region import Region

_JUST_INSIDE = 1 - 1e-13  # So that rounding seldom leaves a point of a surface outside it.


class _Shape(NamedTuple):
    """An ellipsoid in doubles: ``‖whitening @ (x - centre)‖ <= 1``, or ``centre + axes @ u``."""

    centre: Floats
    whitening: Floats
    axes: Floats


@lru_cache(maxsize=32)
def _shape(ellipsoid: Ellipsoid) -> _Shape:
    scales = np.array([[root_bounds(weight)[0]] for weight in ellipsoid.weights], dtype=float)
    return _Shape(
        np.array(ellipsoid.centre, dtype=float)[:, None],
        scales * np.array(ellipsoid.rows, dtype=float),
        np.array(ellipsoid.semi_axes, dtype=float).T,
    )


def is_box(region: Region) -> bool:
    return not (region.outer.oblique or region.ellipsoids)


def _middle(region: Region) -> Floats:
    return np.array([float(x) for x in region.middle])[:, None]


def pull_inside(region: Region, points: Floats) -> Floats:
    """Move each column toward the region's middle until it is about inside."""
    if is_box(region):
        return points
    middle = _middle(region)
    if not region.whole_ellipsoids:
        return np.ascontiguousarray(middle + room(region, points) * (points - middle))
    pulled = np.array(points, order="C")
    for ellipsoid in region.whole_ellipsoids:  # Each by itself, as they are independent.
        own, shape = ellipsoid.coordinates, _shape(ellipsoid)
        reach = _room_in(shape, shape.centre, points)
        pulled[own] = (shape.centre + reach * (points - shape.centre))[own]
    return pulled


def _room_in(shape: _Shape, middle: Floats, points: Floats) -> Floats:
    """The s at which ‖a + s·b‖ reaches 1, if that is below 1."""
    a, b = (product(shape.whitening, x) for x in (middle - shape.centre, points - middle))
    along, square = (a * b).sum(axis=0), (b * b).sum(axis=0)
    root = np.sqrt(along**2 + square * max(0.0, 1 - (a * a).sum()))
    with np.errstate(all="ignore"):
        return np.asarray(np.fmin(_JUST_INSIDE * (root - along) / square, 1.0))


def room(region: Region, points: Floats) -> Floats:
    """How much of the way from the region's middle to each column is inside."""
    reach = np.ones(points.shape[1])
    if is_box(region):
        return reach
    middle = _middle(region)
    for constraint in region.outer.constraints:
        row = np.array([float(a) for a in constraint.coefficients])[:, None]
        start, change = (row * middle).sum(), (row * (points - middle)).sum(axis=0)
        noise = 1e-12 * (np.abs(row) * np.abs(points)).sum(axis=0)
        for bound, sign in ((constraint.lower, -1.0), (constraint.upper, 1.0)):
            if bound is not None:
                room = max(0.0, sign * (float(bound) - start))
                outside = sign * change > room + noise
                reach[outside] = np.minimum(reach[outside], room / (sign * change[outside]))
    for ellipsoid in region.ellipsoids:
        reach = np.minimum(reach, _room_in(_shape(ellipsoid), middle, points))
    return reach


def rounded_off(region: Region, points: Floats, gradients: Floats) -> Floats:
    """The columns of ``points``, each moved to where its gradient is greatest on each ellipsoid."""
    moved = points.copy()
    for ellipsoid in filter(lambda ellipsoid: ellipsoid.is_bounded, region.ellipsoids):
        own, shape = ellipsoid.coordinates, _shape(ellipsoid)
        with np.errstate(all="ignore"):
            slopes = product(shape.axes.T, gradients)
            slopes = slopes / np.abs(slopes).max(axis=0)
            found = shape.centre + product(shape.axes, slopes / np.sqrt((slopes**2).sum(axis=0)))
        moved[own] = np.where(np.isfinite(found[own]).all(axis=0), found[own], points[own])
    return moved
