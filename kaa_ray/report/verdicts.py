"""A spec's regions, its counterexample and its paving, drawn."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.patches import Polygon

from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.model.evaluate import simulate
from kaa_ray.model.expression import names_in
from kaa_ray.model.formula import Comparison, Formula, comparisons
from kaa_ray.model.tape import lower
from kaa_ray.numerics.jit import Floats
from kaa_ray.reach.cells import grid_of
from kaa_ray.reach.problem import Algorithm, prepare
from kaa_ray.reach.samples import evaluate
from kaa_ray.report import style
from kaa_ray.report.figures import new_axes, plot_flowpipe
from kaa_ray.templates.automatic import Automatic
from kaa_ray.verify.semantics import Semantics
from kaa_ray.verify.verdict import Paving, Verdict

_RESOLUTION = 300
_PART_STYLES = {
    "safe": (style.BLUE, None),
    "unsafe": (style.VERMILLION, "///"),
    "undecided": ("0.85", None),
}


class Condition(NamedTuple):
    """A part of a spec with no temporal operator. Where ``sign`` times its margin is negative lies
    the unsafe region; if it is a goal, the other side is to be reached."""

    formula: Formula
    sign: float
    is_goal: bool
    first: int
    last: int

    @property
    def names(self) -> list[str]:
        return list(
            dict.fromkeys(name for c in comparisons(self.formula) for name in names_in(c.margin))
        )


def _is_timeless(formula: Formula) -> bool:
    return isinstance(formula, Comparison) or (
        formula.op in ("and", "or", "not") and all(map(_is_timeless, formula.parts))
    )


def _conditions(part: Condition, steps: int) -> Iterator[Condition]:
    formula = part.formula
    if isinstance(formula, Comparison) or _is_timeless(formula):
        yield part
        return
    temporal = formula.op in ("always", "eventually", "until")
    start, end = formula.window or (0, steps if temporal else 0)
    for position, inner in enumerate(formula.parts):
        waits = formula.op == "until" and position == 0
        demanding = formula.op in ("always", "and") or waits
        is_goal = part.is_goal or (formula.op != "not" and demanding != (part.sign > 0))
        sign = -part.sign if formula.op == "not" else part.sign
        window = part.first + (0 if waits else start), min(steps, part.last + end)
        yield from _conditions(Condition(inner, sign, is_goal, *window), steps)


def conditions_of(verdict: Verdict) -> list[Condition]:
    model = verdict.flowpipe.model
    return list(_conditions(Condition(model._formula(verdict.spec), 1.0, False, 0, 0), model.steps))


def spec_variables(verdict: Verdict) -> list[str]:
    """All the variables, with those of the spec first."""
    named = [name for condition in conditions_of(verdict) for name in condition.names]
    return list(dict.fromkeys([*named, *verdict.flowpipe.variables]))


def _counterexample_states(verdict: Verdict) -> Floats | None:
    found, model = verdict.counterexample, verdict.flowpipe.model
    if found is None:
        return None
    start = np.array([[found.initial[name]] for name in model.variables])
    inputs = np.array([[step[name] for name in model.inputs] for step in found.inputs], dtype=float)
    tape = prepare(model, Algorithm(Automatic())).function.tape
    later = simulate(tape, start, inputs.reshape(found.step, len(model.inputs), 1), found.step)
    return np.concatenate([start[None], later])[:, :, 0]


def _shade(
    ax: Any, verdict: Verdict, condition: Condition, drawn: list[str], others: Floats
) -> None:
    """``drawn`` is the vertical variable, after the horizontal one unless that is the step."""
    variables, logic = verdict.flowpipe.variables, Semantics(condition.formula)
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
        values = evaluate(tape, states)
        margins = (condition.sign * logic.at_least(values, values)).reshape(
            _RESOLUTION, _RESOLUTION
        )
        inside = np.nan_to_num(
            margins if condition.is_goal else -margins, nan=-1.0, posinf=1e300, neginf=-1e300
        )
        if (inside > 0).mean() > 0.03:
            break
    if not (inside > 0).any():
        return
    colour, name = (
        (style.GREEN, "goal") if condition.is_goal else (style.VERMILLION, "unsafe region")
    )
    name += "" if set(condition.names) <= set(drawn) else " (a slice)"
    ax.contourf(*mesh, inside, levels=[0, inside.max()], colors=[colour], alpha=0.16, zorder=1)
    if inside.min() < 0:
        ax.contour(
            *mesh, inside, levels=[0], colors=[colour], linewidths=1, linestyles="--", zorder=4
        )
    if name not in ax.get_legend_handles_labels()[1]:
        ax.fill([], [], color=colour, alpha=0.3, label=name)
    ax.set(xlim=limits[0] if len(drawn) == 1 else spans[0], ylim=spans[1])


def annotate(ax: Any, verdict: Verdict, drawn: list[str]) -> None:
    """Add the spec's regions and the counterexample to a portrait or to bounds over time."""
    flowpipe, states = verdict.flowpipe, _counterexample_states(verdict)
    if states is not None:
        columns = [
            np.arange(len(states)),
            *(states[:, flowpipe.variables.index(name)] for name in drawn),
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
    others = flowpipe.bounds[-1].mean(axis=1) if states is None else states[-1]
    for condition in conditions_of(verdict)[:8]:
        shared = set(condition.names) & set(drawn)
        if shared and (len(drawn) == 2 or len(condition.names) == 1):
            _shade(ax, verdict, condition, drawn, others)


def _paving_axes(paving: Paving, x: str | None, y: str | None) -> list[str]:
    for name in filter(None, (x, y)):
        if name not in paving.coordinates:
            raise InputError(
                f"'{shorten(name)}' is not a side of the paving. "
                f"{suggest(name, paving.coordinates)}"
            )
    cuts = {name: len({part.box[name] for part in paving.parts}) for name in paving.coordinates}
    most_cut = sorted(sorted(cuts, key=lambda name: -cuts[name])[:2], key=paving.coordinates.index)
    return list(dict.fromkeys([*filter(None, (x, y)), *most_cut]))[:2]


def draw_paving(ax: Any, verdict: Verdict, x: str | None = None, y: str | None = None) -> None:
    """With more than two sides, a slice through the middle of the others."""
    paving = verdict.paving
    assert paving is not None
    drawn = _paving_axes(paving, x, y)
    middles = {
        name: 0.5
        * (min(p.box[name][0] for p in paving.parts) + max(p.box[name][1] for p in paving.parts))
        for name in paving.coordinates
        if name not in drawn
    }
    parts = [
        p
        for p in paving.parts
        if all(p.box[name][0] <= m < p.box[name][1] for name, m in middles.items())
    ]
    grid = grid_of(prepare(verdict.flowpipe.model, Algorithm(Automatic())), False)
    outline = None
    if (
        not grid.is_box
        and sorted(drawn) == sorted(grid.names[: len(grid.rows)])
        and len(drawn) == 2
    ):
        rows = grid.problem.start.directions[grid.rows[[grid.names.index(name) for name in drawn]]]
        outline = Polygon(grid.problem.start.projection(0, 1) @ rows.T, transform=ax.transData)
    for kind, (colour, hatch) in _PART_STYLES.items():
        sides = [
            ([p.box[name] for name in drawn] + [(0, 1)] * 2)[:2] for p in parts if p.verdict == kind
        ]
        boxes = [[(a, c), (b, c), (b, d), (a, d)] for (a, b), (c, d) in sides]
        text = f"{kind}: {getattr(paving, kind):.1%}"
        shapes = PolyCollection(
            boxes, facecolors=colour, edgecolors="white", linewidths=0.3, hatch=hatch, label=text
        )
        shapes.set_rasterized(len(boxes) > 3000)
        ax.add_collection(shapes)
        if outline is not None:
            shapes.set_clip_path(outline)
    ax.margins(0)
    ax.autoscale_view()
    for axis, name in zip((ax.xaxis, ax.yaxis), [*drawn, "", ""], strict=False):
        axis.set_label_text(style.label(name))
        axis.set_visible(bool(name))
    if middles:
        ax.set_title(
            style.label("slice at " + ", ".join(f"{n} = {m:.4g}" for n, m in middles.items()), 90),
            fontsize=9,
        )
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3, frameon=False)


def plot_verdict(verdict: Verdict, x: str | None, y: str | None, ax: Any) -> Any:
    if verdict.paving is not None:
        draw_paving(ax := ax or new_axes(), verdict, x, y)
        return ax
    if x is None and y is None:
        named = dict.fromkeys(
            name for condition in conditions_of(verdict) for name in condition.names
        )
        x, y, *_ = [*named, None, None] if named else [verdict.flowpipe.variables[0], None]
    ax = plot_flowpipe(verdict.flowpipe, x or y, y if x else None, ax, 12)
    annotate(ax, verdict, [name for name in (x, y) if name])
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax
