"""Exact numbers: reading decimals without rounding, and writing them back."""

import math
import numbers
from decimal import Decimal, InvalidOperation
from fractions import Fraction

from kaa_ray import limits
from kaa_ray.errors import InputError, shorten

_MAX_BITS = math.ceil(limits.NUMBER_DIGITS * math.log2(10))


def _too_long() -> InputError:
    return InputError(
        f"a number needs more digits than the limit of {limits.NUMBER_DIGITS:,}. "
        "Use smaller constants and exponents."
    )


def checked(value: Fraction, power: int = 1) -> Fraction:
    """``value ** power``, refused before it is computed if it would be too long."""
    bits = max(value.numerator.bit_length(), value.denominator.bit_length()) - 1
    if bits * abs(power) > _MAX_BITS:
        raise _too_long()
    return value if power == 1 else value**power


def read_decimal(text: str) -> Decimal:
    try:
        return Decimal(text)
    except InvalidOperation:
        raise _too_long() from None


def exact(value: object) -> Fraction:
    """The exact value of a finite number. A float means the decimal that Python prints for it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise InputError(f"expected a number, not {describe(value)}.")
    if isinstance(value, numbers.Rational):
        return checked(Fraction(int(value.numerator), int(value.denominator)))
    decimal = value if isinstance(value, Decimal) else Decimal(repr(float(value)))
    if not decimal.is_finite():
        raise InputError(f"expected a finite number, not {str(decimal).lower()}.")
    _, digits, exponent = decimal.as_tuple()
    if len(digits) + abs(int(exponent)) > limits.NUMBER_DIGITS:
        raise _too_long()
    return Fraction(decimal)


def describe(value: object) -> str:
    """What a value of the wrong kind is, for a message."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return f'the text "{shorten(value)}"'
    if isinstance(value, int) and value.bit_length() > 200:
        return "a huge number"
    kinds: dict[type, str] = {dict: "a table", list: "a list", tuple: "a list"}
    return kinds.get(type(value)) or shorten(str(value))


def format_number(value: Fraction) -> str:
    """A decimal where the value has one, otherwise ``p/q``."""
    places = value.denominator.bit_length()
    if pow(10, places, value.denominator):
        return f"{value.numerator}/{value.denominator}"
    digits = Decimal(abs(value.numerator) * 10**places // value.denominator).as_tuple().digits
    significant = "".join(map(str, digits)).rstrip("0")
    if not significant:
        return "0"
    decimal = Decimal(f"{significant}e{len(digits) - len(significant) - places}")
    text = format(decimal, "f" if -7 < decimal.adjusted() < 15 else "e").replace("e+", "e")
    return "-" + text if value < 0 else text
