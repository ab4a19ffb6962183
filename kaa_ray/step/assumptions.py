"""Drops the states that break a model's assumptions."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Floats
from kaa_ray.numerics.rounding import float_down, float_up
from kaa_ray.sets.layout import Layout
from kaa_ray.sets.polytope import Constraint, Polytope


class _Cut(NamedTuple):
    """``sign`` times a row of the layout is at least ``bound``, which rounds down to ``rounded``.

    ``residual`` is how far each entry of that row is from the exact one, if it had to be rounded.
    """

    row: int
    sign: int
    bound: Fraction
    rounded: float
    strict: bool
    residual: list[Fraction] | None


def _cut(constraint: Constraint, layout: Layout) -> _Cut:
    assert constraint.lower is not None
    row = layout.add_row(constraint.coefficients)
    stored = layout.exact_row(row)
    j, a = constraint.terms[0]
    factor = stored[j] / a
    residual = [abs(s - factor * c) for s, c in zip(stored, constraint.coefficients, strict=True)]
    bound = abs(factor) * constraint.lower
    sign = 1 if factor > 0 else -1
    return _Cut(
        row, sign, bound, float_down(bound), constraint.strict, residual if any(residual) else None
    )


def _finite(bound: float) -> Fraction | None:
    return Fraction(bound) if math.isfinite(bound) else None


class Assumptions:
    """Each assumption ``a·x >= b`` or ``a·x > b`` as a bound on one row of the layout."""

    def __init__(self, assumptions: Polytope, layout: Layout) -> None:
        self._polytope = assumptions
        self._cuts = [_cut(constraint, layout) for constraint in assumptions.constraints]

    def __bool__(self) -> bool:
        return bool(self._cuts)

    def clearance(self, rows: int) -> Floats:
        """For each row, a pair (floor, ceiling). Bounds strictly between them lose no state."""
        found = np.tile([-math.inf, math.inf], (rows, 1))
        for cut in self._cuts:
            end, bound = int(cut.sign < 0), math.inf if cut.residual else cut.rounded
            found[cut.row, end] = cut.sign * max(cut.sign * found[cut.row, end], bound)
        return found

    def apply(self, lower: Floats, upper: Floats) -> bool:
        """Narrow the bounds in place, to cross if no state is left. Returns whether any state may
        have been dropped. The boundary of a strict assumption stays in, but counts as dropped."""
        dropped = False
        for row, sign, bound, rounded, strict, residual in self._cuts:
            near, far = (lower, upper) if sign > 0 else (upper, lower)
            least, most = sign * float(near[row]), sign * float(far[row])
            if residual:
                slack = sum(r * Fraction(max(-lower[j], upper[j])) for j, r in enumerate(residual))
                rounded, dropped = float_down(bound - slack), True
            elif strict and most <= bound:
                rounded = math.nextafter(most, math.inf)
            if least <= rounded:
                dropped |= least <= bound if strict else least < bound
                near[row] = sign * rounded + 0.0
        return dropped

    def confine(self, directions: Floats, lower: Floats, upper: Floats, limit: float) -> bool:
        """Bring bounds that are past the limit, or infinite, back inside it by the assumptions.

        Returns whether that worked. The bounds then cross if no state is left.
        """
        if not self._cuts:
            return False
        n, rows = directions.shape[1], [tuple(map(Fraction, row)) for row in directions.tolist()]
        for cut in self._cuts:
            most = float(upper[cut.row] if cut.sign > 0 else -lower[cut.row])
            if not cut.residual and most < cut.bound:
                lower[:], upper[:] = 1.0, 0.0
                return True
        known = (Constraint(rows[j], _finite(lower[j]), _finite(upper[j])) for j in range(n))
        # A Polytope ends far past the limit. Being convex, the true set has no part out there if
        # this one is not empty and stays within the limit.
        kept = Polytope(n, (*known, *self._polytope.constraints))
        if kept.is_empty or any(max(-low, high) > limit for low, high in kept.box):
            return False
        for d, row in enumerate(rows):
            products = [
                sorted((a * low, a * high)) for a, (low, high) in zip(row, kept.box, strict=True)
            ]
            low, high = (sum(ends, Fraction(0)) for ends in zip(*products, strict=True))
            lower[d], upper[d] = max(float_down(low), lower[d]), min(float_up(high), upper[d])
        return True
