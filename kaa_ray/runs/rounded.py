"""Numbers for people, rounded outward so that they hold as printed."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context


def rounded(value: float, digits: int, up: bool) -> str:
    context = Context(prec=digits, rounding=ROUND_CEILING if up else ROUND_FLOOR)
    decimal = context.create_decimal(value + 0.0).normalize(context)
    return format(decimal, "f" if -6 < decimal.adjusted() < 9 else "g")


def interval_text(low: float, high: float) -> str:
    """With enough digits to tell the ends apart."""
    thinness = max(abs(low), abs(high)) / (high - low) if high > low else 1.0
    digits = min(17, max(7, 3 + int(math.log10(max(1.0, thinness)))))
    return f"[{rounded(low, digits, up=False)}, {rounded(high, digits, up=True)}]"


def percent_up(ratio: float) -> str:
    return rounded(max(100 * ratio, 0.000995), 2, up=True) + "%"
