"""Outward rounding without changing the processor's mode.

Error-free transformations tell whether an operation was exact, so exact results stay exact.
Sums of many terms use the a-priori bound of ``roundoff`` instead (Higham, "Accuracy and Stability
of Numerical Algorithms", chapter 3).
"""

import math
import sys
from fractions import Fraction
from typing import Any

from numba import types
from numba.extending import intrinsic

from kaa_ray.numerics.jit import routine

INF = math.inf
LARGEST = sys.float_info.max
# Slightly more than the unit roundoff: the excess pays for second-order terms, and for the
# rounding of the error bounds themselves, in sums of up to a billion terms.
UNIT = 1.001 * 2.0**-53
# Covers any underflow. Its square is still a normal number, which processors handle at speed.
TINY = 2.0**-500
# Turns a computed sum of non-negative terms, after up to a million roundings, into an upper bound.
GROW = 1.0 + 2.0**-32
# Below this a product's rounding error may itself underflow.
_EXACT_ABOVE = 2.0**-960


def float_up(value: Fraction) -> float:
    """The least double that is not below ``value``."""
    try:
        nearest = float(value)
    except OverflowError:
        return INF if value > 0 else -LARGEST
    return nearest if nearest >= value else math.nextafter(nearest, INF)


def float_down(value: Fraction) -> float:
    return 0.0 - float_up(-value)


@intrinsic  # type: ignore[untyped-decorator]
def fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    """``a*b + c`` with one rounding."""
    real = types.float64
    return real(real, real, real), lambda _, builder, __, args: builder.fma(*args)


@routine
def roundoff(operations: int, magnitude: float) -> float:
    """Bounds the error of a sum of products, none of which met more than ``operations``
    roundings, given the computed sum of their absolute values."""
    return operations * UNIT * magnitude + TINY


@routine
def next_up(x: float) -> float:
    """A double above ``x``, at most two steps away (Rump, Zimmermann, Boldo and Melquiond)."""
    if x == -INF:
        return -LARGEST
    return x + (abs(x) * (2.0**-53 + 2.0**-105) + 5e-324)


@routine
def add_up(a: float, b: float) -> float:
    """Knuth's TwoSum gives the exact error of the rounded sum."""
    total = a + b
    b_part = total - a
    error = (a - (total - b_part)) + (b - b_part)
    return total if -INF < error <= 0.0 else next_up(total)


@routine
def add_down(a: float, b: float) -> float:
    return 0.0 - add_up(-a, -b)


@routine
def mul_up(a: float, b: float) -> float:
    """Zero times infinity is zero here: an infinite bound stands for some finite number."""
    product = a * b
    if abs(product) > _EXACT_ABOVE and fma(a, b, -product) <= 0.0:
        return product
    if a == 0.0 or b == 0.0 or (product == 0.0 and (a < 0.0) != (b < 0.0)):
        return 0.0
    return next_up(product)


@routine
def mul_down(a: float, b: float) -> float:
    return 0.0 - mul_up(-a, b)


@routine
def reciprocal_up(x: float) -> float:
    """For ``x`` other than zero."""
    quotient = 1.0 / x
    if abs(x) == INF:
        return 0.0
    residual = fma(quotient, x, -1.0)
    above = residual >= 0.0 if x > 0.0 else residual <= 0.0
    return quotient if above else next_up(quotient)


@routine
def interval_product(
    a_low: float, a_high: float, b_low: float, b_high: float
) -> tuple[float, float]:
    low, high = INF, -INF
    for corner in range(4):
        a = a_low if corner < 2 else a_high
        b = b_low if corner % 2 else b_high
        low, high = min(low, mul_down(a, b)), max(high, mul_up(a, b))
    return low, high


@routine
def interval_square(low: float, high: float) -> tuple[float, float]:
    near, far = max(0.0, max(low, -high)), max(high, -low)
    return mul_down(near, near), mul_up(far, far)


@routine
def interval_reciprocal(low: float, high: float) -> tuple[float, float]:
    if not (low > 0.0 or high < 0.0):
        return -INF, INF
    return 0.0 - reciprocal_up(-high), reciprocal_up(low)


@routine
def midpoint_radius(low: float, high: float) -> tuple[float, float]:
    middle = 0.5 * low + 0.5 * high
    if not abs(middle) < INF:
        return 0.0, INF
    return middle, max(add_up(high, -middle), add_up(middle, -low))
