"""The range of one objective over a box, by branch and bound."""

from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.model.tape import FIRST_VARIABLE, NodeRanges, Tape
from kaa_ray.numerics.jit import Floats, Ints, allocating_routine, routine
from kaa_ray.numerics.rounding import GROW, INF, roundoff
from kaa_ray.optimize.basis import Basis
from kaa_ray.optimize.polynomial import HIGH, LANE_ERROR, LOOSE, LOW, Workspace
from kaa_ray.optimize.ranges import bound_lanes, combine
from kaa_ray.optimize.settings import Effort
from kaa_ray.optimize.taylor import (
    ERROR,
    NORM,
    Models,
    expand,
    new_models,
)

# A part of [-1, 1]^q. It comes from halving, so both of its columns are exact.
Box = Annotated[Floats, "q 2"]
_MIDDLE, _HALF_WIDTH = range(2)

_LEAST_HALF_WIDTH = 2.0**-40  # Halving stops while a box's middle is still exact.
# In choosing a cut: how much the curvature of a monotone variable counts, as it is fixed at an end
# anyway, and how much the remainder counts. More of the latter favours the widest side.
_MONOTONE_WEIGHT, _REMAINDER_WEIGHT = 0.25, 8.0


class Objective(NamedTuple):
    """Row ``d`` of ``weights``, times the models of the nodes ``rows``."""

    rows: Ints
    weights: Floats
    d: int


@routine
def _range_of(
    objective: Objective, basis: Basis, q: int, models: Models, work: Workspace
) -> tuple[float, float, float]:
    """Its bounds, and their estimated excess. It is left in the workspace's first lane."""
    rows, weights, d = objective
    combine(models.terms, models.bounds, rows, weights[: d + 1], d, work)
    bound_lanes(basis, q, False, work)
    return work.summary[LOW, 0], work.summary[HIGH, 0], work.summary[LOOSE, 0]


@routine
def _restrict(whole: Models, basis: Basis, variables: int, box: Box, part: Models) -> None:
    """The variables' models over a box, by substituting ξ = middle + half width · ξ'."""
    for j in range(FIRST_VARIABLE, FIRST_VARIABLE + variables):
        for column in range(whole.terms.shape[1]):
            part.terms[j, column] = whole.terms[j, column]
        for v in range(len(box)):
            part.terms[j, 0] += whole.terms[j, basis.sizes[v]] * box[v, _MIDDLE]
            part.terms[j, basis.sizes[v]] *= box[v, _HALF_WIDTH]
        rounding = roundoff(len(box) + 1, whole.bounds[j, NORM])
        part.bounds[j, ERROR] = GROW * (whole.bounds[j, ERROR] + rounding)


@routine
def _best_cut(box: Box, loose: float, work: Workspace) -> int:
    """The variable that causes most excess: by its curvature, or through the remainder."""
    best, best_score, error = 0, -1.0, work.summary[LANE_ERROR, 0]
    for v in range(len(box)):
        half = box[v, _HALF_WIDTH]
        weight = 1.0 if work.signs[v, 0] == 0.0 else _MONOTONE_WEIGHT
        curvature = work.curvature[v, 0] * weight
        score = curvature + _REMAINDER_WEIGHT * error * half if loose < INF else half
        if score > best_score:
            best, best_score = v, score
    return best


@routine
def _halve(box: Box, cut: int, other: Box) -> None:
    """``box`` becomes its lower half in variable ``cut``, and ``other`` its upper half."""
    box[cut, _HALF_WIDTH] *= 0.5
    for v in range(len(box)):
        other[v, _MIDDLE], other[v, _HALF_WIDTH] = box[v, _MIDDLE], box[v, _HALF_WIDTH]
    box[cut, _MIDDLE] -= box[cut, _HALF_WIDTH]
    other[cut, _MIDDLE] += box[cut, _HALF_WIDTH]


@routine
def _highest(peaks: Floats, count: int, top: int) -> int:
    """The greatest of the first ``count`` peaks. ``top`` wins a tie."""
    for other in range(count):
        if peaks[other] > peaks[top]:
            top = other
    return top


@allocating_routine
def branch_and_bound(
    tape: Tape,
    basis: Basis,
    q: int,
    ranges: NodeRanges,
    objective: Objective,
    side: float,
    slack: float,
    effort: Effort,
    whole: Models,
    work: Workspace,
) -> float:
    """An upper bound on ``side`` times the objective, always halving the box that sets it.

    This is the Moore-Skelboe algorithm. The boxes cover [-1, 1]^q; each has a bound, its peak, and
    a variable to cut. Each half is expanded afresh. For a polynomial that is Bernstein
    subdivision; for other functions it also shrinks the Taylor remainder.

    ``reached`` and ``opposite`` estimate the greatest and least true values. The search stops when
    the top peak is within the precision, plus ``slack``, of ``reached``. Stopping early loosens
    the bound, no more.
    """
    out, variables, capacity = len(tape.code), len(tape.curved), effort.max_boxes // 2 + 2
    part = new_models(out, whole.terms.shape[1], len(basis.bernstein) - 1)
    boxes = np.empty((capacity, q, 2))
    peaks, cuts = np.empty(capacity), np.empty(capacity, np.int64)

    top = 0
    for v in range(q):
        boxes[top, v, _MIDDLE], boxes[top, v, _HALF_WIDTH] = 0.0, 1.0
    low, high, loose = _range_of(objective, basis, q, whole, work)
    peak, floor = (high, low) if side > 0.0 else (-low, -high)
    peaks[top], cuts[top] = peak, _best_cut(boxes[top], loose, work)
    reached, opposite = (peak - loose, floor + loose) if loose < INF else (-INF, INF)

    for new in range(1, capacity):
        enough = effort.precision * max(0.0, reached - opposite) + slack
        precise = reached > -INF and peaks[top] <= reached + enough
        if precise or boxes[top, cuts[top], _HALF_WIDTH] < _LEAST_HALF_WIDTH:
            break
        _halve(boxes[top], cuts[top], boxes[new])
        inherited = peaks[top]
        for child in (top, new):
            _restrict(whole, basis, variables, boxes[child], part)
            peaks[child], cuts[child] = -INF, 0  # if the box misses the bundle
            if expand(tape, basis, basis.sizes[q], ranges, part):
                low, high, loose = _range_of(objective, basis, q, part, work)
                peak, floor = (high, low) if side > 0.0 else (-low, -high)
                peaks[child] = min(inherited, peak)
                cuts[child] = _best_cut(boxes[child], loose, work)
                if loose < INF:
                    reached, opposite = max(reached, peak - loose), min(opposite, floor + loose)
        top = _highest(peaks, new + 1, top)
        if peaks[top] == -INF:
            break
    return float(peaks[top])
