"""The bounds of several steps from some lean pieces, which are cut on switches and nowhere else.

Neither the limits nor the way in which the steps are divided between calls changes a bit.
"""

from typing import NamedTuple

import numpy as np

from kaa_ray.step.image import Solver, solve
from kaa_ray.step.lean import (
    DONE,
    SPENT,
    UNUSUAL,
    Lean,
    LeanState,
    Limits,
    Stride,
    lean_step,
    lean_steps,
)
from kaa_ray.step.ode.lean import validated_lean_step
from kaa_ray.step.switches import open_switch, sides
from kaa_ray.step.transform import Stop, restarted_flow

_MOST_SIDES = 24  # Past this many pieces, a switch is bounded whole.
_MOST_CUTS = 100  # in one step


class Onward(NamedTuple):
    """The ``pieces`` after so many ``steps``, the ``strides`` that took any of those steps, and why
    it went no further: DONE, the limit that was met, or a Stop."""

    pieces: list[LeanState]
    steps: int
    strides: list[Stride]
    ending: int | Stop

    @property
    def work(self) -> int:
        return sum(len(stride.bundles.lower) for stride in self.strides)


def no_limits(lean: Lean) -> Limits:
    return Limits(np.ones(lean.problem.dimension), np.inf, np.inf)


def stride_of(
    lean: Lean, state: LeanState, count: int, limits: Limits, solver: Solver | None
) -> Stride:
    """At most ``count`` steps. With a ``solver``, it is one step, which is never UNUSUAL."""
    if lean.problem.ode is not None:
        return validated_lean_step(lean, state, limits)
    if solver is not None:
        return lean_step(lean, state, solver, limits)
    return lean_steps(lean, state, count, limits)


def _alone(lean: Lean, state: LeanState, count: int, limits: Limits) -> Onward:
    first, found = state.step, []
    ending: int | Stop = DONE
    while state.step < first + count and ending in (DONE, UNUSUAL):
        solver = solve if ending == UNUSUAL else None
        stride = stride_of(lean, state, first + count - state.step, limits, solver)
        state, ending = stride.state, stride.ending
        found += [stride] if len(stride.bundles.lower) else []
        if ending == SPENT:
            state, ending = state._replace(flow=restarted_flow(lean.problem, state.bundle)), DONE
    if isinstance(ending, Stop) and not ending.is_failure:
        return Onward([], count, found, DONE)
    return Onward([state], state.step - first, found, ending)


def _on_one_side(lean: Lean, pieces: list[LeanState]) -> list[LeanState]:
    waiting, decided = list(pieces), list[LeanState]()
    for _ in range(_MOST_CUTS):
        if not waiting or len(waiting) + len(decided) >= _MOST_SIDES:
            break
        state = waiting.pop()
        if not isinstance(ranges := lean.ranges(state), Stop):
            switch = open_switch(lean.function.tape, ranges, lean.reads_state)
            if switch.node >= 0:
                waiting += sides(lean, state, ranges, switch)
                continue
        decided.append(state)
    return decided + waiting


def onward(lean: Lean, pieces: list[LeanState], count: int, limits: Limits) -> Onward:
    """Up to ``count`` steps, as far as every piece gets."""
    if len(pieces) == 1 and not lean.problem.has_switches:
        return _alone(lean, pieces[0], count, limits)
    found: list[Stride] = []
    for step in range(count if pieces else 0):
        moved = [_alone(lean, state, 1, limits) for state in _on_one_side(lean, pieces)]
        if ended := [each.ending for each in moved if each.ending != DONE]:
            return Onward(pieces, step, found, ended[0])
        pieces = [state for each in moved for state in each.pieces]
        found += [stride for each in moved for stride in each.strides]
    return Onward(pieces, count, found, DONE)
