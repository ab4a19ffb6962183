"""The smallest parallelotope that a bundle's rows form, and the bundle in its coordinates."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.numerics.arrays import Directions, Offsets, Square, Vector
from kaa_ray.numerics.jit import Floats, Ints, inlined, kernel

# A row's magnitude is |d|·|x| over the box. It is kept above this, so that no radius is zero.
_LEAST_MAGNITUDE = 1e-130
_LEAST_RADIUS = 1e-17  # of a flat row, as a share of its magnitude: below what doubles resolve
_NOISE = 1e-15  # the rounding of a row's value, as a share of its magnitude
# A swap must divide the volume by this. Less finds a smaller frame, but lets rounding choose it.
_LEAST_GAIN = 1.001
_SWAPS_PER_DIMENSION = 4  # Bounds the time. Any frame will do, if less well.


class Frame(NamedTuple):
    """In coordinates y, the parallelotope of ``rows`` is [-1, 1]^n and row i of the bundle is
    ``lower[i] <= y · slopes[:, i] <= upper[i]``, which is the original row divided by
    ``radii[i]``. However thin the set, these are numbers near 1. ``noise[i]`` is the row's
    rounding error in those units. A point is ``centre + y @ generators``.
    """

    rows: Annotated[Ints, "n"]
    slopes: Annotated[Floats, "n m"]
    lower: Offsets
    upper: Offsets
    radii: Annotated[Floats, "m"]
    noise: Annotated[Floats, "m"]
    centre: Vector
    generators: Square
    log_volume: float


@inlined
def _measure_row(
    directions: Directions, lower: Offsets, upper: Offsets, i: int
) -> tuple[float, float, float]:
    """Row i's radius and, in units of that, its noise and its middle's offset from the box's."""
    value, magnitude = 0.0, _LEAST_MAGNITUDE
    for j in range(directions.shape[1]):
        value += directions[i, j] * (0.5 * (lower[j] + upper[j]))
        magnitude += abs(directions[i, j]) * max(abs(lower[j]), abs(upper[j]))
    radius = max(0.5 * (upper[i] - lower[i]), _LEAST_RADIUS * magnitude)
    return radius, _NOISE * magnitude / radius, (0.5 * (lower[i] + upper[i]) - value) / radius


@inlined
def _swap_rows(slopes: Floats, rows: Ints, log_volume: float) -> float:
    """Bring in the row with the greatest slope, while that gains; return the new log volume.

    Making row i coordinate j divides the volume by ``|slopes[j, i]|``, and is one step of
    Gauss-Jordan elimination on the slopes.
    """
    n, m = slopes.shape
    for _ in range(_SWAPS_PER_DIMENSION * n):
        coordinate, row, pivot = 0, 0, 0.0
        for j in range(n):
            for i in range(m):
                if abs(slopes[j, i]) > abs(pivot):
                    coordinate, row, pivot = j, i, slopes[j, i]
        if not abs(pivot) > _LEAST_GAIN:
            break
        rows[coordinate] = row
        log_volume -= math.log(abs(pivot))
        for i in range(m):
            slopes[coordinate, i] /= pivot
        for j in range(n):
            factor = slopes[j, row]
            if j != coordinate and factor != 0.0:
                for i in range(m):
                    slopes[j, i] -= factor * slopes[coordinate, i]
    return log_volume


@kernel
def find_frame(directions: Directions, lower: Offsets, upper: Offsets) -> Frame:
    """Starts from the axis box and swaps rows while that shrinks the volume. Approximate.

    This is the "maxvol" search for a submatrix of locally greatest determinant (Goreinov and
    others), on the rows divided by their radii. At its end no slope is much above 1.
    """
    m, n = directions.shape
    radii, noise, offsets = np.empty(m), np.empty(m), np.empty(m)
    for i in range(m):
        radii[i], noise[i], offsets[i] = _measure_row(directions, lower, upper, i)

    rows, slopes, log_volume = np.empty(n, np.int64), np.empty((n, m)), 0.0
    for j in range(n):
        rows[j] = j
        log_volume += math.log(2.0 * radii[j])
        for i in range(m):
            slopes[j, i] = directions[i, j] * radii[j] / radii[i]
    log_volume = _swap_rows(slopes, rows, log_volume)

    # Move the origin from the box's middle to the frame's. The first n rows are the axes.
    low, high, centre, generators = np.empty(m), np.empty(m), np.empty(n), np.empty((n, n))
    for i in range(m):
        shift = 0.0
        for j in range(n):
            shift += slopes[j, i] * offsets[rows[j]]
        half = 0.5 * (upper[i] - lower[i]) / radii[i]
        low[i], high[i] = offsets[i] - shift - half, offsets[i] - shift + half
        if i < n:
            centre[i] = 0.5 * (lower[i] + upper[i]) + shift * radii[i]
            for j in range(n):
                generators[j, i] = slopes[j, i] * radii[i]
    return Frame(rows, slopes, low, high, radii, noise, centre, generators, log_volume)
