"""Composes a tape with polynomials, in Taylor-model arithmetic (Makino and Berz).

A node's value is a polynomial over [-1, 1]^q plus an error of bounded size. Each operation keeps
the terms within the basis' degree, and adds the others, and its rounding, to the error. So a
polynomial within that degree is expanded whole, and its error is rounding alone.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.model.tape import (
    ABS,
    ATAN2,
    BOTH,
    BRANCH,
    CONTEXT,
    FIRST_VARIABLE,
    LEFT,
    MAX,
    MIN,
    NOT_NEGATIVE,
    ONE,
    OPERATION,
    PRODUCT,
    RIGHT,
    SQUARE,
    STEP,
    SUM,
    WEIGHT,
    WEIGHT_RADIUS,
    WHERE,
    NodeRanges,
    Tape,
)
from kaa_ray.numerics.arrays import LOWER, UPPER, Interval
from kaa_ray.numerics.elementary import ATAN, FUNCTION_COUNT, PI_ABOVE, RECIPROCAL
from kaa_ray.numerics.jit import Floats, Ints, allocating_routine, inlined, routine
from kaa_ray.numerics.rounding import (
    GROW,
    INF,
    add_down,
    add_up,
    interval_product,
    interval_reciprocal,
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

_POINT = 1e-14  # Over a range this narrow, relative to its size, a function is as good as linear.
_SPARE_MODELS = 4  # The last two are those of ``_compose``.


class Models(NamedTuple):
    """A Taylor model for each node of a tape, then some spare ones. The rest is scratch space."""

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


@routine
def _span(terms: Terms, bounds: Bounds, ranges: NodeRanges, node: int) -> Interval:
    """A node's proved range, narrowed by its model. The ends cross if the two disagree."""
    low, high = ranges[node, LOWER], ranges[node, UPPER]
    centre, reach = terms[node, 0], add_up(measure(terms, bounds, node), bounds[node, ERROR])
    if reach + abs(centre) < INF:
        low, high = max(low, add_down(centre, -reach)), min(high, add_up(centre, reach))
    return low, high


@routine
def _add(terms: Terms, bounds: Bounds, out: int, weight: float, radius: float, a: int) -> None:
    """``add_scaled`` as a call. Beside a series it costs nothing, and it compiles sooner."""
    add_scaled(terms, bounds, out, weight, radius, a)


@routine
def _combine(terms: Terms, bounds: Bounds, out: int, a: int, b: int, share: float) -> None:
    """The model (1 - |share|)·a + share·b, for a share of 0, 1, ½ or -½."""
    set_constant(terms, bounds, out, 0.0, 0.0)
    if share != 1.0:
        _add(terms, bounds, out, 1.0 - abs(share), 0.0, a)
    if share != 0.0:
        _add(terms, bounds, out, share, 0.0, b)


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
    _add(terms, bounds, out, slope, 0.0, a)


@inlined
def _extremum(
    terms: Terms, bounds: Bounds, code: Ints, out: int, difference: Interval, spare: int
) -> None:
    """min and max are (a + b ∓ |a - b|) / 2, unless the range of a - b decides between them."""
    op, a, b = code[out, OPERATION], code[out, LEFT], code[out, RIGHT]
    low, high = difference
    if low < 0.0 < high:
        _absolute(terms, bounds, spare, out - 1, low, high)
        _combine(terms, bounds, out, a, b, 0.5)
        _add(terms, bounds, out, 0.5 if op == MAX else -0.5, 0.0, spare)
    else:
        _combine(terms, bounds, out, a, b, 0.0 if (low >= 0.0) == (op == MAX) else 1.0)


@inlined
def _set_truth(terms: Terms, bounds: Bounds, out: int, may_hold: bool, may_fail: bool) -> None:
    doubt = 0.5 if may_hold and may_fail else 0.0
    set_constant(terms, bounds, out, 1.0 - doubt if may_hold else 0.0, doubt)


@inlined
def _never_holds(terms: Terms, context: int) -> bool:
    """A context's model is a constant: 0, 1 or ½ ± ½."""
    return bool(terms[context, 0] == 0.0)


@inlined
def _choose(terms: Terms, bounds: Bounds, code: Ints, out: int, spare: int) -> None:
    """The one live branch of a WHERE. Otherwise either is within (a + b)/2 ± |a - b|/2."""
    a, b = code[out, LEFT], code[out, RIGHT]
    only_a, only_b = _never_holds(terms, code[b, CONTEXT]), _never_holds(terms, code[a, CONTEXT])
    _combine(terms, bounds, out, a, b, 0.0 if only_a else 1.0 if only_b else 0.5)
    if not (only_a or only_b):
        _combine(terms, bounds, spare, a, b, -0.5)
        measure(terms, bounds, spare)
        apart = bounds[spare, NORM] + bounds[spare, ERROR]
        bounds[out, ERROR] = GROW * (bounds[out, ERROR] + apart)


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
    offset, partial = len(terms) - 2, len(terms) - 1
    low, high = span
    centre, degree = min(high, max(low, 0.5 * low + 0.5 * high)), len(basis.bernstein) - 1
    if high - low < _POINT * abs(centre):  # Such as a term in the time alone.
        degree = 1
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


@routine
def _angle(
    models: Models, basis: Basis, size: int, ranges: NodeRanges, out: int, y: int, x: int
) -> None:
    """atan2(y, x) is atan(y/x) where x > 0, and ±π/2 - atan(x/y) where y has that sign."""
    terms, bounds = models.terms, models.bounds
    spare, none = len(terms) - _SPARE_MODELS, (0.0, 0.0)
    above, below = _span(terms, bounds, ranges, y), _span(terms, bounds, ranges, x)
    turns = 0.0 if below[0] > 0.0 else 0.5 if above[0] > 0.0 else -0.5
    if turns:
        y, x, above, below = x, y, below, above
    set_constant(terms, bounds, out, 0.0, INF)
    if not (above[0] <= above[1] and (0.0 < below[0] <= below[1] or below[0] <= below[1] < 0.0)):
        return
    least, most = interval_reciprocal(below[0], below[1])
    quotient = interval_product(above[0], above[1], least, most)
    if quotient[1] - quotient[0] < INF and below[1] - below[0] < INF:
        _compose(models, basis, size, spare, RECIPROCAL, x, below, none)
        _multiply(models, basis, size, spare + 1, y, spare)
        _compose(models, basis, size, spare, ATAN, spare + 1, quotient, none)
        set_constant(terms, bounds, out, turns * math.pi, abs(turns) * (PI_ABOVE - math.pi))
        _add(terms, bounds, out, -1.0 if turns else 1.0, 0.0, spare)


@inlined
def _approximate(
    code: Ints, basis: Basis, size: int, ranges: NodeRanges, models: Models, k: int
) -> bool:
    """A switch or an elementary function, over its argument's range. False if that is empty."""
    op, a, b = code[k, OPERATION], code[k, LEFT], code[k, RIGHT]
    terms, bounds = models.terms, models.bounds
    low, high = _span(terms, bounds, ranges, k - 1 if op in (MIN, MAX) else a)
    set_constant(terms, bounds, k, 0.0, INF)
    if low > high:
        return False
    if op == STEP:
        _set_truth(terms, bounds, k, high > 0.0, low <= 0.0)
    elif high - low < INF and op < FUNCTION_COUNT:
        exponent = ranges[b, LOWER], ranges[b, UPPER]
        _compose(models, basis, size, k, op, a, (low, high), exponent)
    elif high - low < INF and op == ABS:
        _absolute(terms, bounds, k, a, low, high)
    elif high - low < INF and op in (MIN, MAX):
        _extremum(terms, bounds, code, k, (low, high), len(code))
    return True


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
    point exists. A branch's models hold only where it is taken.
    """
    code, terms, bounds = tape.code, models.terms, models.bounds
    spare, given = len(code), FIRST_VARIABLE + len(tape.curved)
    set_constant(terms, bounds, ONE, 1.0, 0.0)
    for k in range(FIRST_VARIABLE, given):
        measure(terms, bounds, k)
    for k in range(given, len(code)):
        op, a, b, context = code[k, OPERATION], code[k, LEFT], code[k, RIGHT], code[k, CONTEXT]
        if _never_holds(terms, context):
            set_constant(terms, bounds, k, 0.0, 0.0)
        elif op == SUM:
            set_constant(terms, bounds, k, 0.0, 0.0)
            for t in range(a, b):
                weight, radius = tape.term_values[t, WEIGHT], tape.term_values[t, WEIGHT_RADIUS]
                add_scaled(terms, bounds, k, weight, radius, tape.term_nodes[t])
        elif op in (PRODUCT, SQUARE):
            _multiply(models, basis, size, k, a, a if op == SQUARE else b)
        elif op in (BRANCH, NOT_NEGATIVE):
            _combine(terms, bounds, k, a, a, 0.0)
        elif op == BOTH:
            low, high = _span(terms, bounds, ranges, b)
            may_hold = not _never_holds(terms, a) and high >= 1.0
            _set_truth(terms, bounds, k, may_hold, terms[a, 0] < 1.0 or low <= 0.0)
        elif op == WHERE:
            _choose(terms, bounds, code, k, spare)
        elif op == ATAN2:
            _angle(models, basis, size, ranges, k, a, b)
        elif not _approximate(code, basis, size, ranges, models, k) and context == ONE:
            return False
        _settle(terms, bounds, k, ranges[k, LOWER], ranges[k, UPPER])
    return True
