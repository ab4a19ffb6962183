"""numpy's elementwise functions, on expressions. Each is listed under its ufunc's name."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial

from kaa_ray.model.expression import Expr, apply, number
from kaa_ray.model.numbers import exact

ZERO, ONE = number(0), number(1)
_CONDITIONS = (">", ">=", "not", "and", "or")


def is_condition(expr: Expr) -> bool:
    return expr.op in _CONDITIONS


def as_value(expr: Expr) -> Expr:
    """In arithmetic a condition counts as 1 or 0."""
    return apply("where", expr, ONE, ZERO) if is_condition(expr) else expr


def as_condition(expr: Expr) -> Expr:
    """A value holds unless it is 0."""
    return expr if is_condition(expr) else apply(">", apply("abs", expr), ZERO)


def _is_negated(expr: Expr) -> bool:
    """Whether it is written with a minus sign in front."""
    first = expr.args[0] if expr.op == "*" else expr
    return expr.op == "neg" or (first.op == "number" and first.value < 0)


def negative(a: Expr) -> Expr:
    if a.op == "*" and a.args[0].op == "number":
        return multiply(number(-a.args[0].value), a.args[1])
    return a.args[0] if a.op == "neg" else apply("neg", a)


def add(a: Expr, b: Expr) -> Expr:
    if ZERO in (a, b):
        return b if a is ZERO else a
    return apply("-", a, negative(b)) if _is_negated(b) else apply("+", a, b)


def subtract(a: Expr, b: Expr) -> Expr:
    return add(a, negative(b))


def multiply(a: Expr, b: Expr) -> Expr:
    """The zeros and ones of a matrix leave no trace."""
    a, b = (b, a) if b.op == "number" else (a, b)
    if a.op == "number" and a.value in (-1, 0, 1):
        return ZERO if a is ZERO else b if a is ONE else negative(b)
    return apply("*", a, b)


def divide(a: Expr, b: Expr) -> Expr:
    return a if b is ONE else apply("/", a, b)


def power(a: Expr, b: Expr) -> Expr:
    if b is number(Fraction(1, 2)):
        return apply("sqrt", a)
    if a.op == "sqrt" and b is number(2):  # A norm's square has no kink at 0.
        return a.args[0]
    if a is number(exact(math.e)):
        return apply("exp", b)
    return ONE if b is ZERO else a if b is ONE else apply("^", a, b)


def where(condition: Expr, a: Expr, b: Expr) -> Expr:
    return apply("where", as_condition(condition), as_value(a), as_value(b))


def _square(a: Expr) -> Expr:
    return power(a, number(2))


def _log(a: Expr) -> Expr:
    return apply("log", a)


def _equal(a: Expr, b: Expr) -> Expr:
    return apply("and", apply(">=", a, b), apply(">=", b, a))


def _xor(*parts: Expr) -> Expr:
    return _and(_or(*parts), _not(_and(*parts)))


def _arcsinh(a: Expr) -> Expr:
    """Odd by construction, as the plain formula cancels for large negative arguments."""
    root = apply("sqrt", add(_square(a), ONE))
    return where(apply(">=", a, ZERO), _log(add(root, a)), negative(_log(subtract(root, a))))


def _cbrt(a: Expr) -> Expr:
    return multiply(apply("sign", a), power(apply("abs", a), number(Fraction(1, 3))))


def _connective(op: str) -> Callable[..., Expr]:
    def connect(*parts: Expr) -> Expr:
        first, *rest = map(as_condition, parts)
        # Only a constant in front is folded away.
        swapped = rest and rest[0].op == "number"
        return apply(op, *rest, first) if swapped else apply(op, first, *rest)

    return connect


_not, _and, _or = map(_connective, ("not", "and", "or"))
_DEGREE = number(exact(math.pi) / 180)
_RENAMED = {"absolute": "abs", "fabs": "abs", "arctan2": "atan2", "clip": "clip"}
_RENAMED |= {"maximum": "max", "fmax": "max", "minimum": "min", "fmin": "min"}
_RENAMED |= {"greater": ">", "greater_equal": ">="}
_RENAMED |= {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan")}
_SAME = "sin cos tan sinh cosh tanh exp log sqrt sign"

# These take values.
ARITHMETIC: dict[str, Callable[..., Expr]] = {
    **{name: partial(apply, name) for name in _SAME.split()},
    **{name: partial(apply, op) for name, op in _RENAMED.items()},
    **{f.__name__: f for f in (add, subtract, multiply, divide, negative, power)},
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    **dict.fromkeys(("deg2rad", "radians"), partial(multiply, _DEGREE)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: divide(a, _DEGREE)),
    "float_power": power,
    "square": _square,
    "cbrt": _cbrt,
    "reciprocal": partial(divide, ONE),
    "hypot": lambda a, b: apply("sqrt", add(_square(a), _square(b))),
    "exp2": partial(power, number(2)),
    "expm1": lambda a: subtract(apply("exp", a), ONE),
    "log1p": lambda a: _log(add(ONE, a)),
    "log2": lambda a: divide(_log(a), _log(number(2))),
    "log10": lambda a: divide(_log(a), _log(number(10))),
    "logaddexp": lambda a, b: _log(add(apply("exp", a), apply("exp", b))),
    "expit": lambda a: divide(ONE, add(ONE, apply("exp", negative(a)))),
    "arcsinh": _arcsinh,
    "arccosh": lambda a: _log(add(a, apply("sqrt", subtract(_square(a), ONE)))),
    "arctanh": lambda a: divide(subtract(_log(add(ONE, a)), _log(subtract(ONE, a))), number(2)),
    "heaviside": lambda a, middle: where(
        apply(">", a, ZERO), ONE, where(apply(">", ZERO, a), ZERO, middle)
    ),
    "copysign": lambda a, b: multiply(apply("abs", a), where(apply(">", ZERO, b), number(-1), ONE)),
    "less": lambda a, b: apply(">", b, a),
    "less_equal": lambda a, b: apply(">=", b, a),
    "equal": _equal,
    "not_equal": lambda a, b: _not(_equal(a, b)),
}
# These take conditions as they are.
LOGIC: dict[str, Callable[..., Expr]] = {
    **dict.fromkeys(("logical_not", "invert"), _not),
    **dict.fromkeys(("logical_and", "bitwise_and"), _and),
    **dict.fromkeys(("logical_or", "bitwise_or"), _or),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), _xor),
}
LOGIC["where"] = where
