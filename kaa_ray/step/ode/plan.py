"""Chooses a substep's length and order, and proves an enclosure for it, on boxes alone.

If Σ [0, 1]·x[k](start) for k up to p, plus [0, 1]·x[p + 1](B), lies inside the box B, then the
solutions exist and stay in B, and x[p + 1](B) is their Taylor remainder (Corliss and Rihm).
"""

from typing import NamedTuple

import numpy as np

from kaa_ray.model.derivatives import Extended
from kaa_ray.model.tape import FIRST_VARIABLE, NodeRanges
from kaa_ray.numerics.arrays import LOWER, UPPER, Intervals, Vector
from kaa_ray.numerics.jit import allocating_routine, routine
from kaa_ray.numerics.rounding import INF, add_down, add_up
from kaa_ray.optimize.basis import Basis
from kaa_ray.step.ode.boxes import begin_guess, must_widen, range_over
from kaa_ray.step.ode.field import Pace
from kaa_ray.step.ode.inclusion import Drift, bound_drift, measure_jacobians, new_drift
from kaa_ray.step.ode.series import (
    Series,
    begin_intervals,
    is_smooth,
    new_intervals,
    next_order,
    span_of,
)

# Lengths are multiples of this, so that their sums are exact. A shorter one than the next is stuck.
_GRID, SHORTEST = 2.0**-48, 2.0**-40
# A truncation error is small enough at this share of its variable, or of the largest variable.
_OF_SIZE, _OF_LARGEST, _NEGLIGIBLE = 5e-17, 1e-17, 1e-120
_GUESSES = 4  # of an enclosure, for one length
_SAFETY, _MOST_SHRINKING, _RETREAT = 0.85, 0.05, 0.5
# Where inputs vary, a substep is this share of the fastest time constant. A third of it is lost.
_VARYING_SHARE = 0.04
_LEAST_ORDER = 2


class Planning(NamedTuple):
    """The box at the ``start`` and the ``enclosure`` have a row for each variable of the tape.
    For each there are the nodes' ranges, and an interval series."""

    start: Intervals
    enclosure: Intervals
    start_ranges: NodeRanges
    ranges: NodeRanges
    near: Series
    wide: Series
    drift: Drift
    allowed: Vector


@allocating_routine
def new_planning(field: Extended) -> Planning:
    variables, nodes, n = len(field.tape.curved), len(field.tape.code), len(field.tape.outputs)
    return Planning(
        np.empty((variables, 2)),
        np.empty((variables, 2)),
        np.empty((nodes, 2)),
        np.empty((nodes, 2)),
        new_intervals(nodes),
        new_intervals(nodes),
        new_drift(n),
        np.empty(n),
    )


@routine
def even_length(h: float, remaining: float) -> float:
    """About h, so that it divides what remains."""
    return float(min(remaining, _GRID * np.ceil(remaining / np.ceil(remaining / h) / _GRID)))


@routine
def _set_allowed(work: Planning, tolerance: float) -> None:
    start, largest = work.start, 0.0
    for j in range(len(work.allowed)):
        largest = max(largest, abs(start[j, LOWER]), abs(start[j, UPPER]))
    for j in range(len(work.allowed)):
        slowest, fastest = span_of(work.near, 1, j)
        size = max(abs(start[j, LOWER]), abs(start[j, UPPER]), abs(slowest), abs(fastest))
        width = start[j, UPPER] - start[j, LOWER] + fastest - slowest
        work.allowed[j] = tolerance * width + _OF_SIZE * size + _OF_LARGEST * largest + _NEGLIGIBLE


@routine
def _excess(series: Series, order: int, allowed: Vector, by_width: bool) -> float:
    """How many times what is allowed the coefficients of this order are, or their half widths."""
    worst = 0.0
    for j in range(len(allowed)):
        low, high = span_of(series, order, j)
        ratio = (0.5 * (high - low) if by_width else max(-low, high)) / allowed[j]
        worst = max(worst, ratio) if ratio < INF else INF
    return worst


@routine
def _shrinking(excess: float, order: int) -> float:
    return float(max(_MOST_SHRINKING, _SAFETY * excess ** (-1.0 / order)))


@routine
def _has_widened(field: Extended, work: Planning, order: int, has_remainder: bool) -> bool:
    """Whether the enclosure had to grow to hold the series up to this order, and the drift."""
    has_widened = False
    for j in range(len(work.allowed)):
        low = add_down(work.start[j, LOWER], -work.drift.during[j])
        high = add_up(work.start[j, UPPER], work.drift.during[j])
        for k in range(1, order + 2):
            least, most = span_of(work.near if k <= order else work.wide, k, j)
            if k > order and not has_remainder:
                least, most = -2.0 * work.allowed[j], 2.0 * work.allowed[j]
            low, high = add_down(low, min(0.0, least)), add_up(high, max(0.0, most))
            high = high if most - least < INF else INF
        if field.moves[FIRST_VARIABLE + j] and must_widen(work.start, j, low, high, work.enclosure):
            has_widened = True
    return has_widened


@routine
def _try_length(
    field: Extended, basis: Basis, pace: Pace, work: Planning, h: float, most: int
) -> tuple[int, float]:
    """The order, and 1; or else 0, or -1 if the field is not smooth, and a factor for h."""
    known, excess = 0, INF
    while known < _LEAST_ORDER or (known < most and excess > 1.0):
        known += 1
        next_order(field, basis, work.start_ranges, work.near, h, known)
        if known == 1:
            _set_allowed(work, pace.tolerance * h)
        excess = _excess(work.near, known, work.allowed, False)
    if excess > 1.0:
        return 0, _shrinking(excess, known)
    begin_guess(work.start, h, work.enclosure)
    _has_widened(field, work, known, False)
    for _ in range(_GUESSES):
        is_defined = range_over(field.tape, work.enclosure, work.ranges) == -1
        if not (is_defined and is_smooth(field, work.start_ranges, work.ranges)):
            return -1, _RETREAT
        begin_intervals(work.ranges, work.wide)
        if pace.vary:
            rate = measure_jacobians(field, basis, work.ranges, work.wide, work.drift)
            if h * rate > _VARYING_SHARE:
                return 0, max(_MOST_SHRINKING, _SAFETY * _VARYING_SHARE / (h * rate))
            if not bound_drift(work.drift, h):
                return 0, _RETREAT
        last, excess = 0, INF
        while last <= _LEAST_ORDER or (last <= most and excess > 1.0):
            last += 1
            next_order(field, basis, work.ranges, work.wide, h, last)
            excess = _excess(work.wide, last, work.allowed, True)
        if excess > 1.0:
            return 0, _shrinking(excess, last)
        while known < last - 1:
            known += 1
            next_order(field, basis, work.start_ranges, work.near, h, known)
        if not _has_widened(field, work, last - 1, True):
            return last - 1, 1.0
    return 0, _RETREAT


@routine
def plan_substep(
    field: Extended,
    basis: Basis,
    pace: Pace,
    work: Planning,
    lengths: tuple[float, float, float],
    most: int,
) -> tuple[int, float]:
    """The order, which is at most ``most``, and the length. The order is 0 if no smooth substep
    was found. ``lengths`` are the one to try first, the least with which to near a switch, and what
    remains of the step."""
    h, nearest, remaining = lengths
    is_defined = range_over(field.tape, work.start, work.start_ranges) == -1
    if not (is_defined and is_smooth(field, work.start_ranges, work.start_ranges)):
        return 0, h
    begin_intervals(work.start_ranges, work.near)
    for j in range(len(work.allowed)):
        work.drift.during[j] = 0.0
    first = h
    while h >= SHORTEST:
        h = even_length(h, remaining)
        order, factor = _try_length(field, basis, pace, work, h, most)
        if order > 0 or (order < 0 and h <= nearest):
            return max(0, order), h
        h *= factor
    return 0, first
