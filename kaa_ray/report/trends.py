"""Total volume against one axis of a sweep, with a panel for each model."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kaa_ray.report import labels, style

_MOST_MODELS, _MOST_CATEGORIES = 12, 30
Run = tuple[Mapping[str, Any], Mapping[str, Any]]  # Its coordinates, and its row of the runs table.


def _draw_panel(ax: Any, runs: Sequence[Run], axis: str, measure: str) -> None:
    """A line for each combination of the other axes. Seeds are averaged."""
    values = list(dict.fromkeys(place.get(axis) for place, _ in runs))
    numeric = all(isinstance(value, int | float) for value in values)
    positions = {
        value: value if numeric else k for k, value in enumerate(sorted(values, key=labels.natural))
    }
    places = [place for place, _ in runs]
    # An axis that just comes with this one, as a method may with its templates, makes no new line.
    tied = {axis, "seed", "pca", "linear"} | ({"templates"} if axis in ("pca", "linear") else set())
    others = [
        other
        for other in labels.varying(places)
        if other not in tied and len({(p.get(axis), p.get(other)) for p in places}) > len(values)
    ]
    if axis in ("pca", "linear") and len(values) < len({place["templates"] for place in places}):
        others.append("linear" if axis == "pca" else "pca")
    series: dict[str, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
    stopped: set[Any] = set()
    for place, record in runs:
        if record["status"] in ("completed", "empty") and np.isfinite(record[measure]):
            series[labels.describe(place, others)][positions[place.get(axis)]].append(
                record[measure]
            )
        else:
            stopped.add(positions[place.get(axis)])
    crowded = len(series) > len(style.PALETTE)
    if crowded:
        dots = [(x, y) for points in series.values() for x, ys in points.items() for y in ys]
        ax.plot(
            *zip(*dots, strict=True),
            ".",
            color=style.BLUE,
            alpha=0.5,
            rasterized=len(dots) > 1000,
            label="one run",
        )
    for k, (name, points) in enumerate({} if crowded else series.items()):
        xs = sorted(points)
        marker, line = (
            style.MARKERS[k] if len(xs) <= 40 else "",
            "-" if numeric and axis != "seed" else "",
        )
        means = [np.mean(points[x]) for x in xs]
        ax.plot(
            xs,
            means,
            marker=marker or "." * (not line),
            linestyle=line,
            color=style.PALETTE[k],
            label=style.label(name, 45),
        )
    if stopped:
        top = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(
            sorted(stopped),
            [1] * len(stopped),
            "x",
            color=style.VERMILLION,
            label="stopped early or failed",
            **top,
        )
    volumes = [y for points in series.values() for ys in points.values() for y in ys]
    if volumes and 0 < 20 * min(volumes) < max(volumes):
        ax.set_yscale("log")
    if not numeric:
        ticks = list(positions.items())[:: -(-len(positions) // _MOST_CATEGORIES)]
        names = [style.label(labels.shown(value) or "none", 26) for value, _ in ticks]
        ax.set_xticks([k for _, k in ticks], names, rotation=35, ha="right", fontsize=8)
        ax.set_xlim(-0.5, len(positions) - 0.5)
    elif all(isinstance(value, int) for value in values):
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=style.label(axis.removeprefix("set.")), ylabel=measure.replace("_", " "))
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize=7)
    style.tidy(ax)


def trend_figure(runs: Sequence[Run], axis: str, measure: str = "total_volume") -> Figure | None:
    """None if the axis varies for no model."""
    groups: dict[str, list[Run]] = defaultdict(list)
    for place, record in runs:
        if place.get(axis) is not None or axis not in ("seed", "pca", "linear"):
            groups["" if axis == "model" else place["model"]].append((place, record))
    panels = [
        (name, group) for name, group in groups.items() if len({p.get(axis) for p, _ in group}) > 1
    ]
    if not panels:
        return None
    columns = min(3, len(panels := panels[:_MOST_MODELS]))
    rows = -(-len(panels) // columns)
    figure = Figure((max(6.0, 4.2 * columns), 3.6 * rows), layout="constrained")
    for k, (name, group) in enumerate(panels):
        ax = figure.add_subplot(rows, columns, k + 1)
        _draw_panel(ax, group, axis, measure)
        ax.set_title(style.label(name, 40))
    return figure
