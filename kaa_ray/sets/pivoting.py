"""A dense dual simplex in a frame's coordinates, with one objective in each lane. Approximate.

Rows are two-sided, so any parallelotope is a dual-feasible basis and there is no first phase. A
truth is a lane of 0 or 1, and a lane that has finished stays as it is.
"""

from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.jit import allocating_routine, inlined, routine
from kaa_ray.numerics.lanes import (
    LANES,
    Lanes,
    Sheet,
    any_lane,
    every,
    greater,
    if_below,
    if_equal,
    load,
    store,
)
from kaa_ray.numerics.rounding import INF
from kaa_ray.sets.frame import Frame

# Blocks of n rows of Simplex.vectors. For each place in the basis:
BASIS = 0  # its row of the bundle
_DUAL = 1  # its multiplier
_SIDE = 2  # 1 if it is at its upper bound, -1 if at its lower
_LOW, _HIGH = 3, 4  # those bounds
_PIVOT = 5  # how fast the entering row changes along its edge
# For each coordinate:
OBJECTIVE = 6  # in the model's units
POINT = 7  # the vertex, in the frame
_ENTERING = 8  # the entering row's slopes, and then its edge
_BLOCKS = 9
# The rows of Simplex.state: the violated row and the side on which it is, its bounds, and whether
# it seems to contradict the basis.
ROW, ROW_SIDE, _ROW_LOW, _ROW_HIGH, IS_STUCK = range(5)

# Tolerances in the frame's units, where the set is about a unit cube. None affects soundness.
_FEASIBLE = 1e-10  # A smaller violation is left. Less is tighter, but may pivot on rounding.
_REPAIRED = 1e-11  # what may remain of a violation after a change of sides
_LEAST_PIVOT = 1e-12  # A smaller pivot would fill the edges with rounding.
_BASE_PIVOTS, _PIVOTS_PER_DIMENSION = 20, 10  # They end any cycling, with a looser bound.


class Simplex(NamedTuple):
    """Row k·n + j of ``edges`` is coordinate j of the edge that raises place k of the basis by one
    and keeps the others. ``values`` holds each row's value at the vertex."""

    vectors: Sheet
    edges: Sheet
    values: Sheet
    state: Sheet


@allocating_routine
def new_simplex(m: int, n: int) -> Simplex:
    rows = np.empty((_BLOCKS * n + n * n + m + IS_STUCK + 1, LANES))
    edges, values = _BLOCKS * n, _BLOCKS * n + n * n
    for j in range(n):
        store(rows, OBJECTIVE * n + j, 0.0)
    return Simplex(rows[:edges], rows[edges:values], rows[values : values + m], rows[values + m :])


@inlined
def _start(frame: Frame, lp: Simplex) -> None:
    """The frame's own rows as the basis, at the corner that is best for the objective."""
    n, vectors = len(frame.rows), lp.vectors
    for k in range(n):
        dual, row = every(0.0), frame.rows[k]
        for j in range(n):
            dual += frame.generators[k, j] * load(vectors, OBJECTIVE * n + j)
            store(lp.edges, k * n + j, 1.0 if j == k else 0.0)
        store(vectors, BASIS * n + k, float(row))
        store(vectors, _DUAL * n + k, dual)
        store(vectors, _SIDE * n + k, if_below(0.0, dual, 1.0, -1.0))
        store(vectors, _LOW * n + k, frame.lower[row])
        store(vectors, _HIGH * n + k, frame.upper[row])
    store(lp.state, IS_STUCK, 0.0)


@inlined
def _visit_vertex(frame: Frame, lp: Simplex) -> tuple[Lanes, Lanes, Lanes]:
    """Find the basis' vertex. Returns the row that it violates most, or -1, on which side, and by
    how much."""
    (n, m), vectors = frame.slopes.shape, lp.vectors
    for j in range(n):
        store(vectors, POINT * n + j, 0.0)
    for k in range(n):
        side = load(vectors, _SIDE * n + k)
        bound = if_below(0.0, side, load(vectors, _HIGH * n + k), load(vectors, _LOW * n + k))
        for j in range(n):
            place = POINT * n + j
            store(vectors, place, load(vectors, place) + bound * load(lp.edges, k * n + j))
    row, over, violation = every(-1.0), every(0.0), every(_FEASIBLE)
    for i in range(m):
        value = every(0.0)
        for j in range(n):
            value += frame.slopes[j, i] * load(vectors, POINT * n + j)
        store(lp.values, i, value)
        above = value - frame.upper[i]
        excess = greater(above, frame.lower[i] - value) - frame.noise[i]
        row, over = if_below(violation, excess, i, row), if_below(violation, excess, above, over)
        violation = greater(violation, excess)
    return row, if_below(0.0, over, 1.0, -1.0), violation


@inlined
def _enter_row(frame: Frame, lp: Simplex) -> None:
    """Look up each lane's ROW, and find its pivots."""
    n, vectors, state = len(frame.rows), lp.vectors, lp.state
    for lane in range(LANES):
        row = max(0, int(state[ROW, lane]))
        state[_ROW_LOW, lane], state[_ROW_HIGH, lane] = frame.lower[row], frame.upper[row]
        for j in range(n):
            vectors[_ENTERING * n + j, lane] = frame.slopes[j, row]
    for k in range(n):
        rate = every(0.0)
        for j in range(n):
            rate += load(vectors, _ENTERING * n + j) * load(lp.edges, k * n + j)
        store(vectors, _PIVOT * n + k, rate)


@inlined
def _ratio_test(n: int, pending: Lanes, violation: Lanes, lp: Simplex) -> tuple[Lanes, Lanes]:
    """The place in the basis whose multiplier reaches zero first as the row enters, or -1, and the
    size of the entering multiplier then.

    This is the bound-flipping test: a basis row whose whole width cannot repair the violation
    changes side and stays.
    """
    vectors, side, leaving, ratio = lp.vectors, load(lp.state, ROW_SIDE), every(-1.0), every(0.0)
    while any_lane(pending):
        place, least, repair = every(-1.0), every(INF), every(0.0)
        for k in range(n):
            rate = side * load(vectors, _SIDE * n + k) * load(vectors, _PIVOT * n + k)
            own = if_below(_LEAST_PIVOT, rate, abs(load(vectors, _DUAL * n + k)) / rate, INF)
            whole = rate * (load(vectors, _HIGH * n + k) - load(vectors, _LOW * n + k))
            place, repair = if_below(own, least, k, place), if_below(own, least, whole, repair)
            least = if_below(own, least, own, least)
        leaving, ratio = (
            if_below(0.0, pending, place, leaving),
            if_below(0.0, pending, least, ratio),
        )
        violation -= repair
        pending = if_below(_REPAIRED, violation, if_below(place, 0.0, 0.0, pending), 0.0)
        for k in range(n):
            own = load(vectors, _SIDE * n + k)
            store(vectors, _SIDE * n + k, if_equal(place, k, own - 2.0 * pending * own, own))
    return leaving, ratio


@inlined
def _put(n: int, block: int, k: int, leaving: Lanes, value: Lanes, vectors: Sheet) -> None:
    store(vectors, block * n + k, if_equal(leaving, k, value, load(vectors, block * n + k)))


@inlined
def _exchange(n: int, leaving: Lanes, ratio: Lanes, lp: Simplex) -> None:
    """Put the row in place ``leaving`` of the basis, and update the edges and multipliers."""
    vectors, edges, state, pivot = lp.vectors, lp.edges, lp.state, every(1.0)
    side = load(state, ROW_SIDE)
    for k in range(n):
        pivot = if_equal(leaving, k, load(vectors, _PIVOT * n + k), pivot)
    scale, multiplier = 1.0 / pivot, if_below(leaving, 0.0, 0.0, side * ratio)
    for j in range(n):
        edge = every(0.0)
        for k in range(n):
            edge = if_equal(leaving, k, load(edges, k * n + j), edge)
        store(vectors, _ENTERING * n + j, edge * scale)
    for k in range(n):
        rate = if_below(leaving, 0.0, 0.0, load(vectors, _PIVOT * n + k))
        for j in range(n):
            edge = load(vectors, _ENTERING * n + j)
            store(
                edges, k * n + j, if_equal(leaving, k, edge, load(edges, k * n + j) - rate * edge)
            )
        dual = load(vectors, _DUAL * n + k) - multiplier * rate
        store(vectors, _DUAL * n + k, if_equal(leaving, k, multiplier, dual))
        _put(n, BASIS, k, leaving, load(state, ROW), vectors)
        _put(n, _SIDE, k, leaving, side, vectors)
        _put(n, _LOW, k, leaving, load(state, _ROW_LOW), vectors)
        _put(n, _HIGH, k, leaving, load(state, _ROW_HIGH), vectors)


@routine
def optimise(frame: Frame, lp: Simplex) -> None:
    """Maximise each lane's OBJECTIVE. Leaves its BASIS, its POINT, and each row's value there.

    A lane that IS_STUCK keeps the ROW that seems to contradict its basis, and the ROW_SIDE: 1 if
    its value is too high, and -1 if too low.
    """
    n, state = len(frame.rows), lp.state
    _start(frame, lp)
    for _ in range(_BASE_PIVOTS + _PIVOTS_PER_DIMENSION * n):
        row, side, violation = _visit_vertex(frame, lp)
        stuck = load(state, IS_STUCK)
        pending = if_below(row, 0.0, 0.0, 1.0 - stuck)
        if not any_lane(pending):
            break
        store(state, ROW, if_below(0.0, stuck, load(state, ROW), row))
        store(state, ROW_SIDE, if_below(0.0, stuck, load(state, ROW_SIDE), side))
        _enter_row(frame, lp)
        leaving, ratio = _ratio_test(n, pending, violation, lp)
        store(state, IS_STUCK, stuck + if_below(leaving, 0.0, pending, 0.0))
        _exchange(n, leaving, ratio, lp)
