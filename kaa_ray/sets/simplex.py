"""Linear programs over a bundle, whose answers are checked, not trusted.

The simplex only proposes multipliers. The bound comes from them and the original rows, with their
residual bounded over the axis box (Neumaier and Shcherbina), so it holds at every iteration and
under rounding.
"""

from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.numerics.arrays import LOWER, UPPER, Directions, Intervals, Offsets
from kaa_ray.numerics.jit import Floats, Ints, inlined, kernel, routine
from kaa_ray.numerics.lanes import LANES, Sheet, any_lane, every, if_below, load, store
from kaa_ray.numerics.rounding import GROW, INF, TINY, UNIT
from kaa_ray.sets.frame import Frame
from kaa_ray.sets.pivoting import (
    BASIS,
    IS_STUCK,
    OBJECTIVE,
    POINT,
    ROW,
    ROW_SIDE,
    Simplex,
    new_simplex,
    optimise,
)

# Blocks of n rows of _Check.vectors. For each place in the basis, in the model's units:
_LOW, _HIGH, _RADIUS = 0, 1, 2  # its row's bounds, and its radius in the frame
_WEIGHT = 3  # its multiplier
# For each coordinate:
_RESIDUAL = 4  # what the weighted rows leave of the objective
_GOAL = 5  # that residual, in the frame
_BLOCKS = 6
_FOUND, _REFUTING = range(2)  # the rows of _Check.bounds

_TOUCHING = 1e-9  # A bound this near a vertex is kept. More saves programs, and tightens less.


class _Check(NamedTuple):
    """Row k·n + j of ``rows`` is entry j of the direction in place k of the basis."""

    vectors: Sheet
    rows: Sheet
    bounds: Sheet


@inlined
def _look_up_basis(
    directions: Directions, lower: Offsets, upper: Offsets, frame: Frame, lp: Simplex, own: _Check
) -> None:
    n, vectors = directions.shape[1], own.vectors
    for k in range(n):
        for lane in range(LANES):
            row = np.uint64(lp.vectors[BASIS * n + k, lane])
            vectors[_LOW * n + k, lane], vectors[_HIGH * n + k, lane] = lower[row], upper[row]
            vectors[_RADIUS * n + k, lane] = frame.radii[row]
            for j in range(n):
                own.rows[k * n + j, lane] = directions[row, j]


@inlined
def _solve_weights(frame: Frame, lp: Simplex, own: _Check) -> None:
    """Write the OBJECTIVE as the basis' original rows times _WEIGHT, plus a _RESIDUAL."""
    n, vectors = len(frame.rows), own.vectors
    for j in range(n):
        store(vectors, _RESIDUAL * n + j, load(lp.vectors, OBJECTIVE * n + j))
        store(vectors, _WEIGHT * n + j, 0.0)
    for _ in range(2):  # The second pass is a step of iterative refinement.
        for k in range(n):
            goal = every(0.0)
            for j in range(n):
                goal += frame.generators[k, j] * load(vectors, _RESIDUAL * n + j)
            store(vectors, _GOAL * n + k, goal)
        for k in range(n):
            dual = every(0.0)
            for j in range(n):
                dual += load(vectors, _GOAL * n + j) * load(lp.edges, k * n + j)
            weight = load(vectors, _WEIGHT * n + k) + dual / load(vectors, _RADIUS * n + k)
            store(vectors, _WEIGHT * n + k, weight)
        for j in range(n):
            residual = load(lp.vectors, OBJECTIVE * n + j)
            for k in range(n):
                residual -= load(vectors, _WEIGHT * n + k) * load(own.rows, k * n + j)
            store(vectors, _RESIDUAL * n + j, residual)


@routine
def _certify(
    lower: Offsets, upper: Offsets, frame: Frame, lp: Simplex, own: _Check, out: int
) -> None:
    """Rigorous upper bounds on the OBJECTIVE, from the multipliers of the basis.

    For any weights y, the objective is Σ y[k] (row k) plus a residual r. Each row is at most its
    bound on the side of y[k], and r·x is at most |r|·|x| over the box.
    """
    n, vectors = len(frame.rows), own.vectors
    _solve_weights(frame, lp, own)
    bound, magnitude, leftover = every(0.0), every(0.0), every(0.0)
    for j in range(n):
        size, entries = max(abs(lower[j]), abs(upper[j])), abs(load(lp.vectors, OBJECTIVE * n + j))
        for k in range(n):
            entries += abs(load(vectors, _WEIGHT * n + k) * load(own.rows, k * n + j))
        leftover += abs(load(vectors, _RESIDUAL * n + j)) * size
        magnitude += entries * size
    for k in range(n):
        weight = load(vectors, _WEIGHT * n + k)
        term = weight * if_below(
            0.0, weight, load(vectors, _HIGH * n + k), load(vectors, _LOW * n + k)
        )
        bound, magnitude = bound + term, magnitude + abs(term)
    bound += GROW * (leftover + ((n + 2) * UNIT) * magnitude + TINY)
    store(own.bounds, out, if_below(magnitude, INF, if_below(bound, INF, bound, INF), INF))


@routine
def _solve_lanes(
    directions: Directions, lower: Offsets, upper: Offsets, frame: Frame, lp: Simplex, own: _Check
) -> None:
    """Leave each lane's bound in _FOUND. It is -inf if the row at which the simplex stopped is
    certified to lie beyond its own bound. That takes the place of the OBJECTIVE."""
    n, state = directions.shape[1], lp.state
    optimise(frame, lp)
    _look_up_basis(directions, lower, upper, frame, lp, own)
    _certify(lower, upper, frame, lp, own, _FOUND)
    if not any_lane(load(state, IS_STUCK)):
        return
    for lane in range(LANES):
        for j in range(n if state[IS_STUCK, lane] else 0):
            entry = directions[int(state[ROW, lane]), j]
            lp.vectors[OBJECTIVE * n + j, lane] = -state[ROW_SIDE, lane] * entry
    _certify(lower, upper, frame, lp, own, _REFUTING)
    for lane in range(LANES):
        if state[IS_STUCK, lane]:
            row = int(state[ROW, lane])
            most = upper[row] if state[ROW_SIDE, lane] > 0.0 else -lower[row]
            if -own.bounds[_REFUTING, lane] > most:
                own.bounds[_FOUND, lane] = -INF


@inlined
def _note_touched(frame: Frame, lp: Simplex, touched: Ints) -> None:
    for i in range(len(touched)):
        values = load(lp.values, i)
        touched[i, LOWER] |= any_lane(if_below(values, frame.lower[i] + _TOUCHING, 1.0, 0.0))
        touched[i, UPPER] |= any_lane(if_below(frame.upper[i] - _TOUCHING, values, 1.0, 0.0))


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
    The bounds cross only if the bundle is proved empty.

    With ``own``, the objectives are the bundle's first rows, and the result tightens them. A
    bound that an earlier vertex already touches is then kept without solving.
    """
    (m, n), count = directions.shape, len(objectives)
    lp, result = new_simplex(m, n), np.empty((count, 2))
    sheets = np.empty((_BLOCKS * n + n * n + 2, LANES))
    check = _Check(sheets[: _BLOCKS * n], sheets[_BLOCKS * n : -2], sheets[-2:])
    # After the rows that are touched comes each lane's objective and end.
    integers = np.empty((count + LANES, 2), np.int64)
    touched, tasks, filled = integers[:count], integers[count:], 0
    for d in range(count):
        touched[d, LOWER], touched[d, UPPER] = 0, 0
        result[d, LOWER], result[d, UPPER] = (lower[d], upper[d]) if own else (-INF, INF)
    for task in range(2 * count):
        d, end = task >> 1, task & 1
        if not touched[d, end]:
            for j in range(n):
                lp.vectors[OBJECTIVE * n + j, filled] = (2 * end - 1) * objectives[d, j]
            tasks[filled, 0], tasks[filled, 1], filled = d, end, filled + 1
        if filled == LANES or (filled and task == 2 * count - 1):
            _solve_lanes(directions, lower, upper, frame, lp, check)
            for lane in range(filled):
                d, end = tasks[lane, 0], tasks[lane, 1]
                bound = min((2 * end - 1) * result[d, end], check.bounds[_FOUND, lane])
                result[d, end] = (2 * end - 1) * bound + 0.0  # never a negative zero
            if own and task < 2 * count - 1:
                _note_touched(frame, lp, touched)
            filled = 0
    return result


@kernel
def support_points(
    frame: Frame, objectives: Annotated[Floats, "objective n"]
) -> Annotated[Floats, "objective n"]:
    """For each objective, a vertex that maximises it. Approximate."""
    n, m = frame.slopes.shape
    lp, points = new_simplex(m, n), np.empty((len(objectives), n))
    for first in range(0, len(objectives), LANES):
        count = min(LANES, len(objectives) - first)
        for lane in range(count):
            for j in range(n):
                lp.vectors[OBJECTIVE * n + j, lane] = objectives[first + lane, j]
        optimise(frame, lp)
        for lane in range(count):
            for j in range(n):
                total = frame.centre[j]
                for k in range(n):
                    total += lp.vectors[POINT * n + k, lane] * frame.generators[k, j]
                points[first + lane, j] = total
    return points
