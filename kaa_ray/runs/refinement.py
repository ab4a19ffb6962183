"""What runs that split adaptively have in common."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from kaa_ray.numerics.jit import clock
from kaa_ray.pieces.cells import Cell
from kaa_ray.pieces.piece import Executor, Item, Stretch
from kaa_ray.runs.job import Job
from kaa_ray.runs.request import Request
from kaa_ray.sets.polytope import Vector
from kaa_ray.step.image import Solver
from kaa_ray.trajectories.cuts import split_cells

Leaf = TypeVar("Leaf")
_KEPT_BYTES = 200_000_000


class Examined(NamedTuple, Generic[Leaf]):
    """A piece's flowpipe, and the little that the refinement must remember of it."""

    stretch: Stretch
    leaf: Leaf
    computing: float
    measuring: float


def examined(stretch: Stretch, leaf: Leaf, started: float) -> Examined[Leaf]:
    return Examined(stretch, leaf, clock() - started - stretch.measuring, stretch.measuring)


class RefiningJob(Job):
    """Pieces are examined and judged in one fixed order, so neither the number of workers nor a
    restart changes the answer. Only a time limit can."""

    def __init__(self, request: Request, watched: tuple[Vector, ...] = ()) -> None:
        super().__init__(request, watched)
        self._start_union()
        self._leaves = 0
        self._seconds_each, self._bytes_each = 0.0, 1

    def _first_cells(self) -> list[Cell]:
        cells = split_cells(self.grid, self.request.split, self.problem.model.steps)
        self._leaves = len(cells)
        return cells

    def _examine(
        self,
        executor: Executor,
        task: Callable[[Item, Solver], Examined[Leaf]],
        items: Sequence[Item],
    ) -> list[Leaf]:
        started = clock()
        results = self._timed_map(executor, task, items)
        self._seconds_each = (clock() - started) / max(1, len(items))
        for result in results:
            self._bytes_each = max(
                self._bytes_each, sum(rows.nbytes for rows in result.stretch.rows)
            )
            has_room = len(self._kept) * self._bytes_each < _KEPT_BYTES
            if has_room and not result.stretch.piece.cut_inputs:
                self._kept[result.stretch.piece.cell.key] = result.stretch
        return [result.leaf for result in results]

    def _limit_reached(self, unsettled: int, share: float = 1.0) -> str:
        """Why refining must end, if it must, given a ``share`` of the time limit. Time is left to
        finish the ``unsettled`` pieces."""
        request = self.request
        if self._leaves >= request.max_pieces:
            return (
                f"the cap of {request.max_pieces:,} pieces was reached (raise it with --max-pieces)"
            )
        finishing = (max(0, unsettled - len(self._kept)) + 0.15 * unsettled) * self._seconds_each
        if (
            request.time_limit is not None
            and self.elapsed + finishing >= share * request.time_limit
        ):
            return (
                f"the time limit of {request.time_limit:g} s was reached (raise it with "
                "--time-limit)"
            )
        return ""
