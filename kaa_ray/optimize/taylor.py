"""Composes a tape with polynomials, in Taylor-model arithmetic.

A node's value is a polynomial over [-1, 1]^q plus an error of bounded size. Its row of ``terms``
holds the coefficients of the basis' first ``size`` monomials, then those of further variables
that are kept to first order only. ``bounds[node]`` is (error, sum of absolute coefficients).
A polynomial within the basis' degree is expanded whole, and its error is rounding alone.
"""

from typing import NamedTuple

import numpy as np

from kaa_ray.model.tape import ABS, MAX, PRODUCT, SQUARE, SUM, Tape
from kaa_ray.numerics.jit import Floats, allocating_routine, inlined, routine
from kaa_ray.numerics.rounding import (
    GROW,
    INF,
    add_down,
    add_up,
    midpoint_radius,
    mul_up,
    roundoff,
)
from kaa_ray.numerics.series import taylor_series
from kaa_ray.optimize.basis import DEGREE, FIRST_PRODUCT, Basis

ERROR, NORM = 0, 1


class Models(NamedTuple):
    """A Taylor model for each node of a tape, then three spare ones."""

    terms: Floats
    bounds: Floats
    series: Floats


@allocating_routine
def new_models(nodes: int, columns: int, degree: int) -> Models:
    return Models(
        np.empty((nodes + 3, columns)), np.empty((nodes + 3, 2)), np.empty((3, degree + 2, 2))
    )


@inlined
def set_constant(terms: Floats, bounds: Floats, out: int, value: float, error: float) -> None:
    for j in range(terms.shape[1]):
        terms[out, j] = 0.0
    terms[out, 0] = value
    bounds[out, ERROR], bounds[out, NORM] = error, abs(value)


@inlined
def add_scaled(
    terms: Floats, bounds: Floats, out: int, weight: float, radius: float, a: int
) -> None:
    """Add ``(weight ± radius)`` times model ``a``. The norm is left as an upper estimate."""
    for j in range(terms.shape[1]):
        terms[out, j] += weight * terms[a, j]
    added = abs(weight) * bounds[a, NORM]
    bounds[out, NORM] += added
    error = abs(weight) * bounds[a, ERROR] + radius * (bounds[a, NORM] + bounds[a, ERROR])
    bounds[out, ERROR] = GROW * (
        bounds[out, ERROR] + error + roundoff(1, added + bounds[out, NORM])
    )


@inlined
def measure(terms: Floats, bounds: Floats, node: int) -> float:
    """Record the node's norm, and return how far its polynomial can be from its constant term."""
    spread = 0.0
    for j in range(1, terms.shape[1]):
        spread += abs(terms[node, j])
    bounds[node, NORM] = abs(terms[node, 0]) + spread
    return GROW * spread


@routine
def _multiply(models: Models, basis: Basis, size: int, out: int, a: int, b: int) -> None:
    terms, bounds, monomials, products = (
        models.terms,
        models.bounds,
        basis.monomials,
        basis.products,
    )
    degree = len(basis.bernstein) - 1
    above = models.series[2]  # above[d, 0]: the weight of b's terms of degree over d
    for d in range(degree + 1):
        above[d, 0] = 0.0
    for j in range(1, size):
        above[monomials[j, DEGREE] - 1, 0] += abs(terms[b, j])
    a_constant, b_constant, a_spread = terms[a, 0], terms[b, 0], 0.0
    for j in range(size, terms.shape[1]):
        above[degree, 0] += abs(terms[b, j])
        a_spread += abs(terms[a, j])
    for d in range(degree - 1, -1, -1):
        above[d, 0] += above[d + 1, 0]
    b_spread = above[0, 0]
    dropped = a_spread * b_spread
    terms[out, 0] = a_constant * b_constant
    for j in range(1, terms.shape[1]):
        terms[out, j] = a_constant * terms[b, j] + b_constant * terms[a, j]
    for i in range(1, size):
        factor = terms[a, i]
        if factor != 0.0:
            a_spread += abs(factor)
            dropped += abs(factor) * above[degree - monomials[i, DEGREE], 0]
            for t in range(monomials[i, FIRST_PRODUCT] + 1, monomials[i + 1, FIRST_PRODUCT]):
                if products[t, 0] >= size:
                    break
                # Unsigned, to spare the check for negative indices.
                terms[out, np.uint64(products[t, 1])] += (
                    factor * terms[b, np.uint64(products[t, 0])]
                )
    a_norm, b_norm = abs(a_constant) + a_spread, abs(b_constant) + b_spread
    a_error, b_error = bounds[a, ERROR], bounds[b, ERROR]
    rounding = roundoff(1, a_norm * b_norm) + roundoff(
        size + 1, a_norm * b_spread + a_spread * b_norm
    )
    error = dropped + rounding + a_error * (b_norm + b_error) + a_norm * b_error
    bounds[out, ERROR], bounds[out, NORM] = GROW * error, a_norm * b_norm


@routine
def _range(
    terms: Floats, bounds: Floats, node: int, low: float, high: float
) -> tuple[float, float]:
    """[low, high] narrowed by the node's model."""
    reach = add_up(measure(terms, bounds, node), bounds[node, ERROR])
    if not reach + abs(terms[node, 0]) < INF:
        return low, high
    return max(low, add_down(terms[node, 0], -reach)), min(high, add_up(terms[node, 0], reach))


@routine
def _absolute(terms: Floats, bounds: Floats, out: int, a: int, low: float, high: float) -> None:
    """|a| as the chord over [low, high], lowered by half its distance from the kink."""
    slope, gap = (1.0 if low >= 0.0 else -1.0), 0.0
    if low < 0.0 < high:
        slope = min(1.0, max(-1.0, (high + low) / (high - low)))
        gap = 0.5 * max(mul_up(add_up(1.0, -slope), high), mul_up(add_up(1.0, slope), -low))
    set_constant(terms, bounds, out, gap, gap)
    add_scaled(terms, bounds, out, slope, 0.0, a)


@routine
def expand(tape: Tape, basis: Basis, size: int, ranges: Floats, models: Models) -> bool:
    """Fill the models of all nodes from those of the variables.

    The models hold wherever each node lies in its row of ``ranges``, which was proved for the
    bundle. So a parallelotope may stick out of a function's domain. Returns False if no such
    point exists.
    """
    code, terms, bounds = tape.code, models.terms, models.bounds
    spare, given = len(code), 1 + len(tape.curved)
    set_constant(terms, bounds, 0, 1.0, 0.0)
    for k in range(1, given):
        measure(terms, bounds, k)
    for k in range(given, len(code)):
        op, a, b = code[k, 0], code[k, 1], code[k, 2]
        if op == SUM:
            set_constant(terms, bounds, k, 0.0, 0.0)
            for t in range(a, b):
                values = tape.term_values
                add_scaled(terms, bounds, k, values[t, 0], values[t, 1], tape.term_nodes[t])
        elif op in (PRODUCT, SQUARE):
            _multiply(models, basis, size, k, a, a if op == SQUARE else b)
        else:
            argument, low, high = a, ranges[a, 0], ranges[a, 1]
            if op > ABS:  # min and max are (a + b ∓ |a - b|) / 2
                argument, low, high = (
                    spare,
                    add_down(low, -ranges[b, 1]),
                    add_up(high, -ranges[b, 0]),
                )
                set_constant(terms, bounds, spare, 0.0, 0.0)
                add_scaled(terms, bounds, spare, 1.0, 0.0, a)
                add_scaled(terms, bounds, spare, -1.0, 0.0, b)
            low, high = _range(terms, bounds, argument, low, high)
            if low > high:
                return False
            if not high - low < INF:
                set_constant(terms, bounds, k, 0.0, INF)
            elif op >= ABS:
                _absolute(terms, bounds, k if op == ABS else spare + 1, argument, low, high)
                if op > ABS:
                    set_constant(terms, bounds, k, 0.0, 0.0)
                    add_scaled(terms, bounds, k, 0.5, 0.0, a)
                    add_scaled(terms, bounds, k, 0.5, 0.0, b)
                    add_scaled(terms, bounds, k, 0.5 if op == MAX else -0.5, 0.0, spare + 1)
            else:
                centre = min(high, max(low, 0.5 * low + 0.5 * high))
                exponent, most = (ranges[b, 0], ranges[b, 1]), len(basis.bernstein) - 1
                order, below, above = taylor_series(
                    op, (low, high), centre, exponent, most, models.series
                )
                set_constant(terms, bounds, spare, -centre, 0.0)
                add_scaled(terms, bounds, spare, 1.0, 0.0, a)
                # Horner's rule, alternating between two rows so that it ends in row k.
                for power in range(order, -1, -1):
                    out, previous = (k, spare + 1) if power % 2 == 0 else (spare + 1, k)
                    if power == order:
                        set_constant(terms, bounds, out, 0.0, 0.0)
                    else:
                        _multiply(models, basis, size, out, previous, spare)
                    series = models.series
                    middle, radius = midpoint_radius(series[0, power, 0], series[0, power, 1])
                    add_scaled(terms, bounds, out, middle, radius, 0)
                middle, radius = midpoint_radius(below, above)
                add_scaled(terms, bounds, k, middle, radius, 0)
        measure(terms, bounds, k)
        # Where the model is worse than the plain range, or has overflowed, take the range.
        if not (bounds[k, ERROR] <= ranges[k, 1] - ranges[k, 0] and bounds[k, NORM] < INF):
            middle, radius = midpoint_radius(ranges[k, 0], ranges[k, 1])
            set_constant(terms, bounds, k, middle, radius)
    return True
