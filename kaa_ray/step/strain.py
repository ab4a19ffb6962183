"""An estimate of the error that a piece has gathered, which decides when it is cut.

It is an ellipsoid {Q^½ u : |u| <= 1} that moves with the linearised map, so errors that the system
forgets are forgotten, and those that it amplifies grow. No bound depends on it.
"""

import math

import numpy as np

from kaa_ray.numerics.arrays import Offsets, Square, Vector
from kaa_ray.numerics.jit import kernel
from kaa_ray.step.flow import Linearised
from kaa_ray.templates.directions import mapped_generators

# A width counts as at least this share of its variable's size, so that rounding is no strain.
_LEAST_WIDTH = 1e-9
_LEAST_SCALE = 1e-100
_NEGLIGIBLE = 1e-30  # An ellipsoid this small, in the set's scale, is left out of a sum.


@kernel
def scales_of(lower: Offsets, upper: Offsets, least: Vector) -> Vector:
    """The width of each variable, but no less than ``least``."""
    scales = np.empty(len(least))
    for j in range(len(least)):
        scales[j] = max(least[j], upper[j] - lower[j], _LEAST_WIDTH * abs(upper[j]), _LEAST_SCALE)
    return scales


@kernel
def strained(strain: Square, linearised: Linearised, scales: Vector) -> tuple[Square, float]:
    """The matrix Q after a step, and its size in ``scales``.

    The sum of A·Q·Aᵀ and the new errors' ellipsoid E is taken as (1 + 1/p)·A·Q·Aᵀ + (1 + p)·E, with
    the p that gives the least trace (Kurzhanski and Vályi).
    """
    n = len(strain)
    result = mapped_generators(linearised, mapped_generators(linearised, strain))
    old, new = 0.0, 0.0
    for j in range(n):
        old, new = old + result[j, j] / scales[j] ** 2, new + (linearised[j, n] / scales[j]) ** 2
    old, new = math.sqrt(max(old, 0.0)), math.sqrt(new)
    size = old + new if old + new < math.inf else math.inf
    for i in range(n):
        for j in range(n):
            result[i, j] = (
                result[i, j] * (size / old) if _NEGLIGIBLE < old <= size < math.inf else 0.0
            )
        if _NEGLIGIBLE < new <= size < math.inf:
            result[i, i] += linearised[i, n] ** 2 * (size / new)
    return result, size
