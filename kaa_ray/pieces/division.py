"""Cells of a validated model that go through the steps side by side, and are never cut or merged.

Validated steps are dear, so a population can afford few pieces, and their merges are coarse. Where
the set does not stretch, a few cells that keep their polynomials are both tighter and cheaper.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from kaa_ray.pieces.executor import Executor
from kaa_ray.pieces.piece import Piece, Stretch
from kaa_ray.pieces.rows import Rows
from kaa_ray.pieces.swept import advance_validated
from kaa_ray.sets.bundle import Bundle
from kaa_ray.step.problem import Problem
from kaa_ray.step.transform import Stop, initial_state

_BLOCK = 4  # Steps between two looks at the widths and at the time limit.


def _advance(task: tuple[Problem, Piece, int], executor: Executor) -> tuple[Piece, Stretch]:
    return advance_validated(*task, vertices=False, seconds=math.inf)


@dataclass
class Division:
    """``pieces`` are those that have states left. ``intact`` is as for a family."""

    problem: Problem
    pieces: list[Piece]
    step: int = 0
    intact: float = math.inf
    stop: Stop | None = None

    @classmethod
    def begin(cls, problem: Problem, starts: Sequence[Bundle]) -> "Division":
        return cls(problem, [Piece(k, initial_state(problem, s)) for k, s in enumerate(starts)])

    def advance(self, executor: Executor, horizon: int) -> list[Rows]:
        """One block. It ends before the first step at which a piece cannot be bounded."""
        last = min(horizon, self.step + _BLOCK)
        results = executor.map(_advance, [(self.problem, piece, last) for piece in self.pieces])
        pieces = [piece for piece, _ in results]
        failures = [piece.stop for piece in pieces if piece.stop and piece.stop.is_failure]
        self.pieces = [piece for piece in pieces if piece.stop is None]
        self.step = max(piece.state.step for piece in pieces)
        if failures:
            self.stop = min(failures, key=lambda stop: stop.step)
            self.step = self.stop.step - 1
        elif not self.pieces:
            self.stop = Stop("empty", self.step + 1)
        dropping = [p.state.intact for p in pieces if p.stop or p.state.intact < p.state.step]
        self.intact = min([self.intact, *dropping])
        blocks = (rows.up_to(self.step) for _, stretch in results for rows in stretch.rows)
        return [rows for rows in blocks if rows.steps]
