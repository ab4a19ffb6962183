"""A spec's regions and its counterexample, drawn over a flowpipe."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kaa_ray.numerics.jit import Floats
from kaa_ray.report import style
from kaa_ray.report.certificates import draw_certificate
from kaa_ray.report.conditions import Condition, Field, conditions_of
from kaa_ray.report.figures import new_axes, plot_flowpipe, view_on
from kaa_ray.report.paving import draw_paving
from kaa_ray.report.view import View
from kaa_ray.runs.outcome import Outcome

_RESOLUTION = 200
# How far beyond the sets, in their own spans, the axes go to show a limit, and how far past it.
_ZOOMS, _FAR, _BEYOND_A_LIMIT = (0.0, 0.1, 0.3, 0.7, 1.5), 6.0, 0.07
_SCANNED = 10_000
Shown = tuple[Condition, Field]
Span = tuple[float, float]


def spec_subjects(view: View) -> list[str]:
    """The variables or outputs that the spec is about."""
    return list(dict.fromkeys(name for c in conditions_of(view) for name in c.subjects(view)))


def spec_variables(view: View) -> list[str]:
    return list(dict.fromkeys(name for c in conditions_of(view) for name in c.names(view)))


def _in_portrait(view: View, drawn: Sequence[str]) -> list[Condition]:
    """A region that depends on what is not drawn is shown only as the counterexample meets it."""
    fields = [(c, Field(view, c, drawn)) for c in conditions_of(view) if c.first <= view.last]
    has_slice = view.counterexample is not None
    return [c for c, f in fields if f.is_shown and not f.is_timed and (has_slice or not f.hidden)]


def portrait_window(view: View, drawn: Sequence[str]) -> range:
    """A portrait has no axis of time, so it has only the steps at which its regions apply."""
    shown = _in_portrait(view, drawn)
    if view.counterexample is not None:
        failed = view.failing_steps[-1]
        shown = [c for c in shown if c.first <= failed <= c.last] or shown
    if not shown:
        return range(view.last + 1)
    chosen = min(shown, key=lambda c: (c.is_goal, c.first - c.last))
    first, last = 0 if chosen.is_goal else math.ceil(chosen.first), min(int(chosen.last), view.last)
    return range(min(first, last), last + 1)


def _paint(ax: Any, view: View, condition: Condition, mesh: Any, inside: Floats, note: str) -> None:
    if not (inside > 0).any():
        return
    colour = style.GREEN if condition.is_goal else style.VERMILLION
    name, (first, last) = "goal" if condition.is_goal else "unsafe region", condition[-2:]
    if first or last < view.run.summary.steps:
        name += f", {view.stretch(first, last)}"
    ax.contourf(*mesh, inside, levels=[0, inside.max()], colors=[colour], alpha=0.16, zorder=1)
    if inside.min() < 0:
        edge = {"colors": [colour], "linewidths": 1, "linestyles": "--", "zorder": 4}
        ax.contour(*mesh, inside, levels=[0], **edge)
    if name + note not in ax.get_legend_handles_labels()[1]:
        ax.fill([], [], color=colour, alpha=0.3, label=name + note)


def _hidden_state(view: View) -> Floats:
    found, n = view.counterexample, len(view.run.model.variables)
    return np.zeros(n) if found is None else found[-1, :n, 0]


def _limits_on(view: View, conditions: Sequence[Condition], name: str) -> list[Shown]:
    """Those that limit this quantity alone."""
    fields = [(condition, Field(view, condition, [name])) for condition in conditions]
    return [
        (condition, field) for condition, field in fields if field.is_shown and not field.hidden
    ]


def _to_limits(view: View, limits: Sequence[Shown], name: str, span: Span) -> Span:
    """The span, widened to just past each one's nearest edge on either side, unless that is far."""
    bounds, (low, high) = view.bounds(name), span
    width = np.ptp([*span, *bounds[np.isfinite(bounds)]])
    values = np.linspace(low - _FAR * width, high + _FAR * width, _SCANNED)
    for condition, field in limits:
        steps = np.linspace(condition.first, condition.last, 3 if field.is_timed else 1)
        for inside in (field.inside([values[:, None]], steps, _hidden_state(view)) > 0).T:
            edges = np.flatnonzero(inside[1:] != inside[:-1])
            below, above = values[edges], values[edges + 1]
            low = min([low, *below[below < span[0]][-1:]])
            high = max([high, *above[above > span[1]][:1]])
    room = _BEYOND_A_LIMIT * (high - low)
    return low - room * (low < span[0]), high + room * (high > span[1])


def _shade_over_time(ax: Any, view: View, name: str, last: int) -> None:
    """A spec for all time reaches the ``last`` step that is shown, even past the flowpipe."""
    conditions = [c for c in conditions_of(view) if c.first <= view.last]
    if view.run.summary.answer and view.run.summary.answer.forever:
        conditions = [condition._replace(last=last) for condition in conditions]
    fields = _limits_on(view, conditions, name)
    times, span = ax.get_xlim(), _to_limits(view, fields, name, ax.get_ylim())
    for condition, field in fields:
        steps = np.linspace(condition.first, condition.last, _RESOLUTION if field.is_timed else 2)
        values = np.linspace(*span, _RESOLUTION * (1 if field.is_timed else 5))
        inside = field.inside([values[:, None]], steps, _hidden_state(view))
        steps[[0, -1]] += np.array([-0.4, 0.4]) * (view.run.model.system.field is None)
        _paint(ax, view, condition, (view.tick * steps, values), inside, "")
    ax.set(xlim=times, ylim=span)


def _shade_portrait(ax: Any, view: View, drawn: Sequence[str]) -> None:
    window, state = portrait_window(view, drawn), _hidden_state(view)
    fields = [
        (c, Field(view, c, drawn))
        for c in _in_portrait(view, drawn)
        if c.first <= window[-1] <= c.last and (c.is_goal or c.first <= window[0])
    ]

    def mesh_of(spans: Floats) -> Any:
        return np.meshgrid(*(np.linspace(low, high, _RESOLUTION) for low, high in spans))

    own = np.array([ax.get_xlim(), ax.get_ylim()])
    limits = [_limits_on(view, [condition for condition, _ in fields], name) for name in drawn]
    spans = np.array([_to_limits(view, *axis) for axis in zip(limits, drawn, own, strict=True)])
    straight = [condition for found in limits for condition, _ in found]
    for field in (field for condition, field in fields if condition not in straight):
        for zoom in _ZOOMS:  # Step back until the region shows.
            mesh = mesh_of(own + zoom * np.diff(own) * [-1, 1])
            inside = field.inside(mesh, np.zeros(1), state) > 0
            if 0 < inside[1:-1, 1:-1].sum() == inside.sum() or inside.mean() > 0.03:
                for span, values in zip(spans, mesh, strict=True):
                    # Only on the sides where it lies.
                    near = values[inside]
                    if np.ptp(near) < 0.99 * np.ptp(values):
                        span[:] = min(span[0], near.min()), max(span[1], near.max())
                break
    for condition, field in fields:
        depths = field.inside(mesh := mesh_of(spans), np.zeros(1), state)
        _paint(ax, view, condition, mesh, depths, " (a slice)" * bool(field.hidden))
    ax.set(xlim=spans[0], ylim=spans[1])
    if len(window) <= view.last:
        title = f"{view.stretch(window[0], window[-1])}, as in the spec"
        ax.set_title(title, loc="left", fontsize="small")


def annotate(ax: Any, view: View, drawn: Sequence[str]) -> None:
    """Add the spec's regions and the counterexample to a portrait or to bounds over time."""
    last = draw_certificate(ax, view, drawn)
    if (path := view.counterexample) is not None:
        steps = view.failing_steps
        last, stride = max(last, math.ceil(steps[-1])), steps[1] if len(steps) > 1 else 1.0
        columns = [view.tick * steps, *(view.along(name, path, stride)[:, 0] for name in drawn)]
        start = min(portrait_window(view, drawn)[0], steps[-1]) if len(drawn) > 1 else 0
        first = int(np.searchsorted(steps, start))
        x, y = (column[first:] for column in columns[-2:])
        ax.plot(x, y, color=style.VERMILLION, linewidth=1.5, zorder=5, label="counterexample")
        cross = {"markeredgecolor": "white", "markersize": 9, "zorder": 6}
        ax.plot(x[-1], y[-1], "X", color=style.VERMILLION, **cross)
    if len(drawn) > 1:
        _shade_portrait(ax, view, drawn)
    else:
        _shade_over_time(ax, view, drawn[0], last)


def plot_verdict(run: Outcome, x: str | None, y: str | None, ax: Any) -> Any:
    if run.summary.answer and (paving := run.summary.answer.paving):
        draw_paving(ax := ax or new_axes(), run, paving, x, y)
        style.flag(ax, [run])
        return ax
    view = view_on(ax, run, 12)
    drawn = [name for name in (x, y) if name]
    if not drawn:
        variables, subjects = spec_variables(view), spec_subjects(view)
        if run.summary.answer and run.summary.answer.certificate:
            variables = list(dict.fromkeys([*variables, *view.moving(run.model.variables)]))[:2]
        is_planar = len(variables) == 2 and subjects[0] not in run.model.document.definitions
        drawn = variables if is_planar else (subjects or view.moving(run.model.variables))[:1]
    window = portrait_window(view, drawn) if len(drawn) > 1 else None
    ax = plot_flowpipe(view, drawn[0], drawn[1] if len(drawn) > 1 else None, ax, window=window)
    annotate(ax, view, drawn)
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax
