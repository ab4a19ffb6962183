"""The pieces that descend from one cell of the initial set, and go through the steps together."""

import math
from dataclasses import dataclass

from kaa_ray.pieces.budget import Fineness
from kaa_ray.pieces.cells import Cell, Grid, grid_of
from kaa_ray.pieces.division import Division
from kaa_ray.pieces.executor import Executor
from kaa_ray.pieces.piece import Piece, Stretch, advance
from kaa_ray.pieces.population import Population
from kaa_ray.pieces.rows import measure
from kaa_ray.pieces.swept import advance_validated, first_tubes, with_tubes
from kaa_ray.pieces.union import HULL_STEPS
from kaa_ray.step.problem import Problem
from kaa_ray.step.transform import Stop, initial_state

# A block of steps holds about this many numbers of one piece's directions, which bounds memory.
_BLOCK_VALUES = 200_000
_LEAST_BLOCK, _MOST_BLOCK = 10, 1000


@dataclass
class Family:
    """At every step up to ``step``, its rows together hold every state that the cell leads to.

    With a ``fineness``, the cell is the whole set, and its pieces are cut and merged as they go.
    With ``parts``, which cover the cell, each of those is a piece throughout. Otherwise it stays
    one piece. It ends with a ``stop`` if a piece cannot be bounded, or when no piece is left.
    """

    problem: Problem
    cell: Cell
    cut_inputs: bool = False  # Whether the cell narrows the inputs too.
    in_union: bool = True  # Whether its volumes will be united with other families'.
    fineness: Fineness | None = None
    parts: tuple[Cell, ...] = ()
    horizon: int | None = None  # Where it ends, if that is before the model's last step.
    most_block: int = _MOST_BLOCK  # Fewer steps let an examiner give it up sooner.
    piece: Piece | None = None
    population: Population | None = None
    division: Division | None = None
    step: int = -1
    intact: int = 0  # The last step up to which no assumption has dropped a state.
    most_pieces: int = 1
    stop: Stop | None = None
    is_abandoned: bool = False  # Whether it was a trial that was given up.
    deadline: float = math.inf  # When its examiner must stop, by the clock of the process it is in.

    @property
    def grid(self) -> Grid:
        return grid_of(self.problem, self.cut_inputs)

    @property
    def key(self) -> bytes:
        """The same for two families only if they give the same rows."""
        cells = b"".join(cell.key for cell in (self.cell, *self.parts))
        return cells + repr((self.cut_inputs, self.fineness, self.last_step)).encode()

    @property
    def is_one_piece(self) -> bool:
        return self.fineness is None and not self.parts

    @property
    def last_step(self) -> int:
        return self.problem.system.steps if self.horizon is None else self.horizon

    @property
    def finished(self) -> bool:
        return self.stop is not None or self.is_abandoned or self.step >= self.last_step

    @property
    def is_overdrawn(self) -> bool:
        return self.population is not None and self.population.account.is_overdrawn

    @property
    def block_end(self) -> int:
        """The same steps for every family, so that families side by side stay level."""
        block = max(_LEAST_BLOCK, min(self.most_block, _BLOCK_VALUES // self.problem.dimension**2))
        return min((max(0, self.step) // block + 1) * block, self.last_step)

    def advance(self, executor: Executor, seconds: float = math.inf) -> Stretch:
        """One piece goes to the end of the block, or for about ``seconds``. Many go an epoch."""
        if self.fineness is not None:
            return self._advance_many(self.fineness, executor)
        if self.parts:
            return self._advance_parts(executor)
        problem = self.grid.problem_in(self.cell)
        if self.piece is None:
            start = self.grid.bundle(self.cell)
            assert start is not None
            self.piece = Piece(0, initial_state(problem, start))
        vertices = self.in_union and problem.system.steps <= HULL_STEPS
        if problem.ode is not None:
            piece, stretch = advance_validated(
                problem, self.piece, self.block_end, vertices, seconds
            )
        else:
            piece, stretch = advance(
                problem, self.piece, self.block_end, executor, vertices, seconds
            )
        self.step, self.intact, self.stop = piece.state.step, piece.state.intact, piece.stop
        self.piece = piece
        return stretch

    def _advance_parts(self, executor: Executor) -> Stretch:
        if self.division is None:
            starts = list(filter(None, map(self.grid.bundle, self.parts)))
            self.division, self.most_pieces = Division.begin(self.problem, starts), len(starts)
        rows = self.division.advance(executor, self.last_step)
        self.step, self.stop = self.division.step, self.division.stop
        self.intact = int(min(self.step, self.division.intact))
        return Stretch(rows, 0.0)

    def _advance_many(self, fineness: Fineness, executor: Executor) -> Stretch:
        rows = []
        if self.population is None:
            self.population = Population.begin(self.problem, fineness)
            rows += measure(0, [self.problem.start], 0, tight=True, vertices=False)
            if self.problem.ode is not None:
                rows = with_tubes(rows, first_tubes(self.problem, self.problem.start))
        population = self.population
        rows += population.advance(executor, self.last_step)
        self.step, self.stop, self.most_pieces = (
            population.step,
            population.stop,
            population.most_pieces,
        )
        self.intact = int(min(self.step, population.dropped_at - 1))
        return Stretch(rows, 0.0)
