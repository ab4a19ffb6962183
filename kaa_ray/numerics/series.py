"""Taylor polynomials of elementary functions, with rigorous remainders.

The coefficients c[k] = f⁽ᵏ⁾(x) / k! follow by recurrence from each function's differential
equation, in interval arithmetic (Moore, "Interval Analysis").
"""

from typing import Annotated

from kaa_ray.numerics.arrays import LOWER, UPPER, Interval, Intervals
from kaa_ray.numerics.elementary import (
    ACOS,
    ASIN,
    ATAN,
    COS,
    COSH,
    EXP,
    LOG,
    POWER,
    RECIPROCAL,
    SIN,
    SINH,
    SQRT,
    TAN,
    TANH,
    function_range,
)
from kaa_ray.numerics.jit import Floats, routine
from kaa_ray.numerics.rounding import (
    INF,
    add_down,
    add_up,
    interval_product,
    interval_reciprocal,
    interval_square,
)

# Taylor coefficients, in two planes: at the centre, and over the argument's whole range.
Series = Annotated[Floats, "plane order end"]
AT_CENTRE, OVER_RANGE = range(2)

# Order 1 beats order 0 with a remainder up to this many times wider. It keeps the dependence on
# the argument, which later operations can cancel.
_LINEAR_PREFERENCE = 4.0


@routine
def _times(a: Interval, b: Interval) -> Interval:
    return interval_product(a[LOWER], a[UPPER], b[LOWER], b[UPPER])


@routine
def _plus(a: Interval, b: Interval) -> Interval:
    return add_down(a[LOWER], b[LOWER]), add_up(a[UPPER], b[UPPER])


@routine
def _tangent_term(function: int, c: Intervals, k: int) -> Interval:
    """k·c[k] from f' = 1 + f² for tan, and from f' = 1 - f² for tanh."""
    term = (0.0, 0.0)
    for j in range(k):
        one, other = (c[j, LOWER], c[j, UPPER]), (c[k - 1 - j, LOWER], c[k - 1 - j, UPPER])
        middle = 2 * j == k - 1
        term = _plus(
            term, interval_square(one[LOWER], one[UPPER]) if middle else _times(one, other)
        )
    if function == TANH:
        term = (-term[UPPER], -term[LOWER])
    return _plus(term, (1.0, 1.0)) if k == 1 else term


@routine
def _arcsine_term(
    function: int, x: Interval, inverse: Interval, last: Interval, before: Interval, k: int
) -> Interval:
    """k·c[k] from (1 - x²) f'' = x f', given the ``inverse`` of 1 - x²."""
    if k == 1:
        low, high = function_range(SQRT, max(0.0, inverse[LOWER]), inverse[UPPER], 0.0, 0.0)
        return (low, high) if function == ASIN else (-high, -low)
    weight = _times(((k - 2.0) ** 2, (k - 2.0) ** 2), interval_reciprocal(k - 1.0, k - 1.0))
    rate = _times(_times(x, last), (2.0 * k - 3.0, 2.0 * k - 3.0))
    return _times(_plus(rate, _times(before, weight)), inverse)


@routine
def _coefficients(function: int, x: Interval, exponent: Interval, order: int, c: Intervals) -> None:
    """``c[k]`` encloses the k-th derivative over ``x``, divided by k!, for k up to ``order``."""
    low, high = x
    c[0, LOWER], c[0, UPPER] = function_range(function, low, high, exponent[LOWER], exponent[UPPER])
    divisor = _plus((1.0, 1.0), interval_square(low, high)) if function == ATAN else x
    if function in (ASIN, ACOS):
        divisor = _plus((1.0, 1.0), _times((-1.0, -1.0), interval_square(low, high)))
    inverse = interval_reciprocal(divisor[LOWER], divisor[UPPER])
    fixed = 0.0 if function == LOG else 0.5 if function == SQRT else -1.0
    p = exponent if function == POWER else (fixed, fixed)
    before = (0.0, 0.0)
    for k in range(1, order + 1):
        last = (c[k - 1, LOWER], c[k - 1, UPPER])
        # One branch for each differential equation. It gives k·c[k] from c[k - 1] and c[k - 2].
        if function == EXP:  # f' = f
            term = last
        elif function in (SIN, COS) and k == 1:
            term = function_range(COS if function == SIN else SIN, low, high, 0.0, 0.0)
            term = term if function == SIN else (-term[UPPER], -term[LOWER])
        elif function in (SIN, COS):  # f'' = -f
            term = _times(before, interval_reciprocal(1.0 - k, 1.0 - k))
        elif function in (SINH, COSH) and k == 1:
            term = function_range(COSH if function == SINH else SINH, low, high, 0.0, 0.0)
        elif function in (SINH, COSH):  # f'' = f
            term = _times(before, interval_reciprocal(k - 1.0, k - 1.0))
        elif function in (ASIN, ACOS):
            term = _arcsine_term(function, x, inverse, last, before, k)
        elif function in (TAN, TANH):
            term = _tangent_term(function, c, k)
        elif function in (LOG, ATAN) and k == 1:
            term = inverse
        elif function == ATAN:  # (1 + x²) f' = 1
            term = _times(_times(x, last), (2.0 - 2.0 * k, 2.0 - 2.0 * k))
            term = _times(_plus(term, _times(before, (2.0 - k, 2.0 - k))), inverse)
        else:  # x f' = p f for the powers. Past k = 1, log follows it with p = 0.
            term = _times(_times(last, inverse), _plus(p, (1.0 - k, 1.0 - k)))
        c[k, LOWER], c[k, UPPER] = _times(term, interval_reciprocal(float(k), float(k)))
        before = last


@routine
def taylor_series(
    function: int, x: Interval, centre: float, exponent: Interval, most: int, series: Series
) -> tuple[int, float, float]:
    """The order up to ``most`` with the narrowest remainder over ``x``, and that remainder.

    The coefficients at ``centre``, a point of ``x``, are left in ``series[AT_CENTRE]``. Lagrange's
    remainder of order k is c[k + 1] over ``x``, times (x - centre)^(k + 1). But where that
    coefficient keeps its sign, the remainder is monotone on each side of the centre, so its
    extremes are at the ends of ``x``. That is far sharper.
    """
    near, wide = series[AT_CENTRE], series[OVER_RANGE]
    keeps_sign = function in (RECIPROCAL, SQRT, POWER, LOG, EXP)  # in every derivative
    _coefficients(function, (centre, centre), exponent, most, near)
    if not keeps_sign:
        _coefficients(function, x, exponent, most + 1, wide)
    start, end = x
    # At each end of x: f less the terms so far, the offset from the centre, and its next power.
    left = function_range(function, start, start, exponent[LOWER], exponent[UPPER])
    right = function_range(function, end, end, exponent[LOWER], exponent[UPPER])
    to_left = _plus((start, start), (-centre, -centre))
    to_right = _plus((end, end), (-centre, -centre))
    left_power, right_power = (1.0, 1.0), (1.0, 1.0)
    best, best_low, best_high = 0, -INF, INF
    for k in range(most + 1):
        negated = (-near[k, UPPER], -near[k, LOWER])
        left = _plus(left, _times(negated, left_power))
        right = _plus(right, _times(negated, right_power))
        left_power, right_power = _times(left_power, to_left), _times(right_power, to_right)
        if keeps_sign or wide[k + 1, LOWER] >= 0.0 or wide[k + 1, UPPER] <= 0.0:
            low = min(0.0, min(left[LOWER], right[LOWER]))
            high = max(0.0, max(left[UPPER], right[UPPER]))
        else:
            least = min(0.0, min(left_power[LOWER], right_power[LOWER]))
            greatest = max(left_power[UPPER], right_power[UPPER])
            low, high = _times((wide[k + 1, LOWER], wide[k + 1, UPPER]), (least, greatest))
        if high - low < (best_high - best_low) * (_LINEAR_PREFERENCE if k == 1 else 1.0):
            best, best_low, best_high = k, low, high
    return best, best_low, best_high
