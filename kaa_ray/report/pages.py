"""Whole figures, for one run or several overlaid."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.report import labels, style
from kaa_ray.report.figures import draw_phase, draw_series, draw_time, simulated
from kaa_ray.report.paving import draw_paving
from kaa_ray.report.verdicts import annotate, spec_variables
from kaa_ray.results.flowpipe import Flowpipe
from kaa_ray.results.verdict import Verdict

KINDS = ("overview", "phase", "time", "volume", "width", "paving")
MOST_OVERLAID = len(style.PALETTE)
_MOST_PANELS = 8


def _panels(figure: Any, count: int) -> list[Any]:
    columns = 1 if count <= 3 else 2
    axes = list(figure.subplots(-(-count // columns), columns, squeeze=False).ravel())
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _title(flowpipes: Sequence[Flowpipe], verdict: Verdict | None) -> str:
    title = ", ".join(dict.fromkeys(flowpipe.model.name for flowpipe in flowpipes))
    if verdict is not None:
        title = f"{shorten(title, 30)}: {shorten(verdict.spec, 50)} is {verdict.verdict}"
    if len(flowpipes) == 1 and flowpipes[0].status != "completed":
        title += f" ({flowpipes[0].status} at step {flowpipes[0].steps + 1})"
    return style.label(title, 130)


def make_figure(
    flowpipes: Sequence[Flowpipe],
    kind: str | None = None,
    variables: Sequence[str] = (),
    trajectories: int = 12,
) -> Figure:
    """The overview is a portrait of the first two variables beside bounds over time."""
    first, alone = flowpipes[0], len(flowpipes) == 1
    verdict = Verdict(first) if alone and first._summary.answer else None
    kind = kind or ("paving" if verdict is not None and verdict.paving else "overview")
    if kind not in KINDS:
        raise InputError(f"kind: '{shorten(kind)}' is not a choice. {suggest(kind, KINDS)}")
    names = list(variables) or (
        list(first.variables) if verdict is None else spec_variables(verdict)
    )
    if kind == "overview" and len(names) == 1:
        kind = "time"
    names = names if variables else names[:_MOST_PANELS]
    figure = Figure(
        (11.5, 4.8 if len(names) < 5 else 6) if kind == "overview" else (6.8, 5.2),
        layout="constrained",
    )
    figure.suptitle(_title(flowpipes, verdict))
    if kind == "paving":
        if verdict is None or verdict.paving is None:
            raise InputError(
                "a paving is drawn for one run of verify --pave. Choose it with --run."
            )
        draw_paving(figure.subplots(), verdict, *variables[:2])
        style.flag(figure.axes[0], flowpipes)
        return figure
    if kind == "phase" and len(names) < 2:
        raise InputError("a phase portrait needs two variables. Name them, or use --kind time.")
    halves: Any = figure.subfigures(1, 2) if kind == "overview" else (figure, figure)
    left, right = halves
    portrait = left.subplots() if kind in ("overview", "phase") else None
    panels = [] if kind == "phase" else _panels(right, 1 if kind == "volume" else len(names))
    places = [labels.coordinates(flowpipe.model.name, flowpipe.settings) for flowpipe in flowpipes]
    changed = [key for place in places for key in place]
    for place, flowpipe in zip(places, flowpipes, strict=True):
        labels.complete_changes(place, changed, flowpipe.model)
    axes = labels.varying(places)
    # The largest goes underneath.
    for k in np.argsort([-flowpipe.total_volume for flowpipe in flowpipes], kind="stable").tolist():
        flowpipe, colour = flowpipes[k], style.PALETTE[k % MOST_OVERLAID]
        name = None if alone else labels.describe(places[k], axes) or flowpipe.run[:8]
        paths = simulated(flowpipe, trajectories if alone else trajectories // 3)
        if portrait is not None:
            draw_phase(
                portrait, flowpipe, names[0], names[1], paths, None if alone else colour, name
            )
        for ax, variable in zip(panels, names, strict=False):
            marker = style.MARKERS[k % MOST_OVERLAID]
            if kind == "volume":
                draw_series(
                    ax, flowpipe.volumes, f"volume ({flowpipe.volume_kind})", colour, name, marker
                )
            elif kind == "width":
                widths = np.diff(flowpipe.bounds[:, flowpipe._index_of(variable)])[:, 0]
                draw_series(ax, widths, style.label(f"width of {variable}"), colour, name, marker)
            else:
                draw_time(ax, flowpipe, variable, paths, colour, name)
    if verdict is not None and kind not in ("volume", "width"):
        for ax, drawn in [
            (portrait, names[:2]),
            *((ax, [v]) for ax, v in zip(panels, names, strict=False)),
        ]:
            if ax is not None:
                annotate(ax, verdict, drawn)
    style.flag(portrait or panels[0], flowpipes)
    entries = {
        text: handle
        for ax in figure.axes
        for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = 2 if max(map(len, entries)) > 22 else 3
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
        )
    return figure


def write_figure(
    flowpipes: Sequence[Flowpipe],
    path: str | os.PathLike[str],
    kind: str | None = None,
    variables: Sequence[str] = (),
    trajectories: int = 12,
) -> None:
    """PNG, SVG or PDF; or, for a GIF, the animation of one run."""
    if style.check_target(path, style.FIGURE_TYPES).suffix.lower() == ".gif":
        from kaa_ray.report.animation import animate

        if len(flowpipes) > 1:
            raise InputError("an animation shows one run. Choose it with --run.")
        animate(flowpipes[0], path, *variables[:2])
    else:
        style.save(make_figure(flowpipes, kind, variables, trajectories), path)
