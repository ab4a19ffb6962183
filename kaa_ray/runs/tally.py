"""Adds up the flowpipe as its rows go by, and writes the summary."""

import math

from kaa_ray.pieces.family import Family
from kaa_ray.pieces.rows import Rows
from kaa_ray.pieces.union import Union
from kaa_ray.runs.meaning import Growth
from kaa_ray.runs.policy import Conclusion, Reached
from kaa_ray.runs.request import Request
from kaa_ray.runs.summary import LOOSE_GAP, Remedies, Summary, explain_looseness, explain_stop
from kaa_ray.sets.bundle import HULL_DIMENSIONS
from kaa_ray.step.problem import Problem
from kaa_ray.step.transform import Stop
from kaa_ray.templates.automatic import Automatic
from kaa_ray.trajectories.fate import fate_of
from kaa_ray.trajectories.inner import reached_widths, variable_gaps


class Tally:
    """One family is added up in constant memory. Several need a box for each step."""

    def __init__(self, problem: Problem, families: int) -> None:
        self.problem, self.families, self.last_step = problem, families, -1
        self._pieces = 0
        self._stop: Stop | None = None
        self._totals = Growth(problem.dimension)
        self._union = Union(problem.dimension, problem.system.steps) if families > 1 else None

    def record(self, place: int, family: Family, blocks: list[Rows]) -> list[Rows]:
        """The rows as they are stored, with numbers that no other family's pieces have."""
        if self._union is None:
            self._totals.add_family(blocks)
        for rows in blocks:
            if self._union is not None:
                self._union.add(rows)
            self.last_step = max(self.last_step, rows.steps[-1])
        self._pieces += family.most_pieces if family.finished else 0
        if (stop := family.stop) and stop.is_failure:
            self._stop = min(self._stop or stop, stop, key=lambda s: (s.step, s.status, s.cause))
        if self._union is None:
            return blocks
        return [
            rows._replace(piece=rows.piece * self.families + place, vertices=()) for rows in blocks
        ]

    @property
    def reached(self) -> Reached:
        stop, horizon = self._stop, self.problem.system.steps
        if stop is None and self.last_step < horizon:
            stop = Stop("empty", self.last_step + 1)
        return Reached(horizon if stop is None else stop.step - 1, stop)

    def _explanation(
        self, request: Request, conclusion: Conclusion, totals: Growth, gap: float
    ) -> str:
        (steps, stop), problem = self.reached, self.problem
        if stop is not None and stop.is_late:
            return (
                f"The time limit came at step {steps:,}. The steps up to there are kept. "
                f"Raise it with --time-limit, or try --steps {steps}."
            )
        is_judged = conclusion.answer is not None or request.settings.tolerance is not None
        if stop is None and (is_judged or gap <= LOOSE_GAP):
            return ""
        remedies = Remedies(
            defaults=not problem.tight or request.algorithm.templates != Automatic(),
            pieces=self._pieces >= request.settings.max_pieces,
            tolerance=conclusion.may_split,
        )
        meaningful = min(steps, totals.last_meaningful_step(problem))
        if stop is None:
            return explain_looseness(gap, steps, meaningful, remedies)
        return explain_stop(stop, fate_of(problem, stop), meaningful, remedies)

    def summary(self, request: Request, conclusion: Conclusion, seconds: float) -> Summary:
        (steps, stop), totals, problem = self.reached, self._totals, self.problem
        if self._union is not None:
            totals = Growth(problem.dimension)
            totals.add(self._union.boxes[: steps + 1], self._union.volumes(steps))
        gap = math.inf if stop is not None and stop.is_late else conclusion.gap
        if gap is None:
            gap = float(variable_gaps(totals, reached_widths(problem, totals, steps)).max())
        explanation = self._explanation(request, conclusion, totals, gap)
        answer, variables = conclusion.answer, problem.system.variables
        finished = self._stop is None and not conclusion.shortfall
        return Summary(
            run=request.id,
            model=request.model.name,
            variables=list(variables),
            status="completed" if stop is None else stop.status,
            steps=steps,
            pieces=self._pieces,
            total_volume=totals.volume,
            cumulative_volume=totals.cumulative_volume,
            volume_kind="hull" if problem.dimension <= HULL_DIMENSIONS else "box",
            final_box=dict(zip(variables, totals.last_box.tolist(), strict=True)),
            gap=gap if math.isfinite(gap) else None,
            seconds=max(0.0, seconds - conclusion.certifying),
            complete=answer.verdict != "unknown" if answer else finished,
            message=" ".join(filter(None, [explanation, conclusion.shortfall])),
            answer=answer,
        )
