"""Polytopes in exact rational arithmetic: initial sets, input sets and assumptions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

Vector = tuple[Fraction, ...]

# Stands in for a missing bound. It is far past the limit on magnitudes, so an optimum that
# depends on it shows that the set is unbounded.
FAR = Fraction(10**200)


@dataclass(frozen=True)
class Constraint:
    """``lower <= coefficients · x <= upper``; None is no bound.

    If ``strict``, the bounds themselves are left out. Only ``allows`` and ``admits`` heed that.
    """

    coefficients: Vector
    lower: Fraction | None
    upper: Fraction | None
    strict: bool = False

    def padded(self, before: int, after: int) -> "Constraint":
        """The same constraint in a space with more coordinates."""
        zero = (Fraction(0),)
        return replace(self, coefficients=zero * before + self.coefficients + zero * after)

    def allows(self, value: Fraction) -> bool:
        if self.strict and value in (self.lower, self.upper):
            return False
        above = self.lower is None or value >= self.lower
        return above and (self.upper is None or value <= self.upper)

    def admits(self, point: Sequence[Fraction]) -> bool:
        return self.allows(self.value(point))

    @cached_property
    def terms(self) -> tuple[tuple[int, Fraction], ...]:
        return tuple((j, a) for j, a in enumerate(self.coefficients) if a)

    def value(self, point: Sequence[Fraction]) -> Fraction:
        return sum((a * point[j] for j, a in self.terms), Fraction(0))

    @cached_property
    def _rough_row(self) -> tuple[list[tuple[int, float]], float, float]:
        size = max((abs(a) for _, a in self.terms), default=Fraction(1))
        low = -math.inf if self.lower is None else _rough(self.lower / size)
        high = math.inf if self.upper is None else _rough(self.upper / size)
        return [(j, float(a / size)) for j, a in self.terms], low, high

    def rough_excess(self, point: Sequence[float]) -> float:
        terms, low, high = self._rough_row
        value = sum(a * point[j] for j, a in terms)
        return max(value - high, low - value)

    def excess(self, point: Sequence[Fraction]) -> int:
        """1 above the upper bound, -1 below the lower one, otherwise 0."""
        value = self.value(point)
        if self.upper is not None and value > self.upper:
            return 1
        return -1 if self.lower is not None and value < self.lower else 0


def axis(index: int, dimension: int) -> Vector:
    zero, one = Fraction(0), Fraction(1)
    return tuple(one if j == index else zero for j in range(dimension))


def independent_rows(rows: Sequence[Vector]) -> list[int]:
    """The positions of the rows that are not combinations of earlier ones."""
    reduced: list[tuple[int, list[Fraction]]] = []
    chosen: list[int] = []
    for position, row in enumerate(rows):
        if len(chosen) == len(row):
            break
        rest = list(row)
        for pivot, other in reduced:
            if rest[pivot]:
                factor = rest[pivot] / other[pivot]
                rest = [a - factor * b if b else a for a, b in zip(rest, other, strict=True)]
        leading = next((j for j, a in enumerate(rest) if a), None)
        if leading is not None:
            reduced.append((leading, rest))
            chosen.append(position)
    return chosen


def _violated(
    rows: Sequence[Constraint], point: Sequence[Fraction], worst: bool
) -> tuple[int, int] | None:
    """The first row that the point breaks, or about the one it breaks most; and on which side."""
    order = list(range(len(rows)))
    if worst:
        rough = [_rough(x) for x in point]
        order.sort(key=lambda i: -rows[i].rough_excess(rough))
    return next(((i, side) for i in order if (side := rows[i].excess(point))), None)


def _rough(value: Fraction) -> float:
    return float(min(max(value, -FAR), FAR))


@dataclass(frozen=True)
class Polytope:
    """The points that satisfy every constraint, with the boundary."""

    dimension: int
    constraints: tuple[Constraint, ...]

    @cached_property
    def oblique(self) -> tuple[Constraint, ...]:
        """The constraints that involve several coordinates."""
        return tuple(c for c in self.constraints if len(c.terms) > 1)

    @cached_property
    def _axis_bounds(self) -> list[tuple[Fraction, Fraction]]:
        bounds = [(-FAR, FAR)] * self.dimension
        for constraint in self.constraints:
            if len(constraint.terms) == 1:
                ((j, a),) = constraint.terms
                ends = [None if b is None else b / a for b in (constraint.lower, constraint.upper)]
                low, high = ends if a > 0 else reversed(ends)
                bounds[j] = (
                    bounds[j][0] if low is None else max(low, bounds[j][0]),
                    bounds[j][1] if high is None else min(high, bounds[j][1]),
                )
        return bounds

    @cached_property
    def is_empty(self) -> bool:
        return self.maximizer((Fraction(0),) * self.dimension) is None

    @cached_property
    def box(self) -> list[tuple[Fraction, Fraction]]:
        """The range of each coordinate over a non-empty polytope."""
        coupled = {j for constraint in self.oblique for j, _ in constraint.terms}
        return [
            self.range(axis(j, self.dimension)) if j in coupled else self._axis_bounds[j]
            for j in range(self.dimension)
        ]

    def contains(self, point: Sequence[Fraction]) -> bool:
        return not any(constraint.excess(point) for constraint in self.constraints)

    def admits(self, point: Sequence[Fraction]) -> bool:
        """Like ``contains``, but without the boundaries of strict constraints."""
        return all(constraint.admits(point) for constraint in self.constraints)

    def range(self, direction: Vector) -> tuple[Fraction, Fraction]:
        """The least and the greatest value of ``direction · x`` over a non-empty polytope."""
        low, high = self.maximizer(tuple(-a for a in direction)), self.maximizer(direction)
        if low is None or high is None:
            raise ValueError("an empty polytope has no range")
        form = Constraint(direction, None, None)
        return form.value(low), form.value(high)

    @cached_property
    def centre(self) -> Vector:
        """A point of the set: the middle of its box, or else a mean of extreme points."""
        middle = tuple((low + high) / 2 for low, high in self.box)
        return middle if self.contains(middle) else self.interior_point

    @cached_property
    def interior_point(self) -> Vector:
        """A mean of extreme points, which lies off every face that is not the whole set."""
        forms = [axis(j, self.dimension) for j in range(self.dimension)]
        forms += [constraint.coefficients for constraint in self.oblique]
        ends = [self.maximizer(tuple(s * a for a in form)) for form in forms for s in (1, -1)]
        points = [point for point in ends if point is not None]
        return tuple(sum(xs, Fraction(0)) / len(points) for xs in zip(*points, strict=True))

    @cached_property
    def _maximizers(self) -> dict[Vector, Vector | None]:
        return {}

    def maximizer(self, objective: Vector) -> Vector | None:
        """A vertex with the greatest ``objective · x``, or None if the polytope is empty."""
        if not self.oblique:
            return self._simplex(objective)
        size = max(map(abs, objective)) or 1
        objective = tuple(a / size for a in objective)
        if objective not in self._maximizers:
            self._maximizers[objective] = self._simplex(objective)
        return self._maximizers[objective]

    def _simplex(self, objective: Vector) -> Vector | None:
        """A dual simplex, started from the best corner of the axis bounds."""
        n, bounds = self.dimension, self._axis_bounds
        if any(low > high for low, high in bounds):
            return None
        sides = [1 if a > 0 else -1 for a in objective]
        point = [bounds[j][side > 0] for j, side in enumerate(sides)]
        if not self.oblique:
            return tuple(point)
        rows = [Constraint(axis(j, n), *bounds[j]) for j in range(n)] + list(self.oblique)
        basis = list(range(n))
        weights = [abs(a) for a in objective]
        # edges[k] raises basis row k, signed by its side, by one and keeps the others.
        edges = [[side * a for a in axis(k, n)] for k, side in enumerate(sides)]
        # The worst violation leads to the optimum fastest; Bland's rule is sure to get there.
        greedy = iter(range(10 * n))
        while violated := _violated(rows, point, worst=next(greedy, None) is not None):
            entering, side = violated
            row = rows[entering]
            slopes = [side * row.value(edge) for edge in edges]
            ratios = [(weights[k] / s, basis[k], k) for k, s in enumerate(slopes) if s > 0]
            if not ratios:
                return None
            ratio, _, leaving = min(ratios)
            edge = [a / slopes[leaving] for a in edges[leaving]]
            bound = row.upper if side > 0 else row.lower
            assert bound is not None
            overshoot = side * (row.value(point) - bound)
            point = [x - overshoot * a for x, a in zip(point, edge, strict=True)]
            for k, slope in enumerate(slopes):
                if slope:
                    weights[k] -= ratio * slope
                    edges[k] = [a - slope * b for a, b in zip(edges[k], edge, strict=True)]
            basis[leaving], weights[leaving], edges[leaving] = entering, ratio, edge
        return tuple(point)
