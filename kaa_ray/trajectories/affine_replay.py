"""Trajectories of an affine map in rigorous arithmetic, with no wrapping however many variables.

Each is followed in plain doubles. If no step is off by more than e, the error at step k is at most
G·e, with G = Σ |A^j| over j <= k. The columns of A^k are differences of further trajectories,
whose own errors need only the earlier powers. So all the bounds follow by induction.
"""

import numpy as np

from kaa_ray.model.evaluate import enclose_nodes
from kaa_ray.model.tape import Tape
from kaa_ray.numerics.arrays import LOWER, UPPER
from kaa_ray.numerics.jit import Floats, kernel, routine
from kaa_ray.numerics.rounding import GROW, INF, TINY, add_down, add_up, midpoint_radius
from kaa_ray.trajectories.replay import Boxes, reset_ranges

# The probes start this far from the origin, so that the map's constant term costs them no digits.
_REACH = 2.0**60


@routine
def _error(gains: Floats, slips: Floats, i: int) -> float:
    total = TINY
    for j in range(len(slips)):
        total += gains[i, j] * slips[j]
    return GROW * total if total < INF else INF


@kernel
def _advance(
    tape: Tape, points: Floats, slips: Floats, gains: Floats, inputs: Floats, boxes: Boxes
) -> None:
    """Fill ``boxes[t, 1:]``. The last trajectories are the probes: one from the origin, and then
    one for each axis. ``slips`` is each one's e, and ``gains`` is G."""
    count, n = points.shape
    origin, ranges, box = count - n - 1, np.empty((len(tape.code), 2)), np.empty((n, 2))
    power = np.empty((n, n))
    for step in range(1, boxes.shape[1]):
        for t in range(count):
            for j in range(n):
                box[j, LOWER], box[j, UPPER] = points[t, j], points[t, j]
            alive = (
                reset_ranges(box, inputs[t], len(tape.curved), ranges)
                and enclose_nodes(tape, ranges) == -1
            )
            for j in range(n):
                node = tape.outputs[j]
                points[t, j], slip = midpoint_radius(ranges[node, LOWER], ranges[node, UPPER])
                slips[t, j] = max(slips[t, j], slip) if alive and slip < INF else INF
        for i in range(n):
            own = _error(gains, slips[origin], i)
            for j in range(n):
                apart = abs(points[origin + 1 + j, i] - points[origin, i])
                power[i, j] = (
                    apart + own + _error(gains, slips[origin + 1 + j], i)
                ) / _REACH + TINY
        for i in range(n):
            for j in range(n):
                gains[i, j] = GROW * (gains[i, j] + power[i, j])
        for t in range(origin):
            for i in range(n):
                error = _error(gains, slips[t], i)
                is_known = error < INF
                boxes[t, step, i, LOWER] = add_down(points[t, i], -error) if is_known else -INF
                boxes[t, step, i, UPPER] = add_up(points[t, i], error) if is_known else INF


class AffineReplay:
    """As ``Replay``, with ``inputs[trajectory, input]`` that stay as they are."""

    def __init__(self, tape: Tape, starts: Floats, inputs: Floats) -> None:
        n = starts.shape[1]
        self._tape, self._boxes, self._gains = tape, starts, np.eye(n)
        self._points = np.concatenate([starts[..., LOWER], np.zeros((1, n)), _REACH * np.eye(n)])
        self._slips = np.concatenate(
            [GROW * (starts[..., UPPER] - starts[..., LOWER]), np.zeros((n + 1, n))]
        )
        self._inputs = np.concatenate([inputs, np.repeat(inputs[:1], n + 1, axis=0)])

    def follow_inputs_of(self, trajectory: int) -> None:
        self._inputs[: len(self._boxes)] = self._inputs[trajectory]

    def advance(self, steps: int) -> Boxes:
        boxes = np.empty((len(self._boxes), steps + 1, *self._boxes.shape[1:]))
        boxes[:, 0] = self._boxes
        _advance(self._tape, self._points, self._slips, self._gains, self._inputs, boxes)
        self._boxes = boxes[:, -1].copy()
        return boxes
