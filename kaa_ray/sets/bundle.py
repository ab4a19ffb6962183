"""A bundle: the intersection of parallelotopes that share one list of directions."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from kaa_ray.errors import InputError
from kaa_ray.numerics.jit import Floats, Ints
from kaa_ray.sets.frame import Frame, find_frame
from kaa_ray.sets.parallelotope import Parallelotope
from kaa_ray.sets.polytope import Constraint
from kaa_ray.sets.projection import project
from kaa_ray.sets.simplex import support_bounds, support_points
from kaa_ray.sets.volume import hull_volume

HULL_DIMENSIONS = 3


class Bundle:
    """``{x : lower <= directions @ x <= upper}``, with the doubles taken as exact.

    ``lower`` and ``upper`` have an entry for each row of ``directions``. The first n of those are
    the axes, and each row of ``templates`` lists the n directions of one parallelotope. Runs make
    bundles; treat their arrays as read-only.
    """

    __slots__ = ("_frame", "directions", "lower", "templates", "upper")

    def __init__(self, directions: Floats, lower: Floats, upper: Floats, templates: Ints) -> None:
        self.directions, self.lower, self.upper, self.templates = (
            directions,
            lower,
            upper,
            templates,
        )
        self._frame: Frame | None = None

    def __reduce__(self) -> tuple[type, tuple[Floats, Floats, Floats, Ints]]:
        return Bundle, (self.directions, self.lower, self.upper, self.templates)

    def __repr__(self) -> str:
        m, n = self.directions.shape
        return f"<Bundle in {n} dimensions: {m} directions, {len(self.templates)} parallelotopes>"

    @property
    def dimension(self) -> int:
        return int(self.directions.shape[1])

    @property
    def frame(self) -> Frame:
        if self._frame is None:
            self._frame = find_frame(self.directions, self.lower, self.upper)
        return self._frame

    @property
    def parallelotopes(self) -> list[Parallelotope]:
        return [
            Parallelotope(self.directions[r], self.lower[r], self.upper[r]) for r in self.templates
        ]

    @property
    def volume(self) -> float:
        """The polytope's volume up to dimension 3, and that of its enclosing box above."""
        if not uses_hull(self.dimension):
            return box_volume(*self.box())
        return 0.0 if (self.lower == self.upper).any() else hull_volume(self.frame)[0]

    def box(self) -> tuple[Floats, Floats]:
        """The tightest enclosing box, rounded outward."""
        n = self.dimension
        bounds = support_bounds(
            self.directions, self.lower, self.upper, self.frame, self.directions[:n], True
        )
        if (bounds[:, 0] > bounds[:, 1]).any():  # An empty set is inside any box.
            return self.lower[:n], self.upper[:n]
        return bounds[:, 0], bounds[:, 1]

    def ranges(self, objectives: ArrayLike) -> Floats:
        """Rigorous (lower, upper) of each row of ``objectives`` times x."""
        rows = self._rows(objectives)
        return support_bounds(self.directions, self.lower, self.upper, self.frame, rows, False)

    def support_points(self, objectives: ArrayLike) -> Floats:
        """For each row of ``objectives``, a vertex that maximises it."""
        return support_points(self.frame, self._rows(objectives))

    def tightened(self) -> "Bundle | None":
        """The same set with every bound touching it, or None if it is proved empty."""
        bounds = support_bounds(
            self.directions, self.lower, self.upper, self.frame, self.directions, True
        )
        lower, upper = bounds[:, 0].copy(), bounds[:, 1].copy()
        return (
            None if (lower > upper).any() else Bundle(self.directions, lower, upper, self.templates)
        )

    def projection(self, first: int, second: int) -> Floats:
        """The vertices of the shadow on the coordinates ``first`` and ``second``, anticlockwise."""
        axes = range(self.dimension)
        return project(self.frame, axes[first], axes[second])

    def constraints(self) -> tuple[Constraint, ...]:
        """Its rows, in exact fractions."""
        rows = zip(self.directions.tolist(), self.lower.tolist(), self.upper.tolist(), strict=True)
        return tuple(
            Constraint(tuple(map(Fraction, d)), Fraction(a), Fraction(b)) for d, a, b in rows
        )

    def contains(self, point: Sequence[float | Fraction]) -> bool:
        """Whether it holds a ``point``, decided in exact arithmetic."""
        if len(point) != self.dimension:
            raise InputError(f"the point has {len(point)} coordinates; give {self.dimension}.")
        exact = [Fraction(x) for x in point]
        return not any(constraint.excess(exact) for constraint in self.constraints())

    def _rows(self, objectives: ArrayLike) -> Floats:
        rows = np.array(objectives, dtype=float, order="C", ndmin=2)
        if rows.shape[1:] != (self.dimension,):
            raise InputError(f"each objective needs {self.dimension} entries.")
        return rows


def uses_hull(dimension: int) -> bool:
    """Whether volumes need the polytope itself. On a line it is its own box."""
    return 1 < dimension <= HULL_DIMENSIONS


def box_volume(lower: Floats, upper: Floats) -> float:
    widths = (upper - lower).tolist()
    return float(math.prod(widths)) if all(widths) else 0.0
