"""The parts of a spec that a figure can show: what each compares, and at which steps."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from kaa_ray.model.expression import TIME, Expr, names_in, node, postorder, symbol, to_text
from kaa_ray.model.formula import TEMPORAL, Comparison, Formula, comparisons, is_timeless
from kaa_ray.model.lowering import lower
from kaa_ray.numerics.jit import Floats
from kaa_ray.report.view import View, tick_of
from kaa_ray.specs.semantics import Semantics
from kaa_ray.trajectories.samples import evaluate

_MOST_CONDITIONS, _LONGEST_TEXT = 8, 2_000


class Condition(NamedTuple):
    """A part of a spec with no temporal operator. Where ``sign`` times its margin is negative lies
    the unsafe region; if it is a goal, the other side is to be reached."""

    formula: Formula
    sign: float
    is_goal: bool
    first: float  # in steps
    last: float

    def names(self, view: View) -> list[str]:
        """The variables that it reads. The time is not one."""
        named = (name for c in comparisons(self.formula) for name in names_in(c.margin))
        return [name for name in dict.fromkeys(named) if name in view.run.model.variables]

    def subjects(self, view: View) -> list[str]:
        """What to draw over time: the output that it limits, or else its variables."""
        names, sides = self.names(view), []
        for left, _, right in (comparison.written for comparison in comparisons(self.formula)):
            texts = [to_text(side, _LONGEST_TEXT) for side in (left, right)]
            if any(text.endswith("…") for text in texts):
                return names
            varying = [text for text in texts if set(names_in(view.expr(text))) & set(names)]
            sides += [f"{texts[0]} - ({texts[1]})"] if len(varying) > 1 else varying
        sides = list(dict.fromkeys(sides))
        is_named = all(side in view.run.model.document.definitions for side in sides)
        return sides if len(names) > 1 or is_named else names


def _conditions(part: Condition, steps: int, unit: Fraction) -> Iterator[Condition]:
    formula = part.formula
    is_required = isinstance(formula, Comparison) or formula.op == (
        "and" if part.sign > 0 else "or"
    )
    if isinstance(formula, Comparison) or (
        is_timeless(formula) and (part.is_goal or not is_required)
    ):
        yield part
        return
    temporal = formula.op in TEMPORAL
    start, end = (
        (float(unit * end) for end in formula.span)
        if formula.span
        else (0, steps if temporal else 0)
    )
    for position, inner in enumerate(formula.parts):
        waits = formula.op == "until" and position == 0
        demanding = formula.op in ("always", "and") or waits
        is_goal = part.is_goal or (formula.op != "not" and demanding != (part.sign > 0))
        sign = -part.sign if formula.op == "not" else part.sign
        window = part.first + (0 if waits else start), min(steps, part.last + end)
        yield from _conditions(Condition(inner, sign, is_goal, *window), steps, unit)


def conditions_of(view: View) -> list[Condition]:
    """Limits that must all hold come apart, so that each can be shown beside what it limits."""
    run = view.run
    assert run.model.system.formula is not None
    whole = Condition(run.model.system.formula, 1.0, False, 0, 0)
    return list(
        _conditions(whole, max(run.model.steps, run.summary.steps), run.model.system.window_unit)
    )[:_MOST_CONDITIONS]


def _with_axes(margin: Expr, axes: dict[Expr, Expr]) -> Expr:
    found = dict(axes)
    for part in postorder([margin]):
        if part not in found:
            found[part] = node(part.op, *map(found.__getitem__, part.args)) if part.args else part
    return found[margin]


class Field:
    """A condition as a function of the quantities on some axes, and of the step.

    ``hidden`` names the variables that it reads apart from those.
    """

    def __init__(self, view: View, condition: Condition, drawn: Sequence[str]) -> None:
        self._condition, self._logic = condition, Semantics(condition.formula)
        self._variables, self._tick = view.run.model.variables, tick_of(view.run)
        names = [f"axis {k}" for k in range(len(drawn))]
        axes = {view.expr(text): symbol(name) for text, name in zip(drawn, names, strict=True)}
        for expr, axis in list(axes.items()):
            if expr.op == "-":  # A comparison's margin may have its sides the other way round.
                axes.setdefault(node("-", *expr.args[::-1]), node("neg", axis))
        margins = [_with_axes(comparison.margin, axes) for comparison in self._logic.comparisons]
        read = {name for margin in margins for name in names_in(margin)}
        self.hidden, self.is_shown = read & set(self._variables), not read.isdisjoint(names)
        self.is_timed = TIME in read - self.hidden
        clock = "" if TIME in self._variables else TIME
        self._tape = lower(margins, (*names, clock, *self._variables)).tape

    def inside(self, coordinates: Sequence[Floats], steps: Floats, state: Floats) -> Floats:
        """Positive in the region to shade: the goal, or the unsafe one. ``state`` gives the
        hidden variables."""
        columns = np.broadcast_arrays(*coordinates, self._tick * steps, *state)
        values = evaluate(self._tape, np.array([column.ravel() for column in columns])[None])
        margins = self._condition.sign * self._logic.at_least(values, values)
        inside = (margins if self._condition.is_goal else -margins).reshape(columns[0].shape)
        return np.asarray(np.nan_to_num(inside, nan=-1.0, posinf=1e300, neginf=-1e300))
