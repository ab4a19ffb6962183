"""Writes sympy expressions in the model language, so that both take one path."""

from typing import Any

import sympy

from kaa_ray.errors import InputError, shorten
from kaa_ray.model.expression import FUNCTIONS
from kaa_ray.model.numbers import exact, format_number

_INFIX = {sympy.Add: " + ", sympy.Mul: "*", sympy.Pow: "^", sympy.And: " and ", sympy.Or: " or "}
_CONSTANTS = {sympy.pi: "pi", sympy.E: "exp(1)", sympy.oo: "inf", -sympy.oo: "-inf"}


def sympy_to_text(expr: Any) -> str:
    """A sympy Float means the decimal that Python prints for it."""
    if not isinstance(expr, sympy.Basic):
        raise InputError(f"expected a scalar sympy expression, not {type(expr).__name__}.")
    if expr in _CONSTANTS:
        return _CONSTANTS[expr]
    if expr.is_Symbol:
        return str(expr.name)
    if expr.is_Rational or expr.is_Float:
        return format_number(exact(expr if expr.is_Rational else float(expr)))
    if expr.is_Pow and expr.exp is sympy.S.Half:
        return f"sqrt({sympy_to_text(expr.base)})"
    if expr.func in _INFIX:
        return _INFIX[expr.func].join(_operand(arg, expr) for arg in expr.args)
    if expr.is_Relational and expr.rel_op != "!=":
        return f"{sympy_to_text(expr.lhs)} {expr.rel_op} {sympy_to_text(expr.rhs)}"
    name = expr.func.__name__
    if name.lower() in FUNCTIONS and expr.func is getattr(sympy, name, None):
        return f"{name.lower()}({', '.join(map(sympy_to_text, expr.args))})"
    raise InputError(
        f"sympy's '{shorten(str(expr))}' is not supported. "
        f"Use + - * / **, pi and {', '.join(FUNCTIONS)}."
    )


def _operand(expr: Any, parent: Any) -> str:
    text = sympy_to_text(expr)
    bare = parent.is_Add or expr.is_Symbol or text.replace(".", "").isdigit()
    return text if bare else f"({text})"
