"""Kernels that aim directions. Angles are measured in the set's own scale, so units do not
matter."""

import math

import numpy as np

from kaa_ray.numerics.jit import Floats, kernel, routine
from kaa_ray.numerics.linear import invert_rows, multiply, orthogonalise


@kernel
def axis_scales(lower: Floats, upper: Floats, n: int) -> Floats:
    """The box's widths. A flat side gets a longer one, so that the set looks thin along it."""
    scales = np.empty(n)
    for j in range(n):
        scale = max(upper[j] - lower[j], 1e-10 * abs(upper[j]))
        scales[j] = scale if scale > 1e-100 else 1.0
    return scales


@routine
def _to_model_units(rows: Floats, scales: Floats) -> None:
    for i in range(len(rows)):
        largest = 0.0
        for j in range(len(scales)):
            rows[i, j] /= scales[j]
            largest = max(largest, abs(rows[i, j]))
        for j in range(len(scales)):
            rows[i, j] /= largest


@routine
def _normalise(rows: Floats, i: int) -> float:
    length = 0.0
    for j in range(rows.shape[1]):
        length += rows[i, j] * rows[i, j]
    length = math.sqrt(length)
    for j in range(rows.shape[1]):
        rows[i, j] /= length
    return length


@routine
def _extent(direction: Floats, generators: Floats) -> float:
    total = 0.0
    for g in range(len(generators)):
        value = 0.0
        for j in range(len(direction)):
            value += direction[j] * generators[g, j]
        total += abs(value)
    return total


@kernel
def mapped_generators(generators: Floats, linear_map: Floats) -> Floats:
    """``generators @ linear_map.T``, in an order that no thread count can change."""
    n = len(linear_map)
    mapped = np.empty((len(generators), n))
    for g in range(len(generators)):
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += linear_map[i, j] * generators[g, j]
            mapped[g, i] = total
    return mapped


@kernel
def carry_templates(
    templates: Floats, least_sines: Floats, linear_map: Floats, shape: Floats, scales: Floats
) -> Floats:
    """Each template T as T·A⁻¹, which is exact for a linear map.

    Repeating that makes the rows parallel. When one comes within ``least_sines`` of the span of
    the others, the template is orthogonalised, keeping the direction in which the set (spanned by
    the rows of ``shape``) is thinnest.
    """
    count, n = len(templates), len(scales)
    result, matrices = np.empty((count, n, n)), np.empty((4, n, n))
    scaled, inverse, square, work = matrices[0], matrices[1], matrices[2], matrices[3]
    order, extents = np.empty(n, np.int64), np.empty(n)
    for i in range(n):
        order[i] = i
        for j in range(n):
            scaled[i, j] = linear_map[i, j] * scales[j] / scales[i]
    invertible = invert_rows(scaled, order, inverse, work)
    for p in range(count):
        rows = result[p]
        for i in range(n):
            for j in range(n):
                rows[i, j] = scaled[i, j] = templates[p, i, j] * scales[j]
        if invertible:
            multiply(scaled, inverse, rows)
        for i in range(n):
            _normalise(rows, i)
            for j in range(n):
                work[i, j] = rows[i, j] / scales[j]
            extent, place = _extent(work[i], shape), i
            while place > 0 and extents[place - 1] > extent * (1.0 + 1e-6):
                extents[place], order[place] = extents[place - 1], order[place - 1]
                place -= 1
            extents[place], order[place] = extent, i
        sine = 1.0
        for i in range(n):
            for j in range(n):
                square[i, j] = rows[order[i], j]
            for earlier in range(i):
                overlap = 0.0
                for j in range(n):
                    overlap += square[i, j] * square[earlier, j]
                for j in range(n):
                    square[i, j] -= overlap * square[earlier, j]
            length = _normalise(square, i)
            sine = min(sine, length) if length > 1e-13 else 0.0
        if sine < least_sines[p]:
            for i in range(n):
                for j in range(n):
                    rows[i, j] = square[i, j] if sine > 0.0 else 1.0 if i == j else 0.0
        _to_model_units(rows, scales)
    return result


@kernel
def principal_directions(centred: Floats, scales: Floats) -> Floats:
    """PCA of the rows of ``centred``."""
    count, n = centred.shape
    columns, rows = np.empty((n, count)), np.empty((n, n))
    for j in range(n):
        for k in range(count):
            value = centred[k, j] / scales[j]
            columns[j, k] = value if abs(value) < 1e100 else 0.0
    orthogonalise(columns, rows, 1e-4)
    _to_model_units(rows, scales)
    return rows


@kernel
def corner_directions(template: Floats, shape: Floats) -> Floats:
    """Sums of neighbouring rows, each scaled by the set's extent: they cut the template's
    corners."""
    n = len(template)
    rows = np.empty((n, n))
    for i in range(n):
        following = (i + 1) % n
        own, other = _extent(template[i], shape), _extent(template[following], shape)
        # With the last sign flipped in even dimensions, the sums are independent.
        sign = -1.0 if following == 0 and n % 2 == 0 else 1.0
        usable, largest = 1e-9 * other < own < 1e9 * other, 0.0
        for j in range(n):
            rows[i, j] = template[i, j] + (
                sign * own / other * template[following, j] if usable else 0.0
            )
            largest = max(largest, abs(rows[i, j]))
        for j in range(n):
            rows[i, j] /= largest
    return rows
