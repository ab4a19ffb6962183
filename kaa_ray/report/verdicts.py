"""A spec's regions and its counterexample, drawn over a flowpipe."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kaa_ray.model.evaluate import simulate
from kaa_ray.model.expression import TIME, names_in
from kaa_ray.model.formula import TEMPORAL, Comparison, Formula, comparisons, is_timeless
from kaa_ray.model.irrational import enclose_constant
from kaa_ray.model.lowering import lower
from kaa_ray.numerics.jit import Floats
from kaa_ray.report import style
from kaa_ray.report.figures import drawing_grid, new_axes, plot_flowpipe
from kaa_ray.report.paving import draw_paving
from kaa_ray.runs.outcome import Outcome
from kaa_ray.specs.semantics import Semantics
from kaa_ray.trajectories.samples import evaluate

_RESOLUTION = 300


class Condition(NamedTuple):
    """A part of a spec with no temporal operator. Where ``sign`` times its margin is negative lies
    the unsafe region; if it is a goal, the other side is to be reached."""

    formula: Formula
    sign: float
    is_goal: bool
    first: int
    last: int

    def names(self, run: Outcome) -> list[str]:
        """The variables that it reads. The time is not one."""
        named = (name for c in comparisons(self.formula) for name in names_in(c.margin))
        return [name for name in dict.fromkeys(named) if name in run.model.variables]


def _conditions(part: Condition, steps: int) -> Iterator[Condition]:
    formula = part.formula
    if isinstance(formula, Comparison) or is_timeless(formula):
        yield part
        return
    temporal = formula.op in TEMPORAL
    start, end = formula.window or (0, steps if temporal else 0)
    for position, inner in enumerate(formula.parts):
        waits = formula.op == "until" and position == 0
        demanding = formula.op in ("always", "and") or waits
        is_goal = part.is_goal or (formula.op != "not" and demanding != (part.sign > 0))
        sign = -part.sign if formula.op == "not" else part.sign
        window = part.first + (0 if waits else start), min(steps, part.last + end)
        yield from _conditions(Condition(inner, sign, is_goal, *window), steps)


def conditions_of(run: Outcome) -> list[Condition]:
    formula = run.model.system.formula
    assert formula is not None
    return list(_conditions(Condition(formula, 1.0, False, 0, 0), run.model.steps))


def spec_variables(run: Outcome) -> list[str]:
    """All the variables, with those of the spec first."""
    named = [name for condition in conditions_of(run) for name in condition.names(run)]
    return list(dict.fromkeys([*named, *run.model.variables]))


def _counterexample_states(run: Outcome) -> Floats | None:
    found, model = run.summary.answer.counterexample if run.summary.answer else None, run.model
    if found is None:
        return None
    start = np.array([[found.initial[name]] for name in model.variables])
    inputs = np.array([[step[name] for name in model.inputs] for step in found.inputs], dtype=float)
    tape = drawing_grid(run).problem.function.tape
    later = simulate(tape, start, inputs.reshape(found.step, len(model.inputs), 1), found.step)
    return np.concatenate([start[None], later])[:, :, 0]


def _shade(ax: Any, run: Outcome, condition: Condition, drawn: list[str], others: Floats) -> None:
    """``drawn`` is the vertical variable, after the horizontal one unless that is the step."""
    system, logic = run.model.system, Semantics(condition.formula)
    # The time is drawn like one more variable. A portrait shows its slice at the last step.
    variables = (*system.variables, "" if TIME in system.variables else TIME)
    tick = float(enclose_constant(system.tick)[0])
    others = np.append(others, tick * condition.last)
    tape = lower([comparison.margin for comparison in logic.comparisons], variables).tape
    limits = [ax.get_xlim(), ax.get_ylim()]
    for zoom in (0.0, 0.1, 0.4, 1.5):  # Step back until the region's edge shows.
        spans = [(a - zoom * (b - a), b + zoom * (b - a)) for a, b in limits]
        if len(drawn) == 1:
            spans[0] = (condition.first - 0.4, condition.last + 0.4)
        mesh = np.meshgrid(*(np.linspace(a, b, _RESOLUTION) for a, b in spans))
        states = np.tile(others[None, :, None], (1, 1, _RESOLUTION**2))
        for name, values in zip(drawn[::-1], mesh[::-1], strict=False):
            states[0, variables.index(name)] = values.ravel()
        if len(drawn) == 1:
            states[0, -1] = tick * mesh[0].ravel()
        values = evaluate(tape, states)
        margins = (condition.sign * logic.at_least(values, values)).reshape(
            _RESOLUTION, _RESOLUTION
        )
        inside = np.nan_to_num(
            margins if condition.is_goal else -margins, nan=-1.0, posinf=1e300, neginf=-1e300
        )
        enclosed = 0 < (inside[1:-1, 1:-1] > 0).sum() == (inside > 0).sum()
        if enclosed or (inside > 0).mean() > 0.03:
            break
    if not (inside > 0).any():
        return
    colour, name = (
        (style.GREEN, "goal") if condition.is_goal else (style.VERMILLION, "unsafe region")
    )
    name += "" if set(condition.names(run)) <= set(drawn) else " (a slice)"
    ax.contourf(*mesh, inside, levels=[0, inside.max()], colors=[colour], alpha=0.16, zorder=1)
    if inside.min() < 0:
        ax.contour(
            *mesh, inside, levels=[0], colors=[colour], linewidths=1, linestyles="--", zorder=4
        )
    if name not in ax.get_legend_handles_labels()[1]:
        ax.fill([], [], color=colour, alpha=0.3, label=name)
    ax.set(xlim=limits[0] if len(drawn) == 1 else spans[0], ylim=spans[1])


def annotate(ax: Any, run: Outcome, drawn: list[str]) -> None:
    """Add the spec's regions and the counterexample to a portrait or to bounds over time."""
    states = _counterexample_states(run)
    if states is not None:
        columns = [
            np.arange(len(states)),
            *(states[:, run.model.variables.index(name)] for name in drawn),
        ]
        ax.plot(
            *columns[-2:], color=style.VERMILLION, linewidth=1.5, zorder=5, label="counterexample"
        )
        ax.plot(
            columns[-2][-1],
            columns[-1][-1],
            "X",
            color=style.VERMILLION,
            markeredgecolor="white",
            markersize=9,
            zorder=6,
        )
    others = run.bounds[-1].mean(axis=1) if states is None else states[-1]
    for condition in conditions_of(run)[:8]:
        shared = set(condition.names(run)) & set(drawn)
        if shared and (len(drawn) == 2 or len(condition.names(run)) == 1):
            _shade(ax, run, condition, drawn, others)


def plot_verdict(run: Outcome, x: str | None, y: str | None, ax: Any) -> Any:
    if run.summary.answer and (paving := run.summary.answer.paving):
        draw_paving(ax := ax or new_axes(), run, paving, x, y)
        style.flag(ax, [run])
        return ax
    if x is None and y is None:
        named = dict.fromkeys(
            name for condition in conditions_of(run) for name in condition.names(run)
        )
        x, y, *_ = [*named, None, None] if named else [run.model.variables[0], None]
    ax = plot_flowpipe(run, x or y, y if x else None, ax, 12)
    annotate(ax, run, [name for name in (x, y) if name])
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax
