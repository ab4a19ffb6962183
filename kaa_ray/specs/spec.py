"""A spec's comparisons, measured on bundles, on replayed trajectories and on samples."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from kaa_ray import limits
from kaa_ray.errors import InputError
from kaa_ray.model.evaluate import output_intervals
from kaa_ray.model.expression import Expr, linear_form, postorder
from kaa_ray.model.formula import condition_of
from kaa_ray.model.system import System
from kaa_ray.numerics.jit import Floats, Ints
from kaa_ray.pieces.rows import Rows
from kaa_ray.pieces.union import widen
from kaa_ray.sets.polytope import Vector
from kaa_ray.specs.margin import Margin, watched_by
from kaa_ray.specs.semantics import Semantics
from kaa_ray.trajectories.samples import evaluate
from kaa_ray.trajectories.steering import Objective


def check_sizes(margin: Expr) -> None:
    numbers = [part.value for part in postorder([margin]) if part.op == "number"]
    if any(abs(a) > limits.CONSTANT for a in [*numbers, *(linear_form(margin) or {}).values()]):
        raise InputError(
            f"spec: a constant or a coefficient is past the limit of {limits.CONSTANT:g}. "
            "Divide both sides of the comparison."
        )


class Spec:
    def __init__(self, system: System) -> None:
        assert system.formula is not None
        self.system, self.logic = system, Semantics(system.formula)
        if (needed := self.logic.formula.lookahead) > system.steps:
            raise InputError(
                f"spec: its windows reach step {needed}, but the run has {system.steps} steps. "
                f"Use --steps {needed}, or shorten the windows."
            )
        self.expressions = [comparison.margin for comparison in self.logic.comparisons]
        for expr in self.expressions:
            check_sizes(expr)
        self._margins = [Margin(expr, system) for expr in self.expressions]
        program = system.program(self.expressions)
        self.tape, self._reads = program.tape, program.uses.any(axis=0)

    @property
    def watched(self) -> tuple[Vector, ...]:
        return watched_by(self._margins)

    def unknown(self) -> Floats:
        """``[step, comparison]`` pairs that say nothing."""
        return np.tile([-np.inf, np.inf], (self.system.steps + 1, len(self._margins), 1))

    def enter_rows(self, margins: Floats, blocks: Sequence[Rows]) -> None:
        """Fill in the steps of these rows, which hold every piece of those steps."""
        for rows in blocks:
            margins[rows.steps.start : rows.steps.stop] = np.inf, -np.inf
        for rows in blocks:
            for k, margin in enumerate(self._margins):
                so_far = margins[rows.steps.start : rows.steps.stop, k]
                widen(so_far, margin.over(rows, so_far))

    def over_boxes(self, boxes: Floats) -> Floats:
        margins = self.unknown()
        for k, margin in enumerate(self._margins):
            margins[: len(boxes), k] = output_intervals(margin.program.tape, boxes)[:, 0]
        return margins

    def proved_margin(self, margins: Floats, empty_from: int | None = None) -> float:
        """Positive only if the spec holds. Once no state is left, every comparison is vacuous."""
        lower, upper = margins[..., :1].copy(), margins[..., 1:].copy()
        if empty_from is not None:
            lower[empty_from:], upper[empty_from:] = np.inf, -np.inf
        return float(self.logic.at_least(lower, upper)[0])

    def is_refuted(self, margins: Floats, last_step: int) -> bool:
        """Whether steps 0 to ``last_step`` alone show that the spec fails."""
        known = self.unknown()
        known[: last_step + 1] = margins[: last_step + 1]
        return self.possible_margin(known) < 0

    def possible_margin(self, margins: Floats) -> float:
        """Negative only if the spec fails."""
        return float(self.logic.at_most(margins[..., :1], margins[..., 1:])[0])

    def _sampled(self, states: Floats) -> tuple[Floats, Floats]:
        values = evaluate(self.tape, states)
        missing = np.isnan(values) | np.isnan(states[:, :1])
        return np.where(missing, -np.inf, values), np.where(missing, np.inf, values)

    def sampled_margins(self, states: Floats) -> Floats:
        """For each simulated trajectory: about its margin, negative if it breaks the spec."""
        return self.logic.at_most(*self._sampled(states))

    def sampled_conditions(self, states: Floats) -> Floats:
        """For a spec ``always p`` and one trajectory: about the margin of p at each step."""
        logic, (lower, upper) = Semantics(condition_of(self.logic.formula)), self._sampled(states)
        return logic.at_most(lower.T, upper.T)

    def pushing(self, comparisons: Ints, weights: Floats) -> Objective:
        """For each trajectory, the sum of ``weights[step, trajectory]`` times the margin of its
        one of the ``comparisons``."""
        places = np.arange(len(comparisons))

        def values(states: Floats) -> Floats:
            chosen = evaluate(self.tape, states)[:, comparisons, places]
            return np.where(weights != 0, weights * chosen, 0.0)

        def objective(states: Floats) -> tuple[Floats, Floats]:
            here, seeds = values(states), np.zeros(states.shape)
            for j in np.flatnonzero(self._reads).tolist():
                moved = states.copy()
                moved[:, j] += (nudge := 1e-7 * np.nan_to_num(abs(states[:, j])).max() + 1e-100)
                seeds[:, j] = (values(moved) - here) / nudge
            return np.nan_to_num(here.sum(axis=0), nan=-np.inf), np.nan_to_num(seeds)

        return objective

    def is_met_by_some(self, states: Floats) -> bool:
        """Whether a simulated trajectory meets the spec in the steps that it lives through."""
        return bool((self.logic.at_least(*self._sampled(states)) > 0).any())


@lru_cache(maxsize=8)
def spec_of(system: System) -> Spec:
    return Spec(system)
