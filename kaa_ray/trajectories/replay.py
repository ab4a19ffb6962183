"""Single trajectories in rigorous arithmetic.

Each is enclosed twice, and the two are intersected. Plain intervals keep exact results exact. A
flow with no variables, which is a zonotope, keeps rounding errors from wrapping.
"""

from typing import Annotated

import numpy as np

from kaa_ray.model.evaluate import enclose_nodes
from kaa_ray.model.tape import FIRST_VARIABLE, NodeRanges, Tape, at_step, tick
from kaa_ray.numerics.arrays import LOWER, UPPER, Interval, Intervals
from kaa_ray.numerics.jit import Floats, inlined, kernel
from kaa_ray.numerics.rounding import GROW, INF, add_down, add_up, float_down, float_up
from kaa_ray.optimize.basis import Basis, monomial_basis
from kaa_ray.sets.region import Member
from kaa_ray.step.flow import FlowTerms, advance_flow

Boxes = Annotated[Floats, "trajectory step variable end"]

BLOCK = 500  # Steps to replay at once, which bounds memory.
_GENERATORS_PER_DIMENSION = 5  # the zonotope's order: more wraps less, and costs more
_CAREFUL_GENERATORS = 40  # A careful replay has at least this many, and so lasts longer.


@inlined
def reset_ranges(states: Intervals, inputs: Intervals, variables: int, ranges: NodeRanges) -> bool:
    """Set the variables' ranges, and forget the others. False if a variable is unbounded."""
    n, bounded = len(states), True
    for k in range(len(ranges)):
        ranges[k, LOWER], ranges[k, UPPER] = -INF, INF
    for j in range(variables):
        node = FIRST_VARIABLE + j
        for end in range(2):
            ranges[node, end] = states[j, end] if j < n else inputs[j - n, end]
        bounded = bounded and ranges[node, UPPER] - ranges[node, LOWER] < INF
    return bounded


@inlined
def _narrowed(terms: FlowTerms, j: int, low: float, high: float) -> Interval:
    """[low, high] narrowed by the zonotope's range in coordinate j."""
    centre, radius = terms[j, 0], 0.0
    for k in range(1, terms.shape[1]):
        radius += abs(terms[j, k])
    if radius + abs(centre) < INF:
        low = max(low, add_down(centre, -GROW * radius))
        high = min(high, add_up(centre, GROW * radius))
    return low, high


@kernel
def _advance(
    tape: Tape, basis: Basis, terms: Floats, inputs: Boxes, first: int, boxes: Boxes
) -> None:
    """Fill ``boxes[t, 1:]`` from ``boxes[t, 0]``, which is at step ``first``, and update the flow
    ``terms[t]``. From where trajectory t may be undefined, its boxes are infinite."""
    n, variables, ranges = terms.shape[1], len(tape.curved), np.empty((len(tape.code), 2))
    for t in range(len(terms)):
        alive = True
        for step in range(1, boxes.shape[1]):
            held = (first + step - 1) % inputs.shape[1]
            alive = alive and reset_ranges(boxes[t, step - 1], inputs[t, held], variables, ranges)
            alive = alive and enclose_nodes(tape, ranges) == -1
            moved = advance_flow(tape, basis, terms[t], ranges)[0] if alive else terms[t]
            for j in range(n):
                for k in range(moved.shape[1]):
                    terms[t, j, k] = moved[j, k]
                low, high, node = -INF, INF, tape.outputs[j]
                if alive:
                    low, high = _narrowed(moved, j, ranges[node, LOWER], ranges[node, UPPER])
                boxes[t, step, j, LOWER], boxes[t, step, j, UPPER] = low, high
            tick(tape, 1)
        tick(tape, 1 - boxes.shape[1])


def enclosing_box(member: Member) -> list[tuple[float, float]]:
    return [(float_down(low), float_up(high)) for low, high in member]


class Replay:
    """Trajectories from ``starts[trajectory, variable]``, under ``inputs[trajectory, step,
    input]``, which repeat if they are short. Each entry is a thin interval (lower, upper)."""

    def __init__(self, tape: Tape, starts: Floats, inputs: Boxes, careful: bool = False) -> None:
        count, n, _ = starts.shape
        generators = max(_GENERATORS_PER_DIMENSION * n, _CAREFUL_GENERATORS * careful)
        self._tape, self._inputs, self._boxes, self._step = tape, inputs, starts, 0
        self._terms = np.zeros((count, n, 1 + generators))
        self._terms[:, :, 0] = starts[:, :, LOWER]
        self._terms[:, range(n), range(1, n + 1)] = GROW * (
            starts[:, :, UPPER] - starts[:, :, LOWER]
        )

    def follow_inputs_of(self, trajectory: int) -> None:
        """From now on, all have the inputs of one."""
        self._inputs = np.repeat(self._inputs[trajectory, None], len(self._inputs), axis=0)

    def advance(self, steps: int) -> Boxes:
        """``result[trajectory, k, variable]``, from the present step (k = 0) to ``steps`` later."""
        boxes = np.empty((len(self._boxes), steps + 1, *self._boxes.shape[1:]))
        boxes[:, 0] = self._boxes
        _advance(
            at_step(self._tape, self._step),
            monomial_basis(0, 1),
            self._terms,
            self._inputs,
            self._step,
            boxes,
        )
        self._boxes, self._step = boxes[:, -1].copy(), self._step + steps
        return boxes
