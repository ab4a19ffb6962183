"""Turns the Taylor models of a substep into the next flow."""

from typing import NamedTuple

import numpy as np

from kaa_ray.model.tape import FIRST_VARIABLE
from kaa_ray.numerics.arrays import Vector
from kaa_ray.numerics.jit import Floats, allocating_routine, routine
from kaa_ray.numerics.rounding import GROW, INF, roundoff
from kaa_ray.optimize.taylor import ERROR, Models
from kaa_ray.step.flow import FlowTerms, Linearised, map_zonotope
from kaa_ray.step.ode.series import Series

_STEEPEST = 1e100  # A steeper slope is dropped. It only aims directions.
_PARALLEL = 0.8  # the squared cosine from which that is better than a box


class Carrying(NamedTuple):
    """Scratch space for turning Taylor models into the next flow."""

    radii: Vector
    errors: Vector
    generators: Floats
    costs: Floats
    product: Linearised


@allocating_routine
def new_carrying(n: int, count: int) -> Carrying:
    return Carrying(
        np.empty(n), np.empty(n), np.empty((n, count)), np.empty((2, count)), np.empty((n, n + 1))
    )


@routine
def _fold(own: Carrying, keep: int) -> None:
    """Leave ``keep`` generators. The shortest g goes into the one G that is most nearly parallel:
    with g = μ·G + d, G grows by |μ|, and only d joins the box of errors.

    Substeps are many and turn the set little, so boxing g whole would wrap it again and again.
    """
    generators, errors, scales = own.generators, own.errors, own.radii
    (n, count), squares, overlaps = generators.shape, own.costs[0], own.costs[1]
    for g in range(count):
        squares[g] = 0.0
    for j in range(n):
        radius = errors[j]
        for g in range(count):
            radius += abs(generators[j, g])
        scales[j] = 1.0 / radius
        for g in range(count):
            squares[g] += (generators[j, g] * scales[j]) ** 2
    while count > keep:
        least, host, nearest = 0, 0, 0.0
        for g in range(count):
            least, overlaps[g] = g if squares[g] < squares[least] else least, 0.0
        for j in range(n if squares[least] > 0.0 else 0):
            weight = generators[j, least] * scales[j] * scales[j]
            for g in range(count):
                overlaps[g] += weight * generators[j, g]
        for g in range(count):
            if g != least and overlaps[g] ** 2 > nearest * squares[g] and squares[g] > 0.0:
                host, nearest = g, overlaps[g] ** 2 / squares[g]
        share = overlaps[host] / squares[host] if nearest > _PARALLEL * squares[least] else 0.0
        count -= 1
        for j in range(n):
            entry, other = generators[j, least], generators[j, host]
            if share != 0.0:
                rounding = roundoff(4, abs(entry) + (1.0 + abs(share)) * abs(other))
                entry, generators[j, host] = (
                    abs(entry - share * other) + rounding,
                    (1.0 + abs(share)) * other,
                )
            errors[j] += abs(entry)
            generators[j, least] = generators[j, count]
        squares[host] *= (1.0 + abs(share)) ** 2
        squares[least] = squares[count]


@routine
def carry(
    models: Models,
    series: Series,
    drift: Vector,
    terms: FlowTerms,
    linearised: Linearised,
    own: Carrying,
) -> None:
    """In place. The ``drift`` is no error that a cut could lessen, so the strain leaves it out."""
    n, size, first = len(terms), series.size, series.stride + FIRST_VARIABLE
    count = terms.shape[1] - size
    for i in range(n):
        image = models.terms[first + i]
        rounding = map_zonotope(image, terms, size, own.radii, own.generators[i])
        error = models.bounds[first + i, ERROR] + rounding
        own.errors[i] = error + drift[i] if error < INF else INF
        for column in range(n + 1):
            own.product[i, column] = error if column == n else 0.0
        for j in range(n):
            slope = image[size + j] / own.radii[j]
            for column in range(n + 1 if abs(slope) < _STEEPEST else 0):
                own.product[i, column] += (abs(slope) if column == n else slope) * linearised[
                    j, column
                ]
    _fold(own, count - n)
    for i in range(n):
        for k in range(size):
            terms[i, k] = models.terms[first + i, k]
        for g in range(count):
            terms[i, size + g] = own.generators[i, g] if g < count - n else 0.0
        terms[i, size + count - n + i] = GROW * own.errors[i]
        for column in range(n + 1):
            value = own.product[i, column]
            linearised[i, column] = value if column == n or abs(value) < _STEEPEST else 0.0
