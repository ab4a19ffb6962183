"""Turns the Taylor models of a substep into the next flow."""

from typing import NamedTuple

import numpy as np

from kaa_ray.model.tape import FIRST_VARIABLE
from kaa_ray.numerics.arrays import Vector
from kaa_ray.numerics.jit import Floats, allocating_routine, routine
from kaa_ray.numerics.rounding import GROW, INF
from kaa_ray.optimize.taylor import ERROR, Models
from kaa_ray.sets.zonotope import fold
from kaa_ray.step.flow import FlowTerms, Linearised, map_zonotope
from kaa_ray.step.ode.series import Series

_STEEPEST = 1e100  # A steeper slope is dropped. It only aims directions.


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
    fold(own.generators, count - n, own.errors, own.radii, own.costs)
    for i in range(n):
        for k in range(size):
            terms[i, k] = models.terms[first + i, k]
        for g in range(count):
            terms[i, size + g] = own.generators[i, g] if g < count - n else 0.0
        terms[i, size + count - n + i] = GROW * own.errors[i]
        for column in range(n + 1):
            value = own.product[i, column]
            linearised[i, column] = value if column == n or abs(value) < _STEEPEST else 0.0
