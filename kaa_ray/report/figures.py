"""Phase portraits, bounds over time, volumes and widths, each on one set of axes."""

import textwrap
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from kaa_ray.errors import InputError, shorten
from kaa_ray.numerics.jit import Floats, Ints
from kaa_ray.report import style
from kaa_ray.report.view import View, sampled_paths
from kaa_ray.runs.outcome import Outcome

_MOST_POLYGONS = 60_000
_MOST_POINTS = 2_000
_RASTER_FROM = 3_000
_HIDDEN_SHARE = 0.25  # If later sets would cover this share of the steps, the large ones go below.
_SMALL_SET, _POINT = 0.012, 1e-5  # Shares of the picture.
_JUMP = 0.3  # A move in one step by this share of the picture.
_LONG_NAME = 16  # A longer one would not fit beside a panel.
_FLAT = 1e-9  # Of its size: a quantity that varies less is drawn as a constant.
# Viridis, without the yellow that a thin set would vanish in.
_BY_STEP = ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 256)))


def simulated(run: Outcome, count: int) -> Floats:
    """``result[step, variable, trajectory]`` from corners and other points of the initial set."""
    return np.ascontiguousarray(sampled_paths(run, count)[:, : len(run.model.variables)])


def _shadows(view: View, x: str, y: str, steps: range, boxes: Floats) -> list[tuple[int, Floats]]:
    """Each bundle's projection, with its step. Outputs have only a rectangle for each step."""
    i, j = view.coordinate(x), view.coordinate(y)
    if i is None or j is None:
        corners = np.stack([boxes[:, 0, [0, 1, 1, 0]], boxes[:, 1, [0, 0, 1, 1]]], axis=2)
        return [(step, corners[step]) for step in steps if np.isfinite(corners[step]).all()]
    return [
        (step, rows.bundle(step).projection(i, j))
        for rows in view.run.rows()
        for step in rows.steps
        if step in steps
    ]


def _depths(boxes: Floats) -> Ints:
    """The order in which to paint the steps: as they come, unless that would hide many."""
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num((boxes[..., 1] - boxes[..., 0]) / np.ptp(boxes, axis=(0, 2)))
    areas, largest, hidden = sizes.prod(axis=1), len(boxes) - 1, 0
    for k in range(len(boxes) - 2, -1, -1):
        around = boxes[largest]
        hidden += (around[:, 0] <= boxes[k, :, 0]).all() and (boxes[k, :, 1] <= around[:, 1]).all()
        largest = k if areas[k] > areas[largest] else largest
    if hidden <= _HIDDEN_SHARE * len(boxes):
        return np.arange(len(boxes))
    return np.argsort(np.argsort(-areas, kind="stable"))


def _steady(axis: Any, bounds: Floats) -> None:
    """Keep rounding from filling the axis of a quantity that does not vary."""
    finite = bounds[np.isfinite(bounds)]
    if len(finite) and np.ptp(finite) <= _FLAT * np.abs(finite).max() + 1e-100:
        room = 0.05 * abs(finite[0]) if abs(finite[0]) > 1e-100 else 0.05
        axis.axes.set(**{f"{axis.axis_name}lim": (finite[0] - room, finite[0] + room)})


def _too_small(
    shadows: list[tuple[int, Floats]], steps: range, boxes: Floats
) -> tuple[Floats, Floats]:
    """The steps and places of markers: for sets too small to see, and pieces that are points."""
    with np.errstate(invalid="ignore"):
        spans = np.nan_to_num(np.ptp(boxes, axis=(0, 2)), posinf=0.0)
        least = _SMALL_SET * spans + 1e-12 * np.nan_to_num(np.abs(boxes[..., 1]), posinf=0.0)
        is_small = (boxes[..., 1] - boxes[..., 0] <= least).all(axis=1)
    found = [(step, *boxes[k].mean(axis=1)) for k, step in enumerate(steps) if is_small[k]]
    found += [
        (step, *polygon[0])
        for step, polygon in shadows
        if len(polygon)
        and not is_small[steps.index(step)]
        and (np.ptp(polygon, axis=0) <= _POINT * spans).all()
    ]
    table = np.array(found).reshape(-1, 3)
    return table[:, 0], table[:, 1:]


def _draw_paths(ax: Any, paths: Floats, boxes: Floats) -> None:
    """``paths[trajectory, step]`` is a point. A line across a jump would suggest states that lie
    outside the sets, so only the jump's end is marked."""
    with np.errstate(invalid="ignore"):
        jumps = (np.abs(np.diff(paths, axis=1)) > _JUMP * np.ptp(boxes, axis=(0, 2))).any(axis=2)
    lines = [
        part
        for path, own in zip(paths, jumps, strict=True)
        for part in np.split(path, np.flatnonzero(own) + 1)
        if len(part) > 1
    ]
    ax.add_collection(
        LineCollection(lines, colors="0.15", linewidths=0.3, alpha=0.25, zorder=3), autolim=False
    )
    if jumps.any():
        faint = {"color": "0.15", "markersize": 1, "alpha": 0.5, "scalex": False, "scaley": False}
        ax.plot(*paths[:, 1:][jumps].T, ".", zorder=3, **faint)


def draw_phase(
    ax: Any,
    view: View,
    x: str,
    y: str,
    color: Any = None,
    label: str | None = None,
    window: range | None = None,
) -> None:
    """With no colour, the sets are coloured by their time. Only those in ``window`` are drawn."""
    if view.expr(x) is view.expr(y):
        raise InputError("a phase portrait needs two different variables.")
    window, pieces = window or range(view.last + 1), view.run.summary.pieces
    steps = window[:: min(len(window), -(-len(window) * pieces // _MOST_POLYGONS))]
    boxes = np.stack([view.bounds(x), view.bounds(y)], axis=1)
    shadows, boxes = _shadows(view, x, y, steps, boxes), boxes[steps]
    depths = dict(zip(steps, _depths(boxes).tolist(), strict=True))
    shadows.sort(key=lambda pair: depths[pair[0]])
    span = view.tick * window[0], view.tick * max(window[0] + 1, window[-1])
    by_step = {"cmap": _BY_STEP, "norm": Normalize(*span)}
    times = view.tick * np.array([step for step, _ in shadows])
    colours: dict[str, Any] = (
        {"array": times, **by_step} if color is None else {"facecolors": color, "alpha": 0.45}
    )
    many = len(shadows) > _RASTER_FROM
    sets = PolyCollection(
        [polygon for _, polygon in shadows],
        edgecolors="face",
        linewidths=1.4 if pieces == 1 else 0.7,
        rasterized=many,
        zorder=2,
        **colours,
    )
    ax.add_collection(sets)
    marked, places = _too_small(shadows, steps, boxes)
    if len(marked):
        dots: dict[str, Any] = {"c": view.tick * marked, **by_step}
        ax.scatter(
            *places.T,
            s=22 if len(window) < 30 else 9,
            linewidths=0,
            rasterized=many,
            zorder=2,
            **(dots if color is None else {"color": color}),
        )
    if view.paths.size:
        paths = np.stack(
            [view.along(name, view.paths, 1 / view.samples).T for name in (x, y)], axis=2
        )
        _draw_paths(ax, paths[:, window[0] * view.samples : window[-1] * view.samples + 1], boxes)
    if label is not None:
        ax.fill([], [], color=color or style.GREEN, alpha=0.6, label=style.label(label))
    if color is None and len(window) > 1:
        title = view.clock + f" (one step in {steps.step} is drawn)" * (steps.step > 1)
        ticks = MaxNLocator(integer=view.clock == "step", steps=[1, 2, 5, 10])
        ax.figure.colorbar(sets, ax=ax, label=title, ticks=ticks, fraction=0.04, pad=0.02)
    ax.autoscale_view()
    _steady(ax.xaxis, boxes[:, 0])
    _steady(ax.yaxis, boxes[:, 1])
    ax.set(xlabel=style.label(x), ylabel=style.label(y))
    style.tidy(ax)


def _over_time(ax: Any, view: View, name: str) -> None:
    ax.set(xlabel=view.clock, ylabel=name)
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", integer=view.clock == "step", steps=[1, 2, 5, 10], min_n_ticks=1)
    )
    style.tidy(ax)


def draw_time(ax: Any, view: View, name: str, color: Any = None, label: str | None = None) -> None:
    """Steps with infinite bounds are marked along the top."""
    bounds, color, is_first = view.bounds(name), color or style.BLUE, not ax.has_data()
    # A long run is drawn in groups of steps, each with the bounds of the whole group.
    steps = np.arange(0, len(bounds), -(-len(bounds) // _MOST_POINTS))
    lower, upper = (
        np.minimum.reduceat(bounds[:, 0], steps),
        np.maximum.reduceat(bounds[:, 1], steps),
    )
    times, text = view.tick * steps, label and style.label(label)
    band: dict[str, Any] = {"color": color, "alpha": 0.3, "linewidth": 0, "label": text}
    marker, tube = "o" if len(steps) <= 40 else None, view.tube(name)
    if tube is None:
        ax.fill_between(times, lower, upper, **band)
    else:  # Each group's bounds hold from the step before its first to its last.
        ends = np.minimum.reduceat(tube[:, 0], steps), np.maximum.reduceat(tube[:, 1], steps)
        ax.fill_between(
            view.tick * np.append(steps[1:] - 1, len(tube) - 1), *ends, step="pre", **band
        )
    # Between the steps of a validated run, a line would be no bound.
    line = (
        {"linewidth": 1, "marker": marker}
        if tube is None
        else {"linestyle": "", "marker": marker or "."}
    )
    size = 3 if marker else 1.5
    ax.plot(times, lower, times, upper, color=color, markersize=size, **line)
    if len(unbounded := times[~np.isfinite(upper - lower)]):
        along_top = {"transform": ax.get_xaxis_transform(), "clip_on": False, "label": "no bound"}
        ax.plot(unbounded, np.ones(len(unbounded)), "^", color="0.3", **along_top)
    if view.paths.size:
        faint = {"color": "0.15", "linewidth": 0.3, "alpha": 0.25, "scalex": False, "scaley": False}
        values = view.along(name, view.paths, 1 / view.samples)
        ax.plot(view.tick / view.samples * np.arange(len(values)), values, **faint)
    if is_first and label is None:
        _steady(ax.yaxis, bounds)
    _over_time(ax, view, style.label(name))
    if len(name) > _LONG_NAME:
        ax.set_ylabel(
            "\n".join(map(style.label, textwrap.wrap(shorten(name, 45), _LONG_NAME))), size="small"
        )


def draw_series(
    ax: Any, view: View, values: Floats, name: str, color: Any, label: str | None, marker: str = "o"
) -> None:
    """One value for each step, on a logarithmic axis if the values need one."""
    ax.plot(
        view.tick * np.arange(len(values)),
        values,
        color=color,
        label=label and style.label(label),
        marker=marker,
        markevery=max(1, len(values) // 12),
        markersize=4,
    )
    shown = np.concatenate([line.get_ydata() for line in ax.lines])
    shown = shown[(shown > 0) & np.isfinite(shown)]
    if len(shown) and shown.max() > 30 * shown.min():
        ax.set_yscale("log", nonpositive="mask")
    _over_time(ax, view, name)


def new_axes() -> Any:
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def left_out(view: View) -> str:
    """A sentence on the steps that are not drawn, if there are any."""
    if view.last == view.run.summary.steps:
        return ""
    return f"Drawn up to step {view.last} of {view.run.summary.steps}; later bounds are far wider."


def view_on(ax: Any, run: Outcome, trajectories: int) -> View:
    """With the clock that the axes already have, if they have one."""
    return View(run, trajectories, in_time=ax is None or ax.get_xlabel() != "step")


def plot_flowpipe(
    view: View,
    x: str | None,
    y: str | None,
    ax: Any,
    color: Any = None,
    label: str | None = None,
    window: range | None = None,
) -> Any:
    if x is None:
        others = [name for name in view.moving(view.run.model.variables) if name != y]
        x, y, *_ = [*others[: 1 if y else 2], y, None]
    assert x is not None
    for name in (x, y or x):
        view.expr(name)
    ax = ax or new_axes()
    if color is None and (label is not None or ax.has_data()):
        color = style.PALETTE[
            len(ax.get_legend_handles_labels()[1]) % len(style.PALETTE) or ax.has_data()
        ]
    if y is None:
        draw_time(ax, view, x, color, label)
    else:
        draw_phase(ax, view, x, y, color, label, window)
    if left_out(view):
        ax.set_title(left_out(view), loc="left", fontsize="small")
    style.flag(ax, [view.run])
    if label is not None:
        ax.legend()
    return ax
