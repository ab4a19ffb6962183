"""One piece through some steps, cut as it goes. This is the task that a population shares out."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.cutting import Cutter
from kaa_ray.pieces.executor import Executor
from kaa_ray.pieces.rows import Rows, rows_of_strides
from kaa_ray.step.image import solve
from kaa_ray.step.lean import (
    BENT,
    DONE,
    SPENT,
    STRAINED,
    UNUSUAL,
    LeanState,
    Limits,
    Stride,
    lean_of,
)
from kaa_ray.step.onward import stride_of
from kaa_ray.step.problem import Problem
from kaa_ray.step.strain import scales_of
from kaa_ray.step.switches import NO_SWITCH, open_switch, sides
from kaa_ray.step.transform import Stop, restarted_flow

# A jump, or the polynomial's dropped terms, are cut at this share of the tolerance. A cut ends
# either error almost wholly, so it pays early.
_EAGER = 0.03
_PATIENCE = 4.0  # A piece that no cut helps gets this many times its tolerance.
# A piece may bend by this many times the flatness. Its bundles are convex, so more shows in them.
# Beyond the plane, straightening takes ever more pieces, so each dimension allows more, up to this
# share of the set's widths.
_MOST_BEND, _BEND_FOR_A_DIMENSION, _WORST_BEND = 12.0, 4.0, 0.15


class Numbered(NamedTuple):
    """A piece that is born in a leg has a negative number, until its population gives it one."""

    number: int
    state: LeanState


class Orders(NamedTuple):
    """Strain and ``flatness`` are measured in ``scales``. A piece may become ``allowance`` more."""

    problem: Problem
    last_step: int
    scales: Floats
    tolerance: float
    flatness: float
    allowance: int


@dataclass
class Leg:
    """What became of a piece. The leg is given up at a ``stop``, and where it has no allowance left
    unless that is at its first step. Either way, it got only as far as ``reached``."""

    pieces: list[Numbered] = field(default_factory=list)
    rows: list[Rows] = field(default_factory=list)
    cuts: int = 0
    added: int = 0  # How much of the allowance it used.
    reached: int | None = None
    stop: Stop | None = None
    is_crowded: bool = False
    dropped_at: float = math.inf  # The first step at which an assumption may have dropped a state.


class _Runner:
    def __init__(self, orders: Orders, first_step: int, executor: Executor) -> None:
        self.orders, self.lean, self.executor = orders, lean_of(orders.problem), executor
        self.leg, self.first_step, self.born = Leg(), first_step, 0
        bend = _MOST_BEND * _BEND_FOR_A_DIMENSION ** max(0, int(orders.problem.bending.sum()) - 2)
        bend = min(_WORST_BEND, bend * orders.flatness) if orders.flatness < math.inf else math.inf
        self.limits = Limits(orders.scales, _EAGER * orders.tolerance, bend)

    def run(self, piece: Numbered) -> Leg:
        waiting = [piece]
        while waiting and self.leg.reached is None:
            number, state = waiting.pop()
            found: list[Stride] = []
            children = self._follow(number, state, found)
            if found:
                self.leg.rows.append(
                    rows_of_strides(number, state.step + 1, found, self.lean.templates)
                )
            waiting += [Numbered(-self.born - k, child) for k, child in enumerate(children, 1)]
            self.born += len(children)
        return self.leg

    def _strides(
        self, state: LeanState, limits: Limits, last_step: int, found: list[Stride]
    ) -> Stride:
        """Up to ``last_step``, a limit or a stop. How it is computed changes no bit."""
        by_pair, leg, careful = self.executor.by_pair, self.leg, False
        while True:
            solver = self.executor.solver if by_pair else solve if careful else None
            stride = stride_of(self.lean, state, last_step - state.step, limits, solver)
            state, ending, dropped = stride.state, stride.ending, stride.dropped
            found += [stride] if len(stride.bundles.lower) else []
            if dropped:
                leg.dropped_at = min(leg.dropped_at, state.step + isinstance(ending, Stop))
            if ending not in (DONE, UNUSUAL) or state.step == last_step:
                return stride._replace(state=state, ending=ending)
            careful = dropped or ending == UNUSUAL

    def _follow(self, number: int, state: LeanState, found: list[Stride]) -> list[LeanState]:
        """Take a piece to its end, and return its children."""
        leg, orders, limits, forced = self.leg, self.orders, self.limits, False
        while state.step < orders.last_step:
            free = Limits(orders.scales, math.inf, math.inf)
            stretch = (free, state.step + 1) if forced else (limits, orders.last_step)
            stride = self._strides(state, *stretch, found)
            state, ending = stride.state, stride.ending
            forced, is_early = False, ending == STRAINED and limits.strain < orders.tolerance
            if ending == SPENT:
                if (halves := self._before_restart(state)) is not None:
                    return halves
                flow = restarted_flow(orders.problem, state.bundle)
                state, ending = state._replace(flow=flow, strain=np.zeros_like(state.strain)), DONE
            if ending == DONE:
                continue
            if isinstance(ending, Stop) and ending.status == "empty":
                return []
            children = self._cut(state, ending, is_early)
            if children is not None and len(children) != 1:
                return children
            if children is not None:
                state, limits = children[0], self.limits
            elif isinstance(ending, Stop) or (leg.is_crowded and state.step > self.first_step):
                leg.reached, leg.stop = state.step, ending if isinstance(ending, Stop) else None
                return []
            elif is_early:
                limits = limits._replace(strain=orders.tolerance)
            else:
                forced, limits = True, limits._replace(strain=_PATIENCE * limits.strain)
        leg.pieces.append(Numbered(number, state))
        return []

    def _before_restart(self, state: LeanState) -> list[LeanState] | None:
        """A flow that starts afresh fills its convex bundle, so a bent piece is halved first."""
        scales = scales_of(state.bundle.lower, state.bundle.upper, self.orders.scales)
        cutter, leg = Cutter(self.lean, None, scales, self.orders.flatness), self.leg
        if leg.added >= self.orders.allowance or cutter.is_flat(state):
            return None
        leg.cuts, leg.added = leg.cuts + 1, leg.added + 1
        return cutter.straighter(cutter.aligned(state))

    def _cut(self, state: LeanState, cause: int | Stop, is_early: bool) -> list[LeanState] | None:
        """None if it is better not to cut, or not allowed."""
        lean, leg, orders = self.lean, self.leg, self.orders
        found = None if cause == BENT else lean.ranges(state)
        ranges = None if isinstance(found, Stop) else found
        scales = scales_of(state.bundle.lower, state.bundle.upper, orders.scales)
        cutter = Cutter(lean, ranges if cause == STRAINED else None, scales, orders.flatness)
        switch = (
            NO_SWITCH
            if ranges is None
            else open_switch(lean.function.tape, ranges, lean.reads_state)
        )
        if is_early and not (switch.jumps if switch.node >= 0 else cutter.is_too_curved(state)):
            return None
        if leg.added >= orders.allowance:
            leg.is_crowded = True
            return None
        leg.cuts += 1
        if ranges is not None and switch.node >= 0:
            children = sides(lean, state, ranges, switch)
            leg.added += len(children) > 1
            return children
        state = cutter.aligned(state)
        halves = cutter.straighter(state) if cause == BENT else cutter.less_strained(state)
        # A restart is free once after each step, so that no piece can go round for ever.
        leg.added += halves is not None and (len(halves) > 1 or state.is_fresh)
        return halves


def run_leg(task: tuple[Orders, Numbered], executor: Executor) -> Leg:
    orders, piece = task
    return _Runner(orders, piece.state.step, executor).run(piece)
