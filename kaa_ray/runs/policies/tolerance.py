"""Splits until the widths are provably within a tolerance of the true ones."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Flags, Floats
from kaa_ray.pieces.cells import Cell, grid_of
from kaa_ray.pieces.family import Family
from kaa_ray.pieces.rows import Rows
from kaa_ray.pieces.union import Totals, empty_boxes, widen
from kaa_ray.runs.options import Settings
from kaa_ray.runs.policy import Budget, Conclusion, Progress, Reached, Trial
from kaa_ray.runs.rounded import percent_up
from kaa_ray.step.problem import Problem
from kaa_ray.trajectories.cuts import cut_scores, split_cells
from kaa_ray.trajectories.inner import inner_boxes, inner_widths, variable_gaps
from kaa_ray.trajectories.samples import Sampler

# Splitting has stalled if this many times the pieces leave more than this share of the gap.
_STALL_FACTOR, _STALL_SHARE = 16, 0.95
# A cell is split if it is at least this much to blame, relative to the worst.
_BLAME_SHARE = 0.4
# How far past a stop simulation looks for trajectories that really end.
_STEPS_PAST_STOP = 1_000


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


@dataclass
class _Boxes:
    """Gathers a family's boxes, and compares them with real trajectories."""

    outer: Floats

    def observe(self, rows: list[Rows]) -> None:
        for block in rows:
            widen(self.outer[block.steps.start : block.steps.stop], block.boxes)

    def conclude(self, family: Family) -> Leaf:
        problem, grid, cell, stop = family.problem, family.grid, family.cell, family.stop
        steps = attainable = problem.system.steps
        outer = self.outer[: stop.step] if stop and stop.status != "empty" else self.outer
        if stop and not problem.assumptions:
            sampler = Sampler(grid, cell, min(steps, stop.step + _STEPS_PAST_STOP))
            states = sampler.simulate(sampler.spread(32))
            usable = (np.abs(states) <= problem.limit).all(axis=(1, 2))
            attainable = steps if usable.all() else int(usable.argmin()) - 1
        tries, keep = (192, 24 + 4 * problem.dimension) if cell.key == grid.whole.key else (48, 8)
        inner = np.concatenate(list(inner_boxes(grid, cell, len(outer) - 1, tries, keep)))
        scores = cut_scores(grid, cell, steps if stop is None else stop.step)[0]
        side = int(scores.argmax()) if scores.max() >= 0 else None
        return Leaf(cell, outer, inner, attainable, side)


@dataclass
class Tolerance:
    problem: Problem
    settings: Settings
    unexamined: deque[Cell]
    count: int  # Of the cells that cover the initial set.
    inner: Floats  # How far real trajectories are known to reach, by step.
    attainable: int
    leaves: dict[bytes, Leaf] = field(default_factory=dict)
    to_split: deque[Leaf] = field(default_factory=deque)
    discarded: list[bytes] = field(default_factory=list)
    gap: float = np.inf
    milestone: tuple[int, float] = (1, np.inf)  # The count and the gap at the last real progress.
    shortfall: str = ""

    @classmethod
    def begin(cls, problem: Problem, settings: Settings) -> "Tolerance":
        steps = problem.system.steps
        cells = split_cells(grid_of(problem, False), settings.split, steps)
        inner = empty_boxes(steps, problem.dimension)
        return cls(problem, settings, deque(cells), len(cells), inner, steps)

    @property
    def progress(self) -> Progress:
        return Progress(self.count, None, f"pieces, gap {self.gap:.1%}")

    def next_trials(self, width: int, budget: Budget) -> list[Trial[Leaf]]:
        while not self.unexamined:
            limit = budget.exhausted(self.count, len(self.leaves))
            if limit or not self.to_split:
                self._judge(limit)
            if not self.to_split:
                return []
            self._split(width)
        cells = [self.unexamined.popleft() for _ in range(min(width + 1, len(self.unexamined)))]
        shape = self.problem.system.steps, self.problem.dimension
        return [Trial(Family(self.problem, cell), _Boxes(empty_boxes(*shape))) for cell in cells]

    def learn(self, findings: list[Leaf], budget: Budget) -> list[bytes]:
        for leaf in findings:
            widen(self.inner[: len(leaf.inner)], leaf.inner)
            self.attainable = min(self.attainable, leaf.attainable)
            self.leaves[leaf.cell.key] = leaf._replace(inner=leaf.inner[:0])
        discarded, self.discarded = self.discarded, []
        return discarded

    def chosen(self) -> list[Family]:
        cells = sorted((leaf.cell for leaf in self.leaves.values()), key=lambda c: c.lower.tolist())
        self.leaves = {}
        return [Family(self.problem, cell) for cell in cells]

    def conclude(self, reached: Reached) -> Conclusion:
        return Conclusion(self.shortfall, self.gap)

    def _split(self, width: int) -> None:
        most = self.settings.max_pieces
        while self.to_split and len(self.unexamined) < width and self.count < most:
            leaf = self.to_split.popleft()
            assert leaf.side is not None
            del self.leaves[leaf.cell.key]
            self.discarded.append(Family(self.problem, leaf.cell).key)
            halves = grid_of(self.problem, False).halves(leaf.cell, leaf.side)
            self.unexamined.extend(halves)
            self.count += len(halves) - 1

    def _gaps(self, leaves: list[Leaf], bounded: int) -> tuple[Floats, Floats]:
        """Each variable's gap and summed width, over the steps that every leaf reached."""
        outer = leaves[0].outer[:bounded].copy()
        for leaf in leaves:
            widen(outer, leaf.outer[:bounded])
        reached, totals = np.isfinite(outer).all(axis=(1, 2)), Totals(self.problem.dimension)
        totals.add(outer[reached], np.empty(0))
        inner = inner_widths(self.inner[:bounded][reached]).sum(axis=0)
        return variable_gaps(totals, inner), totals.widths

    def _judge(self, limit: str) -> None:
        """Choose the cells to split next, or none."""
        leaves, tolerance = list(self.leaves.values()), self.settings.tolerance
        assert tolerance is not None
        bounded = min(len(leaf.outer) for leaf in leaves)
        gaps, widths = self._gaps(leaves, bounded)
        self.gap = gap = float(gaps.max())
        # Cells that stop early come first: until they get through, later steps have no gap.
        chosen = [leaf for leaf in leaves if len(leaf.outer) <= self.attainable]
        if any(leaf.side is None for leaf in chosen):
            limit = "the piece that stops it cannot be cut any finer"
        elif not chosen and gap > tolerance:
            chosen = self._most_to_blame(leaves, bounded, widths, gaps > tolerance)
            if gap < _STALL_SHARE * self.milestone[1]:
                self.milestone = (self.count, gap)
            if not chosen or self.count >= _STALL_FACTOR * max(4, self.milestone[0]):
                has_inputs = self.problem.system.inputs
                cause = "the inputs, which are not split," if has_inputs else "rounding"
                limit = limit or f"splitting no longer helps ({cause} may be the cause)"
        self.to_split = deque([] if limit else chosen)
        if not self.to_split and (gap > tolerance or bounded <= self.attainable):
            found = f" at a gap of {percent_up(gap)}" if tolerance < gap < np.inf else ""
            self.shortfall = f"Refining ended{found}, because {limit}."

    def _most_to_blame(
        self, leaves: list[Leaf], bounded: int, widths: Floats, loose: Flags
    ) -> list[Leaf]:
        """Those that stick out furthest past the real trajectories, in the variables still
        loose."""
        inner, blames = self.inner[:bounded, loose], []
        for leaf in leaves:
            outer = leaf.outer[:bounded, loose]
            with np.errstate(invalid="ignore"):
                below, above = inner[..., 0] - outer[..., 0], outer[..., 1] - inner[..., 1]
                excess = np.fmax(below, 0) + np.fmax(above, 0)
            excess = np.where(np.isfinite(excess), excess, inner_widths(outer))
            blame = float((excess.sum(axis=0) / widths[loose]).max())
            blames.append(blame * (leaf.side is not None))
        order = sorted(range(len(leaves)), key=lambda k: -blames[k])
        return [leaves[k] for k in order if blames[k] > _BLAME_SHARE * blames[order[0]]]
