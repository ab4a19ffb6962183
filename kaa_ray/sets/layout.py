"""Turns exact directions into the rows and templates of a bundle."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from kaa_ray.numerics.jit import Floats, Ints
from kaa_ray.numerics.rounding import float_down, float_up
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.polytope import Polytope, Vector, axis, independent_rows


def is_moderate(direction: Vector) -> bool:
    """Whether a direction can be a row without overflow or underflow in the bundle's kernels."""
    return all(1e-50 < abs(a) < 1e50 for a in direction if a)


def _as_doubles(direction: Vector) -> tuple[float, ...]:
    """A positive multiple whose entries are doubles, such as (1, 10) for (0.1, 1); else rounded."""
    if all(float(a) == a for a in direction):
        return tuple(map(float, direction))
    common = math.lcm(*(a.denominator for a in direction))
    whole = [int(a * common) for a in direction]
    divisor = math.gcd(*whole)
    if max(map(abs, whole)) < divisor * 2**53:
        return tuple(float(a // divisor) for a in whole)
    return tuple(map(float, direction))


class Layout:
    """Distinct directions, the axes first, and the templates that use them, the box first."""

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension
        self.rows: list[tuple[float, ...]] = []
        self._positions: dict[tuple[tuple[int, Fraction], ...], int] = {}
        self._templates: dict[frozenset[int], list[int]] = {}
        self.add_template([axis(j, dimension) for j in range(dimension)])

    def add_row(self, direction: Vector) -> int:
        """The position of this direction, or of one parallel to it."""
        terms = [(j, a) for j, a in enumerate(direction) if a]
        key = tuple((j, a / terms[0][1]) for j, a in terms)
        if key not in self._positions:
            self._positions[key] = len(self.rows)
            self.rows.append(_as_doubles(direction))
        return self._positions[key]

    def add_template(self, directions: Iterable[Vector]) -> None:
        self._add_positions([self.add_row(direction) for direction in directions])

    def _add_positions(self, positions: list[int]) -> None:
        self._templates.setdefault(frozenset(positions), positions)

    def exact_row(self, position: int) -> Vector:
        return tuple(map(Fraction, self.rows[position]))

    def add_polytope(self, polytope: Polytope) -> None:
        """Add its faces. They are completed with the axes that it bounds itself, if that works."""
        for constraint in polytope.oblique:
            self.add_row(constraint.coefficients)
        self.complete([c.terms[0][0] for c in polytope.constraints if len(c.terms) == 1])

    def complete(self, first_axes: Sequence[int] = ()) -> None:
        """Add templates, filled up with axes, until every row is in one."""
        while unused := sorted(set(range(len(self.rows))).difference(*self._templates)):
            candidates = [*unused, *first_axes, *range(self.dimension)]
            chosen = independent_rows([self.exact_row(i) for i in candidates])
            self._add_positions([candidates[i] for i in chosen])

    def arrays(self) -> tuple[Floats, Ints]:
        templates = np.array(list(self._templates.values()), dtype=np.int64)
        return np.array(self.rows).reshape(len(self.rows), self.dimension), templates

    def around(self, polytope: Polytope) -> Bundle:
        """The least bundle with this layout that contains a bounded, non-empty polytope."""
        ranges: Sequence[tuple[Fraction, Fraction]] = polytope.box + [
            polytope.range(self.exact_row(i)) for i in range(self.dimension, len(self.rows))
        ]
        directions, templates = self.arrays()
        lower = np.array([float_down(low) for low, _ in ranges])
        return Bundle(
            directions, lower, np.array([float_up(high) for _, high in ranges]), templates
        )


def enclose(polytope: Polytope) -> Bundle:
    """A polytope as a bundle, rounded outward."""
    layout = Layout(polytope.dimension)
    layout.add_polytope(polytope)
    return layout.around(polytope)
