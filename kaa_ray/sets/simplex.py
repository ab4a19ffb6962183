"""Linear programs over a bundle: a dense dual simplex whose answer is checked, not trusted.

Rows are two-sided, so any parallelotope is a dual-feasible basis and there is no first phase.
The simplex works in the frame's coordinates and only proposes multipliers. The bound comes from
them and the original rows, with their residual bounded over the axis box (Neumaier and
Shcherbina), so it holds at every iteration and under rounding.
"""

from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.numerics.arrays import LOWER, UPPER, Directions, Intervals, Offsets, Square, Vector
from kaa_ray.numerics.jit import Floats, Ints, allocating_routine, inlined, kernel, routine
from kaa_ray.numerics.rounding import GROW, INF, next_up, roundoff
from kaa_ray.sets.frame import Frame

# The rows of Simplex.vectors. For each row of the basis:
_DUAL = 0  # its multiplier
_SIDE = 1  # 1 if it is at its upper bound, -1 if at its lower
_PIVOT = 2  # how fast the entering row changes along its edge
_WEIGHT = 3  # its multiplier in the model's units
# For each coordinate:
_POINT = 4  # the vertex, in the frame
_RESIDUAL = 5  # what the weighted rows leave of the objective
_GOAL = 6  # that residual, in the frame
_SIZE = 7  # the greatest |x| in the box
_VECTORS = 8

# Tolerances in the frame's units, where the set is about a unit cube. None affects soundness.
_FEASIBLE = 1e-10  # A smaller violation is left. Less is tighter, but may pivot on rounding.
_REPAIRED = 1e-11  # what may remain of a violation after a change of sides
_LEAST_PIVOT = 1e-12  # A smaller pivot would fill the edges with rounding.
_TOUCHING = 1e-9  # A bound this near a vertex is kept. More saves programs, and tightens less.
_BASE_PIVOTS, _PIVOTS_PER_DIMENSION = 20, 10  # They end any cycling, with a looser bound.


class Simplex(NamedTuple):
    """``edges[k]`` raises row ``basis[k]`` by one and keeps the other rows of the basis.
    ``values`` holds each row's value at the vertex."""

    basis: Annotated[Ints, "n"]
    edges: Square
    vectors: Annotated[Floats, "vector n"]
    values: Annotated[Floats, "m"]


@allocating_routine
def new_simplex(m: int, n: int) -> Simplex:
    return Simplex(np.empty(n, np.int64), np.empty((n, n)), np.empty((_VECTORS, n)), np.empty(m))


@inlined
def _start(frame: Frame, objective: Vector, sign: float, lp: Simplex) -> None:
    """The frame's own rows as the basis, at the corner that is best for the objective."""
    n = len(lp.basis)
    for k in range(n):
        dual = 0.0
        for j in range(n):
            dual += frame.generators[k, j] * objective[j]
            lp.edges[k, j] = 1.0 if j == k else 0.0
        lp.basis[k], lp.vectors[_DUAL, k] = frame.rows[k], sign * dual
        lp.vectors[_SIDE, k] = 1.0 if sign * dual > 0.0 else -1.0


@inlined
def _visit_vertex(frame: Frame, lp: Simplex) -> tuple[int, float]:
    """Find the basis' vertex. Returns the row that it violates most, or -1, and by how much."""
    slopes, lower, upper = frame.slopes, frame.lower, frame.upper
    basis, edges, vectors, values = lp.basis, lp.edges, lp.vectors, lp.values
    n, m = slopes.shape
    for j in range(n):
        vectors[_POINT, j] = 0.0
    for k in range(n):
        bound = upper[basis[k]] if vectors[_SIDE, k] > 0.0 else lower[basis[k]]
        for j in range(n):
            vectors[_POINT, j] += bound * edges[k, j]
    for i in range(m):
        values[i] = 0.0
    for j in range(n):
        coordinate = vectors[_POINT, j]
        for i in range(m):
            values[i] += coordinate * slopes[j, i]
    row, violation = -1, _FEASIBLE
    for i in range(m):
        excess = max(values[i] - upper[i], lower[i] - values[i]) - frame.noise[i]
        if excess > violation:
            row, violation = i, excess
    return row, violation


@inlined
def _ratio_test(
    frame: Frame, row: int, side: float, violation: float, lp: Simplex
) -> tuple[int, float]:
    """The place in the basis whose multiplier reaches zero first as ``row`` enters, or -1, and the
    size of the entering multiplier then.

    This is the bound-flipping test: a basis row whose whole width cannot repair the violation
    changes side and stays.
    """
    vectors, n = lp.vectors, len(lp.basis)
    for k in range(n):
        rate = 0.0
        for j in range(n):
            rate += frame.slopes[j, row] * lp.edges[k, j]
        vectors[_PIVOT, k] = rate
    while True:
        leaving, ratio = -1, INF
        for k in range(n):
            rate = side * vectors[_SIDE, k] * vectors[_PIVOT, k]
            if rate > _LEAST_PIVOT and abs(vectors[_DUAL, k]) < ratio * rate:
                leaving, ratio = k, abs(vectors[_DUAL, k]) / rate
        if leaving < 0:
            return leaving, ratio
        width = frame.upper[lp.basis[leaving]] - frame.lower[lp.basis[leaving]]
        violation -= abs(vectors[_PIVOT, leaving]) * width
        if violation <= _REPAIRED:
            return leaving, ratio
        vectors[_SIDE, leaving] = -vectors[_SIDE, leaving]


@inlined
def _exchange(row: int, side: float, leaving: int, ratio: float, lp: Simplex) -> None:
    """Put ``row`` in place ``leaving`` of the basis, and update the edges and multipliers."""
    edges, vectors, n = lp.edges, lp.vectors, len(lp.basis)
    scale = 1.0 / vectors[_PIVOT, leaving]
    for j in range(n):
        edges[leaving, j] *= scale
    for k in range(n):
        rate = vectors[_PIVOT, k]
        if k != leaving and rate != 0.0:
            vectors[_DUAL, k] -= side * ratio * rate
            for j in range(n):
                edges[k, j] -= rate * edges[leaving, j]
    lp.basis[leaving], vectors[_DUAL, leaving], vectors[_SIDE, leaving] = row, side * ratio, side


@routine
def optimise(frame: Frame, objective: Vector, sign: float, lp: Simplex) -> tuple[int, float]:
    """Maximise ``sign * objective · x``. Leaves the basis, and each row's value at its vertex.

    Returns a row that seems to contradict the basis, or -1, and the side on which it does: 1 if
    its value is too high, and -1 if too low.
    """
    _start(frame, objective, sign, lp)
    for _ in range(_BASE_PIVOTS + _PIVOTS_PER_DIMENSION * len(lp.basis)):
        row, violation = _visit_vertex(frame, lp)
        if row < 0:
            break
        side = 1.0 if lp.values[row] > frame.upper[row] else -1.0
        leaving, ratio = _ratio_test(frame, row, side, violation, lp)
        if leaving < 0:
            return row, side
        _exchange(row, side, leaving, ratio, lp)
    return -1, 0.0


@inlined
def _solve_weights(
    directions: Directions, frame: Frame, objective: Vector, sign: float, lp: Simplex
) -> None:
    """Write ``sign * objective`` as the basis' original rows times _WEIGHT, plus a _RESIDUAL."""
    basis, vectors, n = lp.basis, lp.vectors, directions.shape[1]
    for j in range(n):
        vectors[_RESIDUAL, j], vectors[_WEIGHT, j] = sign * objective[j], 0.0
    for _ in range(2):  # The second pass is a step of iterative refinement.
        for k in range(n):
            goal = 0.0
            for j in range(n):
                goal += frame.generators[k, j] * vectors[_RESIDUAL, j]
            vectors[_GOAL, k] = goal
        for j in range(n):
            vectors[_RESIDUAL, j] = sign * objective[j]
        for k in range(n):
            dual = 0.0
            for j in range(n):
                dual += vectors[_GOAL, j] * lp.edges[k, j]
            vectors[_WEIGHT, k] += dual / frame.radii[basis[k]]
            for j in range(n):
                vectors[_RESIDUAL, j] -= vectors[_WEIGHT, k] * directions[basis[k], j]


@routine
def _certify(
    directions: Directions,
    lower: Offsets,
    upper: Offsets,
    frame: Frame,
    objective: Vector,
    sign: float,
    lp: Simplex,
) -> float:
    """A rigorous upper bound on ``sign * objective · x``, from the multipliers of the basis.

    For any weights y, the objective is Σ y[k] (row k) plus a residual r. Each row is at most its
    bound on the side of y[k], and r·x is at most |r|·|x| over the box.
    """
    basis, vectors, n = lp.basis, lp.vectors, directions.shape[1]
    _solve_weights(directions, frame, objective, sign, lp)
    bound, magnitude, leftover = 0.0, 0.0, 0.0
    for j in range(n):
        size = vectors[_SIZE, j] = max(abs(lower[j]), abs(upper[j]))
        leftover += abs(vectors[_RESIDUAL, j]) * size
        magnitude += abs(objective[j]) * size
    for k in range(n):
        row, weight, size = basis[k], vectors[_WEIGHT, k], 0.0
        term = weight * (upper[row] if weight > 0.0 else lower[row])
        for j in range(n):
            size += abs(directions[row, j]) * vectors[_SIZE, j]
        bound, magnitude = bound + term, magnitude + abs(term) + abs(weight) * size
    bound = next_up(bound + GROW * (leftover + roundoff(n + 1, magnitude)))
    return bound if magnitude < INF and bound < INF else INF


@kernel
def support_bounds(
    directions: Directions,
    lower: Offsets,
    upper: Offsets,
    frame: Frame,
    objectives: Annotated[Floats, "objective n"],
    own: bool,
) -> Intervals:
    """Rigorous (lower, upper) of each objective over the bundle, each solved from the same start.

    The bounds cross only if the bundle is proved empty: the row at which the simplex stopped
    is certified to lie beyond its own bound.

    With ``own``, the objectives are the bundle's first rows, and the result tightens them. A
    bound that an earlier vertex already touches is then kept without solving.
    """
    m, n = directions.shape
    lp, result = new_simplex(m, n), np.empty((len(objectives), 2))
    touched = np.empty((m, 2), np.int64)
    for i in range(m):
        touched[i, LOWER], touched[i, UPPER] = 0, 0
    for d in range(len(objectives)):
        for end in range(2):
            sign = 1.0 if end == UPPER else -1.0
            bound = (upper[d] if end == UPPER else -lower[d]) if own else INF
            if not (own and touched[d, end]):
                row, side = optimise(frame, objectives[d], sign, lp)
                empty = False
                if row >= 0:
                    least = -_certify(directions, lower, upper, frame, directions[row], -side, lp)
                    empty = least > (upper[row] if side > 0.0 else -lower[row])
                found = _certify(directions, lower, upper, frame, objectives[d], sign, lp)
                bound = min(bound, -INF if empty else found)
                for i in range(m if own else 0):
                    touched[i, LOWER] |= lp.values[i] <= frame.lower[i] + _TOUCHING
                    touched[i, UPPER] |= lp.values[i] >= frame.upper[i] - _TOUCHING
            result[d, end] = sign * bound + 0.0  # never a negative zero
    return result


@kernel
def support_points(
    frame: Frame, objectives: Annotated[Floats, "objective n"]
) -> Annotated[Floats, "objective n"]:
    """For each objective, a vertex that maximises it. Approximate."""
    n, m = frame.slopes.shape
    lp, points = new_simplex(m, n), np.empty((len(objectives), n))
    for d in range(len(objectives)):
        optimise(frame, objectives[d], 1.0, lp)
        for j in range(n):
            points[d, j] = frame.centre[j]
            for k in range(n):
                points[d, j] += lp.vectors[_POINT, k] * frame.generators[k, j]
    return points
