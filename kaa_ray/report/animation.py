"""A GIF of the parallelotopes as the templates evolve."""

import os
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from PIL import Image

from kaa_ray.errors import InputError
from kaa_ray.numerics.jit import Floats
from kaa_ray.report import style
from kaa_ray.report.figures import draw_phase
from kaa_ray.report.view import View
from kaa_ray.runs.outcome import Outcome
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.generators import CENTRE, FIRST_GENERATOR, generator_forms

_MOST_FRAMES = 80
_MOST_OUTLINED_PIECES = 4


def _outlines(bundle: Bundle, i: int, j: int) -> list[Floats]:
    """Each parallelotope's shadow: its generators in order of angle, there and back."""
    outlines = []
    for form in generator_forms(bundle.directions, bundle.lower, bundle.upper, bundle.templates):
        edges = form[[i, j], FIRST_GENERATOR:].T
        edges = np.where(np.arctan2(edges[:, 1:], edges[:, :1]) < 0, -edges, edges)
        edges = edges[np.argsort(np.arctan2(edges[:, 1], edges[:, 0]))]
        outlines.append(
            form[[i, j], CENTRE] - edges.sum(axis=0) + 2 * np.cumsum([*edges, *-edges], axis=0)
        )
    return outlines


def animate(
    run: Outcome, path: str | os.PathLike[str], x: str | None = None, y: str | None = None
) -> None:
    target = style.check_target(path, (".gif",))
    view, variables = View(run), run.model.variables
    names = list(dict.fromkeys([*filter(None, (x, y)), *view.moving(variables), *variables]))
    if len(names) < 2:
        raise InputError(
            "an animation needs two variables. Draw a PNG of the bounds over time instead."
        )
    i, j = map(run.index_of, names[:2])
    figure = Figure((9, 4.2), dpi=90)
    figure.subplots_adjust(left=0.08, right=0.98, bottom=0.13, top=0.84, wspace=0.3)
    canvas: Any = FigureCanvasAgg(figure)
    whole, close = figure.subplots(1, 2)
    draw_phase(whole, view, names[0], names[1], color="0.6")
    style.flag(whole, [run])
    close.set(xlabel=style.label(names[0]), ylabel=style.label(names[1]))
    style.tidy(close)
    close.locator_params(nbins=4)
    outlines = PolyCollection([], facecolors="none", linewidths=1)
    sets = PolyCollection([], facecolors=style.BLUE, edgecolors=style.BLUE, alpha=0.7, zorder=3)
    close.add_collection(outlines)
    close.add_collection(sets)
    markers = [
        ax.plot([], [], "o", color=style.BLUE, markersize=size, zorder=5)[0]
        for ax, size in ((whole, 7), (close, 3))
    ]
    frames = []
    with style.replacing(target) as draft:
        for step in np.unique(np.linspace(0, view.last, _MOST_FRAMES).round().astype(int)).tolist():
            bundles, box = run.bundles_at(step), run.bounds[step, [i, j]]
            drawn = [_outlines(bundle, i, j) for bundle in bundles[:_MOST_OUTLINED_PIECES]]
            outlines.set_verts([outline for piece in drawn for outline in piece])
            outlines.set_edgecolor(
                [style.PALETTE[::-1][k % 7] for piece in drawn for k in range(len(piece))]
            )
            sets.set_verts([bundle.projection(i, j) for bundle in bundles])
            middle = box.mean(axis=1)
            reach = np.maximum(0.9 * (box[:, 1] - box[:, 0]), 1e-9 * np.abs(middle) + 1e-12)
            close.set(
                xlim=(middle[0] - reach[0], middle[0] + reach[0]),
                ylim=(middle[1] - reach[1], middle[1] + reach[1]),
            )
            for marker in markers:
                marker.set_data(middle[:1], middle[1:])
            time = f", time {step * view.tick:.4g}" * (view.clock == "time")
            figure.suptitle(
                f"{style.label(run.model.name)}, step {step}{time}: "
                "the parallelotopes and their intersection"
            )
            canvas.draw()
            image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
            frames.append(image.quantize(128, Image.Quantize.FASTOCTREE))
        frames[0].save(
            draft, format="GIF", save_all=True, append_images=frames[1:], duration=120, loop=0
        )
