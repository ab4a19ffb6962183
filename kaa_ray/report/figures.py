"""Phase portraits, bounds over time, volumes and widths, each on one set of axes."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from kaa_ray.errors import InputError
from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.cells import Grid, grid_of
from kaa_ray.report import style
from kaa_ray.runs.outcome import Outcome
from kaa_ray.step.problem import Algorithm, prepare
from kaa_ray.templates.automatic import Automatic
from kaa_ray.trajectories.samples import Sampler

_MOST_POLYGONS = 60_000
_MOST_POINTS = 2_000
_MOST_SIMULATED_STEPS = 20_000
_RASTER_FROM = 3_000
# Viridis, without the yellow that a thin set would vanish in.
_BY_STEP = ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 256)))


def drawing_grid(run: Outcome) -> Grid:
    """The model's map and initial set, which do not depend on how the run was computed."""
    return grid_of(prepare(run.model, Algorithm(Automatic())), False)


def simulated(run: Outcome, count: int) -> Floats:
    """``result[step, variable, trajectory]`` from corners and other points of the initial set."""
    grid = drawing_grid(run)
    sampler = Sampler(grid, grid.whole, min(run.summary.steps, _MOST_SIMULATED_STEPS))
    columns = np.concatenate([sampler.restless(count // 3), sampler.spread(max(count, 2))], axis=1)
    return sampler.simulate(columns[:, :count])


def _shadows(run: Outcome, i: int, j: int) -> tuple[list[Floats], Floats, int]:
    """Each bundle's projection and its step; and every how many steps they are, if not all."""
    stride = min(len(run.bounds), -(-len(run.bounds) * run.summary.pieces // _MOST_POLYGONS))
    found = [
        (step, rows.bundle(step).projection(i, j))
        for rows in run.rows()
        for step in rows.steps[-rows.first_step % stride :: stride]
    ]
    found.sort(key=lambda pair: pair[0])
    return [polygon for _, polygon in found], np.array([float(step) for step, _ in found]), stride


def draw_phase(
    ax: Any,
    run: Outcome,
    x: str,
    y: str,
    paths: Floats,
    color: Any = None,
    label: str | None = None,
) -> None:
    """With no colour, the sets are coloured by step."""
    i, j = run.index_of(x), run.index_of(y)
    if i == j:
        raise InputError("a phase portrait needs two different variables.")
    polygons, steps, stride = _shadows(run, i, j)
    by_step = {"cmap": _BY_STEP, "norm": Normalize(0, max(1, run.summary.steps))}
    colours: dict[str, Any] = (
        {"array": steps, **by_step} if color is None else {"facecolors": color, "alpha": 0.45}
    )
    many = len(polygons) > _RASTER_FROM
    sets = PolyCollection(
        polygons,
        edgecolors="face",
        linewidths=1.4 if run.summary.pieces == 1 else 0.7,
        rasterized=many,
        zorder=2,
        **colours,
    )
    ax.add_collection(sets)
    # A set too small to see, or a single point, gets a marker.
    boxes = run.bounds[::stride][:, [i, j]]
    spans = np.ptp(boxes, axis=(0, 2))
    tiny = np.flatnonzero(
        (boxes[..., 1] - boxes[..., 0] <= 0.012 * spans + 1e-12 * np.abs(boxes[..., 1])).all(axis=1)
    )
    if len(tiny):
        dots: dict[str, Any] = (
            {"c": tiny * stride, **by_step} if color is None else {"color": color}
        )
        size = 22 if len(run.bounds) < 30 else 9
        ax.scatter(
            *boxes[tiny].mean(axis=2).T, s=size, linewidths=0, rasterized=many, zorder=2, **dots
        )
    if paths.shape[2]:
        lines = paths[:, [i, j]].transpose(2, 0, 1)
        ax.add_collection(
            LineCollection(list(lines), colors="0.15", linewidths=0.3, alpha=0.25, zorder=3),
            autolim=False,
        )
    if label is not None:
        ax.fill([], [], color=color or style.GREEN, alpha=0.6, label=style.label(label))
    if color is None and run.summary.steps:
        title = "step" if stride == 1 else f"step (one in {stride} is drawn)"
        ax.figure.colorbar(
            sets, ax=ax, label=title, ticks=MaxNLocator(integer=True), fraction=0.04, pad=0.02
        )
    ax.autoscale_view()
    ax.set(xlabel=style.label(x), ylabel=style.label(y))
    style.tidy(ax)


def _over_steps(ax: Any, name: str) -> None:
    ax.set(xlabel="step", ylabel=name)
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    )
    style.tidy(ax)


def draw_time(
    ax: Any,
    run: Outcome,
    name: str,
    paths: Floats,
    color: Any = None,
    label: str | None = None,
) -> None:
    j, color = run.index_of(name), color or style.BLUE
    # A long run is drawn in groups of steps, each with the bounds of the whole group.
    steps = np.arange(0, len(run.bounds), -(-len(run.bounds) // _MOST_POINTS))
    lower = np.minimum.reduceat(run.bounds[:, j, 0], steps)
    upper = np.maximum.reduceat(run.bounds[:, j, 1], steps)
    ax.fill_between(
        steps, lower, upper, color=color, alpha=0.3, linewidth=0, label=label and style.label(label)
    )
    marker = "o" if len(steps) <= 40 else None
    ax.plot(steps, lower, steps, upper, color=color, linewidth=1, marker=marker, markersize=3)
    ax.plot(paths[:, j], color="0.15", linewidth=0.3, alpha=0.25, scalex=False, scaley=False)
    _over_steps(ax, style.label(name))


def draw_series(
    ax: Any, values: Floats, name: str, color: Any, label: str | None, marker: str = "o"
) -> None:
    """One value for each step, on a logarithmic axis if the values need one."""
    every = max(1, len(values) // 12)
    ax.plot(
        values,
        color=color,
        label=label and style.label(label),
        marker=marker,
        markevery=every,
        markersize=4,
    )
    shown = np.concatenate([line.get_ydata() for line in ax.lines])
    shown = shown[(shown > 0) & np.isfinite(shown)]
    if len(shown) and shown.max() > 30 * shown.min():
        ax.set_yscale("log", nonpositive="mask")
    _over_steps(ax, name)


def new_axes() -> Any:
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def plot_flowpipe(
    run: Outcome,
    x: str | None,
    y: str | None,
    ax: Any,
    trajectories: int,
    color: Any = None,
    label: str | None = None,
) -> Any:
    if x is None:
        others = [name for name in run.model.variables if name != y]
        x, y = (others[0], y) if y is not None and others else (*run.model.variables, None)[:2]
    assert x is not None
    for name in (x, y or x):
        run.index_of(name)
    ax, paths = ax or new_axes(), simulated(run, trajectories)
    if color is None and (label is not None or ax.has_data()):
        color = style.PALETTE[
            len(ax.get_legend_handles_labels()[1]) % len(style.PALETTE) or ax.has_data()
        ]
    if y is None:
        draw_time(ax, run, x, paths, color, label)
    else:
        draw_phase(ax, run, x, y, paths, color, label)
    style.flag(ax, [run])
    if label is not None:
        ax.legend()
    return ax
