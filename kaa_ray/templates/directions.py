"""Kernels that aim directions. Angles are measured in the set's own scale, so units do not
matter."""

import math
from typing import Annotated

import numpy as np

from kaa_ray.numerics.arrays import Offsets, Square, Vector
from kaa_ray.numerics.jit import Floats, Ints, inlined, kernel, routine
from kaa_ray.numerics.linear import invert_rows, multiply, orthogonalise

Shape = Annotated[Floats, "generator n"]  # vectors that span a set about its centre
Matrices = Annotated[Floats, "template n n"]  # each template's directions, as rows

LARGEST_COORDINATE = 1e100  # A larger one is left out, as sums of its squares could overflow.
# A side below this share of its value is flat. Less would magnify rounding into a shape.
_FLAT_SHARE = 1e-10
_NO_SCALE = 1e-100  # A side that is flat at zero gets the scale 1.
_CLEARLY_WIDER = 1.0 + 1e-6  # Nearer extents keep their order, so that rounding does not choose it.
_DEPENDENT = 1e-13  # At a smaller sine, what is left of a row is rounding.
_PCA_COSINE = 1e-4  # Where the PCA's rotations stop. Less takes more sweeps, for the same aim.
# Past this ratio of two rows' extents, their sum is one of them, and cuts no corner.
_LEAST_RATIO, _MOST_RATIO = 1e-9, 1e9


@kernel
def axis_scales(lower: Offsets, upper: Offsets, n: int) -> Vector:
    """The box's widths. A flat side gets a longer one, so that the set looks thin along it."""
    scales = np.empty(n)
    for j in range(n):
        scale = max(upper[j] - lower[j], _FLAT_SHARE * abs(upper[j]))
        scales[j] = scale if scale > _NO_SCALE else 1.0
    return scales


@routine
def _to_model_units(rows: Floats, scales: Vector) -> None:
    """Undo the scaling of the axes, and make each row's largest entry ±1."""
    for i in range(len(rows)):
        largest = 0.0
        for j in range(len(scales)):
            rows[i, j] /= scales[j]
            largest = max(largest, abs(rows[i, j]))
        for j in range(len(scales)):
            rows[i, j] /= largest


@routine
def _normalise(rows: Floats, i: int) -> float:
    """Give row i the length 1, and return the length that it had."""
    length = 0.0
    for j in range(rows.shape[1]):
        length += rows[i, j] * rows[i, j]
    length = math.sqrt(length)
    for j in range(rows.shape[1]):
        rows[i, j] /= length
    return length


@routine
def _extent(direction: Vector, generators: Shape) -> float:
    """Σ |d·g|: the half width, along a direction, of the generators' zonotope."""
    total = 0.0
    for g in range(len(generators)):
        value = 0.0
        for j in range(len(direction)):
            value += direction[j] * generators[g, j]
        total += abs(value)
    return total


@kernel
def mapped_generators(generators: Shape, linear_map: Square) -> Shape:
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


@inlined
def _thinnest_first(
    rows: Square, shape: Shape, scales: Vector, order: Ints, extents: Vector, work: Square
) -> None:
    """Sort the rows' positions into ``order`` by the set's extent along them, by insertion."""
    n = len(rows)
    for i in range(n):
        for j in range(n):
            work[i, j] = rows[i, j] / scales[j]
        extent, place = _extent(work[i], shape), i
        while place > 0 and extents[place - 1] > extent * _CLEARLY_WIDER:
            extents[place], order[place] = extents[place - 1], order[place - 1]
            place -= 1
        extents[place], order[place] = extent, i


@inlined
def _gram_schmidt(rows: Square, order: Ints, out: Square) -> float:
    """Orthonormalise unit rows in the given order, by modified Gram-Schmidt.

    Returns the least sine between a row and the span of those before it, or 0 if they depend.
    """
    n, sine = len(rows), 1.0
    for i in range(n):
        for j in range(n):
            out[i, j] = rows[order[i], j]
        for earlier in range(i):
            overlap = 0.0
            for j in range(n):
                overlap += out[i, j] * out[earlier, j]
            for j in range(n):
                out[i, j] -= overlap * out[earlier, j]
        length = _normalise(out, i)
        sine = min(sine, length) if length > _DEPENDENT else 0.0
    return sine


@kernel
def carry_templates(
    templates: Matrices,
    least_sines: Annotated[Floats, "template"],
    linear_map: Square,
    shape: Shape,
    scales: Vector,
) -> Matrices:
    """Each template T as T·A⁻¹, which is exact for a linear map A (Kim, Bak and Duggirala).

    Repeating that makes the rows parallel. When one comes within ``least_sines`` of the span of
    the others, the template is orthogonalised, much as in Lohner's QR method, keeping the direction
    in which the set is thinnest. Dependent rows give way to the axes. A singular A changes no row.
    """
    count, n = len(templates), len(scales)
    result, matrices = np.empty((count, n, n)), np.empty((4, n, n))
    scaled, inverse, orthogonal, work = matrices[0], matrices[1], matrices[2], matrices[3]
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
        _thinnest_first(rows, shape, scales, order, extents, work)
        sine = _gram_schmidt(rows, order, orthogonal)
        if sine < least_sines[p]:
            for i in range(n):
                for j in range(n):
                    rows[i, j] = orthogonal[i, j] if sine > 0.0 else 1.0 if i == j else 0.0
        _to_model_units(rows, scales)
    return result


@kernel
def principal_directions(centred: Shape, scales: Vector) -> Square:
    """PCA of the rows of ``centred``: its right singular vectors, after scaling the axes."""
    count, n = centred.shape
    columns, rows = np.empty((n, count)), np.empty((n, n))
    for j in range(n):
        for k in range(count):
            value = centred[k, j] / scales[j]
            columns[j, k] = value if abs(value) < LARGEST_COORDINATE else 0.0
    orthogonalise(columns, rows, _PCA_COSINE)
    _to_model_units(rows, scales)
    return rows


@kernel
def corner_directions(template: Square, shape: Shape) -> Square:
    """Sums of neighbouring rows, each scaled by the set's extent: they cut the template's
    corners."""
    n = len(template)
    rows = np.empty((n, n))
    for i in range(n):
        following = (i + 1) % n
        own, other = _extent(template[i], shape), _extent(template[following], shape)
        # With the last sign flipped in even dimensions, the sums are independent.
        sign = -1.0 if following == 0 and n % 2 == 0 else 1.0
        usable, largest = _LEAST_RATIO * other < own < _MOST_RATIO * other, 0.0
        for j in range(n):
            rows[i, j] = template[i, j] + (
                sign * own / other * template[following, j] if usable else 0.0
            )
            largest = max(largest, abs(rows[i, j]))
        for j in range(n):
            rows[i, j] /= largest
    return rows
