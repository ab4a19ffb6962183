"""The certificate of a proof for all time, drawn with the flowpipe that leads to it."""

from collections.abc import Sequence
from typing import Any

from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba

from kaa_ray.report import style
from kaa_ray.report.view import View

_BAND = 0.35  # Over time it stands after the last step, and is this share as long as the steps.
_MANY = 10
_LOOK: dict[str, Any] = {
    "facecolor": to_rgba(style.ORANGE, 0.3),
    "edgecolor": style.ORANGE,
    "linewidth": 0.4,
    "zorder": 1.5,
}


def draw_certificate(ax: Any, view: View, drawn: Sequence[str]) -> int:
    """In a portrait, or over time, of variables. Returns the last step that the axes now show."""
    answer, places = view.run.summary.answer, list(map(view.coordinate, drawn))
    coordinates = [j for j in places if j is not None]
    if not (answer and answer.certificate and answer.certificate.bundles) or coordinates != places:
        return view.last
    bundles, first, last = answer.certificate.bundles, answer.certificate.step, view.last
    if len(coordinates) == 2:
        shapes = [bundle.projection(*coordinates) for bundle in bundles]
        ax.add_collection(PolyCollection(shapes, **_LOOK))
        outline: dict[str, Any] = {
            "facecolor": "none",
            "linewidth": 1.2 if len(shapes) < _MANY else 0.4,
        }
        ax.add_collection(PolyCollection(shapes, **_LOOK | outline))
    else:
        (j,), last = coordinates, first + max(1, round(_BAND * first))
        low, high = min(b.lower[j] for b in bundles), max(b.upper[j] for b in bundles)
        ax.fill_between([view.tick * first, view.tick * last], low, high, **_LOOK)
    ax.autoscale()
    ax.fill([], [], label="certificate: the states return to it for ever", **_LOOK)
    return last
