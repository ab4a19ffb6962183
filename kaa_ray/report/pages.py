"""Whole figures, for one run or several overlaid."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.report import KINDS, labels, style
from kaa_ray.report.figures import draw_phase, draw_series, draw_time, left_out
from kaa_ray.report.paving import draw_paving
from kaa_ray.report.verdicts import annotate, portrait_window, spec_subjects, spec_variables
from kaa_ray.report.view import View, has_time
from kaa_ray.runs.answer import Answer
from kaa_ray.runs.outcome import Outcome
from kaa_ray.runs.outputs import output_bounds
from kaa_ray.runs.summary import LOOSE_GAP

MOST_OVERLAID = len(style.PALETTE)
_SERIES = ("volume", "width")  # These have logarithmic axes, on which every step fits.
_MOST_PANELS, _FEW_PANELS, _FEW_TRAJECTORIES = 8, 3, 6
# Sizes in inches.
_SINGLE, _OVERVIEW, _TALL_OVERVIEW = (6.8, 5.2), (11.5, 4.8), (11.5, 6.0)
_SMALL_WIDTH, _SMALL_PANEL, _SMALL_ABOVE, _SMALL_BELOW = 5.4, 2.0, 0.3, 0.95
# Three labels of this many characters fit side by side.
_LONG_LABEL = 22


def _panels(figure: Any, count: int) -> list[Any]:
    columns = 1 if count <= 3 else 2
    axes = list(figure.subplots(-(-count // columns), columns, squeeze=False).ravel())
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _title(views: Sequence[View], answer: Answer | None) -> str:
    title = ", ".join(dict.fromkeys(view.run.model.name for view in views))
    summary = views[0].run.summary
    if answer is not None:
        title = f"{shorten(title, 30)}: {shorten(answer.spec, 50)} is {answer.verdict}"
        title += " for all time" * bool(answer.certificate)
    if len(views) == 1 and summary.status != "completed":
        title += f" ({summary.status} at step {summary.steps + 1})"
    return style.label(title, 130)


def _caveats(views: Sequence[View], kind: str) -> list[str]:
    """What the picture alone would not tell."""
    cut = [text for view in views if kind not in _SERIES and (text := left_out(view))]
    if len(views) > 1:
        return ["A run is drawn only until its bounds become far too wide."] * bool(cut)
    summary = views[0].run.summary
    is_loose = summary.gap is not None and summary.gap > LOOSE_GAP and summary.answer is None
    return cut or [f"Loose: {summary.tightness}."] * is_loose


class _Layout(NamedTuple):
    """The portrait of a ``pair`` of names, if there is one, and a panel for some names."""

    kind: str
    pair: list[str]
    portrait: Any
    panels: list[tuple[Any, str]]


def _choose(views: Sequence[View], given: Sequence[str]) -> tuple[list[str], list[str]]:
    """The names for the portrait, and those for the panels: the spec's, and then what moves."""
    if given:
        return list(given[:2]), list(given)
    first = views[0]
    variables = first.run.model.variables
    alike = [view for view in views if view.run.model.variables == variables]
    moving = {name for view in alike for name in view.moving(variables)}
    names = [name for name in variables if name in moving]
    if len(views) > 1 or first.run.summary.answer is None:
        return names[:2], names[:_MOST_PANELS]
    pair = list(dict.fromkeys([*spec_variables(first), *names]))[:2]
    return pair, list(dict.fromkeys([*spec_subjects(first), *pair, *names]))[:_MOST_PANELS]


def _lay_out(figure: Figure, kind: str, pair: list[str], names: list[str]) -> _Layout:
    if kind == "phase" and len(pair) < 2:
        raise InputError("a phase portrait needs two variables. Name them, or use --kind time.")
    halves: Any = figure.subfigures(1, 2) if kind == "overview" else (figure, figure)
    portrait = halves[0].subplots() if kind in ("overview", "phase") else None
    panels = [] if kind == "phase" else _panels(halves[1], 1 if kind == "volume" else len(names))
    return _Layout(kind, pair, portrait, list(zip(panels, names, strict=False)))


def _legend_names(runs: Sequence[Outcome]) -> list[str]:
    """Each run by the settings in which it differs from the others."""
    places = [labels.coordinates(run.model.name, run.settings) for run in runs]
    changed = [key for place in places for key in place]
    for place, run in zip(places, runs, strict=True):
        labels.complete_changes(place, changed, run.model)
    axes = labels.varying(places)
    return [
        labels.describe(place, axes) or run.summary.run[:8]
        for place, run in zip(places, runs, strict=True)
    ]


def _draw_run(layout: _Layout, view: View, place: int, name: str | None) -> None:
    """A run with no ``name`` is alone. Its portrait is coloured by time, and its spec is shown."""
    colour, marker = style.PALETTE[place % MOST_OVERLAID], style.MARKERS[place % MOST_OVERLAID]
    run, has_spec = view.run, name is None and view.run.summary.answer is not None
    if layout.portrait is not None:
        window = portrait_window(view, layout.pair) if has_spec else None
        x, y = layout.pair
        draw_phase(layout.portrait, view, x, y, name and colour, name, window)
        if has_spec:
            annotate(layout.portrait, view, layout.pair)
    for ax, variable in layout.panels:
        if layout.kind == "volume":
            measure = f"volume ({run.summary.volume_kind})"
            draw_series(ax, view, run.volumes, measure, colour, name, marker)
        elif layout.kind == "width":
            widths, measure = np.diff(output_bounds(run, variable))[:, 0], f"width of {variable}"
            draw_series(ax, view, widths, style.label(measure), colour, name, marker)
        else:
            draw_time(ax, view, variable, colour, name)
            if has_spec:
                annotate(ax, view, [variable])


def _add_legend(figure: Figure, place: Any = "outside lower center") -> None:
    entries = {
        text: handle
        for ax in figure.axes
        for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = 2 if max(map(len, entries)) > _LONG_LABEL else 3
        figure.legend(entries.values(), entries, loc=place, ncols=columns, frameon=False)


def make_figure(
    runs: Sequence[Outcome],
    kind: str | None = None,
    variables: Sequence[str] = (),
    trajectories: int = 12,
) -> Figure:
    """The overview is a portrait of two variables beside bounds over time."""
    first, alone = runs[0], len(runs) == 1
    answer = first.summary.answer if alone else None
    kind = kind or ("paving" if answer and answer.paving else "overview")
    if kind not in KINDS:
        raise InputError(f"kind: '{shorten(kind)}' is not a choice. {suggest(kind, KINDS)}")
    count, in_time = trajectories if alone else trajectories // 3, all(map(has_time, runs))
    views = [View(run, count, in_time) for run in runs]
    pair, names = _choose(views, variables)
    if kind == "phase":
        pair = list(dict.fromkeys([*pair, *(() if variables else first.model.variables)]))[:2]
    kind = "time" if kind == "overview" and len(pair) == 1 else kind
    size = _SINGLE if kind != "overview" else _OVERVIEW if len(names) < 5 else _TALL_OVERVIEW
    figure = Figure(size, layout="constrained")
    if kind == "paving":
        if answer is None or answer.paving is None:
            raise InputError(
                "a paving is drawn for one run of verify --pave. Choose it with --run."
            )
        figure.suptitle(_title(views, answer))
        draw_paving(figure.subplots(), first, answer.paving, *variables[:2])
        style.flag(figure.axes[0], runs)
        return figure
    figure.suptitle("\n".join([_title(views, answer), *_caveats(views, kind)]))
    layout, legend = _lay_out(figure, kind, pair, names), _legend_names(runs)
    # The largest goes underneath.
    for k in np.argsort([-run.summary.total_volume for run in runs], kind="stable").tolist():
        _draw_run(layout, views[k], k, None if alone else legend[k])
    style.flag(layout.portrait or layout.panels[0][0], runs)
    _add_legend(figure)
    return figure


def small_figure(run: Outcome) -> Figure:
    """For a page of many runs, also on a phone: what the spec limits, or what moves, over time."""
    answer, view = run.summary.answer, View(run, _FEW_TRAJECTORIES)
    if answer is not None and answer.paving is not None:
        return make_figure([run])
    names = ((spec_subjects(view) if answer else []) or _choose([view], ())[1])[:_FEW_PANELS]
    # The margins are fixed, as working them out would double the time.
    height = _SMALL_PANEL * len(names) + _SMALL_ABOVE + _SMALL_BELOW
    figure = Figure((_SMALL_WIDTH, height))
    figure.subplots_adjust(
        0.16, _SMALL_BELOW / height, 0.97, 1 - _SMALL_ABOVE / height, hspace=0.15
    )
    axes = list(figure.subplots(len(names), sharex=True, squeeze=False).ravel())
    _draw_run(_Layout("time", [], None, list(zip(axes, names, strict=True))), view, 0, None)
    for ax in axes:
        ax.label_outer()
    figure.suptitle(" ".join(_caveats([view], "time")), fontsize="small", y=1 - 0.05 / height)
    _add_legend(figure, "lower center")
    return figure


def write_figure(
    runs: Sequence[Outcome],
    path: str | os.PathLike[str],
    kind: str | None = None,
    variables: Sequence[str] = (),
    trajectories: int = 12,
) -> None:
    """PNG, SVG or PDF; or, for a GIF, the animation of one run."""
    if style.check_target(path, style.FIGURE_TYPES).suffix.lower() == ".gif":
        from kaa_ray.report.animation import animate

        if len(runs) > 1:
            raise InputError("an animation shows one run. Choose it with --run.")
        animate(runs[0], path, *variables[:2])
    else:
        style.save(make_figure(runs, kind, variables, trajectories), path)
