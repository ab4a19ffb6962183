"""SIL's expressions, constraints and formulas, translated into our own language."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial, reduce
from typing import Any, NamedTuple

from lark import Token, v_args
from lark.visitors import Transformer_NonRecursive

from kaa_ray import limits
from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.model.expression import (
    ARITY,
    TIME,
    Expr,
    apply,
    node,
    number,
    postorder,
    substitute,
    symbol,
    to_text,
)
from kaa_ray.readers.parser import (
    Arithmetic,
    TokenError,
    bounds_above,
    bounds_below,
    call,
    normal_name,
)
from kaa_ray.readers.sil.syntax import SilError


class Range(NamedTuple):
    """``lower <= expr <= upper``; None is no bound."""

    expr: Expr
    lower: Expr | None
    upper: Expr | None


class Spec(NamedTuple):
    """A formula's text, and the text to use under a negation. Sapo keeps the boundary on both
    sides of a comparison, so the second has strict ones. As the condition of a branch, which Sapo
    does not have, it means what it says."""

    plain: str
    negated: str
    lookahead: int
    condition: Expr | None = None  # None if it has a temporal operator.


def text_of(expr: Expr) -> str:
    text = to_text(expr, limits.EXPRESSION_CHARACTERS + 1)
    _check_length(text)
    return text


def _check_length(text: str) -> None:
    limits.check(
        "the length of an expression", len(text), limits.EXPRESSION_CHARACTERS, "Use 'define'."
    )


def _values(*parts: Expr | Spec) -> list[Expr]:
    values = [part for part in parts if isinstance(part, Expr)]
    if len(values) < len(parts):
        raise InputError("a condition stands where a value is needed. Check the parentheses.")
    return values


def _connected(op: str, joined: Spec, parts: tuple[Spec, ...]) -> Spec:
    """The spec with its meaning as a condition."""
    conditions = [part.condition for part in parts if part.condition is not None]
    if len(conditions) < len(parts):
        return joined
    condition = node("not", *conditions) if op == "not" else reduce(partial(node, op), conditions)
    return joined._replace(condition=condition)


def _joined(pattern: str, parts: tuple[Spec, ...], reach: int = 0, prefix: str = "") -> Spec:
    plain, negated = (prefix + pattern.join(f"({part[side]})" for part in parts) for side in (0, 1))
    _check_length(plain)
    return Spec(plain, negated, reach + max(part.lookahead for part in parts))


@v_args(inline=True)
class Terms(Transformer_NonRecursive[Token, Any], Arithmetic):
    """Expressions keep the names of constants and definitions; calls are written out."""

    def __init__(self, warn: Callable[[int | None, str], None]) -> None:
        super().__init__()
        self._warn, self._work = warn, 0
        self.meanings: dict[str, Expr] = {}
        self.functions: dict[tuple[str, int], Expr] = {}
        self.arguments: dict[str, Expr] = {}

    def _substitute(self, expr: Expr, values: dict[str, Expr]) -> Expr:
        self._work += sum(1 for _ in postorder([expr]))
        limits.check(
            "the number of operations", self._work, 2 * limits.OPERATIONS, "Simplify the functions."
        )
        return substitute([expr], values)[0]

    def meaning(self, expr: Expr) -> Expr:
        """With constants and definitions replaced."""
        return self._substitute(expr, self.meanings)

    def value(self, expr: Expr) -> Fraction:
        if (found := self.meaning(expr)).op != "number":
            raise InputError(
                f"'{shorten(str(expr))}' must be a rational number here. Use numbers and constants."
            )
        return found.value

    def name(self, token: Token) -> Expr:
        name = normal_name(token)
        if name not in self.arguments and name not in self.meanings and name != TIME:
            hint = suggest(name, [*self.arguments, *self.meanings])
            raise SilError(
                token.start_pos,
                f"unknown name '{shorten(name)}'. Declare it before its use. {hint}",
            )
        return self.arguments.get(name) or symbol(name)

    def choose(self, value: Expr, condition: Spec, other: Expr) -> Expr:
        if not isinstance(condition, Spec) or condition.condition is None:
            raise InputError("a branch needs comparisons, joined by &&, || and !, as in x > 0.")
        return node("where", condition.condition, *_values(value, other))

    def call(self, token: Token, *args: Any) -> Expr:
        name = normal_name(token)
        if (name, len(args)) not in self.functions:
            if name == "where" and len(args) == 3:
                return self.choose(args[1], args[0], args[2])
            if name not in ARITY:
                count = f"{len(args)} argument{'s' * (len(args) > 1)}"
                problem = f"no function '{shorten(name)}' with {count}. Define it with 'let'."
                raise SilError(token.start_pos, problem)
            try:
                return call(token, _values(*args))
            except TokenError as error:
                raise SilError(token.start_pos, error.args[0]) from None
        return self._substitute(
            self.functions[name, len(args)], {f"#{k}": arg for k, arg in enumerate(_values(*args))}
        )

    def names(self, *tokens: Token) -> list[Token]:
        return list(tokens)

    row = names

    def point(self, relation: Token, value: Expr) -> tuple[Expr, Expr]:
        expect_equals(relation)
        return self.interval(value, value)

    def interval(self, lower: Expr, upper: Expr) -> tuple[Expr, Expr]:
        if self.value(lower) > self.value(upper):
            raise InputError(f"the interval is reversed. Write [{upper}, {lower}].")
        return lower, upper

    def around(self, centre: Expr, ratio: Expr) -> tuple[Expr, Expr]:
        half = apply("/", ratio, number(2))
        lower, upper = (apply("*", centre, apply(sign, number(1), half)) for sign in "-+")
        if self.value(lower) <= self.value(upper):
            return lower, upper
        self._warn(
            None,
            "Sapo reads around() with a negative argument as empty. Its ends are put in order.",
        )
        return upper, lower

    def membership(self, expr: Expr, interval: tuple[Expr, Expr]) -> Range:
        return Range(expr, *interval)

    def constraint(self, left: Expr, relation: Token, right: Expr) -> Range:
        above, below = bounds_above(relation), bounds_below(relation)
        if self.meaning(right).op != "number":
            if self.meaning(left).op == "number":
                left, right, above, below = right, left, below, above
            else:
                left, right = node("-", left, right), number(0)
        return Range(left, right if below else None, right if above else None)

    def comparison(self, left: Expr, relation: Token, right: Expr) -> Spec:
        if bounds_above(relation) and bounds_below(relation):
            text = f"{text_of(left)} = {text_of(right)}"
            both_ways = node("and", node(">=", left, right), node(">=", right, left))
            return Spec(text, text, 0, both_ways)
        sign = "<" if bounds_above(relation) else ">"
        return Spec(
            f"{text_of(left)} {sign}= {text_of(right)}",
            f"{text_of(left)} {sign} {text_of(right)}",
            0,
            node(
                ">" if str(relation) in "<>" else ">=",
                *((right, left) if sign == "<" else (left, right)),
            ),
        )

    def _window(self, interval: tuple[Expr, Expr]) -> tuple[str, int]:
        ends = [self.value(end) for end in interval]
        if ends[0] < 0:
            raise InputError("a window counts steps, so it cannot start below 0.")
        limits.check("the end of a window", int(ends[1]), limits.STEPS, "Shorten it.")
        first, last = map(math.floor, ends)
        if [first, last] != ends:
            self._warn(None, f"A window counts whole steps, so it is cut to [{first}, {last}].")
        return f"[{first},{last}] ", last

    def both(self, *parts: Spec) -> Spec:
        return _connected("and", _joined(" and ", parts), parts)

    def either(self, *parts: Spec) -> Spec:
        return _connected("or", _joined(" or ", parts), parts)

    def negation(self, part: Spec) -> Spec:
        if " = " in part.plain:
            self._warn(None, "Sapo reads a negated '=' as always true. Here it means 'not equal'.")
        negated = _joined("", (Spec(part.negated, part.plain, part.lookahead),), prefix="not ")
        return _connected("not", negated, (part,))

    def always(self, interval: tuple[Expr, Expr], part: Spec) -> Spec:
        window, last = self._window(interval)
        return _joined("", (part,), last, "always" + window)

    def eventually(self, interval: tuple[Expr, Expr], part: Spec) -> Spec:
        window, last = self._window(interval)
        return _joined("", (part,), last, "eventually" + window)

    def until(self, holds: Spec, interval: tuple[Expr, Expr], goal: Spec) -> Spec:
        window, last = self._window(interval)
        return _joined(" until" + window, (holds, goal), last)


def expect_equals(relation: Token) -> None:
    if relation != "=":
        raise SilError(relation.start_pos, f"expected '=', not '{relation}'.")
