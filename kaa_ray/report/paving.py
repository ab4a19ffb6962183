"""The picture of a paving."""

from typing import Any

from matplotlib.collections import PolyCollection
from matplotlib.patches import Polygon

from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.report import style
from kaa_ray.report.view import drawing_grid
from kaa_ray.runs.answer import Paving
from kaa_ray.runs.outcome import Outcome

_PART_STYLES = {
    "safe": (style.BLUE, None),
    "unsafe": (style.VERMILLION, "///"),
    "undecided": ("0.85", None),
}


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


def draw_paving(
    ax: Any, run: Outcome, paving: Paving, x: str | None = None, y: str | None = None
) -> None:
    """With more than two sides, a slice through the middle of the others."""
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
    grid = drawing_grid(run)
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
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3, frameon=False, title=paving.caveat
    )
