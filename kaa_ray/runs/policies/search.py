"""Sorts the initial set into safe, unsafe and undecided cells, halving the undecided ones."""

from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from kaa_ray.pieces.cells import Cell, Grid, grid_of
from kaa_ray.pieces.family import Family
from kaa_ray.runs.answer import CLASSES, Class
from kaa_ray.runs.policies.judge import Judge, Leaf
from kaa_ray.runs.policies.ladder import Ladder
from kaa_ray.runs.policy import Budget, Progress, Trial
from kaa_ray.specs.counterexample import Counterexample
from kaa_ray.step.problem import Problem
from kaa_ray.trajectories.cuts import split_cells


@dataclass
class Search:
    """Breadth first, so the largest cells are decided first. Those ``unexamined``, ``undecided``
    and ``settled`` cover the initial set at all times.

    Between halvings, the ``ladder`` tries the whole set with pieces that are cut as they go.
    """

    problem: Problem
    ladder: Ladder
    split: int  # How many cells it begins with.
    cut_inputs: bool = False
    target: float | None = None  # The share that a paving may leave undecided. None for a proof.
    time_share: float = 1.0  # Of the time limit.
    counterexample: Counterexample | None = None
    sampled: float = np.inf  # The lowest margin that simulation has seen.
    count: int = 0
    unexamined: deque[Cell] = field(default_factory=deque)
    undecided: deque[Leaf] = field(default_factory=deque)
    settled: list[Leaf] = field(default_factory=list)
    shares: dict[Class, float] = field(default_factory=lambda: dict.fromkeys(CLASSES, 0.0))
    halves: list[int] = field(default_factory=list)  # For each cell whose halves are on trial.
    on_trial: Family | None = None  # The ladder's attempt, while it runs.
    closest: Leaf | None = None  # The best of its attempts.
    probing: bool = False
    probed: bool = False
    ending: str = ""  # Why it was cut short.

    @property
    def grid(self) -> Grid:
        return grid_of(self.problem, self.cut_inputs)

    @property
    def open_share(self) -> float:
        return max(0.0, self.shares["undecided"]) / (sum(self.shares.values()) or 1.0)

    @property
    def is_safe(self) -> bool:
        return all(leaf.verdict == "safe" for leaf in self.settled)

    @property
    def progress(self) -> Progress | None:
        if self.on_trial is not None:
            return None
        return Progress(self.count, None, f"pieces, {self.open_share:.1%} undecided")

    def families(self) -> list[Family]:
        return [replace(self._family(leaf.cell), fineness=leaf.fineness) for leaf in self.settled]

    def next_trials(self, width: int, budget: Budget) -> list[Trial[Leaf]]:
        if not self.count and not self.settled:
            if self.split == 1 and self.ladder.is_due(0) and (trials := self._attempt(budget)):
                return trials
            self.unexamined.extend(split_cells(self.grid, self.split, self.problem.system.steps))
            self.count = len(self.unexamined)
        cells = [self.unexamined.popleft() for _ in range(min(width, len(self.unexamined)))]
        while not cells:
            if self._wants_ladder(budget) and (trials := self._attempt(budget)):
                return trials
            if self._is_over(budget):
                self._settle()
                break
            cells = self._probe() or self._halve(width, budget)
        searches = self.counterexample is None
        return [Trial(self._family(cell), Judge(self.problem, searches)) for cell in cells]

    def learn(self, findings: list[Leaf], budget: Budget) -> list[bytes]:
        if any(leaf.stop and leaf.stop.is_late for leaf in findings):
            self.ending = self.ending or budget.exhausted(0, 0)
        if self.on_trial is not None:
            return self._learn_from_ladder(findings[0], budget)
        if self.probing:
            self.probing, self.counterexample = False, findings[0].counterexample
            if findings[0].verdict != "safe":
                self.ending = (
                    "even a single initial state cannot be decided, so splitting would not help"
                )
            return []
        if not self.halves:
            for leaf in findings:
                self._accept(leaf)
        children, replaced = iter(findings), []
        # A cell gives way only to both its halves, and only if one worker would have got to it.
        for position, count in enumerate(self.halves):
            if position and (self._is_over(budget) or self._wants_ladder(budget)):
                break
            parent = self.undecided.popleft()
            replaced.append(self._family(parent.cell).key)
            self.shares["undecided"] -= parent.share
            self.count += count - 1
            for _ in range(count):
                self._accept(next(children))
        self.halves = []
        return replaced

    def _attempt(self, budget: Budget) -> list[Trial[Leaf]]:
        if (family := self.ladder.next_family(budget, self.time_share)) is None:
            return []
        self.on_trial = replace(family)
        return [Trial(family, Judge(self.problem, searches=not self.count))]

    def _wants_ladder(self, budget: Budget) -> bool:
        """It can only show that all is safe. Its turn comes early if halving has ended."""
        is_open = self.undecided or not self.is_safe
        if self.counterexample or self.shares["unsafe"] or not is_open or not self.ladder.factor:
            return False
        return not self.undecided or self.ladder.is_due(self.count) or self._is_over(budget)

    def _learn_from_ladder(self, leaf: Leaf, budget: Budget) -> list[bytes]:
        assert self.on_trial is not None
        key, self.on_trial = self.on_trial.key, None
        self.counterexample, self.sampled = leaf.counterexample, min(self.sampled, leaf.sampled)
        if leaf.verdict != "undecided" or (self.counterexample and self.target is None):
            self.undecided.clear()
            self.settled, self.ending = [leaf._replace(counterexample=None)], ""
            self.shares = dict.fromkeys(CLASSES, 0.0) | {leaf.verdict: leaf.share}
            return []
        self.ladder.climb(leaf.pieces, budget)
        if leaf.pieces and (self.closest is None or leaf.margin > self.closest.margin):
            self.closest = leaf
            return []
        if self.closest is not None and leaf.margin > -np.inf:  # Finer pieces brought nothing.
            self.ladder.factor = None
        return [key]

    def _settle(self) -> None:
        """An open proof keeps the bounds that came closest to it."""
        self.settled += self.undecided
        self.undecided.clear()
        margin = min((leaf.margin for leaf in self.settled), default=np.inf)
        if self.closest and self.target is None and self.closest.margin > margin:
            self.settled = [self.closest]

    def _family(self, cell: Cell) -> Family:
        return Family(self.problem, cell, self.cut_inputs, in_union=not self.cut_inputs)

    def _is_over(self, budget: Budget) -> bool:
        if not self.undecided or (self.counterexample and self.target is None):
            return True
        if self.target is not None and self.open_share <= self.target:
            return True
        unsettled = 0 if self.cut_inputs else len(self.undecided)
        self.ending = self.ending or budget.exhausted(self.count, unsettled, self.time_share)
        return bool(self.ending)

    def _probe(self) -> list[Cell]:
        """Once, the worst start alone. If even that cannot be proved, no split can give a proof."""
        if self.probed or self.target is not None:
            return []
        self.probed, leaf = True, min(self.undecided, key=lambda leaf: leaf.sampled)
        if leaf.worst is None:
            return []
        point = self.grid.place(leaf.cell, leaf.worst[:, None])[:, 0]
        cell = Cell(*(np.concatenate([point, ends[len(point) :]]) for ends in leaf.cell))
        self.probing = not self.grid.is_empty(cell)
        return [cell] * self.probing

    def _halve(self, width: int, budget: Budget) -> list[Cell]:
        parents = [self.undecided[k] for k in range(min(len(self.undecided), -(-width // 2)))]
        halves = [self.grid.halves(leaf.cell, leaf.side or 0) for leaf in parents]
        self.halves = list(map(len, halves))
        if not any(halves):  # Both halves of each are proved empty.
            self.learn([], budget)
        return [cell for cells in halves for cell in cells]

    def _accept(self, leaf: Leaf) -> None:
        if self.counterexample is None:
            self.counterexample = leaf.counterexample
            self.sampled = min(self.sampled, leaf.sampled)
        self.shares[leaf.verdict] += leaf.share
        kept = leaf._replace(counterexample=None)
        (self.settled if leaf.side is None else self.undecided).append(kept)
