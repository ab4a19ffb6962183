"""Whole figures, for one run or several overlaid."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.numerics.jit import Floats
from kaa_ray.report import labels, style
from kaa_ray.report.figures import draw_phase, draw_series, draw_time, simulated
from kaa_ray.report.paving import draw_paving
from kaa_ray.report.verdicts import annotate, spec_variables
from kaa_ray.runs.answer import Answer
from kaa_ray.runs.outcome import Outcome

KINDS = ("overview", "phase", "time", "volume", "width", "paving")
MOST_OVERLAID = len(style.PALETTE)
_MOST_PANELS = 8
# Sizes in inches.
_SINGLE, _OVERVIEW, _TALL_OVERVIEW = (6.8, 5.2), (11.5, 4.8), (11.5, 6.0)
# Three labels of this many characters fit side by side.
_LONG_LABEL = 22


def _panels(figure: Any, count: int) -> list[Any]:
    columns = 1 if count <= 3 else 2
    axes = list(figure.subplots(-(-count // columns), columns, squeeze=False).ravel())
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _title(runs: Sequence[Outcome], answer: Answer | None) -> str:
    title, summary = ", ".join(dict.fromkeys(run.model.name for run in runs)), runs[0].summary
    if answer is not None:
        title = f"{shorten(title, 30)}: {shorten(answer.spec, 50)} is {answer.verdict}"
    if len(runs) == 1 and summary.status != "completed":
        title += f" ({summary.status} at step {summary.steps + 1})"
    return style.label(title, 130)


class _Layout(NamedTuple):
    """The portrait of the first two ``names``, if there is one, and a panel for some of them."""

    kind: str
    names: list[str]
    portrait: Any
    panels: list[tuple[Any, str]]


def _lay_out(figure: Figure, kind: str, names: list[str]) -> _Layout:
    if kind == "phase" and len(names) < 2:
        raise InputError("a phase portrait needs two variables. Name them, or use --kind time.")
    halves: Any = figure.subfigures(1, 2) if kind == "overview" else (figure, figure)
    portrait = halves[0].subplots() if kind in ("overview", "phase") else None
    panels = [] if kind == "phase" else _panels(halves[1], 1 if kind == "volume" else len(names))
    return _Layout(kind, names, portrait, list(zip(panels, names, strict=False)))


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


def _draw_run(layout: _Layout, run: Outcome, place: int, name: str | None, paths: Floats) -> None:
    """A run with no ``name`` is alone, and its portrait is coloured by step."""
    colour, marker = style.PALETTE[place % MOST_OVERLAID], style.MARKERS[place % MOST_OVERLAID]
    if layout.portrait is not None:
        x, y = layout.names[:2]
        draw_phase(layout.portrait, run, x, y, paths, name and colour, name)
    for ax, variable in layout.panels:
        if layout.kind == "volume":
            draw_series(
                ax, run.volumes, f"volume ({run.summary.volume_kind})", colour, name, marker
            )
        elif layout.kind == "width":
            widths = np.diff(run.bounds[:, run.index_of(variable)])[:, 0]
            draw_series(ax, widths, style.label(f"width of {variable}"), colour, name, marker)
        else:
            draw_time(ax, run, variable, paths, colour, name)


def _add_legend(figure: Figure) -> None:
    entries = {
        text: handle
        for ax in figure.axes
        for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = 2 if max(map(len, entries)) > _LONG_LABEL else 3
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
        )


def make_figure(
    runs: Sequence[Outcome],
    kind: str | None = None,
    variables: Sequence[str] = (),
    trajectories: int = 12,
) -> Figure:
    """The overview is a portrait of the first two variables beside bounds over time."""
    first, alone = runs[0], len(runs) == 1
    answer = first.summary.answer if alone else None
    kind = kind or ("paving" if answer and answer.paving else "overview")
    if kind not in KINDS:
        raise InputError(f"kind: '{shorten(kind)}' is not a choice. {suggest(kind, KINDS)}")
    usual = spec_variables(first) if answer else list(first.model.variables)
    names = list(variables) or usual[:_MOST_PANELS]
    kind = "time" if kind == "overview" and len(names) == 1 else kind
    size = _SINGLE if kind != "overview" else _OVERVIEW if len(names) < 5 else _TALL_OVERVIEW
    figure = Figure(size, layout="constrained")
    figure.suptitle(_title(runs, answer))
    if kind == "paving":
        if answer is None or answer.paving is None:
            raise InputError(
                "a paving is drawn for one run of verify --pave. Choose it with --run."
            )
        draw_paving(figure.subplots(), first, answer.paving, *variables[:2])
        style.flag(figure.axes[0], runs)
        return figure
    layout, legend = _lay_out(figure, kind, names), _legend_names(runs)
    # The largest goes underneath.
    for k in np.argsort([-run.summary.total_volume for run in runs], kind="stable").tolist():
        paths = simulated(runs[k], trajectories if alone else trajectories // 3)
        _draw_run(layout, runs[k], k, None if alone else legend[k], paths)
    if answer is not None and kind not in ("volume", "width"):
        if layout.portrait is not None:
            annotate(layout.portrait, first, names[:2])
        for ax, variable in layout.panels:
            annotate(ax, first, [variable])
    style.flag(layout.portrait or layout.panels[0][0], runs)
    _add_legend(figure)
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
