"""Pieces of the initial set."""

from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kaa_ray.model.expression import apply, number, symbol
from kaa_ray.numerics.jit import Flags, Floats
from kaa_ray.numerics.linear import product
from kaa_ray.pieces.points import is_box, room, rounded_off
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.layout import enclose
from kaa_ray.sets.polytope import Constraint, Polytope, axis
from kaa_ray.sets.region import Region
from kaa_ray.step.problem import Problem

_FINEST = 2.0**-36


class Cell(NamedTuple):
    """Bounds on the coordinates of a Grid."""

    lower: Floats
    upper: Floats

    @property
    def key(self) -> bytes:
        return self.lower.tobytes() + self.upper.tobytes()

    def halves(self, side: int) -> tuple["Cell", "Cell"]:
        upper, lower = self.upper.copy(), self.lower.copy()
        upper[side] = lower[side] = 0.5 * self.lower[side] + 0.5 * self.upper[side]
        return Cell(self.lower, upper), Cell(lower, self.upper)


class Grid:
    """The coordinates in which the initial set is cut: the rows of its smallest parallelotope
    (for a box, the variables and parameters themselves), and then the inputs."""

    def __init__(self, problem: Problem, cut_inputs: bool) -> None:
        self.problem, system, start = problem, problem.system, problem.start
        self.is_box = not system.start.outer.oblique
        self.rows = np.arange(problem.dimension) if self.is_box else start.frame.rows
        self._to_state = (start.frame.generators / start.frame.radii[self.rows, None]).T
        inputs = problem.function.input_box
        self.whole = Cell(
            np.concatenate([start.lower[self.rows], inputs[:, 0]]),
            np.concatenate([start.upper[self.rows], inputs[:, 1]]),
        )
        paved = [cut_inputs and name in system.paved_inputs for name in system.inputs]
        self._may_cut = np.array([True] * problem.dimension + paved)
        self.free = self.cuttable(self.whole)

    @property
    def names(self) -> list[str]:
        system, names = self.problem.system, []
        for row in self.problem.start.directions[self.rows].tolist():
            terms = [
                symbol(name) if a == 1 else apply("*", number(Fraction(repr(a))), symbol(name))
                for a, name in zip(row, system.variables, strict=True)
                if a
            ]
            names.append(" + ".join(map(str, terms)).replace("+ -1*", "- ").replace("+ -", "- "))
        return names + list(system.inputs)

    def cuttable(self, cell: Cell) -> Flags:
        least = _FINEST * (self.whole.upper - self.whole.lower) + 1e-14 * np.abs(cell.upper)
        return np.asarray(self._may_cut & (cell.upper - cell.lower > least))

    def share(self, cell: Cell) -> float:
        """The cell's volume, relative to the whole parallelotope's and leaving flat sides out.

        Where a polytope cuts through the cell, the part inside is estimated by sampling.
        """
        whole = (self.whole.upper - self.whole.lower)[self.free]
        share, system = (
            float(np.prod((cell.upper - cell.lower)[self.free] / whole)),
            self.problem.system,
        )
        if is_box(system.start) and is_box(system.input_set):
            return share
        n, unit = (
            self.problem.dimension,
            np.random.default_rng(3).uniform(-1, 1, (len(self.free), 1024)),
        )
        inside = room(system.start, self.states(cell, unit[:n])) == 1
        inside &= room(system.input_set, self.place(cell, unit[n:], n)) == 1
        return share * max(float(inside.mean()), 1e-4)

    def vertices(self, cell: Cell, count: int) -> Floats:
        """Positions in [-1, 1] of some support points of a polytope's part in the cell."""
        bundle, n = self.bundle(cell), self.problem.dimension
        positions = np.zeros((len(self.free), 0 if self.is_box or bundle is None else count))
        if bundle is not None and positions.size:
            objectives = np.random.default_rng(4).normal(size=(count, n)) / bundle.frame.radii[:n]
            points = bundle.support_points(objectives)
            values = product(bundle.directions[self.rows], points.T)
            lower, upper = cell.lower[:n, None], cell.upper[:n, None]
            positions[:n] = (2 * (values - lower) / (upper - lower + 1e-300) - 1).clip(-1, 1)
        return positions

    def input_vertices(self, cell: Cell, count: int) -> Floats:
        """Positions in [-1, 1] of some vertices of the cell's inputs; none if they are a box."""
        inputs, n = self.inputs(cell), self.problem.dimension
        if not inputs.oblique:
            return np.zeros((inputs.dimension, 0))
        lower, spans = cell.lower[n:, None], (cell.upper - cell.lower)[n:, None] + 1e-300
        objectives = np.random.default_rng(4).normal(size=(count, inputs.dimension))
        points = enclose(inputs).support_points(objectives / np.maximum(spans.T, 1e-100))
        return np.unique((2 * (points.T - lower) / spans - 1).clip(-1, 1), axis=1)

    def rounded_starts(self, cell: Cell, positions: Floats, slopes: Floats) -> Floats:
        """Positions ``[side, point]`` of initial states, moved along the ellipsoids to where the
        ``slopes`` by those positions say that they are best."""
        region, n = self.problem.system.start, self.problem.dimension
        if not region.ellipsoids:
            return positions
        lower, spans = cell.lower[:n, None], (cell.upper - cell.lower)[:n, None] + 1e-300
        sides = self.problem.start.directions[self.rows]
        gradients = product(sides.T, slopes / np.maximum(spans, 1e-100))
        points = rounded_off(region, self.states(cell, positions), gradients)
        return np.asarray((2 * (product(sides, points) - lower) / spans - 1).clip(-1, 1))

    def rounded_inputs(self, cell: Cell, positions: Floats, slopes: Floats) -> Floats:
        """The same for inputs ``[step, input, point]``."""
        region, n = self.problem.system.input_set, self.problem.dimension
        if not region.ellipsoids:
            return positions
        lower, spans = cell.lower[n:, None], (cell.upper - cell.lower)[n:, None] + 1e-300
        steps, r, count = positions.shape
        points, gradients = (
            x.transpose(1, 0, 2).reshape(r, -1)
            for x in (self.place(cell, positions, n), slopes / np.maximum(spans, 1e-100))
        )
        moved = (2 * (rounded_off(region, points, gradients) - lower) / spans - 1).clip(-1, 1)
        return np.asarray(moved.reshape(r, steps, count).transpose(1, 0, 2))

    def by_sides(self, gradients: Floats) -> Floats:
        """Gradients ``[variable, point]`` as gradients by the coordinates of the cells."""
        return gradients if self.is_box else product(self._to_state.T, gradients)

    def bundle(self, cell: Cell) -> Bundle | None:
        """The initial states in a cell, or None if there provably are none."""
        start, n = self.problem.start, self.problem.dimension
        lower, upper = start.lower.copy(), start.upper.copy()
        lower[self.rows], upper[self.rows] = cell.lower[:n], cell.upper[:n]
        bundle = Bundle(start.directions, lower, upper, start.templates)
        untouched = (lower == start.lower).all() and (upper == start.upper).all()
        if untouched:
            return bundle
        found = bundle if len(lower) == n else bundle.tightened()
        return self.problem.rounds.narrowed(found) if found and self.problem.rounds else found

    def _input_bounds(self, cell: Cell) -> tuple[Constraint, ...]:
        r, n = len(self.problem.system.inputs), self.problem.dimension
        return tuple(
            Constraint(axis(j, r), Fraction(cell.lower[n + j]), Fraction(cell.upper[n + j]))
            for j in np.flatnonzero(self.free[n:]).tolist()
        )

    def input_region(self, cell: Cell) -> Region:
        return self.problem.system.input_set.where(self._input_bounds(cell))

    def inputs(self, cell: Cell) -> Polytope:
        return self.input_region(cell).outer

    def has_member(self, cell: Cell) -> bool:
        """Whether a real initial state and real inputs provably lie in the cell."""
        system, n = self.problem.system, self.problem.dimension
        sides = self.problem.start.directions[self.rows].tolist()
        bounds = [
            Constraint(tuple(map(Fraction, row)), Fraction(low), Fraction(high))
            for row, low, high in zip(sides, cell.lower, cell.upper, strict=False)
        ]
        state = self.states(cell, np.zeros((n, 1)))[:, 0].tolist()
        inputs = (0.5 * cell.lower[n:] + 0.5 * cell.upper[n:]).tolist()
        return (
            system.start.where(bounds).member_near(state) is not None
            and self.input_region(cell).member_near(inputs) is not None
        )

    def problem_in(self, cell: Cell) -> Problem:
        narrowed = self.free[self.problem.dimension :].any()
        return self.problem.with_inputs(self.inputs(cell)) if narrowed else self.problem

    def is_empty(self, cell: Cell) -> bool:
        may_miss = not is_box(self.problem.system.start)
        return (may_miss and self.bundle(cell) is None) or self.input_region(cell).is_empty

    def halves(self, cell: Cell, side: int) -> list[Cell]:
        return [half for half in cell.halves(side) if not self.is_empty(half)]

    def place(self, cell: Cell, unit: Floats, first: int = 0) -> Floats:
        """Coordinates from ``first`` on, for positions in [-1, 1] along the second-last axis."""
        sides = slice(first, first + unit.shape[-2])
        lower, upper = cell.lower[sides, None], cell.upper[sides, None]
        return np.asarray(
            np.clip(0.5 * (1 - unit) * lower + 0.5 * (1 + unit) * upper, lower, upper)
        )

    def states(self, cell: Cell, unit: Floats) -> Floats:
        """``result[variable, point]`` in the cell's parallelotope, which may exceed a polytope."""
        coordinates = self.place(cell, unit)
        if not self.is_box:
            coordinates = product(self._to_state, coordinates)
        return np.ascontiguousarray(coordinates)


@lru_cache(maxsize=8)
def grid_of(problem: Problem, cut_inputs: bool = False) -> Grid:
    return Grid(problem, cut_inputs)
