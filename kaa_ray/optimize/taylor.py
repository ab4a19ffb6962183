"""Composes a tape with polynomials, in Taylor-model arithmetic (Makino and Berz).

A node's value is a polynomial over [-1, 1]^q plus an error of bounded size. Each operation keeps
the terms within the basis' degree, and adds the others, and its rounding, to the error. So a
polynomial within that degree is expanded whole, and its error is rounding alone.
"""

from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.model.tape import (
    ABS,
    FIRST_VARIABLE,
    LEFT,
    MAX,
    MIN,
    ONE,
    OPERATION,
    PRODUCT,
    RIGHT,
    SQUARE,
    SUM,
    WEIGHT,
    WEIGHT_RADIUS,
    NodeRanges,
    Tape,
)
from kaa_ray.numerics.arrays import LOWER, UPPER, Interval
from kaa_ray.numerics.elementary import FUNCTION_COUNT
from kaa_ray.numerics.jit import Floats, Ints, allocating_routine, inlined, routine
from kaa_ray.numerics.rounding import (
    GROW,
    INF,
    add_down,
    add_up,
    midpoint_radius,
    mul_up,
    roundoff,
)
from kaa_ray.numerics.series import AT_CENTRE, Series, taylor_series
from kaa_ray.optimize.basis import DEGREE, FACTOR, FIRST_PRODUCT, RESULT, Basis

# A model's coefficients: on the basis' first ``size`` monomials, of which the first is the
# constant, and then on further variables that are kept to first order only.
Terms = Annotated[Floats, "model column"]
# A model's ERROR, and its NORM: the sum of its absolute coefficients.
Bounds = Annotated[Floats, "model 2"]
ERROR, NORM = range(2)

_SPARE_MODELS = 2


class Models(NamedTuple):
    """A Taylor model for each node of a tape, then two spare ones. The rest is scratch space."""

    terms: Terms
    bounds: Bounds
    series: Series
    tails: Annotated[Floats, "degree+1"]


@allocating_routine
def new_models(nodes: int, columns: int, degree: int) -> Models:
    terms, bounds = np.empty((nodes + _SPARE_MODELS, columns)), np.empty((nodes + _SPARE_MODELS, 2))
    return Models(terms, bounds, np.empty((2, degree + 2, 2)), np.empty(degree + 1))


@inlined
def set_constant(terms: Terms, bounds: Bounds, out: int, value: float, error: float) -> None:
    for j in range(terms.shape[1]):
        terms[out, j] = 0.0
    terms[out, 0] = value
    bounds[out, ERROR], bounds[out, NORM] = error, abs(value)


@inlined
def add_scaled(
    terms: Terms, bounds: Bounds, out: int, weight: float, radius: float, a: int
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
def measure(terms: Terms, bounds: Bounds, node: int) -> float:
    """Record the node's norm, and return how far its polynomial can be from its constant term."""
    spread = 0.0
    for j in range(1, terms.shape[1]):
        spread += abs(terms[node, j])
    bounds[node, NORM] = abs(terms[node, 0]) + spread
    return GROW * spread


@inlined
def _weigh_tails(terms: Terms, monomials: Ints, size: int, node: int, tails: Floats) -> None:
    """``tails[d]`` is the sum of the node's absolute coefficients of degree over d.

    First-order variables count as above every degree, since no product keeps them.
    """
    degree = len(tails) - 1
    for d in range(degree + 1):
        tails[d] = 0.0
    for j in range(1, size):
        tails[monomials[j, DEGREE] - 1] += abs(terms[node, j])
    for j in range(size, terms.shape[1]):
        tails[degree] += abs(terms[node, j])
    for d in range(degree - 1, -1, -1):
        tails[d] += tails[d + 1]


@routine
def _multiply(models: Models, basis: Basis, size: int, out: int, a: int, b: int) -> None:
    """(A ± α)(B ± β) lies in AB ± (α(|B| + β) + |A|β), where |·| is the norm.

    The terms of AB above the degree are never formed: a term of A of degree d drops its own size
    times the tail of B over ``degree - d``. A spread is a norm without the constant term.
    """
    terms, bounds, tails = models.terms, models.bounds, models.tails
    monomials, products, degree = basis.monomials, basis.products, len(tails) - 1
    _weigh_tails(terms, monomials, size, b, tails)
    a_constant, b_constant, a_spread, b_spread = terms[a, 0], terms[b, 0], 0.0, tails[0]
    for j in range(size, terms.shape[1]):
        a_spread += abs(terms[a, j])
    dropped = a_spread * b_spread
    terms[out, 0] = a_constant * b_constant
    for j in range(1, terms.shape[1]):
        terms[out, j] = a_constant * terms[b, j] + b_constant * terms[a, j]
    for i in range(1, size):
        factor = terms[a, i]
        if factor != 0.0:
            a_spread += abs(factor)
            dropped += abs(factor) * tails[degree - monomials[i, DEGREE]]
            for t in range(monomials[i, FIRST_PRODUCT] + 1, monomials[i + 1, FIRST_PRODUCT]):
                if products[t, FACTOR] >= size:
                    break
                # Unsigned, to spare the check for negative indices.
                other, result = np.uint64(products[t, FACTOR]), np.uint64(products[t, RESULT])
                terms[out, result] += factor * terms[b, other]
    a_norm, b_norm = abs(a_constant) + a_spread, abs(b_constant) + b_spread
    a_error, b_error = bounds[a, ERROR], bounds[b, ERROR]
    rounding = roundoff(1, a_norm * b_norm) + roundoff(
        size + 1, a_norm * b_spread + a_spread * b_norm
    )
    error = dropped + rounding + a_error * (b_norm + b_error) + a_norm * b_error
    bounds[out, ERROR], bounds[out, NORM] = GROW * error, a_norm * b_norm


@inlined
def _argument(
    terms: Terms, bounds: Bounds, ranges: NodeRanges, op: int, a: int, b: int, spare: int
) -> tuple[int, float, float]:
    """The model in which an operation bends, and its range: a, or a - b for min and max.

    The range is the proved one, narrowed by the model. Its ends cross if the two disagree.
    """
    node, low, high = a, ranges[a, LOWER], ranges[a, UPPER]
    if op in (MIN, MAX):
        node, low, high = spare, add_down(low, -ranges[b, UPPER]), add_up(high, -ranges[b, LOWER])
        set_constant(terms, bounds, spare, 0.0, 0.0)
        add_scaled(terms, bounds, spare, 1.0, 0.0, a)
        add_scaled(terms, bounds, spare, -1.0, 0.0, b)
    centre, reach = terms[node, 0], add_up(measure(terms, bounds, node), bounds[node, ERROR])
    if reach + abs(centre) < INF:
        low, high = max(low, add_down(centre, -reach)), min(high, add_up(centre, reach))
    return node, low, high


@routine
def _absolute(terms: Terms, bounds: Bounds, out: int, a: int, low: float, high: float) -> None:
    """|a| as the chord over [low, high], lowered by half its distance from the kink.

    That is the best linear approximation in Chebyshev's sense, as in affine arithmetic.
    """
    slope, gap = (1.0 if low >= 0.0 else -1.0), 0.0
    if low < 0.0 < high:
        slope = min(1.0, max(-1.0, (high + low) / (high - low)))
        gap = 0.5 * max(mul_up(add_up(1.0, -slope), high), mul_up(add_up(1.0, slope), -low))
    set_constant(terms, bounds, out, gap, gap)
    add_scaled(terms, bounds, out, slope, 0.0, a)


@inlined
def _extremum(
    terms: Terms, bounds: Bounds, out: int, op: int, a: int, b: int, distance: int
) -> None:
    """min and max are (a + b ∓ |a - b|) / 2. Model ``distance`` is |a - b|."""
    set_constant(terms, bounds, out, 0.0, 0.0)
    add_scaled(terms, bounds, out, 0.5, 0.0, a)
    add_scaled(terms, bounds, out, 0.5, 0.0, b)
    add_scaled(terms, bounds, out, 0.5 if op == MAX else -0.5, 0.0, distance)


@routine
def _add(terms: Terms, bounds: Bounds, out: int, weight: float, radius: float, a: int) -> None:
    """``add_scaled`` as a call. Beside a series it costs nothing, and it compiles sooner."""
    add_scaled(terms, bounds, out, weight, radius, a)


@routine
def _compose(
    models: Models,
    basis: Basis,
    size: int,
    out: int,
    function: int,
    a: int,
    span: Interval,
    exponent: Interval,
) -> None:
    """f(a) as Σ c[k] (a - centre)^k plus a remainder, about the middle of a's range ``span``."""
    terms, bounds, series = models.terms, models.bounds, models.series
    offset, partial = len(terms) - _SPARE_MODELS, len(terms) - 1
    low, high = span
    centre, degree = min(high, max(low, 0.5 * low + 0.5 * high)), len(basis.bernstein) - 1
    order, below, above = taylor_series(function, span, centre, exponent, degree, series)
    set_constant(terms, bounds, offset, -centre, 0.0)
    _add(terms, bounds, offset, 1.0, 0.0, a)
    # Horner's rule, alternating between two models so that it ends in ``out``.
    for k in range(order, -1, -1):
        current, previous = (out, partial) if k % 2 == 0 else (partial, out)
        if k == order:
            set_constant(terms, bounds, current, 0.0, 0.0)
        else:
            _multiply(models, basis, size, current, previous, offset)
        middle, radius = midpoint_radius(series[AT_CENTRE, k, LOWER], series[AT_CENTRE, k, UPPER])
        _add(terms, bounds, current, middle, radius, ONE)
    middle, radius = midpoint_radius(below, above)
    _add(terms, bounds, out, middle, radius, ONE)


@inlined
def _settle(terms: Terms, bounds: Bounds, node: int, low: float, high: float) -> None:
    """Measure a finished model. If it is worse than its range, or overflowed, take the range."""
    measure(terms, bounds, node)
    if not (bounds[node, ERROR] <= high - low and bounds[node, NORM] < INF):
        middle, radius = midpoint_radius(low, high)
        set_constant(terms, bounds, node, middle, radius)


@routine
def expand(tape: Tape, basis: Basis, size: int, ranges: NodeRanges, models: Models) -> bool:
    """Fill the models of all nodes from those of the variables.

    The models hold wherever each node lies in its row of ``ranges``, which was proved for the
    bundle. So a parallelotope may stick out of a function's domain. Returns False if no such
    point exists.
    """
    code, terms, bounds = tape.code, models.terms, models.bounds
    spare, given = len(code), FIRST_VARIABLE + len(tape.curved)
    set_constant(terms, bounds, ONE, 1.0, 0.0)
    for k in range(FIRST_VARIABLE, given):
        measure(terms, bounds, k)
    for k in range(given, len(code)):
        op, a, b = code[k, OPERATION], code[k, LEFT], code[k, RIGHT]
        if op == SUM:
            set_constant(terms, bounds, k, 0.0, 0.0)
            for t in range(a, b):
                weight, radius = tape.term_values[t, WEIGHT], tape.term_values[t, WEIGHT_RADIUS]
                add_scaled(terms, bounds, k, weight, radius, tape.term_nodes[t])
        elif op in (PRODUCT, SQUARE):
            _multiply(models, basis, size, k, a, a if op == SQUARE else b)
        else:  # The other operations are approximated over their argument's range.
            argument, low, high = _argument(terms, bounds, ranges, op, a, b, spare)
            if low > high:
                return False
            bounded = high - low < INF
            if bounded and op < FUNCTION_COUNT:
                exponent = ranges[b, LOWER], ranges[b, UPPER]
                _compose(models, basis, size, k, op, argument, (low, high), exponent)
            elif bounded and op == ABS:
                _absolute(terms, bounds, k, argument, low, high)
            elif bounded and op in (MIN, MAX):
                _absolute(terms, bounds, spare + 1, argument, low, high)
                _extremum(terms, bounds, k, op, a, b, spare + 1)
            else:
                set_constant(terms, bounds, k, 0.0, INF)
        _settle(terms, bounds, k, ranges[k, LOWER], ranges[k, UPPER])
    return True
