"""Proves or refutes a spec, splitting only the cells that are undecided."""

from dataclasses import dataclass

import numpy as np

from kaa_ray.pieces.cells import grid_of
from kaa_ray.pieces.family import Family
from kaa_ray.runs.answer import Answer
from kaa_ray.runs.options import Settings
from kaa_ray.runs.policies.judge import Leaf
from kaa_ray.runs.policies.ladder import Ladder
from kaa_ray.runs.policies.search import Search
from kaa_ray.runs.policy import Budget, Conclusion, Progress, Reached, Trial
from kaa_ray.specs.semantics import NUDGE
from kaa_ray.specs.spec import spec_of
from kaa_ray.specs.wording import last_step_read, scope_warning, understood, vacuity_warning
from kaa_ray.step.problem import Problem
from kaa_ray.trajectories.samples import Sampler

# A simulated margin this near zero is put down to rounding.
_TOUCHING = 1e-9
_SURVIVORS_SOUGHT = 256


@dataclass
class Prove:
    spec: str
    search: Search

    @classmethod
    def begin(cls, problem: Problem, settings: Settings) -> "Prove":
        assert settings.spec is not None
        return cls(settings.spec, Search(problem, Ladder.begin(problem, settings), settings.split))

    @property
    def progress(self) -> Progress | None:
        return self.search.progress

    def next_trials(self, width: int, budget: Budget) -> list[Trial[Leaf]]:
        return self.search.next_trials(width, budget)

    def learn(self, findings: list[Leaf], budget: Budget) -> list[bytes]:
        return self.search.learn(findings, budget)

    def chosen(self) -> list[Family]:
        return self.search.families()

    def conclude(self, reached: Reached) -> Conclusion:
        proved = self.search.is_safe and not self.search.counterexample
        warning = vacuity(self.search, reached) if proved else None
        return Conclusion(answer=answer_of(self.spec, self.search, self.search, warning))


def answer_of(spec: str, whole: Search, latest: Search, vacuity: str | None) -> Answer:
    """A proof must come from the search of the ``whole`` range of the inputs. A counterexample
    may come from any, and the ``latest`` has all that were found."""
    system, found = whole.problem.system, latest.counterexample
    formula, margin = spec_of(system).logic.formula, min(leaf.margin for leaf in whole.settled)
    read_as = understood(formula, system)
    warnings = list(filter(None, [scope_warning(formula, system), vacuity]))
    if found is not None:
        return Answer(spec, read_as, "unsafe", warnings, counterexample=found)
    if whole.is_safe:
        return Answer(spec, read_as, "safe", warnings, float(margin) if margin > NUDGE else 0.0)
    return Answer(spec, read_as, "unknown", warnings, reason=_reason(whole, margin, latest.sampled))


def _reason(search: Search, margin: float, sampled: float) -> str:
    if late := [leaf.stop.step for leaf in search.settled if leaf.stop and leaf.stop.is_late]:
        return (
            f"Neither a proof nor a counterexample was found: the time limit came at step "
            f"{late[0] - 1:,}. Raise it with --time-limit, or try fewer steps."
        )
    ending = search.ending or (
        "the undecided pieces cannot be cut any finer"
        if search.target is None
        else "the paving reached its target (lower it with --undecided)"
    )
    found = f"Neither a proof nor a counterexample was found: {ending}."
    stops = [leaf.stop for leaf in search.settled if leaf.verdict == "undecided" and leaf.stop]
    if obstacles := [stop for stop in stops if stop.is_failure]:
        first = min(obstacles, key=lambda stop: stop.step)
        return (
            f"{found} A piece has no bound from step {first.step} on "
            f"({first.cause or 'its bounds diverged'}). "
            "Try a smaller initial set, or a spec that ends before that step."
        )
    if abs(sampled) <= _TOUCHING:
        return (
            f"{found} A trajectory comes within rounding of the spec's limit. "
            "Move the limit a little."
        )
    hint = "Try narrower inputs" if search.problem.system.inputs else "Try more workers with --ray"
    return (
        f"{found} The margin lies between {margin:.4g} (proved) and about "
        f"{sampled:.4g} (simulated). {hint}, or a spec with more room."
    )


def vacuity(search: Search, reached: Reached) -> str | None:
    """A warning if what was proved safe may hold only because no trajectory is left."""
    problem, safe = search.problem, [leaf for leaf in search.settled if leaf.verdict == "safe"]
    if not safe or not problem.assumptions:
        return None
    spec, grid, steps = spec_of(problem.system), grid_of(problem, False), problem.system.steps
    needed = last_step_read(spec.logic.formula, steps)
    if ends := [leaf.stop.step for leaf in safe if leaf.vacuous and leaf.stop]:
        is_empty = reached.stop is not None and reached.stop.status == "empty"
        everywhere = is_empty and reached.step < needed
        return vacuity_warning(
            reached.step + 1 if everywhere else min(ends), everywhere, proved=True
        )
    sampler = Sampler(grid, grid.whole, steps)
    count = max(8, min(_SURVIVORS_SOUGHT, sampler.batch))
    columns = np.concatenate([sampler.spread(count), sampler.restless(count // 2)], axis=1)
    states = sampler.simulate(columns)
    alive = np.isfinite(states[: needed + 1, 0]).any(axis=1)
    if alive.all() or spec.is_met_by_some(states):
        return None
    return vacuity_warning(int(alive.argmin()), everywhere=True, proved=False)
