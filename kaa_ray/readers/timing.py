"""How a model's time is laid out: its steps, their length, and the windows of its spec."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from kaa_ray import limits
from kaa_ray.errors import InputError
from kaa_ray.model.expression import Expr, apply, number
from kaa_ray.model.formula import Comparison, Formula
from kaa_ray.model.irrational import enclose_constant
from kaa_ray.model.numbers import format_number
from kaa_ray.readers.advice import advice
from kaa_ray.readers.document import Document
from kaa_ray.readers.parser import TextError
from kaa_ray.readers.scope import Scope, entry

USUAL_STEPS = 100  # of a duration with no dt
_WHOLE = Fraction(1, 10**40)  # An irrational ratio this near a whole number is taken for it.


class Timing(NamedTuple):
    """``dt`` is None for a map. The others are those of a System."""

    dt: Expr | None
    tick: Expr
    steps: int | None
    end: Fraction
    window_unit: Fraction


def _positive(scope: Scope, key: str, text: str, what: str, may_be_zero: bool = False) -> Expr:
    with entry("", key):
        value = scope.expression(text)
        if value.degree or not (
            enclose_constant(value)[0] > 0 or (may_be_zero and value is number(0))
        ):
            raise InputError(f"{what} must be a positive constant.")
    return value


def _ratio(length: Expr, tick: Expr) -> Fraction:
    low, high = enclose_constant(apply("/", length, tick))
    return Fraction(round(low)) if low < high and abs(low - round(low)) < _WHOLE else low


def read_timing(scope: Scope, document: Document) -> Timing:
    count = document.substeps or 1
    dt = None if document.dt is None else _positive(scope, "dt", document.dt, "the time step")
    if document.duration is None:
        tick = number(1) if dt is None else apply("*", number(count), dt)
        return Timing(dt, tick, document.steps, Fraction(document.steps or 0), Fraction(1))
    duration = _positive(scope, "duration", document.duration, "the duration", dt is not None)
    dt = dt or apply("/", duration, number(USUAL_STEPS * count))
    tick = apply("*", number(count), dt)
    with entry("", "duration"):
        if document.steps is not None:
            raise InputError("it stands for 'steps'. Keep one of the two.")
        end = _ratio(duration, tick)
        steps = math.ceil(end) if document.is_validated else math.floor(end)
        limits.check("the number of steps", steps, limits.STEPS, "Use a longer dt.")
        return Timing(dt, tick, steps, min(end, Fraction(steps)), _ratio(number(1), tick))


def horizon_of(timing: Timing, document: Document) -> int:
    if timing.steps is None:
        other = " or 'duration = 10'" * bool(document.ode), " or duration=10" * bool(document.ode)
        remedy = advice(
            f"Add 'steps = 50'{other[0]} above the first table.", f"Pass steps=50{other[1]}."
        )
        raise InputError(f"the horizon is missing. {remedy}")
    return timing.steps


def with_windows(formula: Formula, text: str, timing: Timing, document: Document) -> Formula:
    """With each span as whole steps too. Only a validated model has times between them."""
    if isinstance(formula, Comparison):
        return formula
    parts = tuple(with_windows(part, text, timing, document) for part in formula.parts)
    if formula.span is None:
        return replace(formula, parts=parts)
    first, last = (end * timing.window_unit for end in formula.span)
    if not document.is_validated and (first.denominator > 1 or last.denominator > 1):
        problem = "a window counts steps, so its ends are whole numbers."
        if document.duration is not None:
            problem = (
                "a discretised model has states only at multiples of dt. Use those in a window."
            )
        place = text.find(f"[{format_number(formula.span[0])}")
        raise TextError(text, max(0, text.find("[") if place < 0 else place) + 1, problem)
    return replace(formula, parts=parts, window=(math.floor(first), math.ceil(last)))
