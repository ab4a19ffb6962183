"""A spec's comparisons, measured on bundles, on replayed trajectories and on samples."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np

from kaa_ray import limits
from kaa_ray.errors import InputError
from kaa_ray.model.evaluate import output_intervals
from kaa_ray.model.expression import Expr, apply, linear_form, number, postorder
from kaa_ray.model.formula import Formula, condition_of
from kaa_ray.model.lowering import lower
from kaa_ray.model.numbers import format_number
from kaa_ray.model.system import System
from kaa_ray.model.tape import Tape
from kaa_ray.numerics.jit import Floats, Ints
from kaa_ray.pieces.rows import Rows
from kaa_ray.pieces.union import widen
from kaa_ray.sets.polytope import Vector
from kaa_ray.specs.dense import DenseSemantics, cell_times, margin_over_cells, margin_over_tubes
from kaa_ray.specs.margin import Margin, watched_by
from kaa_ray.specs.semantics import Semantics
from kaa_ray.step.ode.field import judged_slices
from kaa_ray.trajectories.samples import evaluate
from kaa_ray.trajectories.steering import Objective

_SLICES_IN_A_SAMPLE = 4


def check_sizes(margin: Expr) -> None:
    numbers = [part.value for part in postorder([margin]) if part.op == "number"]
    if any(abs(a) > limits.CONSTANT for a in [*numbers, *(linear_form(margin) or {}).values()]):
        raise InputError(
            f"spec: a constant or a coefficient is past the limit of {limits.CONSTANT:g}. "
            "Divide both sides of the comparison."
        )


def _check_windows(formula: Formula, system: System) -> None:
    if formula.reach * system.window_unit <= system.end:
        return
    if system.window_unit == 1:
        needed = math.ceil(formula.reach)
        raise InputError(
            f"spec: its windows reach step {needed}, but the run has {system.steps} steps. "
            f"Use --steps {needed}, or shorten the windows."
        )
    needed_time = format_number(formula.reach)
    raise InputError(
        f"spec: its windows reach the time {needed_time}, but the run ends at "
        f"{float(system.end / system.window_unit):g}. "
        f"Use --set duration={needed_time}, or shorten the windows."
    )


class Spec:
    """Margins are held by cell. For a map, a cell is a step."""

    cells_in_step = samples_in_step = 1

    def __init__(self, system: System) -> None:
        assert system.formula is not None
        self.system, self.logic = system, Semantics(system.formula)
        _check_windows(system.formula, system)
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
        """``[cell, comparison]`` pairs that say nothing."""
        return np.tile(
            [-np.inf, np.inf], (self.system.steps * self.cells_in_step + 1, len(self._margins), 1)
        )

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
            first = (empty_from - 1) * self.cells_in_step + 1
            lower[first:], upper[first:] = np.inf, -np.inf
        return float(self.logic.at_least(lower, upper)[0])

    def is_refuted(self, margins: Floats, last_cell: int) -> bool:
        """Whether the cells up to this one alone show that the spec fails."""
        known = self.unknown()
        known[: last_cell + 1] = margins[: last_cell + 1]
        return self.possible_margin(known) < 0

    def possible_margin(self, margins: Floats) -> float:
        """Negative only if the spec fails."""
        return float(self.logic.at_most(margins[..., :1], margins[..., 1:])[0])

    def _sampled(self, states: Floats, tape: Tape | None = None) -> tuple[Floats, Floats]:
        values = evaluate(tape or self.tape, states)
        missing = np.isnan(values) | np.isnan(states[:, :1])
        return np.where(missing, -np.inf, values), np.where(missing, np.inf, values)

    def _judged(self, states: Floats, samples: int) -> tuple[Semantics, Floats, Floats]:
        return self.logic, *self._sampled(states)

    def sampled_margins(self, states: Floats, samples: int = 1) -> Floats:
        """For each simulated trajectory, with so many samples in a step: about its margin, negative
        if it breaks the spec."""
        logic, lower, upper = self._judged(states, samples)
        return logic.at_most(lower, upper)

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
        logic, lower, upper = self._judged(states, 1)
        return bool((logic.at_least(lower, upper) > 0).any())


class DenseSpec(Spec):
    """For a validated model. Each step has some ``slices`` of time, each with its last instant."""

    def __init__(self, system: System, slices: int) -> None:
        super().__init__(system)
        self.slices, self.cells_in_step = slices, 2 * slices
        self.samples_in_step = max(1, slices // _SLICES_IN_A_SAMPLE)
        self.logic = self._logic_for(slices, system.end)

    def _logic_for(self, slices: int, end: Fraction) -> Semantics:
        return DenseSemantics(self.logic.formula, self.system.window_unit * slices, end * slices)

    def enter_rows(self, margins: Floats, blocks: Sequence[Rows]) -> None:
        each = self.cells_in_step
        super().enter_rows(margins[::each], blocks)
        between = margins[1:].reshape(-1, each, *margins.shape[1:])[:, :-1]
        later = [rows for block in blocks if len((rows := block.after(0)).lower)]
        for rows in later:
            between[rows.steps.start - 1 : rows.steps.stop - 1] = np.inf, -np.inf
        for rows in later:
            for k, expr in enumerate(self.expressions):
                so_far = between[rows.steps.start - 1 : rows.steps.stop - 1, :, k]
                widen(so_far, margin_over_tubes(expr, self.system, rows))

    def over_boxes(self, boxes: Floats) -> Floats:
        margins, axes = self.unknown(), np.eye(len(self.system.variables))
        times = cell_times(np.arange(len(boxes), dtype=float), self.slices)
        for k, expr in enumerate(self.expressions):
            margins[: len(boxes), k] = margin_over_cells(expr, self.system, axes, boxes, times)
        return margins

    def _judged(self, states: Floats, samples: int) -> tuple[Semantics, Floats, Floats]:
        """A slice is taken to be halfway between its samples."""
        system, steps = self.system, (len(states) - 1) // samples
        tick = apply("/", system.tick, number(samples))
        found = []
        for values in self._sampled(
            states, _sampling_tape(tuple(self.expressions), system.variables, tick)
        ):
            found.append(cells := np.repeat(values, 2, axis=0)[:-1])
            cells[1::2] = values[:-1] / 2 + values[1:] / 2
        end = system.end if steps == system.steps else Fraction(steps)
        return self._logic_for(samples, end), found[0], found[1]


@lru_cache(maxsize=8)
def _sampling_tape(margins: tuple[Expr, ...], variables: tuple[str, ...], tick: Expr) -> Tape:
    return lower(margins, variables, tick).tape


@lru_cache(maxsize=8)
def spec_of(system: System) -> Spec:
    return Spec(system) if system.field is None else DenseSpec(system, judged_slices(system))
