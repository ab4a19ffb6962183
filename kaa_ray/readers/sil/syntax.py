"""SIL's grammar, with Sapo's precedence: unary plus binds like addition, and || before &&."""

import re
from functools import cache
from typing import Any

from lark import Lark, UnexpectedInput

from kaa_ray import limits
from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.readers.parser import NAME, TOKENS, TOO_DEEP, explain_syntax, too_deep

_GRAMMAR = r"""
start: (statement? ";")*
?statement: "problem" ":" NAME -> problem
    | "iterations" ":" sum -> iterations
    | (MAX_SPLITS | MAX_MAGNITUDE | VARIABLE_MODE | PARAMETER_MODE) ":" sum_or_word -> setting
    | "var" names [range] [ADAPTIVE] -> variables
    | "param" names [range] -> parameters
    | "const" NAME RELATION sum -> constant
    | "define" NAME RELATION value -> definition
    | "let" NAME "(" names ")" RELATION value -> function
    | "next" "(" NAME ")" RELATION value -> next_law
    | NAME _PRIME RELATION value -> ode_law
    | "direction" [NAME ":"] constraint [ADAPTIVE] -> direction
    | "parameter_direction" [NAME ":"] constraint -> parameter_direction
    | "template" RELATION "{" row ("," row)* "}" -> template
    | "assume" constraint ("&&" constraint)* -> assume
    | "invariant" ":" constraint ("&&" constraint)* -> invariant
    | "spec" ":" conjunction -> spec
    | "option" NAME [sum_or_word] ["in" sum] -> option
sum_or_word: sum
names: NAME ("," NAME)*
?range: "in" interval | RELATION sum -> point
interval: "[" sum "," sum "]" | "around" "(" sum "," sum ")" -> around
constraint: sum RELATION sum | sum "in" interval -> membership
row: "{" (NAME | NUMBER) ("," (NAME | NUMBER))* "}"

?conjunction: disjunction | disjunction ("&&" disjunction)+ -> both
?disjunction: unary | unary ("||" unary)+ -> either
?unary: until | prefixed
?prefixed: "!" unary -> negation | "G" interval unary -> always | "F" interval unary -> eventually
?until: primary | until "U" interval (primary | prefixed)
?primary: sum RELATION sum -> comparison | "(" conjunction ")"

?sum: product | sum PLUS product -> add | sum MINUS product -> subtract
?product: signed | product _TIMES signed -> multiply | product _OVER signed -> divide
?signed: power | MINUS signed -> negate | PLUS product -> keep
?power: atom | atom _POWER signed -> raise_to | atom SUPERSCRIPT -> superscript
?atom: NUMBER -> literal | NAME -> name
    | NAME "(" argument ("," argument)* ")" -> call | "(" value ")"
?argument: value | conjunction

ADAPTIVE: "adaptive"
MAX_SPLITS: "max_parameter_splits"
MAX_MAGNITUDE: "max_bundle_magnitude"
VARIABLE_MODE: "variable_mode"
PARAMETER_MODE: "parameter_mode"
_PRIME: /['’′]/
"""
_KEYWORDS = re.findall(r'"([a-zA-Z_]+)"', _GRAMMAR)
COMMENT = re.compile(r"//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)


class SilError(InputError):
    """A problem at a position of the text."""

    def __init__(self, position: int | None, problem: str) -> None:
        super().__init__(problem)
        self.position = position


@cache
def _parser(choices: bool) -> Lark:
    grammar = (
        _GRAMMAR
        + TOKENS
        + "?value: sum"
        + ' | sum "if" conjunction "else" value -> choose' * choices
    )
    return Lark(grammar, parser="lalr", lexer="basic", propagate_positions=True)


def _parsed(code: str) -> Any:
    """'if' and 'else' are reserved only in a file that needs them."""
    try:
        return _parser(False).parse(code)
    except UnexpectedInput:
        if not re.search(r"\bif\b", code):
            raise
    return _parser(True).parse(code)


def _blank(comment: re.Match[str]) -> str:
    if comment[0].startswith("/*") and not comment[0][2:].endswith("*/"):
        raise SilError(comment.start(), "this comment is never closed. Add '*/'.")
    return "\n".join(" " * len(line) for line in comment[0].split("\n"))


def parse_statements(text: str) -> list[Any]:
    """One lark tree for each statement."""
    code = COMMENT.sub(_blank, text)
    length = sum(map(len, code.split()))
    limits.check(
        "the length of the statements", length, limits.EXPRESSION_CHARACTERS, "Shorten them."
    )
    if (position := too_deep(code)) is not None:
        raise SilError(position, TOO_DEEP)
    try:
        return list(_parsed(code).children)
    except UnexpectedInput as error:
        if getattr(getattr(error, "token", None), "type", "") == "$END":
            raise SilError(
                len(code.rstrip()), "the last statement is not finished. End it with ';'."
            ) from None
        position = error.pos_in_stream or 0
        raise SilError(position, _explain(code, position, getattr(error, "expected", ()))) from None


def _explain(code: str, position: int, expected: Any) -> str:
    start = code.rfind(";", 0, position) + 1
    before, word = code[start:position], NAME.match(code, position)
    if "SEMICOLON" in expected and "\n" in before[len(before.rstrip()) :]:
        return "the statement before this one does not end with ';'. Add it."
    if word and word[0] in _KEYWORDS and "NAME" in expected:
        return f"'{word[0]}' is a reserved word of SIL. Choose another name."
    if NAME.fullmatch(first := before.strip()) and first not in _KEYWORDS:
        return f"'{shorten(first)}' does not begin a statement. {suggest(first, _KEYWORDS)}"
    if code[position] not in ";:{}[]" and ("_TIMES" in expected or code[position] == ","):
        return explain_syntax(code[start : position + 50], position - start)
    return (
        f"unexpected {shorten(word[0] if word else code[position])!r}. "
        "Check this statement against docs/sapo.md."
    )
