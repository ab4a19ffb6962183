"""Boxes and volumes of a flowpipe, gathered as its rows go by."""

from collections.abc import Sequence

import numpy as np

from kaa_ray.numerics.jit import Floats
from kaa_ray.numerics.linear import decompose
from kaa_ray.pieces.rows import Rows
from kaa_ray.sets.bundle import box_volume

# Past this horizon, keeping a hull for every step would take too much memory.
HULL_STEPS = 5_000
_POINTS_BEFORE_PRUNING = 400
# Bounds that agree this closely, relative to their size, are flat.
FLAT = 1e-10


def _hull(points: Floats) -> tuple[float, Floats]:
    """The volume and the vertices of a convex hull, found where the points are not thin."""
    from scipy.spatial import ConvexHull, QhullError

    spans = np.ptp(points, axis=0)
    if spans.all() and len(points) > points.shape[1]:
        vectors, lengths, _ = decompose((points - points.mean(axis=0)) / spans)
        if lengths.min() > 1e-11 * lengths.max():
            try:
                hull = ConvexHull(vectors.T / lengths)
                return float(hull.volume * lengths.prod() * spans.prod()), points[hull.vertices]
            except QhullError:
                pass
    return np.inf, points[:0]


class Union:
    """The union of several pieces, step by step.

    Its volume is the least of three upper bounds: the sum of the pieces' volumes, the volume of
    the enclosing box and, where rows bring their vertices, that of the convex hull.
    """

    def __init__(self, dimension: int, last_step: int) -> None:
        self.boxes = empty_boxes(last_step, dimension)
        self._sums = np.zeros(len(self.boxes))
        self._points: dict[int, Floats] = {}
        self._shared: set[int] = set()
        self._without_hull: set[int] = set()

    def add(self, rows: Rows) -> None:
        span = slice(rows.steps.start, rows.steps.stop)
        widen(self.boxes[span], rows.boxes)
        self._sums[span] += rows.volumes
        for step, points in zip(rows.steps, rows.vertices, strict=False):
            if step in self._points:
                self._shared.add(step)
                points = np.concatenate([self._points[step], points])
            if len(points) > _POINTS_BEFORE_PRUNING and step not in self._without_hull:
                points = _hull(points)[1]
            if not len(points) or len(points) > _POINTS_BEFORE_PRUNING * 2:
                self._without_hull.add(step)
            self._points[step] = points[:0] if step in self._without_hull else points

    def volumes(self, last_step: int) -> Floats:
        volumes = self._sums[: last_step + 1].copy()
        for step, box in enumerate(self.boxes[: len(volumes)]):
            volumes[step] = min(volumes[step], box_volume(box[:, 0], box[:, 1]))
            if step in self._shared and step not in self._without_hull and volumes[step]:
                volumes[step] = min(volumes[step], _hull(self._points[step])[0])
        return volumes


def empty_boxes(steps: int, dimension: int) -> Floats:
    """``result[step, variable]`` is a pair that any other widens, from step 0 to ``steps``."""
    return np.tile([np.inf, -np.inf], (steps + 1, dimension, 1))


def widen(boxes: Floats, others: Floats) -> None:
    """Grow each (lower, upper) pair in place to hold the matching one."""
    np.minimum(boxes[..., 0], others[..., 0], out=boxes[..., 0])
    np.maximum(boxes[..., 1], others[..., 1], out=boxes[..., 1])


class Totals:
    """Sums over the steps, in constant memory and in one order however the steps are batched."""

    def __init__(self, dimension: int) -> None:
        self.volume, self.cumulative_volume = 0.0, 0.0
        self.widths, self.flat = np.zeros(dimension), np.ones(dimension, dtype=np.bool_)
        self.last_box = np.zeros((dimension, 2))

    def add(self, boxes: Floats, volumes: Floats) -> None:
        for volume in volumes.tolist():
            self.volume += volume
            self.cumulative_volume += self.volume
        widths = boxes[..., 1] - boxes[..., 0]
        self.widths = running_sum(self.widths, widths)
        self.flat &= (widths <= FLAT * np.abs(boxes).max(axis=2) + 1e-100).all(axis=0)
        self.last_box = boxes[-1].copy()

    def add_family(self, blocks: Sequence[Rows]) -> None:
        """The next steps of one family, which has no other rows at those steps."""
        if len({rows.piece for rows in blocks}) <= 1:
            for rows in blocks:
                self.add(rows.boxes, rows.volumes)
            return
        first, last = min(r.first_step for r in blocks), max(r.steps[-1] for r in blocks)
        n = len(self.widths)
        steps = np.array([step for rows in blocks for step in rows.steps]) - first
        parts, boxes = np.concatenate([r.boxes for r in blocks]), empty_boxes(last - first, n)
        np.minimum.at(boxes[..., 0], steps, parts[..., 0])
        np.maximum.at(boxes[..., 1], steps, parts[..., 1])
        sums = np.bincount(steps, np.concatenate([rows.volumes for rows in blocks]))
        self.add(boxes, np.minimum(sums, [box_volume(box[:, 0], box[:, 1]) for box in boxes]))


def running_sum(total: Floats, terms: Floats) -> Floats:
    return np.array(np.cumsum(np.concatenate([total[None], terms]), axis=0)[-1])
