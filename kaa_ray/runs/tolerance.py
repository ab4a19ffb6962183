"""Splits until the widths are provably within a tolerance of the true ones."""

from collections import deque
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Flags, Floats, clock
from kaa_ray.pieces.cells import Cell, grid_of
from kaa_ray.pieces.piece import Executor, Piece, complete
from kaa_ray.pieces.union import Totals, widen
from kaa_ray.runs.job import Progress
from kaa_ray.runs.refinement import Examined, RefiningJob, examined
from kaa_ray.runs.request import Request
from kaa_ray.runs.summary import percent_up
from kaa_ray.step.image import Solver
from kaa_ray.trajectories.cuts import cut_scores
from kaa_ray.trajectories.inner import inner_boxes, inner_widths, variable_gaps
from kaa_ray.trajectories.samples import Sampler

# Splitting has stalled if this many times the pieces take less than a twentieth off the gap.
_STALL_FACTOR = 16


class Leaf(NamedTuple):
    """``outer`` and ``inner`` have a box for each step that is bounded, empty steps included.

    ``attainable`` is the last step before some trajectory itself blows up or leaves the domain.
    ``side`` is where to cut, if anywhere.
    """

    cell: Cell
    outer: Floats
    inner: Floats
    attainable: int
    side: int | None


def _examine(piece: Piece, solver: Solver) -> Examined[Leaf]:
    started, problem, cell = clock(), piece.problem, piece.cell
    grid, steps, stretch = grid_of(problem, False), problem.model.steps, complete(piece, solver)
    outer, stop, attainable = [rows.boxes for rows in stretch.rows], stretch.piece.stop, steps
    if stop and stop.status == "empty":
        outer.append(np.tile([np.inf, -np.inf], (steps + 1 - stop.step, problem.dimension, 1)))
    elif stop and not problem.assumptions:
        sampler = Sampler(grid, cell, min(steps, stop.step + 1_000))
        usable = (np.abs(sampler.simulate(sampler.spread(32))) <= problem.limit).all(axis=(1, 2))
        attainable = steps if usable.all() else int(usable.argmin()) - 1
    tries, keep = (192, 24 + 4 * problem.dimension) if cell.key == grid.whole.key else (48, 8)
    bounded = np.concatenate(outer)
    inner = np.concatenate(list(inner_boxes(grid, cell, len(bounded) - 1, tries, keep)))
    scores = cut_scores(grid, cell, steps if stop is None else stop.step)[0]
    side = int(scores.argmax()) if scores.max() >= 0 else None
    return examined(stretch, Leaf(cell, bounded, inner, attainable, side), started)


class ToleranceJob(RefiningJob):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._current: dict[bytes, Leaf] = {}
        self._chosen: deque[Leaf] = deque()
        self._unexamined: deque[Cell] = deque()
        self._attainable = self.problem.model.steps
        self._inner = np.tile([np.inf, -np.inf], (self._attainable + 1, self.problem.dimension, 1))
        self._present_gap, self._milestone = np.inf, (1, np.inf)

    @property
    def progress(self) -> Progress:
        if not self._refining:
            return super().progress
        return Progress(self._leaves, None, f"pieces, gap {self._present_gap:.1%}")

    def _refine(self, executor: Executor) -> None:
        if not self._leaves:
            self._unexamined.extend(self._first_cells())
        if not self._unexamined:
            limit = self._limit_reached(len(self._current))
            if limit or not self._chosen:
                started = clock()
                self._judge(limit)
                self.seconds += clock() - started
            while (
                self._chosen
                and len(self._unexamined) < executor.width
                and self._leaves < self.request.max_pieces
            ):
                leaf = self._chosen.popleft()
                assert leaf.side is not None
                del self._current[leaf.cell.key]
                self._kept.pop(leaf.cell.key, None)
                halves = self.grid.halves(leaf.cell, leaf.side)
                self._unexamined.extend(halves)
                self._leaves += len(halves) - 1
        cells = [
            self._unexamined.popleft()
            for _ in range(min(executor.width + 1, len(self._unexamined)))
        ]
        for leaf in self._examine(executor, _examine, [self._piece(cell) for cell in cells]):
            widen(self._inner[: len(leaf.inner)], leaf.inner)
            self._attainable = min(self._attainable, leaf.attainable)
            self._current[leaf.cell.key] = leaf._replace(inner=leaf.inner[:0])

    def _judge(self, limit: str) -> None:
        """Finish, or choose the pieces to split next."""
        leaves, tolerance = list(self._current.values()), self.request.tolerance
        assert tolerance is not None
        count = min(len(leaf.outer) for leaf in leaves)
        outer, inner = leaves[0].outer[:count].copy(), self._inner[:count]
        for leaf in leaves:
            widen(outer, leaf.outer[:count])
        reached = np.isfinite(outer).all(axis=(1, 2))
        totals = Totals(self.problem.dimension)
        totals.add(outer[reached], np.empty(0))
        gaps = variable_gaps(totals, inner_widths(inner[reached]).sum(axis=0))
        self._present_gap = gap = float(gaps.max())
        # Pieces that stop early come first: until they get through, later steps have no gap.
        chosen = [
            leaf for leaf in leaves if len(leaf.outer) <= self._attainable and leaf.side is not None
        ]
        if any(len(leaf.outer) <= self._attainable and leaf.side is None for leaf in leaves):
            chosen, limit = [], "the piece that stops it cannot be cut any finer"
        elif not chosen and gap > tolerance:
            chosen = self._most_to_blame(leaves, count, totals.widths, gaps > tolerance)
            if gap < 0.95 * self._milestone[1]:
                self._milestone = (self._leaves, gap)
            if not chosen or self._leaves >= _STALL_FACTOR * max(4, self._milestone[0]):
                cause = (
                    "the inputs, which are not split," if self.problem.model.inputs else "rounding"
                )
                limit = limit or f"splitting no longer helps ({cause} may be the cause)"
        self._chosen = deque([] if limit else chosen)
        if not self._chosen:
            if gap > tolerance or count <= self._attainable:
                found = f" at a gap of {percent_up(gap)}" if tolerance < gap < np.inf else ""
                self.shortfall = f"Refining ended{found}, because {limit}."
            self._waiting.extend(
                sorted((leaf.cell for leaf in leaves), key=lambda c: c.lower.tolist())
            )
            self._current, self._refining = {}, False

    def _most_to_blame(
        self, leaves: list[Leaf], count: int, widths: Floats, loose: Flags
    ) -> list[Leaf]:
        """Those that stick out furthest past the real trajectories, in the variables still
        loose."""
        inner, blames = self._inner[:count, loose], []
        for leaf in leaves:
            outer = leaf.outer[:count, loose]
            with np.errstate(invalid="ignore"):
                excess = np.fmax(inner[..., 0] - outer[..., 0], 0) + np.fmax(
                    outer[..., 1] - inner[..., 1], 0
                )
            excess = np.where(np.isfinite(excess), excess, inner_widths(outer))
            blames.append(
                float((excess.sum(axis=0) / widths[loose]).max()) * (leaf.side is not None)
            )
        order = sorted(range(len(leaves)), key=lambda k: -blames[k])
        return [leaves[k] for k in order if blames[k] > 0.4 * blames[order[0]]]

    def _gap(self, totals: Totals, steps: int) -> float:
        return self._present_gap
