"""The default: one piece where that is tight, and otherwise pieces that are cut and merged.

Between the two, a validated model tries a division of its initial set into a few cells.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Floats, clock
from kaa_ray.pieces.family import Family
from kaa_ray.pieces.rows import Rows
from kaa_ray.pieces.union import Totals
from kaa_ray.runs.options import Settings
from kaa_ray.runs.policies.ladder import (
    STRIDE,
    affordable_cells,
    division_of,
    may_cut,
    one_piece_of,
    population_of,
)
from kaa_ray.runs.policy import Budget, Conclusion, Reached, Trial
from kaa_ray.step.problem import Problem
from kaa_ray.step.transform import Stop
from kaa_ray.trajectories.fate import fate_of, summed_spreads
from kaa_ray.trajectories.inner import reached_widths, variable_gaps

TIGHT_ENOUGH = 0.08  # One piece with this gap is kept.
# A division with the first gap is kept. It is given up at the second times the simulated widths.
_DIVIDED_ENOUGH, _HOPELESS_IF_DIVIDED = 0.25, 2.0
_DIVIDED = 0.0  # The fineness that stands for a division, whose cells are never cut.
_BEARABLE = 10.0  # One piece with this gap is preferred to many that overdraw their work.
_WORTH_PIECES = 0.98  # Many pieces must bring the widths down to this share.
_SECOND_FINENESS = STRIDE
# One piece is given up at this many times the simulated widths, or sooner where those are sure.
# A few trajectories show the widths well if there are no inputs, and no more dimensions than this.
_HOPELESS, _HOPELESS_IF_WELL_SHOWN, _WELL_SHOWN_DIMENSIONS = 1.4, 1.15, 3
_WATCHED_BLOCK = 10  # It is looked at this often.
# A trial's rows are held, so a trial is short. One piece is tried only where it has at most this
# many steps, times the dimension squared. Many pieces are tried on this many steps at most.
_LONE_VALUES, _TRIAL_STEPS = 100_000, 5_000
# Bounds that last this share of the time until a trajectory ends are as good as any.
_NEARLY_THERE = 0.5


class Attempt(NamedTuple):
    """It is bounded up to the step ``reached``. ``factor`` is None for one piece. That and a
    division alone have ``inner`` widths."""

    key: bytes
    factor: float | None
    reached: int
    stop: Stop | None
    has_escaped: bool
    was_too_dear: bool
    pieces: int
    totals: Totals
    inner: Floats | None
    certifying: float

    @property
    def failed(self) -> bool:
        return self.stop is not None and self.stop.is_failure

    def beats(self, other: "Attempt") -> bool:
        if self.reached != other.reached:
            return self.reached > other.reached
        if not self.factor and other.factor:
            return not other.beats(self)
        wide = ~(self.totals.flat | other.totals.flat)
        with np.errstate(all="ignore"):
            ratios = self.totals.widths[wide] / other.totals.widths[wide]
            return bool(wide.any() and ratios.prod() < _WORTH_PIECES ** len(ratios))


@dataclass
class _Widths:
    """Gives a family up once its summed widths pass ``hopeless``, which is by last step; or
    once it is overdrawn, if it is the ``thrifty`` one."""

    totals: Totals
    hopeless: Floats | None = None
    thrifty: Family | None = None

    def observe(self, rows: list[Rows]) -> bool:
        self.totals.add_family(rows)
        if self.thrifty is not None:
            return not self.thrifty.is_overdrawn
        if self.hopeless is None or not rows:
            return True
        most = self.hopeless[rows[-1].steps[-1]]
        return not ((self.totals.widths > most) & (most > 0) & ~self.totals.flat).any()

    def conclude(self, family: Family) -> Attempt:
        stop = family.stop if family.stop and family.stop.is_failure else None
        reached = -1 if family.is_abandoned else family.step if stop else family.last_step
        started, inner = clock(), None
        if family.fineness is None and stop is None and not family.is_abandoned:
            inner = reached_widths(family.problem, self.totals, family.step)
        factor = family.fineness.factor if family.fineness else _DIVIDED if family.parts else None
        escaped = family.population is not None and family.population.has_escaped
        return Attempt(
            family.key,
            factor,
            reached,
            family.stop,
            escaped,
            family.is_abandoned and family.is_overdrawn,
            family.most_pieces,
            self.totals,
            inner,
            clock() - started,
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
        most = max(_TRIAL_STEPS, _LONE_VALUES / self.problem.dimension**2)
        return self.problem.system.steps <= most

    def _family(self, factor: float | None, horizon: int | None = None) -> Family:
        if factor is None:
            return one_piece_of(self.problem)
        if factor == _DIVIDED:
            return division_of(self.problem, self.settings)
        return population_of(self.problem, self.settings, factor, horizon)

    def _gap(self, attempt: Attempt) -> float | None:
        """From the one piece's inner widths, where they cover the same steps."""
        lone = self._lone
        if (
            not lone
            or lone.inner is None
            or attempt.stop != lone.stop
            or not self._is_whole(attempt)
        ):
            return None
        return float(variable_gaps(attempt.totals, lone.inner).max())

    @property
    def _lone(self) -> Attempt | None:
        """The attempt with a division, or else with one piece, unless it was given up."""
        return next((a for a in self.attempts[::-1] if not a.factor and a.reached >= 0), None)

    def _is_whole(self, attempt: Attempt) -> bool:
        return not attempt.factor or self.problem.system.steps <= _TRIAL_STEPS

    def _one_piece_is_enough(self, lone: Attempt) -> bool:
        if lone.failed:
            end = fate_of(self.problem, lone.stop).last_step
            return end is not None and lone.reached >= _NEARLY_THERE * end
        return (self._gap(lone) or 0.0) <= (
            TIGHT_ENOUGH if lone.factor is None else _DIVIDED_ENOUGH
        )

    @property
    def _may_fall_back(self) -> bool:
        """Whether one piece gives bounds of some use, or may yet."""
        if (lone := self._lone) is None:
            return self._tries_one_piece
        return not lone.failed and (self._gap(lone) or 0.0) <= _BEARABLE

    def _first_wanted(self, one: list[float | None]) -> list[float | None]:
        """Before any population. A map with switches begins with that, because one piece is slow
        across a switch, and seldom tight."""
        many: list[float | None] = [1.0] * may_cut(self.problem, self.settings)
        if many and self.problem.has_switches:
            return many
        is_divided = any(attempt.factor == _DIVIDED for attempt in self.attempts)
        may_divide = not is_divided and affordable_cells(self.problem, self.settings) > 0
        return [*one * (not self.attempts), *[_DIVIDED] * may_divide, *many]

    def _wanted(self) -> list[float | None]:
        """The attempts that would help, by their fineness."""
        lone, many = self._lone, [attempt for attempt in self.attempts if attempt.factor]
        one: list[float | None] = [None] * (lone is None and self._tries_one_piece)
        if not many:
            if lone is not None and self._one_piece_is_enough(lone):
                return []
            return self._first_wanted(one)
        last = many[-1]
        if last.was_too_dear:
            return one if self._may_fall_back else [last.factor]
        if not (last.failed or last.has_escaped):
            return one * (last.pieces == 1)
        ends = last.failed and fate_of(self.problem, last.stop).last_step is not None
        # In many dimensions, one piece with its fuller step may outlast all that can be afforded.
        is_outlasted = last.failed and lone is not None and lone.reached > last.reached
        return one + [_SECOND_FINENESS] * (len(many) == 1 and not ends and not is_outlasted)

    def next_trials(self, width: int, budget: Budget) -> list[Trial[Attempt]]:
        if (self.attempts and budget.exhausted(1, 0)) or not (wanted := self._wanted()):
            return []
        horizon = min(self.problem.system.steps, _TRIAL_STEPS)
        family, examiner = self._family(wanted[0], horizon), _Widths(Totals(self.problem.dimension))
        # Subdivision makes a loose piece slow. Under a time limit it may be all that there is.
        may_give_up = not self.attempts and self.settings.time_limit is None
        if family.parts and len(wanted) > 1:
            examiner.hopeless = _HOPELESS_IF_DIVIDED * summed_spreads(self.problem)
        elif family.is_one_piece and may_give_up and self._may_subdivide:
            problem, family.most_block = self.problem, _WATCHED_BLOCK
            is_shown = problem.dimension <= _WELL_SHOWN_DIMENSIONS and not problem.system.inputs
            factor = _HOPELESS_IF_WELL_SHOWN if is_shown else _HOPELESS
            examiner.hopeless = factor * summed_spreads(problem)
        if family.fineness is not None and self._may_fall_back:
            examiner.thrifty = family
        return [Trial(family, examiner)]

    @property
    def _may_subdivide(self) -> bool:
        degree = self.problem.program.degree
        return (
            self.problem.ode is not None
            or degree is None
            or degree >= len(self.problem.function.basis.bernstein)
        )

    def learn(self, findings: list[Attempt], budget: Budget) -> list[bytes]:
        (attempt,), best = findings, self.best
        self.attempts.append(attempt)
        # A trial on the first steps alone that holds is preferred to one piece that does not.
        holds = attempt.reached == _TRIAL_STEPS and not attempt.has_escaped
        wins = best is None or attempt.beats(best) or (holds and not self._is_whole(attempt))
        self.best = best = attempt if wins or best is None else best
        return [other.key for other in self.attempts if other.key != best.key]

    def chosen(self) -> list[Family]:
        assert self.best is not None
        return [self._family(self.best.factor if self.best.reached >= 0 else None)]

    def conclude(self, reached: Reached) -> Conclusion:
        assert self.best is not None
        certifying = sum(attempt.certifying for attempt in self.attempts)
        was_hurried = (
            self.settings.time_limit is not None
            and self.best.failed
            and not (self.best.stop and self.best.stop.is_late)
            and (self._wanted() or self.attempts[-1].reached < 0)
        )
        shortfall = (
            "The time limit ended the cutting (raise it with --time-limit)." if was_hurried else ""
        )
        return Conclusion(shortfall, self._gap(self.best), may_split=True, certifying=certifying)
