"""The pieces that descend from one cell of the initial set, and go through the steps together."""

import math
from dataclasses import dataclass, field

from kaa_ray.pieces.cells import Cell, Grid, grid_of
from kaa_ray.pieces.executor import Executor
from kaa_ray.pieces.piece import Piece, Stretch, advance
from kaa_ray.pieces.union import HULL_STEPS
from kaa_ray.step.problem import Problem
from kaa_ray.step.transform import Stop, first_state

# A block of steps holds about this many numbers of one piece's directions, which bounds memory.
_BLOCK_VALUES = 200_000
_LEAST_BLOCK, _MOST_BLOCK = 10, 1000


@dataclass
class Family:
    """At every step up to ``step``, its rows together hold every state that the cell leads to.

    It ends with a ``stop`` if one piece cannot be bounded, or when no piece is left.
    """

    problem: Problem
    cell: Cell
    cut_inputs: bool = False  # Whether the cell narrows the inputs too.
    in_union: bool = True  # Whether its volumes will be united with other families'.
    pieces: list[Piece] = field(default_factory=list)
    step: int = -1
    intact: int = 0  # The last step up to which no assumption has dropped a state.
    most_pieces: int = 1
    stop: Stop | None = None

    @property
    def grid(self) -> Grid:
        return grid_of(self.problem, self.cut_inputs)

    @property
    def key(self) -> bytes:
        """The same for two families only if they give the same rows."""
        return self.cell.key + bytes([self.cut_inputs])

    @property
    def finished(self) -> bool:
        return self.stop is not None or self.step >= self.problem.system.steps

    @property
    def block_end(self) -> int:
        """The same steps for every family, so that families side by side stay level."""
        block = max(_LEAST_BLOCK, min(_MOST_BLOCK, _BLOCK_VALUES // self.problem.dimension**2))
        return min((max(0, self.step) // block + 1) * block, self.problem.system.steps)

    def advance(self, executor: Executor, seconds: float = math.inf) -> Stretch:
        """Go on to the end of the block, or for about ``seconds``."""
        problem = self.grid.problem_in(self.cell)
        if self.step < 0:
            start = self.grid.bundle(self.cell)
            assert start is not None
            self.pieces = [Piece(0, first_state(problem, start))]
        vertices = self.in_union and problem.system.steps <= HULL_STEPS
        (piece,) = self.pieces
        piece, stretch = advance(problem, piece, self.block_end, executor.solver, vertices, seconds)
        self.pieces = [] if piece.stop else [piece]
        self.step, self.intact, self.stop = piece.state.step, piece.state.intact, piece.stop
        return stretch
