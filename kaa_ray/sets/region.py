"""A set as the model states it, with its outer and inner descriptions kept apart.

An irrational bound has no exact rational, and a strict comparison leaves out its boundary. Bounds
may use the closed, outward-rounded polytope. Whatever claims that a state exists may not.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

from kaa_ray.sets.ellipsoid import Ellipsoid
from kaa_ray.sets.polytope import Constraint, Polytope, Vector, axis

Interval = tuple[Fraction, Fraction]
# A box that provably holds a real point of a region. It is that point, unless that is irrational.
Member = tuple[Interval, ...]
# How much of the way to the middle a point is moved, in turn, until it is provably inside.
_PULLS = tuple(Fraction(1, 10**digits) for digits in (13, 9, 4))
_MOST_MOVES = 40  # in the search for a point inside a round set
_MOVE_LENGTHS = tuple(Fraction(15, 16) / 2**k for k in range(12))


@dataclass(frozen=True)
class Region:
    """``outer`` contains the set. A point is in the set if it meets every ``inner`` constraint,
    and gives each ``pinned`` form its one irrational value, which lies between that form's bounds.
    It must also lie in each of the ``ellipsoids``, whose faces are among those of ``outer``.
    """

    outer: Polytope
    inner: tuple[Constraint, ...]
    pinned: tuple[Constraint, ...] = ()
    ellipsoids: tuple[Ellipsoid, ...] = ()

    def where(self, constraints: Sequence[Constraint]) -> "Region":
        """The part that also meets some exact constraints."""
        if not constraints:
            return self
        outer = Polytope(self.outer.dimension, (*self.outer.constraints, *constraints))
        return Region(outer, (*self.inner, *constraints), self.pinned, self.ellipsoids)

    def times(self, other: "Region") -> "Region":
        """The Cartesian product."""
        if not other.outer.dimension:
            return self  # It remembers the linear programs that it has solved.
        n, m = self.outer.dimension, other.outer.dimension

        def joined(mine: Sequence[Constraint], its: Sequence[Constraint]) -> tuple[Constraint, ...]:
            return (*(c.padded(0, m) for c in mine), *(c.padded(n, 0) for c in its))

        return Region(
            Polytope(n + m, joined(self.outer.constraints, other.outer.constraints)),
            joined(self.inner, other.inner),
            joined(self.pinned, other.pinned),
            (
                *(e.padded(0, m) for e in self.ellipsoids),
                *(e.padded(n, 0) for e in other.ellipsoids),
            ),
        )

    @cached_property
    def is_empty(self) -> bool:
        """True only if that is proved."""
        strict = [constraint for constraint in self.outer.constraints if constraint.strict]
        if self.outer.is_empty or not all(c.admits(self.outer.interior_point) for c in strict):
            return True
        return bool(self.ellipsoids) and _search(self.outer, self.ellipsoids)[1]

    @cached_property
    def middle(self) -> Vector:
        """A point well inside a non-empty region, as nearly as one can be found."""
        if not self.ellipsoids:
            return self.outer.interior_point
        return self._inner_middle or _search(self.outer, self.ellipsoids)[0]

    @cached_property
    def _inner_middle(self) -> Vector | None:
        if self._candidates.is_empty:
            return None
        if not self.ellipsoids:
            return self._candidates.interior_point
        return _search(self._candidates, self.ellipsoids)[0]

    @cached_property
    def whole_ellipsoids(self) -> tuple[Ellipsoid, ...] | None:
        """The ellipsoids, if the region is their product with a box: nothing cuts or joins them."""
        taken = [j for ellipsoid in self.ellipsoids for j in ellipsoid.coordinates]
        if len(set(taken)) < len(taken) or not all(e.is_bounded for e in self.ellipsoids):
            return None
        for constraint in (*self.inner, *self.pinned):
            if len(constraint.terms) == 1 and constraint.terms[0][0] not in taken:
                continue
            slabs = filter(None, (e.slab(constraint.coefficients) for e in self.ellipsoids))
            ends = [end for slab in slabs for end in (slab.lower, slab.upper) if end is not None]
            if not ends or not all(map(constraint.allows, ends)):
                return None
        return self.ellipsoids

    @cached_property
    def _candidates(self) -> Polytope:
        constraints = self.inner + self.pinned
        for ellipsoid in self.ellipsoids:  # They bound what nothing else may.
            constraints += tuple(
                face for face in ellipsoid.faces if len(face.terms) == 1 or not ellipsoid.is_bounded
            )
        same = constraints == self.outer.constraints
        return self.outer if same else Polytope(self.outer.dimension, constraints)

    def member_near(self, point: Sequence[float]) -> Member | None:
        """A real point close to the given one, or None if no real point can be shown to exist.

        Where there is room it is made of doubles, and stays inside if each is read as the decimal
        that Python prints for it.
        """
        if not self._candidates.is_empty:
            for candidate in self._approaches(point):
                if (member := self._certified(candidate)) is not None:
                    return member
        return None

    def on_boundary(self, member: Member) -> Member:
        """The member with values next to a rational bound, such as 0.1, moved exactly onto it."""
        moved = tuple(
            next((end for end in ends if abs(end - x) <= abs(end) / 10**15), x)
            for (x, _), ends in zip(member, self.outer.box, strict=True)
        )
        # The outer end of an irrational bound is outside the set.
        moved = tuple(
            new if low <= new <= high else x
            for new, (x, _), (low, high) in zip(moved, member, self._candidates.box, strict=True)
        )
        return self._certified(moved) or member

    def _approaches(self, point: Sequence[float]) -> Iterator[Vector]:
        """Points of the closed inner polytope, from the nearest to its middle."""
        polytope = self._candidates
        nearest = _doubles_in(polytope.box, point)
        if self._holds_as_printed(nearest):
            yield nearest
        middle = self._inner_middle
        assert middle is not None
        # In a tiny round set, the least pulls move a point by less than its rounding.
        for pull in _PULLS if self.ellipsoids else _PULLS[:2]:
            moved = _doubles_in(polytope.box, _towards(nearest, middle, pull))
            if self._holds_as_printed(moved):
                yield moved
        # A flat oblique set may hold no point of doubles at all.
        coupled = {j for constraint in polytope.oblique for j, _ in constraint.terms}
        rooms = [
            (high - low) / 10**9 * (j in coupled) for j, (low, high) in enumerate(polytope.box)
        ]
        near = tuple(
            Constraint(axis(j, len(middle)), x - room, x + room)
            for j, (x, room) in enumerate(zip(nearest, rooms, strict=True))
        )
        nearby = Polytope(len(middle), polytope.constraints + near)
        if (found := nearby.maximizer((Fraction(0),) * len(middle))) is not None:
            pulled = (_towards(found, middle, pull) for pull in (Fraction(0), *_PULLS))
            yield from (point for point in pulled if _prints_in(polytope.box, point))
        yield middle

    def _holds_as_printed(self, point: Vector) -> bool:
        # A value that is no double, such as a flat side at 0.1, has only its exact reading.
        printed = tuple(Fraction(repr(float(x))) if float(x) == x else x for x in point)
        return self._admits(point) and self._admits(printed)

    def _admits(self, point: Vector) -> bool:
        return all(e.admits(point) for e in self.ellipsoids) and self._candidates.admits(point)

    def _certified(self, point: Vector) -> Member | None:
        """The box around a point in which the pinned forms take their true values, if all of it
        meets the inner constraints."""
        if not self._admits(point):
            return None
        if not self.pinned:
            return tuple((x, x) for x in point)
        if self._pin_moves is None:
            return None
        # The true point is this one plus sum(t * move), with |t| at most the form's width.
        moves = [
            [(pin.upper - pin.lower) * a for a in move]  # type: ignore[operator]
            for pin, move in zip(self.pinned, self._pin_moves, strict=True)
        ]
        for constraint in self.inner:
            slack = sum(abs(constraint.value(move)) for move in moves)
            value = constraint.value(point)
            if not (constraint.allows(value - slack) and constraint.allows(value + slack)):
                return None
        radii = [sum(map(abs, column), Fraction(0)) for column in zip(*moves, strict=True)]
        if not all(ellipsoid.admits(point, radii) for ellipsoid in self.ellipsoids):
            return None
        return tuple((x - radius, x + radius) for x, radius in zip(point, radii, strict=True))

    @cached_property
    def _pin_moves(self) -> list[Vector] | None:
        """For each pinned form, a move that raises it by one and changes no other equality."""
        flat = [c for c in self.inner if c.lower is not None and c.lower == c.upper]
        moves = []
        for pin in self.pinned:
            targets = [Fraction(c is pin) for c in (*self.pinned, *flat)]
            move = _solve([c.coefficients for c in (*self.pinned, *flat)], targets)
            if move is None:
                return None
            moves.append(move)
        return moves


def _search(polytope: Polytope, ellipsoids: Sequence[Ellipsoid]) -> tuple[Vector, bool]:
    """A point in the middle of a polytope's part in some ellipsoids, if that is found; and whether
    a tangent plane shows the part to be empty.

    It moves toward the vertex that lowers the highest level most (Gilbert's algorithm).
    """

    def level(point: Vector) -> Fraction:
        return max(ellipsoid.level(point) for ellipsoid in ellipsoids)

    point = polytope.centre if not polytope.oblique else polytope.interior_point
    for _ in range(_MOST_MOVES):
        if level(point) < 1 - _PULLS[-1]:
            break
        highest = max(ellipsoids, key=lambda ellipsoid: ellipsoid.level(point))
        tangent = highest.slab(highest.normal(point))
        assert tangent is not None
        vertex = polytope.maximizer(tuple(-a for a in tangent.coefficients))
        if vertex is None or tangent.excess(vertex) > 0:
            return point, True
        moved = min((_towards(point, vertex, length) for length in _MOVE_LENGTHS), key=level)
        if level(moved) >= level(point):
            break
        point = moved
    return point, False


def _solve(rows: Sequence[Vector], targets: Sequence[Fraction]) -> Vector | None:
    """Some x with ``rows @ x == targets``, by Gaussian elimination; None if there is none."""
    reduced: list[tuple[int, list[Fraction]]] = []
    for row, target in zip(rows, targets, strict=True):
        rest = [*row, target]
        for pivot, other in reduced:
            if factor := rest[pivot] / other[pivot]:
                rest = [a - factor * b for a, b in zip(rest, other, strict=True)]
        leading = next((j for j, a in enumerate(rest) if a), None)
        if leading == len(row):
            return None
        if leading is not None:
            reduced.append((leading, rest))
    x = [Fraction(0)] * len(rows[0])
    for pivot, rest in reversed(reduced):
        x[pivot] = (rest[-1] - sum(a * b for a, b in zip(rest, x, strict=False))) / rest[pivot]
    return tuple(x)


def _towards(point: Vector, middle: Vector, pull: Fraction) -> Vector:
    return tuple(x + pull * (m - x) for x, m in zip(point, middle, strict=True))


def _prints_in(box: Sequence[Interval], point: Vector) -> bool:
    """Whether rounding keeps the point within every side that is not flat."""
    sides = zip(point, box, strict=True)
    return all(low == high or low <= Fraction(repr(float(x))) <= high for x, (low, high) in sides)


def _doubles_in(box: Sequence[Interval], point: Sequence[float | Fraction]) -> Vector:
    return tuple(_double_in(float(x), *ends) for x, ends in zip(point, box, strict=True))


def _double_in(x: float, low: Fraction, high: Fraction) -> Fraction:
    """A double near x that is in the interval, also as printed; or else the interval's middle."""
    x = min(max(x, float(low)), float(high))
    for candidate in (x, math.nextafter(x, float((low + high) / 2))):
        if low <= candidate <= high and low <= Fraction(repr(candidate)) <= high:
            return Fraction(candidate)
    return (low + high) / 2
