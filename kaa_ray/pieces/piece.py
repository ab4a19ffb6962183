"""One piece on its way through the steps."""

import math
from typing import NamedTuple

from kaa_ray.numerics.jit import clock
from kaa_ray.pieces.rows import Rows, measure
from kaa_ray.step.fixed_steps import fixed_steps, is_fixed
from kaa_ray.step.image import Solver
from kaa_ray.step.problem import Problem
from kaa_ray.step.shortcuts.resting_steps import is_resting, resting_steps
from kaa_ray.step.transform import State, Stop, transform

# A step that is this quick made no Ray task, and the next ones would not either.
_CHEAP_STEP_SECONDS = 2e-4
_CHEAP_STEPS_AT_ONCE = 200
_RESTING_SECONDS = 0.05  # A compiled loop of resting steps returns after about this long.


class Piece(NamedTuple):
    """``number`` tells it from the others of its family. It has ended if it has a ``stop``."""

    number: int
    state: State
    stop: Stop | None = None


class Stretch(NamedTuple):
    """The rows of some steps, and the seconds that went on their boxes and volumes."""

    rows: list[Rows]
    measuring: float


def advance(
    problem: Problem,
    piece: Piece,
    last_step: int,
    solver: Solver,
    vertices: bool,
    seconds: float = math.inf,
) -> tuple[Piece, Stretch]:
    """Go on to ``last_step``, or for about ``seconds``. Step 0 comes out with the first stretch."""
    started, state, stop = clock(), piece.state, None
    bundles = [] if state.step else [state.bundle]
    first_step = state.step + 1 - len(bundles)
    while state.step < last_step:
        before = clock()
        following = transform(problem, state, solver)
        if isinstance(following, Stop):
            stop = following
            break
        state, now = following, clock()
        bundles.append(state.bundle)
        if now - started > seconds:
            break
        if now - before < _CHEAP_STEP_SECONDS and is_fixed(problem):
            count = min(_CHEAP_STEPS_AT_ONCE, last_step - state.step)
            bundles += fixed_steps(problem, state.bundle, count)
            step = first_step + len(bundles) - 1
            state = state._replace(step=step, bundle=bundles[-1], intact=step)
        elif state.step < last_step and is_resting(problem, state):
            affordable = int(_RESTING_SECONDS / (now - before + _CHEAP_STEP_SECONDS))
            state, more = resting_steps(problem, state, min(affordable, last_step - state.step))
            bundles += more
    computed = clock()
    rows = measure(piece.number, bundles, first_step, problem.tight, vertices)
    return Piece(piece.number, state, stop), Stretch(rows, clock() - computed)
