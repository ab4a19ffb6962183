"""Refines until the widths are provably within a tolerance of the true ones.

It halves the cells of the initial set, and takes turns with ever finer attempts on the whole set.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Flags, Floats
from kaa_ray.pieces.budget import Fineness
from kaa_ray.pieces.cells import Cell, grid_of
from kaa_ray.pieces.family import Family
from kaa_ray.pieces.rows import Rows
from kaa_ray.pieces.union import Totals, empty_boxes, widen
from kaa_ray.runs.options import Settings
from kaa_ray.runs.policies.ladder import STRIDE, Ladder
from kaa_ray.runs.policy import Budget, Conclusion, Progress, Reached, Trial
from kaa_ray.runs.rounded import percent_up
from kaa_ray.step.problem import Problem
from kaa_ray.step.transform import Stop
from kaa_ray.trajectories.cuts import cut_scores, split_cells
from kaa_ray.trajectories.fate import fate_of
from kaa_ray.trajectories.inner import inner_boxes, inner_widths, thorough_count, variable_gaps

# Splitting has stalled if this many times the pieces leave more than this share of the gap.
_STALL_FACTOR, _STALL_SHARE = 16, 0.95
# A cell is split if it is at least this much to blame, relative to the worst.
_BLAME_SHARE = 0.4
# The next attempt aims at this share of the tolerance, but is finer by no less and no more than so.
_AIM, _LEAST_STRIDE, _MOST_STRIDE = 0.7, 2.0, 8.0
_SHOWN_GAP = 100.0


class Leaf(NamedTuple):
    """``outer`` and ``inner`` have a box for each step that is bounded, empty steps included.

    ``side`` is where to cut, if anywhere. An attempt on the whole set has a ``fineness``, and its
    most ``pieces`` are 0 if it ran out of time.
    """

    cell: Cell
    outer: Floats
    inner: Floats
    stop: Stop | None
    side: int | None = None
    fineness: Fineness | None = None
    pieces: int = 1


@dataclass
class _Boxes:
    """Gathers a family's boxes, and compares them with real trajectories."""

    outer: Floats

    def observe(self, rows: list[Rows]) -> bool:
        for block in rows:
            widen(self.outer[block.steps.start : block.steps.stop], block.boxes)
        return True

    def conclude(self, family: Family) -> Leaf:
        problem, grid, cell, stop = family.problem, family.grid, family.cell, family.stop
        stop, steps = stop if stop and stop.is_failure else None, problem.system.steps
        outer = self.outer[: stop.step] if stop else self.outer
        if family.is_abandoned:
            return Leaf(cell, outer[:0], outer[:0], stop, pieces=0)
        if stop is not None and stop.is_late:
            return Leaf(cell, outer, outer[:0], stop)
        tries, keep = (192, 24 + 4 * problem.dimension) if cell.key == grid.whole.key else (48, 8)
        thorough = (
            thorough_count(problem, steps, 2 * family.fineness.factor) if family.fineness else 0
        )
        inner = np.concatenate(list(inner_boxes(grid, cell, len(outer) - 1, tries, keep, thorough)))
        if family.fineness is not None:
            return Leaf(cell, outer, inner, stop, None, family.fineness, family.most_pieces)
        scores = cut_scores(grid, cell, steps if stop is None else stop.step)[0]
        return Leaf(cell, outer, inner, stop, int(scores.argmax()) if scores.max() >= 0 else None)


@dataclass
class Tolerance:
    problem: Problem
    settings: Settings
    ladder: Ladder
    unexamined: deque[Cell]
    count: int  # Of the cells that cover the initial set.
    inner: Floats  # How far real trajectories are known to reach, by step.
    attainable: int  # The last step before some trajectory itself blows up or leaves the domain.
    closest: Leaf | None = None  # The ladder's best attempt.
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
        return cls(
            problem,
            settings,
            Ladder.begin(problem, settings),
            deque(cells),
            len(cells),
            inner,
            steps,
        )

    @property
    def progress(self) -> Progress:
        count, gap = self.count, self.gap
        if self.closest is not None and (closest := self._rank([self.closest])[1]) < gap:
            count, gap = self.closest.pieces, closest
        return Progress(count, None, "pieces" + f", gap {gap:.1%}" * (gap < _SHOWN_GAP))

    def next_trials(self, width: int, budget: Budget) -> list[Trial[Leaf]]:
        while not self.unexamined:
            if self.closest is not None and self._is_enough([self.closest]):
                return []
            limit = budget.exhausted(self.count, len(self.leaves))
            if limit or not self.to_split:  # Between rounds, which no number of workers changes.
                self._judge(limit)
                is_due = self.shortfall or (
                    self.to_split and self.ladder.is_due(self.count, self._ladder_leads())
                )
                if is_due and (family := self.ladder.next_family(budget)):
                    self.to_split.clear()
                    return [self._trial(family)]
            if not self.to_split:
                return []
            self._split(width)
        cells = [self.unexamined.popleft() for _ in range(min(width + 1, len(self.unexamined)))]
        return [self._trial(Family(self.problem, cell)) for cell in cells]

    def learn(self, findings: list[Leaf], budget: Budget) -> list[bytes]:
        for leaf in findings:
            widen(self.inner[: len(leaf.inner)], leaf.inner)
            has_failed = leaf.stop is not None and not leaf.stop.is_late
            if has_failed and (end := fate_of(self.problem, leaf.stop).last_step) is not None:
                self.attainable = min(self.attainable, end)
            if leaf.fineness is None and leaf.pieces:
                self.leaves[leaf.cell.key] = leaf._replace(inner=leaf.inner[:0])
            else:
                self._learn_from_ladder(leaf._replace(inner=leaf.inner[:0]), budget)
        discarded, self.discarded = self.discarded, []
        return discarded

    def chosen(self) -> list[Family]:
        leaves = (
            [self.closest] if self.closest and self._ladder_leads() else list(self.leaves.values())
        )
        self.gap, self.leaves = self._rank(leaves)[1], {}
        self.shortfall = "" if self._is_enough(leaves) else self.shortfall
        if self.shortfall:
            found = (
                f" at a gap of {percent_up(self.gap)}"
                if self._tolerance < self.gap < np.inf
                else ""
            )
            self.shortfall = f"Refining ended{found}, because {self.shortfall}."
        return [
            self._family(leaf) for leaf in sorted(leaves, key=lambda leaf: leaf.cell.lower.tolist())
        ]

    def conclude(self, reached: Reached) -> Conclusion:
        return Conclusion(self.shortfall, self.gap)

    @property
    def _tolerance(self) -> float:
        assert self.settings.tolerance is not None
        return self.settings.tolerance

    def _family(self, leaf: Leaf) -> Family:
        return Family(self.problem, leaf.cell, fineness=leaf.fineness)

    def _trial(self, family: Family) -> Trial[Leaf]:
        return Trial(family, _Boxes(empty_boxes(self.problem.system.steps, self.problem.dimension)))

    def _rank(self, leaves: list[Leaf]) -> tuple[int, float]:
        """How many steps short of the attainable ones the leaves stop, and their gap."""
        bounded = min(len(leaf.outer) for leaf in leaves)
        return max(0, self.attainable + 1 - bounded), float(self._gaps(leaves, bounded)[0].max())

    def _ladder_leads(self) -> bool:
        leaves = list(self.leaves.values())
        return self.closest is not None and self._rank([self.closest]) < self._rank(leaves)

    def _is_enough(self, leaves: list[Leaf]) -> bool:
        return self._rank(leaves) <= (0, self._tolerance)

    def _learn_from_ladder(self, leaf: Leaf, budget: Budget) -> None:
        if not leaf.pieces:
            self.ladder.factor = None
            return
        (short, gap), before = self._rank([leaf]), self.closest
        stride = np.clip(gap / (_AIM * self._tolerance), _LEAST_STRIDE, _MOST_STRIDE)
        self.ladder.climb(leaf.pieces, budget, STRIDE if short else float(stride))
        if before is not None and (short, gap / _STALL_SHARE) >= self._rank([before]):
            self.ladder.factor = None
        if before is None or (short, gap) < self._rank([before]):
            self.closest, leaf = leaf, before or leaf
        self.discarded += [self._family(leaf).key] * (leaf is not self.closest)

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
        leaves, tolerance = list(self.leaves.values()), self._tolerance
        bounded = min(len(leaf.outer) for leaf in leaves)
        gaps, widths = self._gaps(leaves, bounded)
        self.gap = gap = float(gaps.max())
        # Cells that stop early come first: until they get through, later steps have no gap.
        chosen = [leaf for leaf in leaves if len(leaf.outer) <= self.attainable]
        if any(leaf.side is None for leaf in chosen):
            limit = limit or "the piece that stops it cannot be cut any finer"
        elif not chosen and gap > tolerance:
            chosen = self._most_to_blame(leaves, bounded, widths, gaps > tolerance)
            if gap < _STALL_SHARE * self.milestone[1]:
                self.milestone = (self.count, gap)
            if not chosen or self.count >= _STALL_FACTOR * max(4, self.milestone[0]):
                has_inputs = self.problem.system.inputs
                cause = "the inputs" if has_inputs else "rounding"
                limit = limit or f"splitting no longer helps ({cause} may be the cause)"
        self.to_split = deque([] if limit else chosen)
        is_short = not self.to_split and (gap > tolerance or bounded <= self.attainable)
        self.shortfall = limit * is_short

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
