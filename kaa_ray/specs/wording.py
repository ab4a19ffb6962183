"""A spec as it was understood, and the warnings that keep a weak proof from looking strong."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from kaa_ray.errors import shorten
from kaa_ray.model.expression import TIME, names_in, to_text
from kaa_ray.model.formula import (
    TEMPORAL,
    Comparison,
    Connective,
    Formula,
    comparisons,
    is_timeless,
)
from kaa_ray.model.numbers import format_number
from kaa_ray.model.system import System

_LONGEST_SIDE = 200
_LONGEST_QUOTE = 300
_LONGEST_END = 18


def _short(value: Fraction) -> str:
    text = format_number(value)
    return f"{float(value):.12g}" if "/" in text or len(text) > _LONGEST_END else text


def spelt(formula: Formula) -> str:
    """The formula with every operand in parentheses, so that no precedence is left to guess."""
    if isinstance(formula, Comparison):
        left, relation, right = formula.written
        return f"{to_text(left, _LONGEST_SIDE)} {relation} {to_text(right, _LONGEST_SIDE)}"
    word = formula.op + ("[{},{}]".format(*map(_short, formula.span)) if formula.span else "")
    if len(formula.parts) == 1:
        return f"{word} ({spelt(formula.parts[0])})"
    bare = formula.op != "until"
    return f" {word} ".join(
        spelt(part) if bare and isinstance(part, Comparison) else f"({spelt(part)})"
        for part in formula.parts
    )


def understood(formula: Formula, system: System) -> str:
    """An equivalent spec in which each outermost part names the steps, or the time, that it speaks
    of."""
    return spelt(_with_spans(formula, system.end / system.window_unit))


def _with_spans(formula: Formula, end: Fraction) -> Formula:
    if isinstance(formula, Comparison) or is_timeless(formula):
        return Connective("always", (formula,), span=(Fraction(0), Fraction(0)))
    if formula.op in TEMPORAL:
        return replace(formula, span=formula.span or (Fraction(0), end - formula.reach))
    return replace(formula, parts=tuple(_with_spans(part, end) for part in formula.parts))


def last_step_read(formula: Formula, steps: int) -> int:
    """The last step on which the spec depends."""
    if isinstance(formula, Comparison):
        return 0
    if formula.op in TEMPORAL and formula.window is None:
        return steps
    latest = max(last_step_read(part, steps) for part in formula.parts)
    return min(steps, latest + (formula.window[1] if formula.window else 0))


def _outermost(formula: Formula) -> Iterator[Formula]:
    """From left to right, the temporal operators under no other, and the parts under none."""
    if isinstance(formula, Comparison) or formula.op in TEMPORAL or is_timeless(formula):
        yield formula
    else:
        for part in formula.parts:
            yield from _outermost(part)


def _swapped(formula: Formula, changes: dict[Formula, Formula]) -> Formula:
    if formula in changes or isinstance(formula, Comparison):
        return changes.get(formula, formula)
    return replace(formula, parts=tuple(_swapped(part, changes) for part in formula.parts))


def _probably_meant(formula: Formula, untimed: list[Formula]) -> Formula:
    """A lone leading ``always`` or ``eventually`` was meant for all that follows it. Otherwise
    ``always`` was left out."""
    first, *rest = _outermost(formula)
    leads = isinstance(first, Connective) and first.op in ("always", "eventually")
    negated = spelt(formula).lstrip("(").startswith("not ")
    if isinstance(first, Connective) and leads and not negated and all(map(is_timeless, rest)):
        return replace(first, parts=(_swapped(formula, {first: first.parts[0]}),))
    return _swapped(formula, {part: Connective("always", (part,)) for part in untimed})


def scope_warning(formula: Formula, system: System) -> str | None:
    """A warning if a comparison of states stands under no temporal operator."""
    states = {*system.variables, TIME} - set(system.parameters)
    untimed = [
        part
        for part in _outermost(formula)
        if is_timeless(part) and any(states & set(names_in(c.margin)) for c in comparisons(part))
    ]
    if not untimed or not system.steps:
        return None
    quoted = shorten("', '".join(map(spelt, untimed)), _LONGEST_QUOTE)
    meant = shorten(spelt(_probably_meant(formula, untimed)), _LONGEST_QUOTE)
    return (
        f"'{quoted}' {'is' if len(untimed) == 1 else 'are'} checked at step 0 only. "
        f"Did you mean '{meant}'? For step 0 alone, write always[0,0]."
    )


def vacuity_warning(step: int, everywhere: bool, proved: bool) -> str:
    """``assume`` leaves no trajectory at ``step``: of the whole set or of a part, and either
    ``proved`` or as far as simulation shows."""
    if not proved:
        return (
            f"The proof may be vacuous: 'assume' drops every simulated trajectory by step {step}, "
            "so perhaps nothing was tested from there on."
        )
    if everywhere:
        return (
            f"The proof is vacuous: no trajectory lives to step {step}, because 'assume' drops "
            "them all, so nothing was tested from there on."
        )
    return (
        f"The proof is partly vacuous: from part of the initial set no trajectory lives to step "
        f"{step}, because 'assume' drops them, so nothing was tested there from then on."
    )
