"""The grammar of expressions and specs, as typed or as pasted from a paper."""

import re
import sys
import unicodedata
import zlib
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, lru_cache, partial, reduce
from itertools import pairwise
from typing import Any

import lark
from lark import Lark, Token, Transformer, UnexpectedInput, v_args

from kaa_ray import limits
from kaa_ray.errors import InputError, printable, shorten, suggest
from kaa_ray.model.expression import ARITY, Expr, node, number, symbol
from kaa_ray.model.formula import Comparison, Connective, Formula, as_condition, is_timeless
from kaa_ray.model.numbers import exact, read_decimal
from kaa_ray.numerics.cache_folder import cache_folder

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = re.compile(rf"[^\W\d{_SUPERSCRIPTS}¼-¾](?:[^\W{_SUPERSCRIPTS}¼-¾]|[\u0300-\u036f])*")

_ARITHMETIC = r"""
?sum: product | sum PLUS product -> add | sum MINUS product -> subtract
?product: signed | product _TIMES signed -> multiply | product _OVER signed -> divide
?signed: power | MINUS signed -> negate | PLUS signed -> keep
?power: atom | atom _POWER signed -> raise_to | atom SUPERSCRIPT -> superscript
?atom: NUMBER -> literal | NAME -> name | NAME "(" inner ("," inner)* ")" -> call
     | "√" atom -> root | "(" inner ")"
"""
TOKENS = rf"""
PLUS: "+"
MINUS: /[-−–‐‑]/
_POWER.2: "^" | "**"
_TIMES: /[*·×⋅∗∙]/
_OVER: /[\/÷∕⁄]/
SUPERSCRIPT: /[⁻⁺]?[{_SUPERSCRIPTS}]+/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+−]?[0-9]+)?/
NAME: /{NAME.pattern}/
RELATION: /<=|>=|==|[<>=≤≥⩽⩾]/
%ignore /[\s\u200b\u2060\ufeff]+/
"""
_CONDITIONS = r"""
?disjunction: conjunction | conjunction (("or" | "||" | "∨") conjunction)+ -> either
?conjunction: until | until (("and" | "&&" | "∧") until)+ -> both
?relation: sum | sum (RELATION sum)+
"""
_TIMELESS = r"""
?until: relation | ("not" | "!" | "¬") until -> negation
"""
_TEMPORAL = r"""
?until: unary | unary "until" window until
?unary: relation | ("not" | "!" | "¬") unary -> negation
      | "always" window unary -> always | "eventually" window unary -> eventually
window: ("[" NUMBER "," NUMBER "]")?
"""
Span = tuple[Fraction, Fraction]
_PLAIN_INNER = "?inner: disjunction\n"
_CHOOSING_INNER = '?inner: disjunction | disjunction "if" disjunction "else" inner -> choose\n'
_RELATION, _IF = re.compile("[<>=≤≥⩽⩾]"), re.compile(r"\bif\b")
TOO_DEEP = (
    f"brackets nest deeper than the limit of {limits.NESTING}. Name inner parts as definitions."
)
_OTHER_NAMES = {"ln": "log", "pow": "^", "sgn": "sign", "if": "where", "fabs": "abs"}
_OTHER_NAMES |= {"maximum": "max", "minimum": "min", "ifelse": "where"}
_SPELLED_OUT = {
    **dict.fromkeys(("sat", "saturate", "saturation", "clamp", "limit"), "clip(x, -1, 1)"),
    **dict.fromkeys(("heaviside", "step"), "where(x > 0, 1, 0)"),
    **dict.fromkeys(("deadzone", "deadband"), "x - clip(x, -1, 1)"),
    **dict.fromkeys(("norm", "hypot"), "sqrt(x^2 + y^2)"),
    **{f"log{base}": f"log(x)/log({base})" for base in (2, 10)},
    "relu": "max(x, 0)",
    "sigmoid": "1/(1 + exp(-x))",
}
_STAIRCASES = ("floor", "ceil", "round", "mod", "rem", "fmod", "int")
_OTHER_NAMES |= {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")}
_USAGE = {"atan2": "atan2(y, x)", "clip": "clip(x, low, high)", "where": "where(x > 0, a, b)"}


class TextError(InputError):
    """An error at one position of an expression. The message shows the place."""

    def __init__(self, text: str, position: int, problem: str) -> None:
        start = max(0, position - 50)
        excerpt = printable(text[start : position + 30])
        pointer = " " * (position - start) + "^"
        super().__init__(f"column {position + 1}: {problem}\n    {excerpt}\n    {pointer}")


class TokenError(Exception):
    """A problem and its token, raised where the whole text is not at hand."""


def normal_name(name: str) -> str:
    """One spelling for names that look alike, such as ``x₁`` and ``x1``."""
    return unicodedata.normalize("NFKC", name)


def position_of(name: str, text: str) -> int:
    return next((m.start() for m in NAME.finditer(text) if normal_name(m[0]) == name), 0)


def bounds_above(relation: str) -> bool:
    return relation[0] not in ">≥⩾"


def bounds_below(relation: str) -> bool:
    return relation[0] not in "<≤⩽"


def _value(part: object) -> Expr:
    if not isinstance(part, Expr):
        raise InputError(
            "a condition stands where a value is needed. Check the parentheses, or write "
            "where(condition, 1, 0)."
        )
    return part


def _condition(part: Formula | Expr) -> Formula:
    if isinstance(part, Expr):
        raise InputError(
            f"'{shorten(str(part))}' is a value, not a condition. Compare it, as in 'x <= 1'."
        )
    return part


def _connect(op: str, parts: tuple[Any, ...], window: Span | None = None) -> Formula:
    formula = Connective(op, tuple(map(_condition, parts)), None, window)
    limits.check("the nesting of the spec", formula.depth, limits.NESTING, "Simplify it.")
    return formula


def _truth(part: Formula | Expr) -> Expr:
    if not is_timeless(condition := _condition(part)):
        raise InputError("a branch cannot wait for always, eventually or until. Use comparisons.")
    return as_condition(condition)


def _replacement(name: str) -> str:
    if other := _OTHER_NAMES.get(name):
        return f"Did you mean '{other}'?"
    if spelled := _SPELLED_OUT.get(name.lower()):
        return f"Write it out, as in '{spelled}'."
    if name in _STAIRCASES:
        return "Write the steps that the run can reach with where(condition, a, b)."
    return f"{suggest(name, ARITY)} For a product, write '{shorten(name)}*(…)'."


def call(token: Token, parts: Sequence[Any]) -> Expr:
    """A built-in function of its arguments."""
    name = str(token)
    if name not in ARITY:
        raise TokenError(f"unknown function '{shorten(name)}'. {_replacement(name)}", token)
    if name in ("min", "max"):
        if len(parts) < 2:
            raise TokenError(f"{name} takes two or more arguments.", token)
        return reduce(partial(node, name), map(_value, parts))
    if len(parts) != ARITY[name]:
        usage = f"is written {_USAGE[name]}" if name in _USAGE else "takes one argument"
        raise TokenError(f"{name} {usage}. Decimals use a point.", token)
    first = _truth(parts[0]) if name == "where" else _value(parts[0])
    return node(name, first, *map(_value, parts[1:]))


def _binary(op: str) -> Callable[..., Expr]:
    return lambda _, *parts: node(op, _value(parts[0]), _value(parts[-1]))


@v_args(inline=True)
class Arithmetic(Transformer[Token, Any]):
    """Builds expressions, for this grammar and for SIL's."""

    add, subtract, multiply, divide, raise_to = map(_binary, "+-*/^")

    def negate(self, _: Token, part: Expr) -> Expr:
        return node("neg", _value(part))

    def keep(self, _: Token, part: Expr) -> Expr:
        return _value(part)

    def root(self, part: Expr) -> Expr:
        return node("sqrt", _value(part))

    def superscript(self, base: Expr, exponent: Token) -> Expr:
        return node("^", _value(base), self.literal(normal_name(exponent)))

    def literal(self, text: str) -> Expr:
        return number(exact(read_decimal(text.replace("−", "-"))))


@v_args(inline=True)
class _Builder(Arithmetic):
    def name(self, token: Token) -> Expr:
        return symbol(normal_name(token))

    def call(self, token: Token, *parts: Any) -> Expr:
        return call(token, parts)

    def choose(self, value: Any, condition: Any, other: Any) -> Expr:
        return node("where", _truth(condition), _value(value), _value(other))

    def relation(self, *parts: Any) -> Formula:
        found: list[Formula] = []
        for (left, right), sign in zip(pairwise(parts[::2]), parts[1::2], strict=True):
            strict, left, right = str(sign) in "<>", _value(left), _value(right)
            if bounds_above(sign):
                written = left, "<" if strict else "<=", right
                found.append(Comparison(node("-", right, left), strict, written))
            if bounds_below(sign):
                written = left, ">" if strict else ">=", right
                found.append(Comparison(node("-", left, right), strict, written))
        return found[0] if len(found) == 1 else _connect("and", tuple(found))

    def window(self, *ends: Token) -> Span | None:
        if not ends:
            return None
        first, last = (exact(read_decimal(str(end))) for end in ends)
        if first > last:
            raise TokenError(f"the window is reversed. Write [{ends[1]}, {ends[0]}].", ends[0])
        return first, last

    def either(self, *parts: Any) -> Formula:
        return _connect("or", parts)

    def both(self, *parts: Any) -> Formula:
        return _connect("and", parts)

    def negation(self, part: Any) -> Formula:
        return _connect("not", (part,))

    def always(self, window: Span | None, part: Any) -> Formula:
        return _connect("always", (part,), window)

    def eventually(self, window: Span | None, part: Any) -> Formula:
        return _connect("eventually", (part,), window)

    def until(self, holds: Any, window: Span | None, goal: Any) -> Formula:
        return _connect("until", (holds, goal), window)


@cache
def _parser(rules: str) -> Lark:
    grammar = _ARITHMETIC + TOKENS + rules
    # Building the tables takes a tenth of a short run. Lark checks the file against the grammar.
    tables = (
        cache_folder()
        / f"grammar-{zlib.crc32(f'{grammar}{lark.__version__}{sys.version}'.encode()):x}"
    )
    settings: dict[str, Any] = {"parser": "lalr", "lexer": "basic", "cache": str(tables)}
    return Lark(grammar, start="inner", transformer=_Builder(), **settings)


def _parsed(text: str, logic: bool) -> Any:
    """Words are reserved only in text that needs them, so that elsewhere they may be names."""
    if not logic and not _RELATION.search(text):
        return _parser("?inner: sum").parse(text)
    rules = _CONDITIONS + (_TEMPORAL if logic else _TIMELESS)
    try:
        return _parser(rules + _PLAIN_INNER).parse(text)
    except UnexpectedInput:
        if not _IF.search(text):
            raise
    return _parser(rules + _CHOOSING_INNER).parse(text)


def explain_syntax(text: str, position: int) -> str:
    before, rest = text[:position].rstrip(), text[position:]
    if _IF.search(text) and not (re.search(r"\belse\b", text) and _RELATION.search(text)):
        return "a choice needs a comparison and an 'else', as in 'a if x > 0 else b'."
    if not rest:
        if text.count("(") > text.count(")"):
            return "a '(' is never closed. Add ')'."
        return "the text ends too early. Complete the expression."
    if re.match(r",[0-9]", rest) and before[-1:].isdigit():
        return "a decimal comma. Write decimals with a point, as in 0.5."
    ends_value = before[-1:].isalnum() or before[-1:] in (")", ".")
    if ends_value and (rest[0] in "(√" or NAME.match(rest) or rest[0] in "0123456789"):
        return "an operator is missing here. Write products with '*', as in 2*x."
    hints = {
        ")": "It closes nothing, or closes an unfinished expression.",
        "[": "Group with round brackets.",
        "{": "Group with round brackets.",
        "|": "Write abs(x) for an absolute value.",
    }
    hint = hints.get(rest[0], "Expressions use numbers, names, + - * / ^ and parentheses.")
    return f"unexpected {rest[0]!r}. {hint}"


def too_deep(text: str) -> int | None:
    """The position of the first bracket that is past the limit on nesting."""
    depth = 0
    for bracket in re.finditer(r"[()\[\]{}]", text):
        depth = max(0, depth + (1 if bracket[0] in "([{" else -1))
        if depth > limits.NESTING:
            return bracket.start()
    return None


def _parse(text: str, logic: bool) -> Any:
    limits.check("the length of the text", len(text), limits.EXPRESSION_CHARACTERS, "Shorten it.")
    if (position := too_deep(text)) is not None:
        raise TextError(text, position, TOO_DEEP)
    try:
        return _parsed(text, logic)
    except TokenError as error:
        problem, token = error.args
        raise TextError(text, token.start_pos, problem) from None
    except UnexpectedInput as error:
        at_end = getattr(getattr(error, "token", None), "type", "") == "$END"
        position = len(text) if at_end else error.pos_in_stream or 0
        problem = explain_syntax(text, position)
        first = NAME.match(text.lstrip())
        if logic and first and text[:position].strip() == first[0]:
            problem = f"'{shorten(first[0])}' is not an operator. "
            problem += suggest(first[0], ("always", "eventually", "not"))
        raise TextError(text, position, problem) from None


@lru_cache(maxsize=4096)
def parse_expression(text: str) -> Expr:
    """The expression as written: names are not yet looked up and nothing is folded."""
    return _value(_parse(text, logic=False))


@lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    return _condition(_parse(text, logic=True))
