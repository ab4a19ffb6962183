"""The smallest parallelotope that a bundle's rows form, and the bundle in its coordinates."""

import math
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Floats, Ints, kernel


class Frame(NamedTuple):
    """In coordinates y, the parallelotope of ``rows`` is [-1, 1]^n and row i of the bundle is
    ``lower[i] <= y · slopes[:, i] <= upper[i]``, which is the original row divided by
    ``radii[i]``. However thin the set, these are numbers near 1. ``noise[i]`` is the row's
    rounding error in those units. A point is ``centre + y @ generators``.
    """

    rows: Ints
    slopes: Floats
    lower: Floats
    upper: Floats
    radii: Floats
    noise: Floats
    centre: Floats
    generators: Floats
    log_volume: float


@kernel
def find_frame(directions: Floats, lower: Floats, upper: Floats) -> Frame:
    """Starts from the axis box and swaps rows while that shrinks the volume. Approximate."""
    m, n = directions.shape
    rows, slopes, generators = np.empty(n, np.int64), np.empty((n, m)), np.empty((n, n))
    radii, noise, offsets, centre = np.empty(m), np.empty(m), np.empty(m), np.empty(n)
    log_volume = 0.0
    for i in range(m):
        value, magnitude = 0.0, 1e-130
        for j in range(n):
            value += directions[i, j] * (0.5 * (lower[j] + upper[j]))
            magnitude += abs(directions[i, j]) * max(abs(lower[j]), abs(upper[j]))
        radii[i] = max(0.5 * (upper[i] - lower[i]), 1e-17 * magnitude)
        noise[i], offsets[i] = (
            1e-15 * magnitude / radii[i],
            (0.5 * (lower[i] + upper[i]) - value) / radii[i],
        )
    for j in range(n):
        rows[j] = j
        log_volume += math.log(2.0 * radii[j])
        for i in range(m):
            slopes[j, i] = directions[i, j] * radii[j] / radii[i]
    for _ in range(4 * n):
        column, row, pivot = 0, 0, 0.0
        for j in range(n):
            for i in range(m):
                if abs(slopes[j, i]) > abs(pivot):
                    column, row, pivot = j, i, slopes[j, i]
        if not abs(pivot) > 1.001:
            break
        rows[column] = row
        log_volume -= math.log(abs(pivot))
        for i in range(m):
            slopes[column, i] /= pivot
        for j in range(n):
            factor = slopes[j, row]
            if j != column and factor != 0.0:
                for i in range(m):
                    slopes[j, i] -= factor * slopes[column, i]
    low, high = np.empty(m), np.empty(m)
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
