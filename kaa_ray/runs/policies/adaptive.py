"""The default: one piece where that is tight, and otherwise pieces that are cut and merged."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Floats, clock
from kaa_ray.pieces.cells import grid_of
from kaa_ray.pieces.family import Family
from kaa_ray.pieces.rows import Rows
from kaa_ray.pieces.union import Totals
from kaa_ray.runs.options import Settings
from kaa_ray.runs.policies.ladder import STRIDE, population_of
from kaa_ray.runs.policy import Budget, Conclusion, Reached, Trial
from kaa_ray.step.problem import Problem
from kaa_ray.step.transform import Stop
from kaa_ray.trajectories.fate import fate_of
from kaa_ray.trajectories.inner import reached_widths, variable_gaps

TIGHT_ENOUGH = 0.08  # One piece with this gap is kept.
_WORTH_PIECES = 0.98  # Many pieces must bring the widths down to this share.
_SECOND_FINENESS = STRIDE
# A trial's rows are held, so a trial is short. One piece is tried only where it has at most this
# many steps, times the dimension squared. Many pieces are tried on this many steps at most.
_LONE_VALUES, _TRIAL_STEPS = 100_000, 5_000
# Bounds that last this share of the time until a trajectory ends are as good as any.
_NEARLY_THERE = 0.5


class Attempt(NamedTuple):
    """It is bounded up to the step ``reached``. ``factor`` is None for one piece, which alone has
    ``inner`` widths."""

    key: bytes
    factor: float | None
    reached: int
    stop: Stop | None
    has_escaped: bool
    totals: Totals
    inner: Floats | None
    certifying: float

    def beats(self, other: "Attempt") -> bool:
        if self.reached != other.reached:
            return self.reached > other.reached
        wide = ~(self.totals.flat | other.totals.flat)
        with np.errstate(all="ignore"):
            ratios = self.totals.widths[wide] / other.totals.widths[wide]
            return bool(wide.any() and ratios.prod() < _WORTH_PIECES ** len(ratios))


@dataclass
class _Widths:
    totals: Totals

    def observe(self, rows: list[Rows]) -> None:
        self.totals.add_family(rows)

    def conclude(self, family: Family) -> Attempt:
        stop = family.stop if family.stop and family.stop.status != "empty" else None
        reached = -1 if family.is_abandoned else family.step if stop else family.last_step
        started, inner = clock(), None
        if family.fineness is None and stop is None:
            inner = reached_widths(family.problem, self.totals, family.step)
        factor = family.fineness.factor if family.fineness else None
        escaped = family.population is not None and family.population.has_escaped
        return Attempt(
            family.key, factor, reached, family.stop, escaped, self.totals, inner, clock() - started
        )


@dataclass
class Adapt:
    problem: Problem
    settings: Settings
    attempts: list[Attempt] = field(default_factory=list)
    best: Attempt | None = None

    progress = None

    @property
    def _tries_one_piece(self) -> bool:
        return self.problem.system.steps <= max(
            _TRIAL_STEPS, _LONE_VALUES / self.problem.dimension**2
        )

    def _family(self, factor: float | None, horizon: int | None = None) -> Family:
        if factor is None:
            return Family(self.problem, grid_of(self.problem, False).whole, in_union=False)
        return population_of(self.problem, self.settings, factor, horizon)

    def _gap(self, attempt: Attempt) -> float | None:
        inner = self.attempts[0].inner
        if inner is None or attempt.stop != self.attempts[0].stop or not self._is_whole(attempt):
            return None
        return float(variable_gaps(attempt.totals, inner).max())

    def _is_whole(self, attempt: Attempt) -> bool:
        return attempt.factor is None or self.problem.system.steps <= _TRIAL_STEPS

    def _needs_more(self, last: Attempt) -> bool:
        stopped = last.stop is not None and last.stop.status != "empty"
        if stopped and (end := fate_of(self.problem, last.stop).last_step) is not None:
            return last.factor is None and last.reached < _NEARLY_THERE * end
        if last.factor is None:
            return stopped or not (self._gap(last) or 0.0) <= TIGHT_ENOUGH
        return last.factor < _SECOND_FINENESS and (stopped or last.has_escaped)

    def next_trials(self, width: int, budget: Budget) -> list[Trial[Attempt]]:
        last = self.attempts[-1] if self.attempts else None
        if last is not None and (budget.exhausted(1, 0) or not self._needs_more(last)):
            return []
        factor = _SECOND_FINENESS if last and last.factor else 1.0
        horizon = min(self.problem.system.steps, _TRIAL_STEPS)
        family = self._family(None if last is None and self._tries_one_piece else factor, horizon)
        return [Trial(family, _Widths(Totals(self.problem.dimension)))]

    def learn(self, findings: list[Attempt], budget: Budget) -> list[bytes]:
        (attempt,), best = findings, self.best
        self.attempts.append(attempt)
        # A trial on the first steps alone that holds is preferred to one piece that does not.
        holds = (
            not self._is_whole(attempt)
            and attempt.reached == _TRIAL_STEPS
            and not attempt.has_escaped
        )
        self.best = attempt if best is None or holds or attempt.beats(best) else best
        return [other.key for other in self.attempts if other is not self.best]

    def chosen(self) -> list[Family]:
        assert self.best is not None
        return [self._family(self.best.factor if self.best.reached >= 0 else None)]

    def conclude(self, reached: Reached) -> Conclusion:
        assert self.best is not None
        certifying = sum(attempt.certifying for attempt in self.attempts)
        return Conclusion(gap=self._gap(self.best), may_split=True, certifying=certifying)
