"""The state as a function of where it started: a polynomial, plus a zonotope for all errors.

A bundle forgets which initial point led where, so each step adds the gaps of a convex set to the
last step's. This enclosure remembers. It bounds the same directions as the parallelotopes do,
and the better bound wins. With no variables it replays a single trajectory rigorously.
"""

from typing import NamedTuple

import numpy as np

from kaa_ray.model.tape import Program, Tape
from kaa_ray.numerics.jit import Flags, Floats, kernel, routine
from kaa_ray.numerics.rounding import GROW, INF, TINY, midpoint_radius, roundoff
from kaa_ray.optimize.basis import Basis, affordable_degree, monomial_basis
from kaa_ray.optimize.polynomial import model_range, new_workspace
from kaa_ray.optimize.taylor import (
    ERROR,
    NORM,
    add_scaled,
    expand,
    measure,
    new_models,
    set_constant,
)
from kaa_ray.sets.generators import CENTRE, FIRST_GENERATOR, RADIUS

_MOST_DEGREE = 8
_PRODUCTS = 4_000
_GENERATORS_PER_DIMENSION = 12
_TENSOR_LIMIT = 256


class Flow(NamedTuple):
    """``terms[j]`` is coordinate j: its coefficients on the monomials of ``variables`` variables
    up to ``degree``, then its entries in the zonotope's generators."""

    terms: Floats
    variables: int
    degree: int

    @property
    def basis(self) -> Basis:
        return monomial_basis(self.variables, self.degree)


def bending_variables(program: Program) -> Flags:
    """The coordinates whose values, now or later, enter the map nonlinearly."""
    n = len(program.uses)
    bending = program.tape.curved[:n].copy()
    for _ in range(n):
        bending |= program.uses[bending, :n].any(axis=0)
    return bending


def start_flow(form: Floats, bending: Flags, nodes: int) -> Flow:
    """The identity on a parallelotope. Generators that stay linear go straight to the zonotope."""
    n, generators = len(form), form[:, FIRST_GENERATOR:]
    noise = 1e-13 * np.abs(form[:, CENTRE, None]) + 1e-100
    active = (np.abs(generators) > noise)[bending].any(axis=0)
    q = int(active.sum())
    degree = affordable_degree(q, _MOST_DEGREE if q else 1, _PRODUCTS, nodes)
    sizes = monomial_basis(q, degree).sizes
    size = int(sizes[q])
    terms = np.zeros((n, size + _GENERATORS_PER_DIMENSION * n))
    terms[:, 0] = form[:, CENTRE]
    terms[:, sizes[:q]] = generators[:, active]
    terms[:, size : size + n - q] = generators[:, ~active]
    terms[:, -n:] = np.diag(form[:, RADIUS])
    return Flow(terms, q, degree)


def is_spent(carried: Floats, lower: Floats, upper: Floats, n: int) -> bool:
    """Whether the flow is so much wider than the bundle that it should start afresh from it."""
    sides = zip(carried[:n].tolist(), lower.tolist(), upper.tolist(), strict=False)
    return not all(
        above - below <= 1.5 * (high - low) + 1e-11 * abs(high) + 1e-100
        for (below, above, _), low, high in sides
    )


@routine
def _fold(generators: Floats, scales: Floats, costs: Floats, keep: int, errors: Floats) -> None:
    """Add the generators that a box hurts least to ``errors``, and move the others to the front."""
    n, count = generators.shape
    for g in range(count):
        total, largest = 0.0, 0.0
        for j in range(n):
            entry = abs(generators[j, g]) * scales[j]
            total, largest = total + entry, max(largest, entry)
        costs[g] = total - 0.9 * largest
    while count > keep:
        least = 0
        for g in range(count):
            least = g if costs[g] < costs[least] else least
        count -= 1
        costs[least] = costs[count]
        for j in range(n):
            errors[j] += abs(generators[j, least])
            generators[j, least] = generators[j, count]


@kernel
def advance_flow(tape: Tape, basis: Basis, terms: Floats, ranges: Floats) -> Floats:
    """The flow's terms one step later. The inputs range over their rows of ``ranges``.

    The zonotope enters the tape as one first-order variable for each coordinate, and its
    generators are then mapped by the resulting matrix, so errors are not wrapped in boxes.
    """
    n, variables, size = len(terms), len(tape.curved), basis.sizes[-1]
    count = terms.shape[1] - size
    models = new_models(len(tape.code), size + variables, len(basis.bernstein) - 1)
    result, generators = np.empty(terms.shape), np.empty((n, count + variables - n))
    radii, errors, costs = np.empty(n), np.empty(n), np.empty(count + variables - n)
    for j in range(variables):
        middle, radius = midpoint_radius(ranges[1 + j, 0], ranges[1 + j, 1])
        set_constant(models.terms, models.bounds, 1 + j, middle, 0.0)
        if j < n:
            radius = TINY
            for k in range(size):
                models.terms[1 + j, k] = terms[j, k]
            for g in range(count):
                radius += abs(terms[j, size + g])
            radius = radii[j] = GROW * radius
        models.terms[1 + j, size + j] = radius
    defined = expand(tape, basis, size, ranges, models)
    for i in range(n):
        image, magnitude, underflow = models.terms[tape.outputs[i]], 0.0, 0.0
        for k in range(size):
            result[i, k] = image[k]
        for g in range(generators.shape[1]):
            generators[i, g] = 0.0 if g < count else image[size + n + g - count]
        for j in range(n):
            if image[size + j] != 0.0:
                factor = image[size + j] / radii[j]
                magnitude += abs(image[size + j])
                # Below this radius, the TINY of ``roundoff`` covers an underflow in the factor.
                underflow += radii[j] * TINY * TINY if radii[j] > 1e150 else 0.0
                for g in range(count):
                    generators[i, g] += factor * terms[j, size + g]
        rounding = roundoff(n + 2, magnitude) + underflow
        errors[i] = models.bounds[tape.outputs[i], ERROR] + rounding if defined else INF
    for i in range(n):
        radii[i] = errors[i]
        for g in range(generators.shape[1]):
            radii[i] += abs(generators[i, g])
        radii[i] = 1.0 / radii[i]
    _fold(generators, radii, costs, count - n, errors)
    for i in range(n):
        for g in range(count):
            result[i, size + g] = generators[i, g] if g < count - n else 0.0
        result[i, size + count - n + i] = GROW * errors[i]
    return result


@kernel
def flow_bounds(basis: Basis, terms: Floats, directions: Floats) -> Floats:
    """Rigorous (lower, upper, estimated excess) of each direction over the flow."""
    n, q = len(terms), len(basis.sizes) - 1
    rows, bounds = np.empty((n + 1, terms.shape[1])), np.empty((n + 1, 2))
    result, work = np.empty((len(directions), 3)), new_workspace(basis, q, _TENSOR_LIMIT)
    for j in range(n):
        for k in range(terms.shape[1]):
            rows[j, k] = terms[j, k]
        bounds[j, ERROR], bounds[j, NORM] = 0.0, 0.0
        measure(rows, bounds, j)
    for d in range(len(directions)):
        set_constant(rows, bounds, n, 0.0, 0.0)
        for j in range(n):
            if directions[d, j] != 0.0:
                add_scaled(rows, bounds, n, directions[d, j], 0.0, j)
        low, high, loose = model_range(basis, q, rows[n], bounds[n, ERROR], False, 0.0, work)
        for k in range(basis.sizes[q], terms.shape[1]):
            loose += 2.0 * abs(rows[n, k])
        result[d, 0], result[d, 1], result[d, 2] = low, high, loose
    return result
