"""Trajectories of an affine map in rigorous arithmetic, with no wrapping however many variables.

They are followed in plain doubles, and share one bound on their rounding.
"""

import numpy as np

from kaa_ray.numerics.arrays import LOWER, UPPER
from kaa_ray.numerics.jit import Floats, kernel
from kaa_ray.numerics.rounding import GROW, INF, add_down, add_up
from kaa_ray.step.shortcuts.matrix import AffineMap, Columns, Drift, Sizes, drifted, matrix_product
from kaa_ray.trajectories.replay import Boxes


@kernel
def _advance(
    affine: AffineMap, drift: Drift, points: Columns, doubts: Sizes, boxes: Boxes
) -> Drift:
    """Fill ``boxes[t, 1:]``, and move the points. The states' doubts join the first drift."""
    sizes = np.empty(len(points))
    for step in range(1, boxes.shape[1]):
        for j in range(len(points)):
            size = 0.0
            for t in range(len(boxes)):
                size = max(size, abs(points[j, t])) if abs(points[j, t]) < INF else INF
            sizes[j] = size
        drift, images = drifted(affine, drift, sizes, doubts), matrix_product(affine.matrix, points)
        for t in range(len(boxes)):
            for i in range(len(images)):
                point, error = images[i, t], drift.errors[i]
                points[i, t], doubts[i], is_known = point, 0.0, abs(point) + error < INF
                boxes[t, step, i, LOWER] = add_down(point, -error) if is_known else -INF
                boxes[t, step, i, UPPER] = add_up(point, error) if is_known else INF
    return drift


class AffineReplay:
    """As ``Replay``, with ``inputs[trajectory, input]`` that stay as they are."""

    def __init__(self, affine: AffineMap, starts: Floats, inputs: Floats) -> None:
        ends = np.concatenate([starts, inputs, np.ones((len(starts), 1, 2))], axis=1)
        self._affine, self._boxes, self._drift = affine, starts, Drift.none(starts.shape[1])
        self._points = ends[..., LOWER].T.copy()
        self._doubts = GROW * (ends[..., UPPER] - ends[..., LOWER]).max(axis=0)

    def follow_inputs_of(self, trajectory: int) -> None:
        inputs = self._points[self._boxes.shape[1] :]
        inputs[:] = inputs[:, trajectory, None].copy()

    def advance(self, steps: int) -> Boxes:
        boxes = np.empty((len(self._boxes), steps + 1, *self._boxes.shape[1:]))
        boxes[:, 0] = self._boxes
        self._drift = _advance(self._affine, self._drift, self._points, self._doubts, boxes)
        self._boxes = boxes[:, -1].copy()
        return boxes
