"""A given number of cells, or as many of them as a time limit leaves room for."""

from dataclasses import dataclass

from kaa_ray.pieces.cells import grid_of
from kaa_ray.pieces.family import Family
from kaa_ray.pieces.rows import Rows
from kaa_ray.runs.options import Settings
from kaa_ray.runs.policy import Budget, Conclusion, Reached, Trial
from kaa_ray.step.problem import Problem
from kaa_ray.trajectories.cuts import split_cells

# A cell is allowed this much more time than the whole set took.
_SAFETY_FACTOR = 1.3


class _StepCounter:
    def observe(self, rows: list[Rows]) -> bool:
        return True

    def conclude(self, family: Family) -> int:
        return family.step + 1


@dataclass
class FixedSplit:
    problem: Problem
    settings: Settings
    count: int
    timed: bool = False  # Whether the whole set has been run, to see what a cell costs.

    progress = None

    def next_trials(self, width: int, budget: Budget) -> list[Trial[int]]:
        if self.settings.time_limit is None or self.count == 1 or self.timed:
            return []
        return [Trial(Family(self.problem, grid_of(self.problem, False).whole), _StepCounter())]

    def learn(self, findings: list[int], budget: Budget) -> list[bytes]:
        assert self.settings.time_limit is not None
        each = _SAFETY_FACTOR * budget.seconds_each * (self.problem.system.steps + 1) / findings[0]
        self.count = max(1, min(self.count, int(self.settings.time_limit / each) - 1))
        self.timed = True
        return []

    def chosen(self) -> list[Family]:
        cells = split_cells(grid_of(self.problem, False), self.count, self.problem.system.steps)
        return [Family(self.problem, cell, in_union=len(cells) > 1) for cell in cells]

    def conclude(self, reached: Reached) -> Conclusion:
        shortfall = f"The time limit left room for {self.count} of {self.settings.split} pieces."
        return Conclusion(shortfall * (self.count < self.settings.split), may_split=self.count == 1)
