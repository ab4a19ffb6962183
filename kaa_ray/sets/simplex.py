"""Linear programs over a bundle: a dense dual simplex whose answer is checked, not trusted.

Rows are two-sided, so any parallelotope is a dual-feasible basis and there is no first phase.
The simplex works in the frame's coordinates and only proposes multipliers. The bound comes from
them and the original rows, with their residual bounded over the axis box (Neumaier and
Shcherbina), so it holds at every iteration and under rounding.
"""

from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Floats, Ints, allocating_routine, inlined, kernel, routine
from kaa_ray.numerics.rounding import GROW, INF, next_up, roundoff
from kaa_ray.sets.frame import Frame

_DUAL, _SIDE, _POINT, _PIVOT, _GOAL, _RESIDUAL, _WEIGHT = range(7)


class Simplex(NamedTuple):
    """``edges[k]`` raises row ``basis[k]`` by one and keeps the other rows of the basis."""

    basis: Ints
    edges: Floats
    vectors: Floats
    values: Floats


@allocating_routine
def new_simplex(m: int, n: int) -> Simplex:
    return Simplex(np.empty(n, np.int64), np.empty((n, n)), np.empty((7, n)), np.empty(m))


@routine
def optimise(frame: Frame, objective: Floats, sign: float, lp: Simplex) -> int:
    """Maximise ``sign * objective · x``. Leaves the basis, and each row's value at its vertex.

    Returns -1, or a row that seems to contradict the basis, as ``2 * row + (1 if too high)``.
    """
    slopes, lower, upper = frame.slopes, frame.lower, frame.upper
    basis, edges, vectors, values = lp.basis, lp.edges, lp.vectors, lp.values
    n, m = slopes.shape
    for k in range(n):
        dual = 0.0
        for j in range(n):
            dual += frame.generators[k, j] * objective[j]
            edges[k, j] = 1.0 if j == k else 0.0
        basis[k], vectors[_DUAL, k] = frame.rows[k], sign * dual
        vectors[_SIDE, k] = 1.0 if sign * dual > 0.0 else -1.0
    for _ in range(20 + 10 * n):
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
        row, violation = -1, 1e-10
        for i in range(m):
            excess = max(values[i] - upper[i], lower[i] - values[i]) - frame.noise[i]
            if excess > violation:
                row, violation = i, excess
        if row < 0:
            break
        side = 1.0 if values[row] > upper[row] else -1.0
        for k in range(n):
            rate = 0.0
            for j in range(n):
                rate += slopes[j, row] * edges[k, j]
            vectors[_PIVOT, k] = rate
        # A basis row whose whole width cannot repair the violation changes side and stays.
        while True:
            leaving, ratio = -1, INF
            for k in range(n):
                rate = side * vectors[_SIDE, k] * vectors[_PIVOT, k]
                if rate > 1e-12 and abs(vectors[_DUAL, k]) < ratio * rate:
                    leaving, ratio = k, abs(vectors[_DUAL, k]) / rate
            if leaving < 0:
                return 2 * row + (1 if side > 0.0 else 0)
            violation -= abs(vectors[_PIVOT, leaving]) * (
                upper[basis[leaving]] - lower[basis[leaving]]
            )
            if violation <= 1e-11:
                break
            vectors[_SIDE, leaving] = -vectors[_SIDE, leaving]
        scale = 1.0 / vectors[_PIVOT, leaving]
        for j in range(n):
            edges[leaving, j] *= scale
        for k in range(n):
            rate = vectors[_PIVOT, k]
            if k != leaving and rate != 0.0:
                vectors[_DUAL, k] -= side * ratio * rate
                for j in range(n):
                    edges[k, j] -= rate * edges[leaving, j]
        basis[leaving], vectors[_DUAL, leaving], vectors[_SIDE, leaving] = row, side * ratio, side
    return -1


@routine
def _certify(
    directions: Floats,
    lower: Floats,
    upper: Floats,
    frame: Frame,
    objective: Floats,
    sign: float,
    lp: Simplex,
) -> float:
    """A rigorous upper bound on ``sign * objective · x``, from the multipliers of the basis."""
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
    bound, magnitude, leftover = 0.0, 0.0, 0.0
    for j in range(n):
        size = vectors[_GOAL, j] = max(abs(lower[j]), abs(upper[j]))
        leftover += abs(vectors[_RESIDUAL, j]) * size
        magnitude += abs(objective[j]) * size
    for k in range(n):
        row, weight, size = basis[k], vectors[_WEIGHT, k], 0.0
        term = weight * (upper[row] if weight > 0.0 else lower[row])
        for j in range(n):
            size += abs(directions[row, j]) * vectors[_GOAL, j]
        bound, magnitude = bound + term, magnitude + abs(term) + abs(weight) * size
    bound = next_up(bound + GROW * (leftover + roundoff(n + 1, magnitude)))
    return bound if magnitude < INF and bound < INF else INF


@inlined
def _maximum(
    directions: Floats,
    lower: Floats,
    upper: Floats,
    frame: Frame,
    objective: Floats,
    sign: float,
    lp: Simplex,
) -> float:
    """A rigorous upper bound, which is -inf only if the bundle is proved empty."""
    conflict = optimise(frame, objective, sign, lp)
    if conflict >= 0:
        row, side = conflict // 2, 1.0 if conflict % 2 else -1.0
        least = -_certify(directions, lower, upper, frame, directions[row], -side, lp)
        if least > (upper[row] if side > 0.0 else -lower[row]):
            return -INF
    return _certify(directions, lower, upper, frame, objective, sign, lp)


@kernel
def support_bounds(
    directions: Floats, lower: Floats, upper: Floats, frame: Frame, objectives: Floats, own: bool
) -> Floats:
    """Rigorous (lower, upper) of each objective over the bundle, each solved from the same start.

    With ``own``, the objectives are the bundle's first rows, and the result tightens them. A
    bound that an earlier vertex already touches is then kept without solving.
    """
    m, n = directions.shape
    lp, result = new_simplex(m, n), np.empty((len(objectives), 2))
    touched = np.empty((m, 2), np.int64)
    for i in range(m):
        touched[i, 0], touched[i, 1] = 0, 0
    for d in range(len(objectives)):
        for end in range(2):
            sign = 2.0 * end - 1.0
            bound = (upper[d] if end else -lower[d]) if own else INF
            if not (own and touched[d, end]):
                bound = min(
                    bound, _maximum(directions, lower, upper, frame, objectives[d], sign, lp)
                )
                for i in range(m if own else 0):
                    touched[i, 0] |= lp.values[i] <= frame.lower[i] + 1e-9
                    touched[i, 1] |= lp.values[i] >= frame.upper[i] - 1e-9
            result[d, end] = sign * bound + 0.0
    return result


@kernel
def support_points(frame: Frame, objectives: Floats) -> Floats:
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
