"""Single trajectories in rigorous arithmetic."""

import numpy as np

from kaa_ray.model.evaluate import enclose_nodes
from kaa_ray.model.tape import Tape
from kaa_ray.numerics.jit import Floats, kernel
from kaa_ray.numerics.rounding import GROW, INF, add_down, add_up, float_down, float_up
from kaa_ray.optimize.basis import Basis, monomial_basis
from kaa_ray.sets.region import Member
from kaa_ray.step.flow import advance_flow

_GENERATORS_PER_DIMENSION = 5


@kernel
def _advance(
    tape: Tape, basis: Basis, terms: Floats, inputs: Floats, first: int, boxes: Floats
) -> None:
    """Fill ``boxes[trajectory, 1:]`` from ``boxes[trajectory, 0]``, and update ``terms``.

    Plain intervals keep exact results exact, and the flow keeps rounding errors from wrapping.
    From where a trajectory may be undefined, its boxes are infinite.
    """
    n, ranges = terms.shape[1], np.empty((len(tape.code), 2))
    for t in range(len(terms)):
        alive = True
        for step in range(1, boxes.shape[1]):
            for k in range(len(ranges)):
                ranges[k, 0], ranges[k, 1] = -INF, INF
            for j in range(len(tape.curved)):
                for end in range(2):
                    held = (first + step - 1) % inputs.shape[1]
                    ranges[1 + j, end] = (
                        boxes[t, step - 1, j, end] if j < n else inputs[t, held, j - n, end]
                    )
                alive = alive and ranges[1 + j, 1] - ranges[1 + j, 0] < INF
            alive = alive and enclose_nodes(tape, ranges) < 0
            moved = advance_flow(tape, basis, terms[t], ranges) if alive else terms[t]
            for j in range(n):
                low, high, radius = -INF, INF, 0.0
                for k in range(moved.shape[1]):
                    terms[t, j, k] = moved[j, k]
                    radius += abs(moved[j, k]) if k else 0.0
                if alive:
                    low, high = ranges[tape.outputs[j], 0], ranges[tape.outputs[j], 1]
                if alive and radius + abs(moved[j, 0]) < INF:
                    low = max(low, add_down(moved[j, 0], -GROW * radius))
                    high = min(high, add_up(moved[j, 0], GROW * radius))
                boxes[t, step, j, 0], boxes[t, step, j, 1] = low, high


def enclosing_box(member: Member) -> list[tuple[float, float]]:
    return [(float_down(low), float_up(high)) for low, high in member]


class Replay:
    """Trajectories from ``starts[trajectory, variable]``, under ``inputs[trajectory, step,
    input]``, which repeat if they are short. Each entry is a thin interval (lower, upper)."""

    def __init__(self, tape: Tape, starts: Floats, inputs: Floats) -> None:
        count, n, _ = starts.shape
        self._tape, self._inputs, self._boxes, self._step = tape, inputs, starts, 0
        self._terms = np.zeros((count, n, 1 + _GENERATORS_PER_DIMENSION * n))
        self._terms[:, :, 0] = starts[:, :, 0]
        self._terms[:, range(n), range(1, n + 1)] = GROW * (starts[:, :, 1] - starts[:, :, 0])

    def advance(self, steps: int) -> Floats:
        """``result[trajectory, k, variable]``, from the present step (k = 0) to ``steps`` later."""
        boxes = np.empty((len(self._boxes), steps + 1, *self._boxes.shape[1:]))
        boxes[:, 0] = self._boxes
        _advance(self._tape, monomial_basis(0, 1), self._terms, self._inputs, self._step, boxes)
        self._boxes, self._step = boxes[:, -1].copy(), self._step + steps
        return boxes
