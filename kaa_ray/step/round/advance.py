"""One step of a flow that keeps the ellipsoids of its round inputs apart from its zonotope."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.model.tape import FIRST_VARIABLE, NodeRanges, Tape
from kaa_ray.numerics.arrays import LOWER, UPPER
from kaa_ray.numerics.jit import Floats, Ints, kernel, routine
from kaa_ray.numerics.rounding import GROW, INF, TINY, midpoint_radius, roundoff
from kaa_ray.optimize.basis import Basis
from kaa_ray.optimize.taylor import ERROR, expand, new_models
from kaa_ray.sets.zonotope import reduce_order
from kaa_ray.step.flow import FlowTerms, map_zonotope, place_variables
from kaa_ray.step.round.bounds import Ellipsoids


class RoundInputs(NamedTuple):
    """The inputs with ``owners[j]`` = b lie within ``errors`` of ``centres + axes @ u``, for some
    ‖u‖ <= 1 of ``ranks[b]`` entries. Those with the owner -1 range over their intervals."""

    owners: Ints
    ranks: Ints
    centres: Floats
    errors: Floats
    axes: Annotated[Floats, "input column"]


@routine
def _row_norm(matrix: Floats, j: int, width: int) -> float:
    square = TINY * TINY
    for k in range(width):
        square += matrix[j, k] * matrix[j, k]
    return math.sqrt(square)


@routine
def _compress(matrix: Floats, width: int, errors: Floats) -> int:
    """Rotate columns (Givens) until at most n are left, which keeps the image of the unit ball.

    The result is an exact rotation of a matrix whose rows differ from these by a few roundings for
    each rotation (Higham, lemma 19.8). That is added to ``errors``.
    """
    n = len(matrix)
    if width <= n:
        return width
    for j in range(n):
        errors[j] += roundoff(8 * n * width, _row_norm(matrix, j, width))
    for j in range(n):
        for k in range(j + 1, width):
            if abs(matrix[j, k]) > TINY:
                length = math.sqrt(matrix[j, j] ** 2 + matrix[j, k] ** 2)
                cos, sin = matrix[j, j] / length, matrix[j, k] / length
                for i in range(j, n):
                    a, b = matrix[i, j], matrix[i, k]
                    matrix[i, j], matrix[i, k] = cos * a + sin * b, cos * b - sin * a
            else:
                errors[j] += TINY
            matrix[j, k] = 0.0
    return n


@routine
def _size(matrix: Floats, width: int, radii: Floats) -> float:
    square = TINY
    for j in range(len(matrix)):
        for k in range(width):
            square += (matrix[j, k] / radii[j]) ** 2
    return math.sqrt(square)


@routine
def _merge_smallest(
    ellipsoids: Ellipsoids, widths: Ints, count: int, radii: Floats, both: Floats, errors: Floats
) -> None:
    """Replace the smallest two of neighbouring ages by one that holds their sum.

    E + F lies in the ellipsoid of the columns [E/√p, F/√(1 - p)], for any p between 0 and 1. This
    p gives the least trace (Kurzhanski and Vályi).
    """
    first, sizes, before = 0, (INF, INF), _size(ellipsoids[0], widths[0], radii)
    for e in range(1, count):
        size = _size(ellipsoids[e], widths[e], radii)
        if before + size < sizes[0] + sizes[1]:
            first, sizes = e - 1, (before, size)
        before = size
    width = 0
    for part in range(2):
        factor = GROW * math.sqrt((sizes[0] + sizes[1]) / sizes[part])
        for j in range(len(both)):
            for k in range(widths[first + part]):
                both[j, width + k] = factor * ellipsoids[first + part, j, k]
        width += widths[first + part]
    for j in range(len(both)):
        errors[j] += roundoff(2, _row_norm(both, j, width))
    widths[first] = _compress(both, width, errors)
    for e in range(first, count - 1):
        widths[e] = widths[e + (e > first)]
        for j in range(len(both)):
            for k in range(widths[e]):
                ellipsoids[e, j, k] = both[j, k] if e == first else ellipsoids[e + 1, j, k]


@routine
def _map_inputs(
    slopes: Floats, inputs: RoundInputs, b: int, ranges: NodeRanges, out: Floats
) -> tuple[float, float, float]:
    """One coordinate's row of the ellipsoid that round input b adds, its shift and its error.

    ``slopes`` are by the variables that span the inputs' ``ranges``, and are cleared.
    """
    shift, error, magnitude = 0.0, 0.0, 0.0
    for k in range(inputs.ranks[b]):
        out[k] = 0.0
    for j in range(len(slopes)):
        if inputs.owners[j] == b:
            middle, radius = midpoint_radius(ranges[j, LOWER], ranges[j, UPPER])
            factor = slopes[j] / radius if radius else 0.0
            reach = abs(inputs.centres[j] - middle) + _row_norm(inputs.axes, j, inputs.ranks[b])
            shift += factor * (inputs.centres[j] - middle)
            error += abs(factor) * inputs.errors[j] + TINY * TINY * reach
            magnitude += abs(factor) * reach
            slopes[j] = 0.0
            for k in range(inputs.ranks[b]):
                out[k] += factor * inputs.axes[j, k]
    return shift, error, magnitude


@kernel
def advance_round(
    tape: Tape,
    basis: Basis,
    terms: FlowTerms,
    ellipsoids: Ellipsoids,
    widths: Ints,
    inputs: RoundInputs,
    ranges: NodeRanges,
    most: int,
) -> tuple[FlowTerms, Ellipsoids, Ints]:
    """As ``advance_flow``, for a state that also has a point of each ellipsoid added to it.

    Each round input adds one more, and at ``most`` that many are kept.
    """
    n, variables, size = len(terms), len(tape.curved), basis.sizes[-1]
    count, kept, added = terms.shape[1] - size, len(widths), len(inputs.ranks)
    models = new_models(len(tape.code), size + variables, len(basis.bernstein) - 1)
    result, generators = np.empty(terms.shape), np.empty((n, count + variables - n))
    radii, errors, costs = np.empty(n), np.empty(n), np.empty(count + variables - n)
    moved, moved_widths = np.empty((kept + added, n, n)), np.empty(kept + added, np.int64)
    widened, scratch = np.empty((n, size + count + 1)), np.empty((n, 2 * n + variables))
    for j in range(n):
        for k in range(size + count):
            widened[j, k] = terms[j, k]
        widened[j, -1] = 0.0
        for e in range(kept):
            widened[j, -1] += _row_norm(ellipsoids[e], j, widths[e])
    place_variables(widened, size, ranges, variables, models, radii)
    defined = expand(tape, basis, size, ranges, models)
    images = np.empty((n, size + variables))
    for i in range(n):
        for k in range(size + variables):
            images[i, k] = models.terms[tape.outputs[i], k]
        errors[i] = models.bounds[tape.outputs[i], ERROR] if defined else INF
        for e in range(kept):
            moved_widths[e] = widths[e]
            for k in range(widths[e]):
                moved[e, i, k] = 0.0
            for j in range(n):
                factor = images[i, size + j] / radii[j]
                for k in range(widths[e] if factor else 0):
                    moved[e, i, k] += factor * ellipsoids[e, j, k]
    for b in range(added):
        for i in range(n):
            shift, error, magnitude = _map_inputs(
                images[i, size + n :], inputs, b, ranges[FIRST_VARIABLE + n :], scratch[i]
            )
            images[i, 0] += shift
            errors[i] += error + roundoff(variables + 3, magnitude) + roundoff(1, abs(images[i, 0]))
        moved_widths[kept + b] = _compress(scratch, inputs.ranks[b], errors)
        for i in range(n):
            for k in range(moved_widths[kept + b]):
                moved[kept + b, i, k] = scratch[i, k]
    for i in range(n):
        for k in range(size):
            result[i, k] = images[i, k]
        # The radii include the ellipsoids, so this covers the rounding of their images too.
        errors[i] += map_zonotope(images[i], terms, size, radii, generators[i])
    for total in range(kept + added, most, -1):
        _merge_smallest(moved, moved_widths, total, radii, scratch, errors)
    reduce_order(generators, count - n, errors, radii, costs)
    for i in range(n):
        for g in range(count):
            result[i, size + g] = generators[i, g] if g < count - n else 0.0
        result[i, size + count - n + i] = GROW * errors[i]
    return result, moved[:most], moved_widths[:most]
