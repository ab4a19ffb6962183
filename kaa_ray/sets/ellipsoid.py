"""Balls and ellipsoids in exact rational arithmetic."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

from kaa_ray.sets.polytope import FAR, Constraint, Vector, axis

_ROOT_DIGITS = 24
# Above this many axes, exact linear programs over oblique faces would be too slow.
_MOST_FACED_AXES = 12
# Directions in the unit ball's own coordinates, each run of them at right angles to one another.
_PLANE = ((1, 1), (1, -1), (12, 5), (5, -12), (5, 12), (12, -5))
_SPACE = (
    *((1, 2, 2), (2, 1, -2), (2, -2, 1), (1, -2, -2), (2, -1, 2), (2, 2, -1)),
    *((1, 2, -2), (2, 1, 2), (2, -2, -1), (1, -2, 2), (2, -1, -2), (2, 2, 1)),
)


def root_bounds(square: Fraction) -> tuple[Fraction, Fraction]:
    """Decimals just below and above a square root, or the root itself twice if it is rational."""
    top, bottom = math.isqrt(square.numerator), math.isqrt(square.denominator)
    if Fraction(top, bottom) ** 2 == square:
        return Fraction(top, bottom), Fraction(top, bottom)
    size = (top.bit_length() - bottom.bit_length()) * 3 // 10
    unit = Fraction(10) ** (size - _ROOT_DIGITS)
    below = math.isqrt(math.floor(square / unit**2))
    return below * unit, (below + 1) * unit


@dataclass(frozen=True)
class Ellipsoid:
    """The points with ``Σ weights[i] · (rows[i] · (x - centre))² <= 1``, for positive weights.

    The rows are those of a factorisation LDLᵀ: each starts with a 1, later than the one before.
    With fewer rows than ``coordinates``, it is a cylinder. It contains the set that the model
    states, and its points up to the level ``inner`` are in that set.
    """

    centre: Vector
    rows: tuple[Vector, ...]
    weights: tuple[Fraction, ...]
    inner: Fraction = Fraction(1)

    @cached_property
    def _forms(self) -> list[tuple[Constraint, Fraction]]:
        forms = [Constraint(row, None, None) for row in self.rows]
        return [(form, form.value(self.centre)) for form in forms]

    @cached_property
    def coordinates(self) -> list[int]:
        """Those that it constrains."""
        return sorted({j for form, _ in self._forms for j, _ in form.terms})

    @property
    def is_bounded(self) -> bool:
        return len(self.rows) == len(self.coordinates)

    def padded(self, before: int, after: int) -> "Ellipsoid":
        first, last = (Fraction(0),) * before, (Fraction(0),) * after
        rows = tuple(first + row + last for row in self.rows)
        return replace(self, centre=first + self.centre + last, rows=rows)

    def offsets(self, point: Sequence[Fraction]) -> list[Fraction]:
        """``rows[i] · (point - centre)``."""
        return [form.value(point) - middle for form, middle in self._forms]

    def level(self, point: Sequence[Fraction], radii: Sequence[Fraction] = ()) -> Fraction:
        """The sum that is 1 on the surface; with ``radii``, a bound on it over that box."""
        offsets = self.offsets(point)
        if radii:
            slacks = [sum(abs(a) * radii[j] for j, a in form.terms) for form, _ in self._forms]
            offsets = [abs(offset) + slack for offset, slack in zip(offsets, slacks, strict=True)]
        return sum((w * y * y for w, y in zip(self.weights, offsets, strict=True)), Fraction(0))

    def admits(self, point: Sequence[Fraction], radii: Sequence[Fraction] = ()) -> bool:
        return self.level(point, radii) <= self.inner

    def slab(self, direction: Vector) -> Constraint | None:
        """The bounds that it puts on ``direction · x``, rounded outward, if it puts any.

        Where the direction is Σ μᵢ·rows[i], Cauchy and Schwarz give the radius √(Σ μᵢ²/weights[i]).
        """
        rest, square = list(direction), Fraction(0)
        for (form, _), weight in zip(self._forms, self.weights, strict=True):
            if share := rest[form.terms[0][0]]:
                square += share * share / weight
                for j, a in form.terms:
                    rest[j] -= share * a
        if any(rest):
            return None
        middle, radius = (
            Constraint(direction, None, None).value(self.centre),
            root_bounds(square)[1],
        )
        return Constraint(direction, middle - radius, middle + radius)

    def span(self, direction: Vector) -> tuple[Fraction, Fraction]:
        """The ends of that slab. As in a Polytope, FAR stands for a missing one."""
        found = self.slab(direction)
        if found is None or found.lower is None or found.upper is None:
            return -FAR, FAR
        return found.lower, found.upper

    def combination(self, shares: Sequence[Fraction]) -> Vector:
        """Σ shares[i]·rows[i], scaled, and rounded to doubles unless this is a cylinder."""
        exact = [Fraction(0)] * len(self.centre)
        for share, (form, _) in zip(shares, self._forms, strict=True):
            for j, a in form.terms:
                exact[j] += share * a
        size = max(map(abs, exact))
        return tuple(Fraction(float(a / size)) if self.is_bounded else a / size for a in exact)

    def normal(self, point: Sequence[Fraction]) -> Vector:
        """About the direction in which the level rises, at a point that is not central."""
        offsets = self.offsets(point)
        return self.combination([w * y for w, y in zip(self.weights, offsets, strict=True)])

    @cached_property
    def faces(self) -> tuple[Constraint, ...]:
        """Slabs that touch it: its box, its rows, and some more directions spread evenly."""
        d, n = len(self.rows), len(self.centre)
        directions = [axis(j, n) for j in self.coordinates]
        if d <= _MOST_FACED_AXES or not self.is_bounded:
            roots = [root_bounds(weight)[0] for weight in self.weights]
            directions += self.rows
            for turned in _turned_axes(d):
                shares = [a * root for a, root in zip(turned, roots, strict=True)]
                directions.append(self.combination(shares))
        return tuple(filter(None, map(self.slab, dict.fromkeys(directions))))

    @cached_property
    def semi_axes(self) -> list[Vector]:
        """Conjugate radii: a bounded one is ``centre + Σ uᵢ·semi_axes[i]`` for ‖u‖ <= 1.

        They are long by at most a part in 1e22.
        """
        found = []
        for i, weight in enumerate(self.weights):
            move = [Fraction(0)] * len(self.centre)
            move[self._forms[i][0].terms[0][0]] = root_bounds(1 / weight)[1]
            for form, _ in reversed(self._forms[:i]):
                move[form.terms[0][0]] = -form.value(move)
            found.append(tuple(move))
        return found


def _turned_axes(d: int) -> Sequence[Sequence[int]]:
    if d <= 3:
        return {2: _PLANE, 3: _SPACE}.get(d, ())
    # The diagonals of pairs of neighbouring axes.
    return [
        [(j == first) + sign * (j == first + 1) for j in range(d)]
        for first in range(0, d - 1, 2)
        for sign in (1, -1)
    ]
