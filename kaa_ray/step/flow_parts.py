"""Halves of a carried polynomial's domain, and what its coefficients say about its shape."""

from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.numerics.arrays import Directions, Vector
from kaa_ray.numerics.jit import Floats, inlined, kernel
from kaa_ray.numerics.linear import invert_rows
from kaa_ray.numerics.rounding import GROW, INF, roundoff
from kaa_ray.optimize.basis import DEGREE, FACTOR, FIRST_PRODUCT, PARENT, RESULT, VARIABLE, Basis
from kaa_ray.step.flow import FlowTerms
from kaa_ray.templates.directions import principal_directions

# A term along the piece only moves its states within it. This much of its square is left out.
_ACROSS_ONLY = 0.99
_NO_LENGTH = 1e-100


class Shape(NamedTuple):
    """In the set's scale: each variable's linear term, its share of the terms of higher degree,
    and the size of the zonotope."""

    lengths: Annotated[Floats, "q"]
    bends: Annotated[Floats, "q"]
    zonotope: float


@kernel
def half_flow(basis: Basis, terms: FlowTerms, variable: int, side: float) -> FlowTerms:
    """The flow on one half of its domain: ξ becomes (ξ + side)/2, for a side of 1 or -1.

    The monomials m, m·ξ, m·ξ², … form a polynomial in ξ, which is scaled and then shifted by
    Horner's scheme. No step raises the sum of the absolute coefficients, which bounds the rounding.
    """
    n, size, degree = len(terms), basis.sizes[-1], len(basis.bernstein) - 1
    raised, is_first = np.empty(size, np.int64), np.empty(size, np.bool_)
    for k in range(size):
        raised[k], is_first[k] = -1, True
    own = basis.sizes[variable]
    for t in range(basis.monomials[own, FIRST_PRODUCT], basis.monomials[own + 1, FIRST_PRODUCT]):
        product = basis.products[t, RESULT]
        raised[basis.products[t, FACTOR]], is_first[product] = product, False
    result, chain = terms.copy(), np.empty(degree + 1, np.int64)
    for first in range(size):
        length, k = 0, first
        while k >= 0 and is_first[first]:
            chain[length], length, k = k, length + 1, raised[k]
        for j in range(n):
            for power in range(1, length):
                result[j, chain[power]] /= 1 << power
            for start in range(length - 1):
                for power in range(length - 2, start - 1, -1):
                    result[j, chain[power]] += side * result[j, chain[power + 1]]
    for j in range(n):
        norm, box = 0.0, terms.shape[1] - n + j
        for k in range(size):
            norm += abs(terms[j, k])
        result[j, box] = GROW * (abs(terms[j, box]) + roundoff(2 * degree, norm))
    return result


@inlined
def _product(terms: FlowTerms, scales: Vector, first: int, second: int) -> float:
    total = 0.0
    for j in range(len(terms)):
        total += terms[j, first] / scales[j] * (terms[j, second] / scales[j])
    return total


@kernel
def flow_shape(basis: Basis, terms: FlowTerms, scales: Vector) -> Shape:
    """A term bends the piece by its part across the longest of its variables' directions."""
    q, size, monomials = len(basis.sizes) - 1, basis.sizes[-1], basis.monomials
    lengths, bends, zonotope = np.empty(q), np.empty(q), 0.0
    for v in range(q):
        lengths[v], bends[v] = _product(terms, scales, basis.sizes[v], basis.sizes[v]) ** 0.5, 0.0
    for k in range(size, terms.shape[1]):
        zonotope += _product(terms, scales, k, k) ** 0.5
    for k in range(1, size):
        if monomials[k, DEGREE] > 1:
            factor, longest = k, monomials[k, VARIABLE]
            while factor:
                v, factor = monomials[factor, VARIABLE], monomials[factor, PARENT]
                longest = v if lengths[v] > lengths[longest] else longest
            along = _product(terms, scales, k, basis.sizes[longest]) / (
                lengths[longest] + _NO_LENGTH
            )
            weight = max(0.0, _product(terms, scales, k, k) - _ACROSS_ONLY * along**2) ** 0.5
            factor = k
            while factor:
                bends[monomials[factor, VARIABLE]] += weight / monomials[k, DEGREE]
                factor = monomials[factor, PARENT]
    return Shape(lengths, bends, zonotope)


@kernel
def with_flow_directions(
    directions: Directions, basis: Basis, terms: FlowTerms, scales: Vector
) -> Directions:
    """The directions, followed by two templates that fit the flow's linear part: its principal
    directions, and the normals to the parallelotope of its first n generators."""
    (m, n), q, size = directions.shape, len(basis.sizes) - 1, basis.sizes[-1]
    generators = np.empty((q + terms.shape[1] - size, n))
    edges, inverse, work = np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    order, rows = np.empty(n, np.int64), np.empty((m + 2 * n, n))
    for j in range(n):
        order[j] = j
        for g in range(len(generators)):
            generators[g, j] = terms[j, basis.sizes[g] if g < q else size + g - q]
        for g in range(n):
            edges[j, g] = generators[g, j] / scales[j]
        for i in range(m):
            rows[i, j] = directions[i, j]
    principal = principal_directions(generators, scales)
    regular = invert_rows(edges, order, inverse, work)
    for i in range(n):
        largest = 0.0
        for j in range(n):
            largest = max(largest, abs(inverse[i, j] / scales[j]))
        usable = regular and 0.0 < largest < INF
        for j in range(n):
            rows[m + i, j] = principal[i, j]
            rows[m + n + i, j] = inverse[i, j] / scales[j] / largest if usable else principal[i, j]
    return rows
