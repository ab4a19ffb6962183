"""Expressions as shared graphs with exact constants. Nothing here recurses on their depth."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from weakref import WeakValueDictionary

from kaa_ray import limits
from kaa_ray.errors import InputError
from kaa_ray.model.numbers import checked, format_number

_UNARY = "sin cos tan asin acos atan sinh cosh tanh exp log sqrt abs sign"
# How many arguments each function takes. min and max may also be written with more.
ARITY = dict.fromkeys(_UNARY.split(), 1) | {"min": 2, "max": 2, "atan2": 2, "clip": 3, "where": 3}
FUNCTIONS = tuple(ARITY)
# The name of the time, unless a model declares it.
TIME = "t"

_EXACT: dict[str, Callable[..., Fraction | int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "min": min,
    "max": max,
    "sign": lambda x: (x > 0) - (x < 0),
    "clip": lambda x, low, high: min(max(x, low), high),
    ">": operator.gt,
    ">=": operator.ge,
    "not": operator.not_,
    "after": lambda _, value: value,
}
_BINDING = {"or": -2, "and": -1, ">": 0, ">=": 0, "+": 1, "-": 1, "*": 2, "/": 2, "neg": 3, "^": 4}
_ZERO = Fraction(0)
# These evaluate their first argument, and then only the branch that it takes.
LAZY = ("where", "and", "or")


class Expr:
    """A node: ``op`` is "number", "name", "pi", "neg", one of ``+ - * / ^``, or a function.
    "after" is its second argument, but only where its first is defined. The conditions ">", ">=",
    "not", "and" and "or" have the value 1 or 0.

    Equal expressions are the same object. ``degree`` is 0 for a constant, the total degree for a
    polynomial, and counts a function of variables like a variable.
    """

    __slots__ = ("__weakref__", "args", "degree", "name", "op", "value")

    def __init__(self, op: str, args: tuple["Expr", ...], value: Fraction, name: str) -> None:
        self.op, self.args, self.value, self.name = op, args, value, name
        self.degree: int = _degree(op, args)

    def __str__(self) -> str:
        return to_text(self, 120)


def _degree(op: str, args: tuple[Expr, ...]) -> int:
    degrees = [arg.degree for arg in args]
    if op in ("+", "-", "neg"):
        return max(degrees)
    if op in ("*", "/"):
        return min(sum(degrees), 10**18)
    if op == "^" and args[1].op == "number":
        return min(degrees[0] * max(1, int(abs(args[1].value))), 10**18)
    return int(op == "name" or any(degrees))


_nodes: WeakValueDictionary[tuple[object, ...], Expr] = WeakValueDictionary()


def node(op: str, *args: Expr, value: Fraction = _ZERO, name: str = "") -> Expr:
    """The node exactly as given, with nothing folded."""
    key = (op, value.numerator, value.denominator, name, *map(id, args))
    found = _nodes.get(key)
    if found is None:
        found = _nodes[key] = Expr(op, args, value, name)
    return found


def number(value: Fraction | int) -> Expr:
    return node("number", value=checked(Fraction(value)))


def symbol(name: str) -> Expr:
    return node("name", name=name)


def _branches(op: str, args: Sequence[Expr]) -> tuple[Expr, Expr]:
    """The values of a lazy operation where its first argument holds, and where it does not."""
    if op == "where":
        return args[1], args[2]
    return (args[1], number(0)) if op == "and" else (number(1), args[1])


def branches(expr: Expr) -> tuple[Expr, Expr]:
    return _branches(expr.op, expr.args)


def apply(op: str, *args: Expr) -> Expr:
    """The node for an operation, folded to a number where that is exact."""
    if op in LAZY and args[0].op == "number":
        return _branches(op, args)[not args[0].value]
    if op == "/" and args[1] is number(0):
        raise InputError("division by zero. Check the constants in the divisor.")
    whole_power = op == "^" and args[1].op == "number" and args[1].value.denominator == 1
    if whole_power and args[0].op != "number":
        limits.check("an exponent", abs(int(args[1].value)), limits.DEGREE, "Lower the degree.")
    if any(arg.op != "number" for arg in args):
        return node(op, *args)
    values = [arg.value for arg in args]
    if op in _EXACT:
        return number(_EXACT[op](*values))
    if whole_power:
        if values[0] == 0 and values[1] < 0:
            raise InputError("division by zero: 0 is raised to a negative power.")
        return number(checked(values[0], int(values[1])))
    return node(op, *args)


def postorder(roots: Iterable[Expr], into_branches: bool = True) -> Iterator[Expr]:
    """Each node once, after its arguments. Without branches, those that are always evaluated."""
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        current, expanded = stack.pop()
        if expanded:
            yield current
        elif current not in seen:
            seen.add(current)
            stack.append((current, True))
            args = current.args if into_branches or current.op not in LAZY else current.args[:1]
            stack.extend((arg, False) for arg in reversed(args))


def has_domain(expr: Expr) -> bool:
    """Whether the node's own operation is undefined for some arguments."""
    if expr.op == "/":
        return expr.args[1].op != "number"
    if expr.op == "^":
        power = expr.args[1]
        return power.op != "number" or power.value < 0 or power.value.denominator != 1
    return expr.op in ("log", "sqrt", "tan", "asin", "acos")


def names_in(expr: Expr) -> list[str]:
    return [part.name for part in postorder([expr]) if part.op == "name"]


def substitute(roots: Iterable[Expr], values: Mapping[str, Expr]) -> list[Expr]:
    """Replace names simultaneously, and fold what becomes constant. A branch that a constant
    condition does not take may be in error."""
    roots = list(roots)
    result: dict[Expr, Expr | InputError] = {}
    for part in postorder(roots):
        args = [result[arg] for arg in part.args]
        if part.op in LAZY and isinstance(args[0], Expr) and args[0].op == "number":
            taken = branches(part)[not args[0].value]
            result[part] = result.get(taken, taken)
            continue
        try:
            folded = list(map(_unless_error, args))
            result[part] = apply(part.op, *folded) if args else values.get(part.name, part)
        except InputError as error:
            result[part] = error
    return [_unless_error(result[root]) for root in roots]


def _unless_error(found: Expr | InputError) -> Expr:
    if isinstance(found, InputError):
        raise found
    return found


def linear_form(expr: Expr) -> dict[str, Fraction] | None:
    """Rational coefficients by name, with the constant term under "", or None if there are none."""
    weights = {expr: Fraction(1)}
    form: dict[str, Fraction] = {"": _ZERO}
    for part in reversed(list(postorder([expr]))):
        if part not in weights:
            continue
        weight = checked(weights[part])
        if part.op in ("number", "name"):
            share = weight * part.value if part.op == "number" else weight
            form[part.name] = form.get(part.name, _ZERO) + share
            continue
        terms = linear_terms(part)
        if terms is None:
            return None
        for factor, arg in terms:
            weights[arg] = weights.get(arg, _ZERO) + factor * weight
    return form


def linear_terms(expr: Expr) -> list[tuple[Fraction, Expr]] | None:
    """The node as a rational combination of its arguments, if it is one."""
    one, args = Fraction(1), expr.args
    if expr.op in ("+", "-"):
        return [(one, args[0]), (one if expr.op == "+" else -one, args[1])]
    if expr.op == "neg":
        return [(-one, args[0])]
    if expr.op == "*" and args[0].op == "number":
        return [(args[0].value, args[1])]
    if expr.op in ("*", "/") and args[1].op == "number":
        return [(args[1].value if expr.op == "*" else 1 / args[1].value, args[0])]
    if expr.op == "^" and args[1] is number(1):
        return [(one, args[0])]
    return None


def _binding(expr: Expr) -> int:
    if expr.op == "number":
        return 2 if "/" in format_number(expr.value) else 3 if expr.value < 0 else 5
    return _BINDING.get(expr.op, 5)


def to_text(expr: Expr, most: int) -> str:
    """Text that reads back as the same value, or that ends in "…" after ``most`` characters."""
    pieces: list[str] = []
    stack: list[Expr | str] = [expr]
    while stack and most >= 0:
        item = stack.pop()
        if isinstance(item, str):
            pieces.append(item)
            most -= len(item)
        elif not item.args:
            stack.append(format_number(item.value) if item.op == "number" else item.name or item.op)
        elif item.op not in _BINDING:
            listed: list[Expr | str] = [
                piece for arg in reversed(item.args) for piece in (", ", arg)
            ]
            stack += [")", *listed[1:], f"{item.op}("]
        else:
            binding = _BINDING[item.op]
            needs = (binding + 1, binding) if item.op == "^" else (binding, binding + 1)
            sides: list[list[Expr | str]] = [
                [arg] if _binding(arg) >= need else [")", arg, "("]
                for arg, need in zip(item.args, needs, strict=False)
            ]
            sign = f" {item.op} " if binding <= 1 else item.op
            stack += [*sides[0], "-"] if item.op == "neg" else [*sides[1], sign, *sides[0]]
    return "".join(pieces) + "…" * bool(stack)
