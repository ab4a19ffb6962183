"""Parallelotopes, in half-space and in generator form."""

import numpy as np
from numpy.typing import ArrayLike

from kaa_ray.errors import InputError
from kaa_ray.numerics.jit import Floats


def _is_invertible(matrix: Floats) -> bool:
    """Whether a matrix is square, finite and of full rank, whatever its units."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        return False
    return bool(np.linalg.slogdet(matrix).sign != 0)


class Parallelotope:
    """``{x : lower <= directions @ x <= upper}``, for n independent ``directions``, one in each
    row, with their ``lower`` and ``upper`` bounds.

    The same set is ``anchor + alpha @ generators`` for alpha in [0, 1]^n. The half-space form is
    the exact one here: the conversions round to nearest, and no stored bound depends on them.
    """

    def __init__(self, directions: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        self.directions: Floats = np.array(directions, dtype=float)
        self.lower: Floats = np.array(lower, dtype=float)
        self.upper: Floats = np.array(upper, dtype=float)
        if not _is_invertible(self.directions):
            raise InputError("a parallelotope needs n linearly independent directions of length n.")
        shapes_match = self.lower.shape == self.upper.shape == (len(self.directions),)
        if not shapes_match or not np.isfinite(self.upper - self.lower).all():
            raise InputError("a parallelotope needs finite bounds on each side of each direction.")
        if (self.lower > self.upper).any():
            raise InputError("a lower bound is above its upper bound. Swap them.")

    @classmethod
    def from_generators(cls, anchor: ArrayLike, generators: ArrayLike) -> "Parallelotope":
        """From a vertex, the ``anchor``, and the n ``generators`` that leave it, one in each
        row."""
        edges = np.array(generators, dtype=float)
        if not _is_invertible(edges):
            raise InputError("a parallelotope needs n linearly independent generators.")
        directions = np.linalg.inv(edges.T)
        lower = directions @ np.array(anchor, dtype=float)
        return cls(directions, lower, lower + 1.0)

    @property
    def anchor(self) -> Floats:
        return np.asarray(np.linalg.solve(self.directions, self.lower), dtype=float)

    @property
    def generators(self) -> Floats:
        return np.linalg.solve(self.directions, np.diag(self.upper - self.lower)).T.astype(float)

    @property
    def volume(self) -> float:
        return float(np.prod(self.upper - self.lower) / abs(np.linalg.det(self.directions)))

    def __repr__(self) -> str:
        return (
            f"Parallelotope({self.directions.tolist()}, {self.lower.tolist()}, "
            f"{self.upper.tolist()})"
        )
