"""The names of a model, and the reading of text against them."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction

from kaa_ray import limits
from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.model.expression import TIME, Expr, linear_form, names_in, node, substitute, symbol
from kaa_ray.model.formula import Comparison, Formula
from kaa_ray.readers.parser import NAME, TextError, parse_expression, parse_formula, position_of
from kaa_ray.sets.polytope import Vector


class EntryError(InputError):
    """An error in one entry of a model. A file reader adds the file and the line."""

    table = ""
    key = ""


@contextmanager
def entry(table: str, key: str = "") -> Iterator[None]:
    """Name the table and the key in any error raised inside."""
    try:
        yield
    except EntryError:
        raise
    except InputError as cause:
        place = " ".join(filter(None, [table and f"[{table}]", shorten(key)]))
        error = EntryError(f"{place}{', ' if isinstance(cause, TextError) else ': '}{cause}")
        error.table, error.key = table, key
        raise error from None


class Scope:
    """Maps each declared name to what it stands for."""

    def __init__(self, tables: dict[str, str]) -> None:
        """``tables`` gives the table that declares each name of the model."""
        self._tables = tables
        self._values = {name: node("pi") for name in ("pi", "π") if name not in tables}

    @property
    def declared(self) -> Collection[str]:
        return self._tables.keys()

    def define(self, name: str, value: Expr) -> None:
        self._values[name] = value

    def start_clock(self) -> None:
        """From now on the time is known, unless the model has its own meaning for the name."""
        if TIME not in self._tables:
            self._values[TIME] = symbol(TIME)

    def _without_indices(self, text: str) -> str:
        """``x[1]`` is the name ``x1``, if names count from ``x0``. No column moves."""

        def name(found: re.Match[str]) -> str:
            is_known = {f"{found[1]}0", found[1] + found[2]} <= self._tables.keys()
            return f"{found[1]}{found[2]}  " if is_known else found[0]

        return re.sub(r"\b(\w+)\[(\d+)\]", name, text)

    def expression(self, text: str) -> Expr:
        text = self._without_indices(text)
        return self._resolve(parse_expression(text), text)

    def formula(self, text: str, allowed: Sequence[str]) -> Formula:
        text = self._without_indices(text)

        def resolve(formula: Formula) -> Formula:
            if isinstance(formula, Comparison):
                margin = self._resolve(formula.margin, text)
                self.only(margin, allowed, text, timed=True)
                return replace(formula, margin=margin)
            return replace(formula, parts=tuple(map(resolve, formula.parts)))

        return resolve(parse_formula(text))

    def linear(self, expr: Expr, text: str, names: Sequence[str]) -> tuple[Vector, Fraction]:
        """The coefficients of ``names`` in an expression, and its constant term."""
        self.only(expr, names, text)
        form = linear_form(expr)
        if form is None:
            raise InputError(
                f"'{shorten(text)}' is not linear with rational coefficients. "
                "Write a sum such as 'x + 0.5*y'."
            )
        coefficients = tuple(form.get(name, Fraction(0)) for name in names)
        if not any(coefficients):
            raise InputError(f"'{shorten(text)}' involves no variable. Name one, or remove it.")
        if any(a and not 1 / limits.MAGNITUDE <= abs(a) <= limits.MAGNITUDE for a in coefficients):
            raise InputError(f"a coefficient is past the limit of {limits.MAGNITUDE:g}. Rescale.")
        return coefficients, form[""]

    def only(self, expr: Expr, allowed: Sequence[str], text: str, timed: bool = False) -> None:
        for name in names_in(expr):
            if name not in allowed and (name in self._tables or not timed):
                what = f"declared in [{self._tables[name]}]" if name in self._tables else "the time"
                problem = f"'{shorten(name)}' is {what} and cannot "
                problem += f"stand here. Use {shorten(', '.join(allowed), 200)}."
                raise TextError(text, position_of(name, text), problem)

    def _resolve(self, expr: Expr, text: str) -> Expr:
        for name in names_in(expr):
            if name not in self._values:
                raise TextError(text, position_of(name, text), self._unknown(name))
        (result,) = substitute([expr], self._values)
        limits.check("the degree", result.degree, limits.DEGREE, "Use lower powers.")
        return result

    def _unknown(self, name: str) -> str:
        shown = shorten(name)
        if name in self._tables:
            return (
                f"'{shown}', from [{self._tables[name]}], is not available here. "
                "A constant uses earlier constants only, and a definition earlier definitions."
            )
        if len(name) <= 4 and all(letter in self._values for letter in name):
            return f"unknown name '{shown}'. For a product, write '{'*'.join(name)}'."
        return f"unknown name '{shown}'. {suggest(name, [*self._tables, 'pi'])}"


def is_name(text: str) -> bool:
    return NAME.fullmatch(text) is not None
