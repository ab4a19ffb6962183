"""Divides the initial set into safe, unsafe and undecided parts.

The verdict and the flowpipe come from a search in which inputs range freely. Parts that divide
inputs come from a second search, because a trajectory may move from one such part to another.
"""

from dataclasses import dataclass, replace

import numpy as np

from kaa_ray.pieces.cells import Grid, grid_of
from kaa_ray.pieces.family import Family
from kaa_ray.runs.answer import CLASSES, Part, Paving
from kaa_ray.runs.options import Settings
from kaa_ray.runs.policies.judge import Leaf
from kaa_ray.runs.policies.ladder import Ladder
from kaa_ray.runs.policies.proof import answer_of, vacuity
from kaa_ray.runs.policies.search import Search
from kaa_ray.runs.policy import Budget, Conclusion, Progress, Reached, Trial
from kaa_ray.step.problem import Problem

# Where inputs are paved, the verdict may take this share of the time limit.
_VERDICT_SHARE = 0.5


@dataclass
class Pave:
    settings: Settings
    whole: Search
    parts: Search  # The same search as ``whole``, unless inputs need dividing.

    @classmethod
    def begin(cls, problem: Problem, settings: Settings) -> "Pave":
        ladder = Ladder.begin(problem, settings)
        if grid_of(problem, True).free[problem.dimension :].any():
            whole = Search(problem, ladder, settings.split, time_share=_VERDICT_SHARE)
        else:
            whole = Search(problem, ladder, settings.split, target=settings.undecided)
        return cls(settings, whole, whole)

    @property
    def progress(self) -> Progress | None:
        return self.parts.progress

    def next_trials(self, width: int, budget: Budget) -> list[Trial[Leaf]]:
        trials = self.parts.next_trials(width, budget)
        if trials or self.parts.target is not None or self.whole.is_safe:
            return trials
        self.parts = Search(
            self.whole.problem,
            replace(self.whole.ladder, factor=None),
            self.settings.split,
            cut_inputs=True,
            target=self.settings.undecided,
            counterexample=self.whole.counterexample,
            sampled=self.whole.sampled,
        )
        return self.parts.next_trials(width, budget)

    def learn(self, findings: list[Leaf], budget: Budget) -> list[bytes]:
        return self.parts.learn(findings, budget)

    def chosen(self) -> list[Family]:
        return self.whole.families()

    def conclude(self, reached: Reached) -> Conclusion:
        assert self.settings.spec is not None
        answer = answer_of(self.settings.spec, self.whole, self.parts, vacuity(self.parts, reached))
        paving = _paving(self.parts.settled, grid_of(self.whole.problem, True))
        shortfall = self.parts.ending and f"The paving ended early, because {self.parts.ending}."
        return Conclusion(shortfall, answer=replace(answer, paving=paving))


def _paving(leaves: list[Leaf], grid: Grid) -> Paving:
    total, names = sum(leaf.share for leaf in leaves), grid.names
    sides, parts = np.flatnonzero(grid.free).tolist(), []
    for leaf in leaves:
        lower, upper = leaf.cell.lower.tolist(), leaf.cell.upper.tolist()
        narrowed = (leaf.cell.lower > grid.whole.lower) | (leaf.cell.upper < grid.whole.upper)
        stays = [
            f"{names[side]} stays in [{lower[side]!r}, {upper[side]!r}]"
            for side in sides
            if side >= grid.problem.dimension and narrowed[side]
        ]
        box = {names[side]: (lower[side], upper[side]) for side in sides}
        condition = "only while " + " and ".join(stays) if stays else None
        parts.append(Part(leaf.verdict, leaf.share / total, box, condition))
    safe, unsafe, undecided = (
        sum((p.share for p in parts if p.verdict == c), 0.0) for c in CLASSES
    )
    return Paving(safe, unsafe, undecided, [names[side] for side in sides], parts)
