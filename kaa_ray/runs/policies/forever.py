"""Proves ``always p`` without end, or refutes it.

A flowpipe proves the first steps, until simulation says that the states have settled. A closure
then seeks a certificate around its last set. Each time that fails, the cells are made smaller, the
flowpipe longer or finer, and simulation looks further ahead.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kaa_ray.invariants.certificate import Certificate
from kaa_ray.invariants.check import check_induction
from kaa_ray.invariants.closure import Closure
from kaa_ray.invariants.future import future_of
from kaa_ray.invariants.outlook import Outlook, longest_outlook, outlook_of, seek_thoroughly
from kaa_ray.invariants.plan import ATTEMPTS, MOST_FIRST_STEPS, closure_for, first_steps
from kaa_ray.numerics.jit import clock
from kaa_ray.pieces.executor import Executor
from kaa_ray.pieces.family import Family
from kaa_ray.pieces.rows import Rows
from kaa_ray.readers.model import Model
from kaa_ray.runs.answer import Answer
from kaa_ray.runs.options import Settings
from kaa_ray.runs.policies.ladder import STRIDE, division_of, may_cut, one_piece_of, population_of
from kaa_ray.runs.policy import Budget, Chore, Conclusion, Progress, Reached, Trial
from kaa_ray.sets.bundle import Bundle
from kaa_ray.specs.counterexample import Counterexample
from kaa_ray.specs.invariant import invariant_of
from kaa_ray.specs.semantics import NUDGE
from kaa_ray.specs.wording import spelt, vacuity_warning
from kaa_ray.step.problem import Algorithm, Problem, prepare

# Simulation looks this far at first, and in each attempt further by the factor. It goes on at once
# while the states drift, or, up to the last number, while they have not settled.
_FIRST_OUTLOOK, _FURTHER, _EARLY_OUTLOOK = 1_000, 4, 64_000
# A thorough search for a counterexample covers at least and at most so many steps.
_LEAST_SOUGHT, _MOST_SOUGHT = 100, 20_000
_MOST_SHOWN = 5_000  # steps of the flowpipe beside a later counterexample
_FINEST = STRIDE**2
_PATIENT_SHARE = 0.7  # of the time limit
_TOUCHING = 1e-9  # A simulated margin this near zero is put down to rounding.


class Prefix(NamedTuple):
    """The spec is proved up to the step ``proved``, with this ``margin``. If that is the family's
    last step, ``bundles`` hold its states."""

    family: Family
    proved: int
    margin: float
    bundles: list[Bundle]
    is_horizon: bool  # Whether it only covers the model's own steps, and seeds no closure.

    @property
    def is_whole(self) -> bool:
        return self.proved == self.family.last_step


@dataclass
class _Prover:
    fresh: Family  # One that has not begun, and gives the same rows.
    is_horizon: bool = False
    failed_step: float = np.inf
    margin: float = np.inf
    bundles: list[Bundle] = field(default_factory=list)

    def observe(self, rows: list[Rows]) -> bool:
        invariant, last = invariant_of(self.fresh.problem.system), self.fresh.last_step
        for block in rows:
            margin, failed = invariant.over(block)
            self.margin = min(self.margin, margin)
            self.failed_step = min(self.failed_step, np.inf if failed is None else failed)
            self.bundles += [block.bundle(last)] if last in block.steps else []
        return True

    def conclude(self, family: Family) -> Prefix:
        is_empty = family.stop is not None and not family.stop.is_failure
        proved = min(family.last_step if is_empty else family.step, self.failed_step - 1)
        proved = -1 if family.is_abandoned else int(proved)
        return Prefix(self.fresh, proved, self.margin, self.bundles, self.is_horizon)


@dataclass
class Forever:
    model: Model
    algorithm: Algorithm
    settings: Settings
    attempt: int = 0
    outlook: Outlook | None = None
    is_prepared: bool = False  # Whether simulation has had its turn in this attempt.
    sought: int = 0  # How far a thorough search has looked.
    sampled: float = np.inf  # The lowest margin that simulation has seen.
    fineness: float = 1.0
    latest: Prefix | None = None
    best: Prefix | None = None  # The one that proves most steps, or that the certificate follows.
    has_tried_horizon: bool = False
    closure: Closure | None = None
    obstacle: str = ""  # What the latest attempt ran into.
    ending: str = ""
    certificate: Certificate | None = None
    margin: float = 0.0
    counterexample: Counterexample | None = None

    @property
    def progress(self) -> Progress | None:
        if self.closure is None:
            return None
        return Progress(len(self.closure.cells), None, f"cells in attempt {self.attempt + 1}")

    @property
    def _reads_time(self) -> bool:
        return future_of(self.model, 0).reads_time or any(
            margin.program.tape.clock >= 0 for margin in invariant_of(self.model.system).margins
        )

    def next_trials(self, width: int, budget: Budget) -> list[Trial[Prefix]] | Chore:
        if self.certificate or self.counterexample or self.attempt == ATTEMPTS:
            return []
        if self.best is not None and (ending := budget.exhausted(0, 0)):
            self.ending = ending
            return []
        if self._wants_horizon(budget):
            self.has_tried_horizon = True
            family = self._family(min(self.model.steps, MOST_FIRST_STEPS))
            return [Trial(family, _Prover(replace(family), is_horizon=True))]
        # Some steps are proved before a long simulation, which the time limit may end.
        is_long = self.outlook is not None and self.outlook.steps >= _EARLY_OUTLOOK
        if self.outlook is None or not (self.is_prepared or (is_long and self.best is None)):
            return partial(self._simulate, clock() + budget.seconds_left)
        if self.closure is not None:
            return self._close
        family = self._family(first_steps(self.outlook, self.attempt, self._reads_time))
        if self.latest is None or self.latest.family.key != family.key:
            return [Trial(family, _Prover(replace(family)))]
        return self._begin_closure

    def learn(self, findings: list[Prefix], budget: Budget) -> list[bytes]:
        (prefix,), known = findings, [self.best, self.latest, *findings]
        self.latest = self.latest if prefix.is_horizon else prefix
        if self.best is None or prefix.proved > self.best.proved:
            self.best = prefix
        kept = {each.family.key for each in (self.best, self.latest) if each}
        return [each.family.key for each in known if each and each.family.key not in kept]

    def _wants_horizon(self, budget: Budget) -> bool:
        """When a proof looks unlikely, the model's own steps are proved, to have that to report."""
        is_short = (
            self.best is not None and self.best.is_whole and self.best.proved < self.model.steps
        )
        is_late = self.attempt == ATTEMPTS - 1 or bool(budget.exhausted(0, 0, _PATIENT_SHARE))
        return is_short and is_late and not self.has_tried_horizon

    def chosen(self) -> list[Family]:
        if self.counterexample is not None:
            steps = min(self.counterexample.step, max(self.model.steps, _MOST_SHOWN))
            if self.best is None or self.best.family.last_step < steps:
                return [self._family(steps, may_be_cut=False)]
        assert self.best is not None
        return [replace(self.best.family) if self.best.proved >= 0 else self._family(0)]

    def _problem(self, steps: int) -> Problem:
        model = self.model.with_changes(steps=steps)
        return prepare(model, self.algorithm, invariant_of(model.system).watched)

    def _family(self, steps: int, may_be_cut: bool = True) -> Family:
        problem = self._problem(steps)
        if not may_be_cut:
            return one_piece_of(problem)
        if may_cut(problem, self.settings):
            return population_of(problem, self.settings, self.fineness)
        return division_of(problem, self.settings)

    def _simulate(self, deadline: float, executor: Executor) -> None:
        outlook, longest = self.outlook, longest_outlook(self.model)
        if outlook is None or outlook.steps < longest:
            steps = min(longest, _FURTHER * outlook.steps if outlook else _FIRST_OUTLOOK)
            self.outlook = outlook = outlook_of(self.model, steps)
            self.counterexample = outlook.counterexample
            self.sampled = min(self.sampled, outlook.margin)
        assert outlook is not None
        enough = min(longest, longest if outlook.drifting else _EARLY_OUTLOOK)
        has_ended = outlook.last_step is not None or outlook.steps >= enough
        self.is_prepared = outlook.has_settled or has_ended
        if self.attempt % 2 and self.is_prepared and not self.counterexample:
            steps = max(_LEAST_SOUGHT, self.model.steps, 2 * outlook.settling, 4 * self.sought)
            if (steps := min(steps, _MOST_SOUGHT)) > self.sought:
                sampled, self.counterexample = seek_thoroughly(self.model, steps, deadline)
                self.sought, self.sampled = steps, min(self.sampled, sampled)

    def _begin_closure(self, executor: Executor) -> None:
        assert self.outlook is not None and self.latest is not None
        if not self.latest.is_whole:
            self.fineness = min(_FINEST, STRIDE * self.fineness)
            self._give_up(f"the flowpipe does not prove step {self.latest.proved + 1:,}")
            return
        step, most = self.latest.proved, self.settings.max_pieces
        self.closure = closure_for(
            self.model, step, self.latest.bundles, self.outlook, self.attempt, most
        )

    def _close(self, executor: Executor) -> None:
        closure, prefix = self.closure, self.latest
        assert closure is not None and prefix is not None
        if closure.obstacle:
            self._give_up(f"the cover of the later states {closure.obstacle}")
        elif not closure.is_closed:
            closure.advance(executor)
        else:
            found = closure.certificate()
            margin, flaw = check_induction(self.model, found, prefix.bundles, executor)
            if flaw:
                self._give_up(f"a certificate failed its check, as {flaw}")
            else:
                self.certificate, self.margin = found, min(margin, prefix.margin)
                self.best, self.closure = prefix, None

    def _give_up(self, obstacle: str) -> None:
        self.attempt, self.obstacle = self.attempt + 1, obstacle
        self.closure, self.is_prepared = None, False

    def conclude(self, reached: Reached) -> Conclusion:
        spec, formula = self.settings.spec, self.model.system.formula
        assert spec is not None and formula is not None
        answer = Answer(spec, f"{spelt(formula)}, without end", "unknown", [], forever=True)
        if self.counterexample is not None:
            answer = replace(answer, verdict="unsafe", counterexample=self.counterexample)
        elif self.certificate is not None:
            margin, warnings = self.margin if self.margin > NUDGE else 0.0, self._vacuity(reached)
            answer = replace(answer, verdict="safe", warnings=warnings, margin=margin)
            answer = replace(answer, certificate=self.certificate)
        else:
            assert self.best is not None
            proved = self.best.proved if self.best.proved >= 0 else None
            answer = replace(answer, reason=self._reason(proved), proved_until=proved)
        return Conclusion(answer=answer)

    def _vacuity(self, reached: Reached) -> list[str]:
        assert self.outlook is not None
        if reached.stop is not None:
            return [vacuity_warning(reached.stop.step, everywhere=True, proved=True)]
        if self.outlook.last_step is not None:
            return [vacuity_warning(self.outlook.last_step + 1, everywhere=True, proved=False)]
        return []

    def _reason(self, proved: int | None) -> str:
        assert self.outlook is not None
        outlook, causes = self.outlook, ", and ".join(filter(None, [self.obstacle, self.ending]))
        found = "No step is proved" if proved is None else f"The spec is proved to step {proved:,}"
        found += f", and no trajectory was shown to fail in {outlook.steps:,} steps: {causes}."
        if outlook.drifting:
            return (
                f"{found} Simulated states still drift in {', '.join(outlook.drifting)}, so no "
                "bounded set may hold them. Leave out a variable that the spec does not depend "
                "on, or verify a bounded horizon."
            )
        if self.sampled < -_TOUCHING:
            return f"{found} A simulated trajectory fails, but its replay does not last so long."
        if self.sampled <= _TOUCHING:
            return (
                f"{found} A trajectory comes within rounding of the spec's limit. Move it a little."
            )
        return (
            f"{found} The simulated margin is about {self.sampled:.4g}. "
            + "Each term in t is taken at any later time, which forgets a forcing's phase. "
            * self._reads_time
            + "A set closes only where the system draws nearby states back to it. Try a spec with "
            "more room, more time or workers, or a bounded horizon."
        )
