"""One run as an object that works a little at a time. Pickled, it is a checkpoint."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kaa_ray.numerics.jit import clock
from kaa_ray.pieces.cells import Cell, Grid, grid_of
from kaa_ray.pieces.piece import Executor, Item, Piece, Result, Stretch, advance, complete
from kaa_ray.pieces.rows import Rows
from kaa_ray.pieces.union import Totals, Union, running_sum
from kaa_ray.runs.request import Request
from kaa_ray.runs.summary import Summary, explain_stop
from kaa_ray.sets.bundle import HULL_DIMENSIONS
from kaa_ray.sets.polytope import Vector
from kaa_ray.step.image import Solver
from kaa_ray.step.problem import prepare
from kaa_ray.step.transform import Stop
from kaa_ray.templates.automatic import Automatic
from kaa_ray.trajectories.cuts import split_cells
from kaa_ray.trajectories.inner import inner_boxes, inner_widths, variable_gaps

_SLICE_SECONDS = 0.25


class Progress(NamedTuple):
    """``total`` is None while it is not known."""

    done: int
    total: int | None
    label: str


class Job:
    """Computes a fixed list of pieces. Subclasses first choose the pieces, in ``_refine``.

    Rows come out before it is known whether another piece stops early, so whoever keeps them
    must drop those past ``summary().steps``.
    """

    def __init__(self, request: Request, watched: tuple[Vector, ...] = ()) -> None:
        self.request = request
        self.problem = prepare(request.model, request.algorithm, watched)
        self.seconds, self.elapsed = 0.0, 0.0
        self.shortfall = ""  # Why the result is less than was asked for.
        self._refining = True
        self._waiting: deque[Cell] = deque()
        # Pieces that were computed while refining. Those not kept are computed again.
        self._kept: dict[bytes, Stretch] = {}
        self._running: list[tuple[int, Piece]] = []
        self._pieces, self._last_step = 0, -1
        self._stop: Stop | None = None
        self._union: Union | None = None
        self._totals = Totals(self.problem.dimension)

    @property
    def grid(self) -> Grid:
        return grid_of(self.problem, False)

    @property
    def done(self) -> bool:
        return not (self._refining or self._waiting or self._running)

    @property
    def progress(self) -> Progress:
        if self._union is None:
            return Progress(max(0, self._last_step), self.problem.model.steps, "steps")
        return Progress(
            self._pieces - len(self._running), self._pieces + len(self._waiting), "pieces"
        )

    def work(self, executor: Executor) -> list[Rows]:
        started = clock()
        rows = []
        if self._waiting or self._running:
            rows = self._compute(executor)
        else:
            self._refine(executor)
        self.elapsed += clock() - started
        return rows

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def _piece(self, cell: Cell, in_union: bool = True) -> Piece:
        return Piece(self.problem, False, cell, in_union)

    def _start_union(self) -> None:
        self._union = self._union or Union(self.problem.dimension, self.problem.model.steps)

    def _refine(self, executor: Executor) -> None:
        started, count = clock(), self.request.split
        if self.request.time_limit is not None and count > 1:
            trial = complete(self._piece(self.grid.whole), executor.solver)
            each = 1.3 * (trial.computing + trial.measuring) * (self.problem.model.steps + 1)
            each /= sum(len(rows.steps) for rows in trial.rows)
            if (affordable := int(self.request.time_limit / each) - 1) < count:
                count = max(1, affordable)
                self.shortfall = (
                    f"The time limit left room for {count} of {self.request.split} pieces."
                )
        self._waiting.extend(split_cells(self.grid, count, self.problem.model.steps))
        if len(self._waiting) > 1:
            self._start_union()
        self._refining = False
        self.seconds += clock() - started

    def _timed_map(
        self, executor: Executor, task: Callable[[Item, Solver], Result], items: Sequence[Item]
    ) -> list[Result]:
        """Map, and count the wall time less the share that went on boxes and volumes."""
        started = clock()
        results: list[Any] = executor.map(task, items)
        computing, measuring = (
            sum(getattr(r, part) for r in results) for part in ("computing", "measuring")
        )
        self.seconds += (clock() - started) * computing / ((computing + measuring) or 1.0)
        return results

    def _compute(self, executor: Executor) -> list[Rows]:
        if not self._running:
            if kept := self._kept.pop(self._waiting[0].key, None):
                self._waiting.popleft()
                self._pieces += 1
                return self._record(self._pieces - 1, kept.rows, kept.piece.stop)
            for _ in range(min(executor.width, len(self._waiting))):
                cell = self._waiting.popleft()
                self._kept.pop(cell.key, None)
                self._running.append((self._pieces, self._piece(cell, self._union is not None)))
                self._pieces += 1
        numbers, pieces = zip(*self._running, strict=True)
        if len(pieces) == 1:
            stretches = [advance(pieces[0], executor.solver, _SLICE_SECONDS)]
            self.seconds += stretches[0].computing
        else:
            stretches = self._timed_map(executor, advance, pieces)
        rows, self._running = [], []
        for number, stretch in zip(numbers, stretches, strict=True):
            rows += self._record(number, stretch.rows, stretch.piece.stop)
            if not stretch.piece.finished:
                self._running.append((number, stretch.piece))
        return rows

    def _record(self, number: int, rows: list[Rows], stop: Stop | None) -> list[Rows]:
        for block in rows:
            if self._union is None:
                self._totals.add(block.boxes, block.volumes)
            else:
                self._union.add(block)
            self._last_step = max(self._last_step, block.steps[-1])
        if stop and stop.status != "empty":
            self._stop = min(self._stop or stop, stop, key=lambda s: (s.step, s.status, s.cause))
        return [block._replace(piece=number, vertices=()) for block in rows]

    def _gap(self, totals: Totals, steps: int) -> float:
        inner, n = np.zeros(self.problem.dimension), self.problem.dimension
        for block in inner_boxes(self.grid, self.grid.whole, steps, tries=96, keep=12 + 2 * n):
            inner = running_sum(inner, inner_widths(block))
        return float(variable_gaps(totals, inner).max())

    def _answer(self) -> dict[str, Any]:
        return {}

    def summary(self) -> Summary:
        model, stop, totals = self.problem.model, self._stop, self._totals
        if stop is None and self._last_step < model.steps:
            stop = Stop("empty", self._last_step + 1)
        steps = model.steps if stop is None else stop.step - 1
        if self._union is not None:
            totals = Totals(self.problem.dimension)
            totals.add(self._union.boxes[: steps + 1], self._union.volumes(steps))
        gap, answer = self._gap(totals, steps), self._answer()
        improvable = not self.problem.tight or self.request.algorithm.templates != Automatic()
        message = " ".join(
            filter(
                None, [stop and explain_stop(stop, improvable, self._union is None), self.shortfall]
            )
        )
        finished = self._stop is None and not self.shortfall
        return Summary(
            run=self.request.id,
            model=model.name,
            variables=list(model.variables),
            status="completed" if stop is None else stop.status,
            steps=steps,
            pieces=self._pieces,
            total_volume=totals.volume,
            cumulative_volume=totals.cumulative_volume,
            volume_kind="hull" if self.problem.dimension <= HULL_DIMENSIONS else "box",
            final_box=dict(zip(model.variables, totals.last_box.tolist(), strict=True)),
            gap=gap if math.isfinite(gap) else None,
            seconds=self.seconds,
            complete=answer["verdict"] != "unknown" if answer else finished,
            message=message,
            answer=answer,
        )
