"""What to do with a piece whose error has grown: cut it, or start its flow afresh.

Halving the flow's domain keeps its memory of where each state came from. But the zonotope goes
whole to both halves, so once that causes the error, the piece starts again from its bundle. That
costs the gap between a curved piece and a convex one, so a piece is first halved until it is flat.
"""

from typing import NamedTuple

import numpy as np

from kaa_ray.model.tape import NodeRanges
from kaa_ray.numerics.jit import Floats
from kaa_ray.step.flow import FlowTerms, advance_flow
from kaa_ray.step.flow_parts import Shape, aligned_flow, flow_shape
from kaa_ray.step.lean import Lean, LeanState
from kaa_ray.step.lean_parts import halves_of, part_in
from kaa_ray.step.ode.validated import field_errors

# A zonotope of this size, relative to the polynomial, calls for a fresh start. From the second size
# on, it does if it causes most of the step's error.
_LARGE_ZONOTOPE, _NOTABLE_ZONOTOPE = 0.5, 0.02
_MOST = 0.5
# Halves that keep this share of the error are not worth having. The inputs cause it.
_FUTILE = 0.97
_THIN = 4.0  # A piece that is no thicker than this many times the flatness counts as a curve.


class Cutter(NamedTuple):
    """``ranges`` are those of the piece's next step, or None if that cannot be bounded. Sizes are
    measured in ``scales``, and a piece that bends by at most ``flatness`` is flat."""

    lean: Lean
    ranges: NodeRanges | None
    scales: Floats
    flatness: float

    def _error(self, state: LeanState, terms: FlowTerms) -> float:
        """What the next step would add to this flow."""
        assert self.ranges is not None
        tape = self.lean.function.at(state.step).tape
        linearised = advance_flow(tape, state.flow.basis, terms, self.ranges)[1]
        errors, ode = linearised[:, -1], self.lean.problem.ode
        if ode is not None:  # The field's own error stands for that of the whole step.
            errors = errors + field_errors(ode, state.step, state.bundle, state.flow.basis, terms)
        return float((errors / self.scales).sum())

    def is_too_curved(self, state: LeanState) -> bool:
        """Whether the polynomial's own dropped terms cause most of the error."""
        polynomial = state.flow.terms.copy()
        polynomial[:, state.flow.basis.sizes[-1] :] = 0.0
        return self._error(state, polynomial) > _MOST * self._error(state, state.flow.terms)

    def _wants_restart(self, state: LeanState, shape: Shape) -> bool:
        length = shape.lengths.sum()
        if not state.flow.variables or shape.zonotope > _LARGE_ZONOTOPE * length:
            return True
        is_notable = shape.zonotope > _NOTABLE_ZONOTOPE * length
        return is_notable and self.ranges is not None and not self.is_too_curved(state)

    def _best_halves(self, state: LeanState, lengths: Floats) -> list[FlowTerms] | None:
        terms = state.flow.terms
        if self.ranges is None or not (whole := self._error(state, terms)) < np.inf:
            return halves_of(state, terms, int(lengths.argmax()))
        trials = [halves_of(state, terms, v) for v in range(len(lengths))]
        errors = [sum(self._error(state, half) for half in halves) / 2 for halves in trials]
        return trials[errors.index(min(errors))] if min(errors) < _FUTILE * whole else None

    def _born(self, state: LeanState, halves: list[FlowTerms]) -> list[LeanState]:
        parts = [(part_in(self.lean, state, half, self.scales), half) for half in halves]
        return [
            self.lean.born(state.step, slabs, state.flow._replace(terms=half), state.known)
            for slabs, half in parts
            if slabs is not None
        ]

    def is_flat(self, state: LeanState) -> bool:
        bends = flow_shape(state.flow.basis, state.flow.terms, self.scales).bends
        return not self.flatness < bends.sum() < np.inf

    def aligned(self, state: LeanState) -> LeanState:
        """If the piece is a curve, with one variable along it, so that one cut halves it."""
        flow = state.flow
        terms = aligned_flow(flow.basis, flow.terms, self.scales, _THIN * self.flatness)
        return state._replace(flow=flow._replace(terms=terms))

    def straighter(self, state: LeanState) -> list[LeanState]:
        """The halves in the variable that bends the piece most."""
        bends = flow_shape(state.flow.basis, state.flow.terms, self.scales).bends
        return self._born(state, halves_of(state, state.flow.terms, int(bends.argmax())))

    def less_strained(self, state: LeanState) -> list[LeanState] | None:
        """Pieces that cover this one and gather less error, or None if none would."""
        shape = flow_shape(state.flow.basis, state.flow.terms, self.scales)
        if self._wants_restart(state, shape):
            if shape.bends.sum() > self.flatness:
                return self.straighter(state)
            if (slabs := part_in(self.lean, state, state.flow.terms, self.scales)) is None:
                return []
            restarted = self.lean.born(state.step, slabs, None, state.known)
            if not state.is_fresh:
                return [restarted]
            state, shape = (
                restarted,
                flow_shape(restarted.flow.basis, restarted.flow.terms, self.scales),
            )
        halves = self._best_halves(state, shape.lengths) if state.flow.variables else None
        return None if halves is None else self._born(state, halves)
