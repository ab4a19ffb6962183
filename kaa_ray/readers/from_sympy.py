"""Writes sympy expressions in the model language, so that both take one path."""

from collections.abc import Collection
from typing import Any

import sympy

from kaa_ray.errors import InputError, shorten
from kaa_ray.model.expression import FUNCTIONS
from kaa_ray.model.numbers import exact, format_number
from kaa_ray.readers.parser import normal_name
from kaa_ray.readers.scope import is_name

_INFIX = {sympy.Add: " + ", sympy.Mul: "*", sympy.Pow: "^", sympy.And: " and ", sympy.Or: " or "}


def sympy_to_text(expr: Any, declared: Collection[str]) -> str:
    """Text in which no name of the model, among those ``declared``, captures one of sympy's.

    A sympy Float means the decimal that Python prints for it.
    """
    if not isinstance(expr, sympy.Basic):
        raise InputError(f"expected a scalar sympy expression, not {type(expr).__name__}.")
    if expr in (sympy.oo, -sympy.oo):
        return "inf" if expr == sympy.oo else "-inf"
    names = [normal_name(str(symbol.name)) for symbol in expr.atoms(sympy.Symbol)]
    for dummy in expr.atoms(sympy.Dummy):
        if names.count(normal_name(dummy.name)) > 1:
            raise InputError(
                f"two different symbols are called '{shorten(dummy.name)}'. Rename one."
            )
    return _text(expr, declared)


def _text(expr: Any, declared: Collection[str]) -> str:
    if expr is sympy.pi:
        return "(4*atan(1))" if "pi" in declared else "pi"
    if expr is sympy.E:
        return "exp(1)"
    if expr.is_Symbol:
        if not is_name(expr.name):
            raise InputError(
                f"the symbol '{shorten(expr.name)}' is not a name. "
                "Use letters, digits and '_', a letter first."
            )
        return str(expr.name)
    if expr.is_Rational or expr.is_Float:
        return format_number(exact(expr if expr.is_Rational else float(expr)))
    if expr.is_Pow and expr.exp is sympy.S.Half:
        return f"sqrt({_text(expr.base, declared)})"
    if expr.func in _INFIX:
        return _INFIX[expr.func].join(_operand(arg, expr, declared) for arg in expr.args)
    if expr.is_Relational and expr.rel_op != "!=":
        return f"{_text(expr.lhs, declared)} {expr.rel_op} {_text(expr.rhs, declared)}"
    if expr.func is sympy.Not or expr.is_Relational:
        return f"not ({_text(~expr, declared)})"
    if expr.func is sympy.Piecewise and expr.args[-1].cond is sympy.true:
        text = _text(expr.args[-1].expr, declared)
        for value, condition in reversed(expr.args[:-1]):
            text = f"where({_text(condition, declared)}, {_text(value, declared)}, {text})"
        return text
    if expr.func is sympy.Heaviside:
        return _text(expr.rewrite(sympy.Piecewise), declared)
    name = expr.func.__name__
    if name.lower() in FUNCTIONS and expr.func is getattr(sympy, name, None):
        return f"{name.lower()}({', '.join(_text(arg, declared) for arg in expr.args)})"
    raise InputError(
        f"sympy's '{shorten(str(expr))}' is not supported. "
        f"Use + - * / **, pi, a Piecewise that ends in True, and {', '.join(FUNCTIONS)}."
    )


def _operand(expr: Any, parent: Any, declared: Collection[str]) -> str:
    text = _text(expr, declared)
    bare = parent.is_Add or expr.is_Symbol or text.replace(".", "").isdigit()
    return text if bare else f"({text})"
