"""A spec's comparisons, measured on bundles, on replayed trajectories and on samples."""

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np

from kaa_ray import limits
from kaa_ray.errors import InputError
from kaa_ray.model.evaluate import output_intervals
from kaa_ray.model.expression import Expr, linear_form, postorder, substitute
from kaa_ray.model.system import System
from kaa_ray.model.tape import GIVEN, OPERATION, STEP, SUM, Program, at_step
from kaa_ray.numerics.jit import Floats, Ints
from kaa_ray.optimize.settings import choose_effort
from kaa_ray.pieces.rows import Rows
from kaa_ray.pieces.union import widen
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.layout import is_moderate
from kaa_ray.sets.polytope import Polytope, Vector
from kaa_ray.specs.semantics import Semantics
from kaa_ray.step.domain import THOROUGH, OutOfDomain, exact_range, proved_ranges
from kaa_ray.step.image import Function, cover_inputs, output_ranges
from kaa_ray.trajectories.samples import evaluate
from kaa_ray.trajectories.steering import Objective

_MOST_EXACT_CHECKS = 300
_MOST_WATCHED = 8


def _varying_arguments(program: Program, node: int) -> int:
    op, left, right, _ = program.tape.code[node].tolist()
    arguments = program.tape.term_nodes[left:right].tolist() if op == SUM else [left, right]
    return sum(bool(program.reads[argument]) for argument in arguments)


class _Margin:
    """One comparison's margin. ``direction`` is its gradient, if it is linear."""

    def __init__(self, expr: Expr, system: System) -> None:
        self._expr, self._system = expr, system
        self.program = system.program([expr])
        basis = choose_effort(self.program, "auto", True, None, None)[1]
        self._function = Function(
            self.program.tape, basis, THOROUGH, *cover_inputs(Polytope(0, ()))
        )
        form = linear_form(expr)
        self.direction = form and tuple(form.get(name, Fraction(0)) for name in system.variables)
        self.is_oblique = self.direction is not None and sum(map(bool, self.direction)) > 1
        # Intervals are exact for a chain of continuous functions of one variable.
        code, reads = self.program.tape.code, self.program.reads
        is_chain = self.program.uses.sum() == 1 and all(
            op != STEP and _varying_arguments(self.program, node) <= 1
            for node, op in enumerate(code[:, OPERATION].tolist())
            if reads[node] and op != GIVEN
        )
        self._needs_bundle = self.is_oblique or (self.direction is None and not is_chain)

    def over(self, rows: Rows, so_far: Floats) -> Floats:
        """(lower, upper) at each step. It is taken over the bundle itself where its box would lose,
        unless other pieces have widened the bounds ``so_far`` beyond it."""
        bounds = output_intervals(at_step(self.program.tape, rows.first_step), rows.boxes)[:, 0]
        matters = (bounds[:, 0] < so_far[:, 0]) | (bounds[:, 1] > so_far[:, 1])
        for k in np.flatnonzero(matters).tolist() if self._needs_bundle else ():
            self._narrow(bounds[k], self._over_bundle(rows.bundle(rows.steps[k]), rows.steps[k]))
        # What only rounding leaves open, such as a bound that the initial set touches, is settled
        # exactly.
        sizes = np.abs(bounds)
        close = (
            (bounds[:, 0] <= 0)
            & (bounds[:, 1] >= 0)
            & (sizes.min(axis=1) <= 1e-9 * sizes.max(axis=1) + 1e-12)
        )
        for k in np.flatnonzero(close)[:_MOST_EXACT_CHECKS].tolist() if self.direction else ():
            step = rows.first_step + k
            facts = self._system.facts(step)
            if facts or self.is_oblique:
                (expr,) = substitute([self._expr], self._system.time_at(step))
                self._narrow(
                    bounds[k],
                    exact_range(expr, rows.bundle(step), self._system.variables, facts),
                )
        return bounds

    def _over_bundle(self, bundle: Bundle, step: int) -> tuple[float, float] | None:
        system, function = self._system, self._function.at(step)
        try:
            ranges = proved_ranges(
                self.program, function, bundle, system.variables, system.facts(step)
            )
        except OutOfDomain:
            return None
        if ranges is None:
            return None
        low, high = output_ranges(function, bundle, ranges)
        return low[0], high[0]

    @staticmethod
    def _narrow(bounds: Floats, found: tuple[float, float] | None) -> None:
        if found is not None and max(bounds[0], found[0]) <= min(bounds[1], found[1]):
            bounds[:] = max(bounds[0], found[0]), min(bounds[1], found[1])


def _check_sizes(margin: Expr) -> None:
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
            _check_sizes(expr)
        self._margins = [_Margin(expr, system) for expr in self.expressions]
        program = system.program(self.expressions)
        self.tape, self._reads = program.tape, program.uses.any(axis=0)

    @property
    def watched(self) -> tuple[Vector, ...]:
        """Directions that are worth bounding at every step, because the spec asks about them."""
        oblique = [m.direction for m in self._margins if m.direction and m.is_oblique]
        return tuple(filter(is_moderate, oblique))[:_MOST_WATCHED]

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
