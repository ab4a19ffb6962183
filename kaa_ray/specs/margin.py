"""How far one comparison is from failing, bounded over bundles."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from kaa_ray.model.evaluate import output_intervals
from kaa_ray.model.expression import Expr, linear_form, substitute
from kaa_ray.model.system import System
from kaa_ray.model.tape import GIVEN, OPERATION, STEP, SUM, Program, at_step, from_step_on
from kaa_ray.numerics.jit import Floats
from kaa_ray.optimize.settings import choose_effort
from kaa_ray.pieces.rows import Rows
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.layout import is_moderate
from kaa_ray.sets.polytope import Polytope, Vector
from kaa_ray.step.domain import THOROUGH, OutOfDomain, exact_range, proved_ranges
from kaa_ray.step.image import Function, cover_inputs, output_ranges

_MOST_EXACT_CHECKS = 300
_MOST_WATCHED = 8


def _varying_arguments(program: Program, node: int) -> int:
    op, left, right, _ = program.tape.code[node].tolist()
    arguments = program.tape.term_nodes[left:right].tolist() if op == SUM else [left, right]
    return sum(bool(program.reads[argument]) for argument in arguments)


class Margin:
    """One comparison's margin. ``direction`` is its gradient, if it is linear.

    With ``since``, its bounds hold at any step from that one on, whatever step the rows name.
    """

    def __init__(self, expr: Expr, system: System, since: int | None = None) -> None:
        self._expr, self._system = expr, system
        self.program = system.program([expr])
        self._knows_time = since is None or self.program.tape.clock < 0
        if since is not None:
            self.program = self.program._replace(tape=from_step_on(self.program.tape, since))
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

    def over_boxes(self, rows: Rows) -> Floats:
        return output_intervals(at_step(self.program.tape, rows.first_step), rows.boxes)[:, 0]

    def over(self, rows: Rows, so_far: Floats) -> Floats:
        """(lower, upper) at each step. It is taken over the bundle itself where its box would lose,
        unless other pieces have widened the bounds ``so_far`` beyond it."""
        bounds = self.over_boxes(rows)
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
        is_exact = self.direction and self._knows_time
        for k in np.flatnonzero(close)[:_MOST_EXACT_CHECKS].tolist() if is_exact else ():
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


def watched_by(margins: Sequence[Margin]) -> tuple[Vector, ...]:
    """Directions that are worth bounding at every step, because these ask about them."""
    oblique = [margin.direction for margin in margins if margin.direction and margin.is_oblique]
    return tuple(filter(is_moderate, oblique))[:_MOST_WATCHED]
