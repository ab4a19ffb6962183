"""Rational enclosures of constants such as ``pi/2``."""

from fractions import Fraction
from typing import Any

from kaa_ray import limits
from kaa_ray.errors import InputError, shorten
from kaa_ray.model.expression import Expr, postorder


def enclose_constant(expr: Expr) -> tuple[Fraction, Fraction]:
    """Bounds about 60 digits apart on an expression with no variables; equal if it is rational."""
    if expr.op == "number":
        return expr.value, expr.value
    from mpmath.ctx_iv import MPIntervalContext
    from mpmath.libmp import to_rational

    iv = MPIntervalContext()
    iv.prec = 200
    operations: dict[str, Any] = {
        "+": lambda a, b: a + b,
        "-": lambda a, b: a - b,
        "*": lambda a, b: a * b,
        "/": lambda a, b: a / b,
        "^": lambda a, b: a**b,
        "neg": lambda a: -a,
        "pi": lambda: +iv.pi,
        "abs": abs,
        "min": lambda a, b: (a + b - abs(a - b)) / 2,
        "max": lambda a, b: (a + b + abs(a - b)) / 2,
        "atan": lambda a: iv.atan2(a, 1),
        "tanh": lambda a: 1 - 2 / (iv.exp(2 * a) + 1),
    }
    values: dict[Expr, Any] = {}
    for part in postorder([expr]):
        try:
            if part.op == "number":
                value = iv.mpf(part.value.numerator) / part.value.denominator
            else:
                operation = operations.get(part.op) or getattr(iv, part.op)
                value = operation(*(values[arg] for arg in part.args))
            usable = isinstance(value, iv.mpf) and abs(value).b <= limits.MAGNITUDE
        except (ValueError, ArithmeticError):
            usable = False
        if not usable:
            raise InputError(
                f"'{shorten(str(part))}' has no real value within the limit of "
                f"{limits.MAGNITUDE:g}. Check its arguments."
            )
        # Keeps the rationals short where a value is astronomically small.
        tiny = iv.mpf([-1e-300, 1e-300])
        values[part] = value + tiny if 0 < abs(value).b < 1e-300 else value
    low, high = (Fraction(*map(int, to_rational(end))) for end in values[expr]._mpi_)
    return low, high
