"""One piece on its way through the steps."""

import math
from typing import NamedTuple

from kaa_ray.numerics.arrays import Templates
from kaa_ray.numerics.jit import clock
from kaa_ray.pieces.executor import Executor
from kaa_ray.pieces.rows import Rows, measure, rows_of_slabs
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.thinning import Slabs
from kaa_ray.step.fixed_steps import fixed_steps, is_fixed
from kaa_ray.step.image import solve
from kaa_ray.step.problem import Problem
from kaa_ray.step.shortcuts.usual_steps import is_usual, usual_steps
from kaa_ray.step.transform import State, Stop, transform

# A step that is this quick made no Ray task, and the next ones would not either.
_CHEAP_STEP_SECONDS = 2e-3
# A compiled loop returns after about this long. At first, a step is taken to cost the second number
# times the dimension cubed.
_LOOP_SECONDS, _FIRST_GUESS = 0.05, 5e-5

_Found = list[Bundle] | tuple[Slabs, Templates]  # Some steps' bundles, singly or in columns.


class Piece(NamedTuple):
    """``number`` tells it from the others of its family. It has ended if it has a ``stop``."""

    number: int
    state: State
    stop: Stop | None = None


class Stretch(NamedTuple):
    """The rows of some steps, and the seconds that went on their boxes and volumes."""

    rows: list[Rows]
    measuring: float


def _measured(
    problem: Problem, number: int, step: int, found: list[_Found], vertices: bool
) -> list[Rows]:
    rows: list[Rows] = []
    for part in found:
        if isinstance(part, list):
            rows += measure(number, part, step, problem.tight, vertices)
        else:
            rows.append(rows_of_slabs(number, step, *part, vertices))
        step = rows[-1].steps.stop
    return rows


def _add(found: list[_Found], bundles: list[Bundle]) -> None:
    if found and isinstance(found[-1], list):
        found[-1].extend(bundles)
    else:
        found.append(list(bundles))


def advance(
    problem: Problem,
    piece: Piece,
    last_step: int,
    executor: Executor,
    vertices: bool,
    seconds: float = math.inf,
) -> tuple[Piece, Stretch]:
    """Go on to ``last_step``, or for about ``seconds``. Step 0 comes out with the first stretch."""
    started, state, stop = clock(), piece.state, None
    solver, first_step = executor.solver, state.step + bool(state.step)
    found: list[_Found] = [] if state.step else [[state.bundle]]
    each, is_cheap = _FIRST_GUESS * problem.dimension**3, solver is solve
    while state.step < last_step and stop is None:
        before, step = clock(), state.step
        count = min(last_step - step, max(1, int(_LOOP_SECONDS / each)))
        if is_usual(problem, state):
            state, slabs, templates = usual_steps(problem, state, count, may_work=is_cheap)
            found += [(slabs, templates)] * (state.step > step)
        elif (
            is_cheap
            and step
            and is_fixed(problem)
            and (more := fixed_steps(problem, state.bundle, count))
        ):
            _add(found, more)
            state = state._replace(step=step + len(more), bundle=more[-1], intact=step + len(more))
        if state.step == step:
            if isinstance(following := transform(problem, state, solver), Stop):
                stop = following
                break
            state = following
            _add(found, [state.bundle])
            is_cheap = solver is solve or (
                not executor.by_pair and clock() - before < _CHEAP_STEP_SECONDS
            )
        each = max(1e-6, (clock() - before) / (state.step - step))
        if clock() - started > seconds:
            break
    computed = clock()
    rows = _measured(problem, piece.number, first_step, found, vertices)
    return Piece(piece.number, state, stop), Stretch(rows, clock() - computed)
