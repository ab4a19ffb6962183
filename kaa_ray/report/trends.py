"""Total volume against one axis of a sweep, with a panel for each model."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kaa_ray.report import labels, style

_MOST_MODELS, _MOST_CATEGORIES, _MOST_MARKERS, _RASTER_FROM = 12, 30, 40, 1_000
_LOGARITHMIC_FROM = 20  # The ratio of the largest volume to the smallest.
Series = dict[str, dict[float, list[float]]]  # Volumes, by line and by position.
Run = tuple[Mapping[str, Any], Mapping[str, Any]]  # Its coordinates, and its row of the runs table.


def _line_axes(places: Sequence[Mapping[str, Any]], axis: str) -> list[str]:
    """The other axes that tell lines apart. One that just comes with this one, as a method may
    with its templates, makes no new line."""
    values = len({place.get(axis) for place in places})
    counts_templates = axis in ("pca", "linear")
    tied = {axis, "seed", "pca", "linear"} | ({"templates"} if counts_templates else set())
    others = [
        other
        for other in labels.varying(places)
        if other not in tied and len({(p.get(axis), p.get(other)) for p in places}) > values
    ]
    if counts_templates and values < len({place["templates"] for place in places}):
        others.append("linear" if axis == "pca" else "pca")
    return others


def _draw_dots(ax: Any, series: Series) -> None:
    dots = [(x, y) for points in series.values() for x, ys in points.items() for y in ys]
    dense = len(dots) > _RASTER_FROM
    xs, ys = zip(*dots, strict=True)
    ax.plot(xs, ys, ".", color=style.BLUE, alpha=0.5, rasterized=dense, label="one run")


def _draw_means(ax: Any, series: Series, joined: bool) -> None:
    for k, (name, points) in enumerate(series.items()):
        xs = sorted(points)
        marker = style.MARKERS[k] if len(xs) <= _MOST_MARKERS else "" if joined else "."
        ax.plot(
            xs,
            [np.mean(points[x]) for x in xs],
            marker=marker,
            linestyle="-" if joined else "",
            color=style.PALETTE[k],
            label=style.label(name, 45),
        )


def _mark_stopped(ax: Any, positions: list[float]) -> None:
    along_top = {"transform": ax.get_xaxis_transform(), "clip_on": False}
    text = "stopped early or failed"
    ax.plot(positions, [1] * len(positions), "x", color=style.VERMILLION, label=text, **along_top)


def _name_categories(ax: Any, positions: Mapping[Any, float]) -> None:
    ticks = list(positions.items())[:: -(-len(positions) // _MOST_CATEGORIES)]
    names = [style.label(labels.shown(value) or "none", 26) for value, _ in ticks]
    ax.set_xticks([k for _, k in ticks], names, rotation=35, ha="right", fontsize=8)
    ax.set_xlim(-0.5, len(positions) - 0.5)


def _draw_panel(ax: Any, runs: Sequence[Run], axis: str, measure: str) -> None:
    """A line for each combination of the other axes. Seeds are averaged."""
    values: list[Any] = sorted(
        dict.fromkeys(place.get(axis) for place, _ in runs), key=labels.natural
    )
    numeric = all(isinstance(value, int | float) for value in values)
    positions = {value: value if numeric else k for k, value in enumerate(values)}
    others = _line_axes([place for place, _ in runs], axis)
    series: Series = defaultdict(lambda: defaultdict(list))
    stopped: set[float] = set()
    for place, record in runs:
        position = positions[place.get(axis)]
        if record["status"] in ("completed", "empty") and np.isfinite(record[measure]):
            series[labels.describe(place, others)][position].append(record[measure])
        else:
            stopped.add(position)
    if len(series) > len(style.PALETTE):
        _draw_dots(ax, series)
    else:
        _draw_means(ax, series, joined=numeric and axis != "seed")
    if stopped:
        _mark_stopped(ax, sorted(stopped))
    volumes = [y for points in series.values() for ys in points.values() for y in ys]
    if volumes and 0 < _LOGARITHMIC_FROM * min(volumes) < max(volumes):
        ax.set_yscale("log")
    if not numeric:
        _name_categories(ax, positions)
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
