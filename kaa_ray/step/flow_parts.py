"""Changes of a carried polynomial's domain, and what its coefficients say about its shape."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.numerics.arrays import Directions, Vector
from kaa_ray.numerics.jit import Flags, Floats, Ints, allocating_routine, inlined, kernel, routine
from kaa_ray.numerics.linear import invert_rows
from kaa_ray.numerics.rounding import GROW, INF, add_up, roundoff
from kaa_ray.optimize.basis import DEGREE, FACTOR, FIRST_PRODUCT, PARENT, RESULT, VARIABLE, Basis
from kaa_ray.step.flow import FlowTerms
from kaa_ray.templates.directions import principal_directions

# A term along the piece only moves its states within it. This much of its square is left out.
_ACROSS_ONLY = 0.99
_NO_LENGTH = 1e-100
_LEAST_SHEAR = 0.1  # A variable that adds less to the longest one is left alone.


class Shape(NamedTuple):
    """In the set's scale: each variable's linear term, its share of the terms of higher degree,
    and the size of the zonotope."""

    lengths: Annotated[Floats, "q"]
    bends: Annotated[Floats, "q"]
    zonotope: float


@allocating_routine
def _raised(basis: Basis, variable: int) -> tuple[Ints, Flags]:
    """Each monomial times the variable, or -1 past the degree; and which monomials lack it."""
    size, own = basis.sizes[-1], basis.sizes[variable]
    raised, lacks = np.empty(size, np.int64), np.empty(size, np.bool_)
    for k in range(size):
        raised[k], lacks[k] = -1, True
    for t in range(basis.monomials[own, FIRST_PRODUCT], basis.monomials[own + 1, FIRST_PRODUCT]):
        product = basis.products[t, RESULT]
        raised[basis.products[t, FACTOR]], lacks[product] = product, False
    return raised, lacks


@routine
def _shift(terms: FlowTerms, chain: Ints, length: int, offset: float) -> None:
    """p(ξ + offset) by Horner's scheme, where ``chain`` lists p's columns by power."""
    for j in range(len(terms)):
        for start in range(length - 1):
            for power in range(length - 2, start - 1, -1):
                terms[j, chain[power]] += offset * terms[j, chain[power + 1]]


@allocating_routine
def _rescale(basis: Basis, terms: FlowTerms, variable: int, factor: float, offset: float) -> None:
    """ξ becomes factor·(ξ + offset). The monomials m, m·ξ, m·ξ², … are a polynomial in ξ."""
    raised, lacks = _raised(basis, variable)
    chain = np.empty(len(basis.bernstein), np.int64)
    for first in range(len(raised)):
        length, k, power = 0, first, 1.0
        while k >= 0 and lacks[first]:
            for j in range(len(terms)):
                terms[j, k] *= power
            chain[length], length, k, power = k, length + 1, raised[k], power * factor
        if offset != 0.0:
            _shift(terms, chain, length, offset)


@allocating_routine
def _shear(basis: Basis, terms: FlowTerms, variable: int, other: int, slope: float) -> None:
    """ξ becomes ξ + slope·η. The monomials m·ηᵈ, m·ηᵈ⁻¹·ξ, …, m·ξᵈ are a polynomial in ξ/η."""
    (raised, lacks), (by_other, lacks_other) = _raised(basis, variable), _raised(basis, other)
    chain = np.empty(len(basis.bernstein), np.int64)
    for first in range(len(raised)):
        length, chain[0] = 1, first
        while lacks[first] and lacks_other[first] and raised[chain[0]] >= 0:
            chain[length] = raised[chain[length - 1]]
            for power in range(length):
                chain[power] = by_other[chain[power]]
            length += 1
            _shift(terms, chain, length, slope)


@routine
def _add_rounding(
    basis: Basis, before: FlowTerms, growth: float, operations: int, after: FlowTerms
) -> None:
    """For a substitution in which each variable's coefficients sum to at most ``growth``."""
    n = len(before)
    for j in range(n):
        norm, box = 0.0, before.shape[1] - n + j
        for k in range(basis.sizes[-1]):
            norm += abs(before[j, k]) * growth ** basis.monomials[k, DEGREE]
        after[j, box] = GROW * (abs(before[j, box]) + roundoff(operations, GROW * norm))


@kernel
def half_flow(basis: Basis, terms: FlowTerms, variable: int, side: float) -> FlowTerms:
    """The flow on one half of its domain: ξ becomes (ξ + side)/2, for a side of 1 or -1."""
    result = terms.copy()
    _rescale(basis, result, variable, 0.5, side)
    _add_rounding(basis, terms, 1.0, 2 * len(basis.bernstein), result)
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
    (n, columns), lengths, bends, zonotope = terms.shape, np.empty(q), np.empty(q), 0.0
    scaled, longest = np.empty((n + 1, columns)), np.empty(size, np.int64)
    squares = scaled[n]
    for k in range(columns):
        squares[k] = 0.0
    for j in range(n):
        inverse = 1.0 / scales[j]
        for k in range(columns):
            scaled[j, k] = terms[j, k] * inverse
            squares[k] += scaled[j, k] * scaled[j, k]
    for v in range(q):
        lengths[v], bends[v] = math.sqrt(squares[basis.sizes[v]]), 0.0
    for k in range(size, columns):
        zonotope += math.sqrt(squares[k])
    for k in range(1, size):
        v, parent, along = monomials[k, VARIABLE], monomials[k, PARENT], 0.0
        longest[k] = v = longest[parent] if parent and lengths[longest[parent]] > lengths[v] else v
        for j in range(n):
            along += scaled[j, k] * scaled[j, basis.sizes[v]]
        along /= lengths[v] + _NO_LENGTH
        across = math.sqrt(max(0.0, squares[k] - _ACROSS_ONLY * along * along))
        squares[k] = across / monomials[k, DEGREE] if parent else 0.0
    for k in range(size - 1, 0, -1):  # Each factor of a monomial gets an equal share.
        bends[monomials[k, VARIABLE]] += squares[k]
        squares[monomials[k, PARENT]] += squares[k]
    return Shape(lengths, bends, zonotope)


@kernel
def aligned_flow(basis: Basis, terms: FlowTerms, scales: Vector, most_loss: float) -> FlowTerms:
    """The flow with one variable that runs along it, if it is no thicker than ``most_loss``.

    A set that has been stretched is long in all its variables, so halving one hardly shortens it.
    With ξ the longest, λu = ξ - Σ s·η takes over what the others do along it, for λ = 1 + Σ |s|.
    That u lies in [-1, 1], so the new domain holds the old one. It adds corners as large as the
    piece is thick.
    """
    q, longest = len(basis.sizes) - 1, 0
    lengths = flow_shape(basis, terms, scales).lengths
    for v in range(q):
        longest = v if lengths[v] > lengths[longest] else longest
    if q < 2 or not _NO_LENGTH < lengths[longest] < INF:
        return terms
    slopes, factor, across = np.empty(q), 1.0, 0.0
    for v in range(q):
        along = _product(terms, scales, basis.sizes[v], basis.sizes[longest]) / lengths[longest]
        thickness = max(0.0, lengths[v] ** 2 - along**2) ** 0.5
        is_moved = v != longest and abs(along) > max(thickness, _LEAST_SHEAR * lengths[longest])
        slopes[v] = -along / lengths[longest] if is_moved else 0.0
        factor, across = add_up(factor, abs(slopes[v])), across + thickness * is_moved
    if factor == 1.0 or not across <= most_loss:
        return terms
    result = terms.copy()
    for v in range(q):
        if slopes[v] != 0.0:
            _shear(basis, result, longest, v, slopes[v])
    _rescale(basis, result, longest, factor, 0.0)
    _add_rounding(basis, terms, 2.0 * factor, (2 * q + 1) * len(basis.bernstein), result)
    across = 0.0
    for k in range(1, basis.sizes[q]):
        monomial = k
        while monomial and slopes[basis.monomials[monomial, VARIABLE]] == 0.0:
            monomial = basis.monomials[monomial, PARENT]
        across += _product(result, scales, k, k) ** 0.5 if monomial else 0.0
    return result if across <= most_loss else terms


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
