"""Makes a hull a little larger than it must be, so that the next images fit in it."""

import math
from fractions import Fraction

import numpy as np

from kaa_ray.invariants.future import Future
from kaa_ray.model.expression import linear_form, number, symbol
from kaa_ray.numerics.jit import Floats
from kaa_ray.numerics.rounding import float_down, float_up
from kaa_ray.sets.polytope import Vector
from kaa_ray.sets.thinning import Slabs

# Each bound moves by the first share of its row's width, plus the second share of a cell's size.
# Every time that the hull grows again, both rise by the third share, so that it closes in the end.
_OF_WIDTH, _OF_SIZE, _IMPATIENCE = 0.02, 0.004, 0.4
_NEAR = 0.1


def _planes(future: Future) -> list[tuple[Vector, Fraction, bool]]:
    """Each a·x >= b of the spec and the assumptions, and whether the plane itself fails."""
    system, invariant = future.model.system, future.invariant
    planes = [
        (constraint.coefficients, constraint.lower or Fraction(0), False)
        for constraint in system.assumptions.constraints
    ]
    for comparison, margin in zip(invariant.logic.comparisons, invariant.margins, strict=True):
        if margin.direction and (form := linear_form(comparison.margin)):
            planes.append((margin.direction, -form[""], comparison.strict))
    return planes


def walls_of(future: Future) -> list[Floats]:
    """For each fixed row, the values at which widening stops. A set may converge to one of them:
    to zero, to a limit of the spec, or to a bound that a constant variable has from the start."""
    problem, system = future.lean.problem, future.model.system
    rows = [tuple(map(Fraction, row)) for row in problem.fixed_directions.tolist()]
    walls = [[0.0] for _ in rows]
    for j, (name, law) in enumerate(zip(system.variables, system.laws, strict=True)):
        if law is symbol(name) and (system.field is None or system.field[j] is number(0)):
            walls[j] += [problem.start.lower[j], problem.start.upper[j]]
    for normal, bound, is_strict in _planes(future):
        first = next((j for j, a in enumerate(normal) if a), None)
        for row, own in zip(rows, walls, strict=True):
            factor = 0 if first is None else row[first] / normal[first]
            if factor and row == tuple(factor * a for a in normal):
                ends = float_down(factor * bound), float_up(factor * bound)
                own += ends
                if is_strict:
                    own += math.nextafter(ends[0], -math.inf), math.nextafter(ends[1], math.inf)
    return [np.array(own) for own in walls]


def _raised(bound: float, room: float, walls: Floats) -> float:
    """It goes halfway to a wall, which leaves a margin, or all the way if that is very near."""
    wall = walls[walls >= bound].min(initial=np.inf)
    return float(wall if wall - bound <= _NEAR * room else bound + min(room, (wall - bound) / 2))


def widened(hull: Slabs, times: int, size: Floats, walls: list[Floats], cell: Floats) -> Slabs:
    """It stays in the ``cell``, which is a lower and an upper corner. A variable with a single
    value, such as a mode, keeps it."""
    directions, lower, upper = hull
    n, reach = len(size), np.sqrt(((directions * size) ** 2).sum(axis=1))
    room = (1 + _IMPATIENCE * times) * (_OF_WIDTH * (upper - lower) + _OF_SIZE * reach)
    room[:n] *= lower[:n] < upper[:n]
    low, high = lower - room, upper + room
    for row, own in enumerate(walls):
        low[row] = -_raised(-lower[row], room[row], -own)
        high[row] = _raised(upper[row], room[row], own)
    low[:n] = np.minimum(lower[:n], np.maximum(low[:n], cell[0]))
    high[:n] = np.maximum(upper[:n], np.minimum(high[:n], cell[1]))
    return Slabs(directions, low + 0.0, high)
