"""Cuts a piece on a switching surface, so that the map is smooth on each side.

A side is the states at which the switch's argument g has one sign. Two things enclose it. The
ranges that the piece's next step may count on say what the sign is, exactly. And with w the slope
of g, the bundle is clipped to ``w·x >= -max(g(x) - w·x)``, which holds wherever g(x) >= 0.
"""

from typing import NamedTuple

import numpy as np

from kaa_ray.model.tape import CONTEXT, OPERATION, STEP, NodeRanges, Tape, switch_argument
from kaa_ray.numerics.arrays import LOWER, UPPER
from kaa_ray.numerics.jit import Flags, Floats, kernel
from kaa_ray.optimize.pairs import REMAINDER
from kaa_ray.step.image import NOTHING, plan_work, solve
from kaa_ray.step.lean import Lean, LeanState
from kaa_ray.step.reduce import EMPTY, reduce_pairs

_ITSELF = np.ones((1, 1))
_LEAST_SLOPE, _MOST_SLOPE = 1e-50, 1e50  # Outside these, a row could overflow or underflow.


class Switch(NamedTuple):
    """Its node and its argument's. The map ``jumps`` there, or else has a kink."""

    node: int
    argument: int
    jumps: bool


NO_SWITCH = Switch(-1, -1, False)


@kernel
def open_switch(tape: Tape, ranges: NodeRanges, reads_state: Flags) -> Switch:
    """The first jump that may go either way, or else the first such kink. NO_SWITCH if there
    is none. A switch in a branch counts only once the branch is sure to be taken."""
    kink = Switch(-1, -1, False)
    for node in range(len(tape.code)):
        argument = switch_argument(tape.code, node)
        if argument < 0 or ranges[tape.code[node, CONTEXT], LOWER] < 1.0:
            continue
        if tape.code[node, OPERATION] == STEP:
            if ranges[node, LOWER] < ranges[node, UPPER]:
                return Switch(node, argument, True)
        elif (
            kink.node < 0
            and reads_state[argument]
            and ranges[argument, LOWER] < 0.0 < ranges[argument, UPPER]
        ):
            kink = Switch(node, argument, False)
    return kink


def _known_on_side(ranges: NodeRanges, switch: Switch, above: bool) -> NodeRanges:
    """The surface itself goes with the lower side of a jump, and with both sides of a kink."""
    known = ranges.copy()
    known[switch.argument, LOWER if above else UPPER] = 0.0
    if switch.jumps:
        known[switch.node] = float(above)
    return known


def _clipped(
    lean: Lean, state: LeanState, row: Floats, low: float, high: float
) -> LeanState | None:
    bundle = state.bundle
    directions = np.concatenate([bundle.directions, row])
    slabs = lean.thinned(directions, np.append(bundle.lower, low), np.append(bundle.upper, high))
    return slabs and lean.born(state.step, slabs, state.flow)


def sides(lean: Lean, state: LeanState, ranges: NodeRanges, switch: Switch) -> list[LeanState]:
    """Pieces that cover this one, and that each know which way the switch goes."""
    function = lean.function.at(state.step)
    argument = function.up_to(switch.argument, function.effort)
    slope = argument.jacobian(state.bundle)
    slope[(abs(slope) < _LEAST_SLOPE) | (abs(slope) > _MOST_SLOPE)] = 0.0
    pairs, supports = solve(argument, plan_work(state.bundle, ranges, _ITSELF, slope))
    (low,), (high,), outcome = reduce_pairs(
        argument.tape.outputs, ranges, _ITSELF, pairs, supports, NOTHING, np.inf
    )
    if outcome == EMPTY:
        return []
    if high <= 0 or low > 0 or (low == 0 and not switch.jumps):
        return [state._replace(known=_known_on_side(ranges, switch, above=high > 0))]
    remainders, (least, most) = pairs[:, 0, REMAINDER], supports[0]
    found = []
    for above, ends in (
        (False, (least, min(most, -remainders[:, LOWER].max()))),
        (True, (max(least, -remainders[:, UPPER].min()), most)),
    ):
        can_clip = slope.any() and np.isfinite(ends).all()
        side = _clipped(lean, state, slope, *ends) if can_clip else state
        if side is not None:
            found.append(side._replace(known=_known_on_side(ranges, switch, above)))
    return found
