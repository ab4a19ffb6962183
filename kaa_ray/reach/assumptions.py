"""Drops the states that break a model's assumptions."""

from fractions import Fraction

from kaa_ray.numerics.jit import Floats
from kaa_ray.numerics.rounding import float_down, float_up
from kaa_ray.sets.layout import Layout
from kaa_ray.sets.polytope import Polytope


class Assumptions:
    """Each assumption ``a·x >= b`` as a bound on one row of the layout."""

    def __init__(self, assumptions: Polytope, layout: Layout) -> None:
        self._cuts = []
        for constraint in assumptions.constraints:
            assert constraint.lower is not None
            row = layout.add_row(constraint.coefficients)
            stored = layout.exact_row(row)
            j, a = constraint.terms[0]
            factor = stored[j] / a
            # Zero unless the row had to be rounded.
            residual = [
                abs(s - factor * c) for s, c in zip(stored, constraint.coefficients, strict=True)
            ]
            bound = factor * constraint.lower
            rounded = float_down(bound) if factor > 0 else float_up(bound)
            self._cuts.append(
                (row, factor > 0, bound, rounded, residual if any(residual) else None)
            )

    def __bool__(self) -> bool:
        return bool(self._cuts)

    def apply(self, lower: Floats, upper: Floats) -> bool:
        """Narrow the bounds in place. Returns whether any state may have been dropped."""
        dropped = False
        for row, from_below, bound, rounded, residual in self._cuts:
            if residual:
                slack = sum(r * Fraction(max(-lower[j], upper[j])) for j, r in enumerate(residual))
                rounded = float_down(bound - slack) if from_below else float_up(bound + slack)
                dropped = True
            if from_below and lower[row] <= rounded:
                dropped |= float(lower[row]) < bound
                lower[row] = rounded
            elif not from_below and upper[row] >= rounded:
                dropped |= float(upper[row]) > bound
                upper[row] = rounded
        return dropped
