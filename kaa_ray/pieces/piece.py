"""The step loop for one piece of the initial set."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

from kaa_ray.numerics.jit import clock
from kaa_ray.pieces.cells import Cell, grid_of
from kaa_ray.pieces.rows import Rows, measure
from kaa_ray.pieces.union import HULL_STEPS
from kaa_ray.step.fixed_steps import fixed_steps, is_fixed
from kaa_ray.step.image import Solver, solve
from kaa_ray.step.problem import Problem
from kaa_ray.step.transform import State, Stop, first_state, transform

Item = TypeVar("Item")
Result = TypeVar("Result")
_CHEAP_STEP_SECONDS = 2e-4
_BLOCK_VALUES = 200_000


class Executor(Protocol):
    """Where the work happens. No implementation may change a bit of any result."""

    @property
    def width(self) -> int:
        """How many items are worth handing to ``map`` at once."""

    @property
    def solver(self) -> Solver: ...

    def map(
        self, task: Callable[[Item, Solver], Result], items: Sequence[Item]
    ) -> list[Result]: ...


class InProcess:
    width = 1

    @property
    def solver(self) -> Solver:
        return solve

    def map(self, task: Callable[[Item, Solver], Result], items: Sequence[Item]) -> list[Result]:
        return [task(item, solve) for item in items]


class Piece(NamedTuple):
    """A cell on its way through the steps. ``state`` is None before the first."""

    problem: Problem
    cut_inputs: bool
    cell: Cell
    in_union: bool
    state: State | None = None
    stop: Stop | None = None

    @property
    def finished(self) -> bool:
        return self.stop is not None or (
            self.state is not None and self.state.step >= self.problem.model.steps
        )


class Stretch(NamedTuple):
    """Some steps of a piece, with the seconds spent on bounds and on boxes and volumes."""

    piece: Piece
    rows: list[Rows]
    computing: float
    measuring: float


def advance(piece: Piece, solver: Solver, seconds: float = float("inf")) -> Stretch:
    """Go on for a block of steps that bounds the memory, or for about ``seconds``."""
    started = clock()
    grid = grid_of(piece.problem, piece.cut_inputs)
    problem, state, stop, bundles = grid.problem_in(piece.cell), piece.state, None, []
    if state is None:
        start = grid.bundle(piece.cell)
        assert start is not None
        state = first_state(problem, start)
        bundles.append(start)
    first_step = state.step + 1 - len(bundles)
    block = max(10, min(1000, _BLOCK_VALUES // problem.dimension**2))
    last_step = min(state.step + block, problem.model.steps)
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
        # A step that was this quick made no Ray task, and the next ones would not either.
        if now - before < _CHEAP_STEP_SECONDS and is_fixed(problem):
            bundles += fixed_steps(problem, state.bundle, min(200, last_step - state.step))
            step = first_step + len(bundles) - 1
            state = state._replace(step=step, bundle=bundles[-1], intact=step)
    computed = clock()
    rows = measure(
        bundles, first_step, problem.tight, piece.in_union and problem.model.steps <= HULL_STEPS
    )
    return Stretch(
        piece._replace(state=state, stop=stop), rows, computed - started, clock() - computed
    )


def complete(piece: Piece, solver: Solver) -> Stretch:
    """All the steps at once."""
    rows, computing, measuring = [], 0.0, 0.0
    while not piece.finished:
        piece, more, bounds, volumes = advance(piece, solver)
        rows += more
        computing, measuring = computing + bounds, measuring + volumes
    return Stretch(piece, rows, computing, measuring)
