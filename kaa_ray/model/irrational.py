"""Rational enclosures of constants such as ``pi/2``."""

from fractions import Fraction
from typing import Any

from kaa_ray import limits
from kaa_ray.errors import InputError, shorten
from kaa_ray.model.expression import LAZY, Expr, branches, postorder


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
        "sinh": lambda a: (iv.exp(a) - iv.exp(-a)) / 2,
        "cosh": lambda a: (iv.exp(a) + iv.exp(-a)) / 2,
        "asin": lambda a: 2 * iv.atan2(a, 1 + iv.sqrt(1 - a * a)),
        "acos": lambda a: iv.pi / 2 - operations["asin"](a),
        "clip": lambda a, low, high: operations["min"](operations["max"](a, low), high),
        "sign": lambda a: truth(a > 0) - truth(a < 0),
        ">": lambda a, b: truth(a > b),
        ">=": lambda a, b: truth(a >= b),
        "not": lambda a: 1 - a,
    }

    def truth(comparison: bool | None) -> Any:
        if comparison is None:
            raise ValueError("the two sides are too close to tell apart")
        return iv.mpf(int(comparison))

    def enclosed(root: Expr) -> Any:
        for part in postorder([root], into_branches=False):
            if part.op in LAZY:
                values[part] = enclosed(branches(part)[values[part.args[0]] == 0])
            elif part not in values:
                values[part] = _operated(iv, operations, part, values)
        return values[root]

    values: dict[Expr, Any] = {}
    low, high = (Fraction(*map(int, to_rational(end))) for end in enclosed(expr)._mpi_)
    return low, high


def _operated(iv: Any, operations: dict[str, Any], part: Expr, values: dict[Expr, Any]) -> Any:
    try:
        if part.op == "number":
            value = iv.mpf(part.value.numerator) / part.value.denominator
        else:
            operation = operations.get(part.op) or getattr(iv, part.op)
            value = operation(*(values[arg] for arg in part.args))
        usable = isinstance(value, iv.mpf) and abs(value).b <= limits.MAGNITUDE
    except (ValueError, ArithmeticError, TypeError):
        usable = False
    if not usable:
        raise InputError(
            f"'{shorten(str(part))}' has no real value within the limit of "
            f"{limits.MAGNITUDE:g}. Check its arguments."
        )
    # Keeps the rationals short where a value is astronomically small.
    return value + iv.mpf([-1e-300, 1e-300]) if 0 < abs(value).b < 1e-300 else value
