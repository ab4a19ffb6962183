"""Takes a flow through one step of an ODE, in substeps of its own choice.

Where the field is smooth, a substep is a Taylor series in time with a remainder. Elsewhere it is a
validated midpoint rule. Either gives Taylor models, which are carried as those of a map are.
"""

from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.arrays import LOWER, UPPER, Directions, Intervals
from kaa_ray.numerics.jit import Floats, allocating_routine, kernel, routine
from kaa_ray.numerics.rounding import INF, add_down, add_up
from kaa_ray.optimize.basis import Basis
from kaa_ray.optimize.taylor import new_models
from kaa_ray.step.flow import FlowTerms, Linearised, flow_bounds
from kaa_ray.step.ode.boxes import INFLATED, follow_faces, picard_box, range_over
from kaa_ray.step.ode.carrying import carry, new_carrying
from kaa_ray.step.ode.field import MOST_SUBSTEPS, Field, Pace
from kaa_ray.step.ode.plan import SHORTEST, Planning, even_length, new_planning, plan_substep
from kaa_ray.step.ode.series import MOST_ORDER, Series
from kaa_ray.step.ode.substeps import midpoint_substep, taylor_substep
from kaa_ray.step.ode.tube import Tube, enter_substep, length_for_tube

# How a step ends, unless it names a node that may be undefined.
FLOWED, NO_STATES, ESCAPED, TOO_STIFF = -1, -2, -3, -4
_CHECKED_EVERY = (
    2_000  # A step is given up when so many substeps are at a pace that needs too many.
)
_MOST_POLYNOMIAL_ORDER = 12  # Products of polynomials are dear, so their series are shorter.
# A substep grows by the first factor if its order had room to spare, and otherwise by the second.
_GROWTH, _CAUTIOUS_GROWTH = 1.6, 1.05
_TOO_LONG = 2.0  # A substep this many times longer than its tube wants is taken again.
# A switch is neared in substeps down to this length: by a single state, and by a set.
_NEAREST, _NEAREST_FOR_A_SET = 2.0**-24, 2.0**-6
_IS_A_SET = 1e-7  # from this width, relative to its size


class Flowed(NamedTuple):
    """The flow after a step, its linearisation, the probes' bounds then, and their tube.

    Unless the ``outcome`` is FLOWED, only the tube means anything, up to the time ``done``.
    """

    terms: FlowTerms
    linearised: Linearised
    ends: Intervals
    tube: Tube
    outcome: int
    substeps: int
    done: float


@routine
def _rough_substep(field: Field, work: Planning, h: float, remaining: float) -> tuple[float, int]:
    """The length of a first-order enclosure in ``work``, or 0; and what kept it from being
    longer."""
    obstacle = range_over(field.plain, work.start, work.ranges)
    if obstacle != -1:
        return 0.0, obstacle
    obstacle = ESCAPED
    while h >= SHORTEST:
        h = even_length(h, remaining)
        failed = picard_box(
            field.plain, field.smooth.moves, work.start, h, work.enclosure, work.ranges
        )
        if failed == INFLATED:
            return h, obstacle
        h, obstacle = 0.5 * h, failed if failed >= 0 else ESCAPED
    return 0.0, obstacle


@routine
def _narrow(found: Floats, enclosure: Intervals, reach: Intervals, limit: float) -> int:
    """The probes' bounds, within those of the boxes."""
    outcome = FLOWED
    for j in range(len(reach)):
        low = max(enclosure[j, LOWER], reach[j, LOWER])
        high = min(enclosure[j, UPPER], reach[j, UPPER])
        found[j, LOWER], found[j, UPPER] = max(low, found[j, LOWER]), min(high, found[j, UPPER])
        if found[j, LOWER] > found[j, UPPER]:
            return NO_STATES
        outcome = outcome if -limit <= found[j, LOWER] and found[j, UPPER] <= limit else ESCAPED
    return outcome


@allocating_routine
def _new_tube(slices: int, rows: int) -> Tube:
    tube = np.empty((max(0, 2 * slices - 1), rows, 2))
    for cell in range(len(tube)):
        for row in range(rows):
            tube[cell, row, LOWER], tube[cell, row, UPPER] = INF, -INF
    return tube


@routine
def _begin(
    ends: Intervals, inputs: Intervals, time: tuple[float, float], n: int, start: Intervals
) -> bool:
    """Fill in the box of the tape's variables. Returns whether it is more than a single state."""
    is_set = False
    for j in range(len(start) - 1):
        for end in range(2):
            start[j, end] = ends[j, end] if j < n else inputs[j - n, end]
        is_set |= start[j, UPPER] - start[j, LOWER] > _IS_A_SET * (1.0 + abs(start[j, UPPER]))
    start[-1, LOWER], start[-1, UPPER] = time
    return is_set


@kernel
def integrate(
    field: Field,
    pace: Pace,
    basis: Basis,
    terms: FlowTerms,
    probes: Directions,
    ends: Intervals,
    inputs: Intervals,
    clock: tuple[float, float],
    slices: int,
) -> Flowed:
    """For the states of a flow at which the ``probes``, the axes first, are within ``ends``. The
    step begins at a time within ``clock``. Its tube has so many ``slices``."""
    n, smooth, size = len(terms), field.smooth, basis.sizes[-1]
    variables, stride = len(smooth.tape.curved), len(smooth.tape.code) + 1
    most, degree = _MOST_POLYNOMIAL_ORDER if size > 1 else MOST_ORDER, len(basis.bernstein) - 1
    models = new_models(stride * (most + 1), size + variables, degree)
    series = Series(
        models.terms, models.bounds, np.empty((len(models.terms), degree + 2)), stride, size
    )
    count, work = terms.shape[1] - size + variables - n, new_planning(smooth)
    own = new_carrying(n, count)
    curves, slopes, reaches = np.empty((most + 1, n, 2)), np.empty((n, 2)), np.empty((2, n, 2))
    terms, ends, linearised = terms.copy(), ends.copy(), np.empty((n, n + 1))
    tube, scratch = _new_tube(slices, len(probes)), np.empty(most + 1)
    for i in range(n):
        for j in range(n + 1):
            linearised[i, j] = 1.0 if i == j else 0.0
    done, h, outcome, substeps = 0.0, pace.longest, FLOWED, 0
    checked, obstacle = 0.0, TOO_STIFF
    while done < 1.0 and outcome == FLOWED:
        time = add_down(clock[LOWER], done), add_up(clock[UPPER], done)
        nearest = _NEAREST_FOR_A_SET if _begin(ends, inputs, time, n, work.start) else _NEAREST
        lengths = h, min(nearest, pace.rough), 1.0 - done
        order, h = plan_substep(smooth, basis, pace, work, lengths, most)
        if order == 0:
            h, found_obstacle = _rough_substep(field, work, min(h, pace.rough), 1.0 - done)
            obstacle = found_obstacle if found_obstacle >= 0 else obstacle
            if h == 0.0:
                outcome = found_obstacle
                break
        for j in range(n):
            work.drift.after[j] = work.drift.after[j] if order else 0.0
            for end in range(2):
                slopes[j, end] = work.ranges[field.plain.outputs[j], end]
        if order:
            has_states = taylor_substep(
                smooth, basis, terms, work, h, order, models, series, own.radii, curves
            )
        else:
            has_states = midpoint_substep(
                field.plain, basis, terms, work.ranges, slopes, h, models, series, own.radii, curves
            )
        if not has_states:
            outcome = NO_STATES
            break
        wanted = length_for_tube(curves, order, work.start, h) if slices and order else INF
        if h > _TOO_LONG * wanted:
            h = wanted
            continue
        carry(models, series, work.drift.after, terms, linearised, own)
        follow_faces(
            field.plain, work.start, work.enclosure, slopes, h, order == 0, work.ranges, reaches
        )
        found, substeps = flow_bounds(basis, terms, probes), substeps + 1
        outcome = _narrow(found, work.enclosure, reaches[1], pace.limit)
        if outcome != FLOWED:
            break
        if slices:
            when = done, done + h
            enter_substep(
                tube, probes, ends, found, curves, max(2, order), reaches[0], when, scratch
            )
        for row in range(len(probes)):
            ends[row, LOWER], ends[row, UPPER] = found[row, LOWER], found[row, UPPER]
        done, h = (
            done + h,
            min(pace.longest, wanted, h * (_GROWTH if order < most - 1 else _CAUTIOUS_GROWTH)),
        )
        if substeps >= pace.most and done < 1.0:
            outcome = obstacle
        elif substeps % _CHECKED_EVERY == 0:
            is_stuck = done - checked < _CHECKED_EVERY / MOST_SUBSTEPS and done < 1.0
            outcome, checked, obstacle = obstacle if is_stuck else FLOWED, done, TOO_STIFF
    return Flowed(terms, linearised, ends, tube, outcome, substeps, done)
