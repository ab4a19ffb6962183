"""Ranges of elementary functions over intervals.

The C library's exp, log, pow, and circular and hyperbolic functions are assumed to be within four
units in the last place, for every argument. Results are widened by at least twice that.
"""

import math

from kaa_ray.numerics.jit import routine
from kaa_ray.numerics.rounding import INF, LARGEST, interval_reciprocal, mul_down, mul_up, next_up

# A new function needs a code here, a branch in ``function_value`` and, unless it is monotone and
# defined everywhere, in ``function_range`` and ``in_domain``. Its recurrence goes in series.py.
FUNCTION_COUNT = 14
RECIPROCAL, SQRT, POWER, LOG, EXP, SIN, COS, TAN, ATAN, TANH = range(10)
ASIN, ACOS, SINH, COSH = range(10, FUNCTION_COUNT)
PI_ABOVE = math.nextafter(math.pi, 4)

# The widening of the C library's results: 16 units in the last place, also among subnormals.
_RELATIVE_MARGIN, _ABSOLUTE_MARGIN = 2.0**-48, 2.0**-1070
_OVER_A_PERIOD, _UNDER_PI = 6.3, 3.1
# Between samples of a wave. Longer means fewer samples, but less room to round below _UNDER_PI.
_STRETCH = 2.5


@routine
def function_value(function: int, x: float, exponent: float) -> float:
    """The approximate value; NaN outside the domain."""
    if function == RECIPROCAL:
        return 1.0 / x if x != 0.0 else math.nan
    if function == SQRT:
        return math.sqrt(x)
    if function == POWER:
        return math.pow(x, exponent) if x >= 0.0 else math.nan
    if function == LOG:
        return math.log(x) if x != 0.0 else math.nan
    if function == EXP:
        return math.exp(x)
    if function == SIN:
        return math.sin(x)
    if function == COS:
        return math.cos(x)
    if function == TAN:
        return math.tan(x)
    if function in (ASIN, ACOS):
        return math.asin(x) if function == ASIN else math.acos(x)
    if function in (SINH, COSH):
        return math.sinh(x) if function == SINH else math.cosh(x)
    return math.atan(x) if function == ATAN else math.tanh(x)


@routine
def _enclose(function: int, x: float, exponent: float) -> tuple[float, float]:
    """An interval around the value at one point."""
    value = function_value(function, x, exponent)
    if function == SQRT:
        low = value if mul_up(value, value) <= x else -next_up(-value)
        return low, value if mul_down(value, value) >= x else next_up(value)
    if (x == 0.0 and function != ACOS) or (x == 1.0 and function in (LOG, POWER, ACOS)):
        return value, value  # The C standard makes these exact.
    return _widened(value)


@routine
def _widened(value: float) -> tuple[float, float]:
    finite = min(max(value, -LARGEST), LARGEST)
    margin = abs(finite) * _RELATIVE_MARGIN + _ABSOLUTE_MARGIN
    return finite - margin, finite + margin


@routine
def _wave(function: int, low: float, high: float) -> tuple[float, float]:
    """The range of sin or cos.

    An extremum shows as a change in the slope's sign across a stretch shorter than pi. No
    multiple of pi is ever computed, so large arguments lose nothing.
    """
    if not high - low < _OVER_A_PERIOD:
        return -1.0, 1.0
    least, most = 1.0, -1.0
    previous, could_rise, could_fall = low, False, False
    stretches = 1 + int((high - low) / _STRETCH)
    for index in range(stretches + 1):
        x = high if index == stretches else min(high, low + _STRETCH * index)
        if x - previous > _UNDER_PI:
            return -1.0, 1.0
        value_low, value_high = _enclose(function, x, 0.0)
        slope_low, slope_high = _enclose(COS if function == SIN else SIN, x, 0.0)
        if function == COS:
            slope_low, slope_high = -slope_high, -slope_low
        least = -1.0 if could_fall and slope_high > 0.0 else min(least, value_low)
        most = 1.0 if could_rise and slope_low < 0.0 else max(most, value_high)
        previous, could_rise, could_fall = x, slope_high > 0.0, slope_low < 0.0
    return max(least, -1.0), min(most, 1.0)


@routine
def in_domain(function: int, low: float, high: float, exponent_low: float) -> bool:
    if function == RECIPROCAL:
        return low > 0.0 or high < 0.0
    if function == SQRT or (function == POWER and exponent_low > 0.0):
        return low >= 0.0
    if function in (POWER, LOG):
        return low > 0.0
    if function in (ASIN, ACOS):
        return low >= -1.0 and high <= 1.0
    if function == TAN:
        least, most = _wave(COS, low, high)
        return least > 0.0 or most < 0.0
    return True


@routine
def function_range(
    function: int, low: float, high: float, exponent_low: float, exponent_high: float
) -> tuple[float, float]:
    """The range over an interval that lies in the domain."""
    if function == RECIPROCAL:
        return interval_reciprocal(low, high)
    if function in (SIN, COS):
        return _wave(function, low, high)
    least, most = INF, -INF  # The others are monotone in each argument.
    for corner in range(4 if function == POWER else 2):
        x = low if corner % 2 else high
        below, above = _enclose(function, x, exponent_low if corner < 2 else exponent_high)
        least, most = min(least, below), max(most, above)
    if function in (SQRT, POWER, EXP):
        return max(least, 0.0), most
    if function == TANH:
        return max(least, -1.0), min(most, 1.0)
    if function == COSH:
        return 1.0 if low < 0.0 < high else max(least, 1.0), most
    return least, most


@routine
def angle(y: float, x: float) -> float:
    """atan2, with no signed zeros: π on the negative axis, and 0 at the origin."""
    return math.atan2(y + 0.0, x + 0.0)


@routine
def angle_range(y_low: float, y_high: float, x_low: float, x_high: float) -> tuple[float, float]:
    """The range of atan2 over a box. Unless it spans the negative axis, corners are extreme."""
    if x_low < 0.0 and y_low < 0.0 <= y_high:
        return -PI_ABOVE, PI_ABOVE
    least, most = INF, -INF
    for corner in range(4):
        y, x = y_low if corner < 2 else y_high, x_low if corner % 2 else x_high
        below, above = (0.0, 0.0) if y == 0.0 and x >= 0.0 else _widened(angle(y, x))
        least, most = min(least, below), max(most, above)
    return least, most
