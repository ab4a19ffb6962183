"""The range of one objective over a box: at once, or by branch and bound."""

import numpy as np

from kaa_ray.model.tape import Tape
from kaa_ray.numerics.jit import Floats, allocating_routine, routine
from kaa_ray.numerics.rounding import GROW, INF, roundoff
from kaa_ray.optimize.basis import Basis
from kaa_ray.optimize.polynomial import CURVATURE, SIGN, Workspace, model_range
from kaa_ray.optimize.settings import Effort
from kaa_ray.optimize.taylor import (
    ERROR,
    NORM,
    Models,
    add_scaled,
    expand,
    new_models,
    set_constant,
)


@routine
def objective_range(
    tape: Tape,
    basis: Basis,
    q: int,
    weights: Floats,
    plain: bool,
    scale: float,
    models: Models,
    work: Workspace,
) -> tuple[float, float, float]:
    """The range of ``weights`` times the outputs and then, if it is longer, the variables."""
    out, count = len(tape.code), len(tape.outputs)
    set_constant(models.terms, models.bounds, out, 0.0, 0.0)
    for i in range(len(weights)):
        if weights[i] != 0.0:
            node = tape.outputs[i] if i < count else 1 + i - count
            add_scaled(models.terms, models.bounds, out, weights[i], 0.0, node)
    return model_range(basis, q, models.terms[out], models.bounds[out, ERROR], plain, scale, work)


@routine
def _restrict(whole: Models, basis: Basis, variables: int, box: Floats, part: Models) -> None:
    """The variables over a sub-box, whose rows are (middle, half width): both exact."""
    for j in range(1, 1 + variables):
        for column in range(whole.terms.shape[1]):
            part.terms[j, column] = whole.terms[j, column]
        for v in range(len(box)):
            part.terms[j, 0] += whole.terms[j, basis.sizes[v]] * box[v, 0]
            part.terms[j, basis.sizes[v]] *= box[v, 1]
        rounding = roundoff(len(box) + 1, whole.bounds[j, NORM])
        part.bounds[j, ERROR] = GROW * (whole.bounds[j, ERROR] + rounding)


@routine
def _best_cut(box: Floats, error: float, loose: float, work: Workspace) -> int:
    """The variable that causes most excess: by its curvature, or through the remainder."""
    best, best_score = 0, -1.0
    for v in range(len(box)):
        curvature = work.reals[CURVATURE, v] * (1.0 if work.reals[SIGN, v] == 0.0 else 0.25)
        score = curvature + 8.0 * error * box[v, 1] if loose < INF else box[v, 1]
        if score > best_score:
            best, best_score = v, score
    return best


@allocating_routine
def branch_and_bound(
    tape: Tape,
    basis: Basis,
    q: int,
    ranges: Floats,
    weights: Floats,
    side: float,
    noise: float,
    effort: Effort,
    whole: Models,
    work: Workspace,
) -> float:
    """An upper bound on ``side`` times the objective, always halving the box that sets it.

    Each half is expanded afresh. For a polynomial that is Bernstein subdivision; for other
    functions it also shrinks the Taylor remainder. Stopping early loosens the bound, no more.
    """
    out, variables, capacity = len(tape.code), len(tape.curved), effort.max_boxes // 2 + 2
    part = new_models(out, whole.terms.shape[1], len(basis.bernstein) - 1)
    boxes, peaks, cuts = (
        np.empty((capacity, q, 2)),
        np.empty(capacity),
        np.empty(capacity, np.int64),
    )
    for v in range(q):
        boxes[0, v, 0], boxes[0, v, 1] = 0.0, 1.0
    low, high, loose = objective_range(tape, basis, q, weights, False, 0.0, whole, work)
    peaks[0], cuts[0] = (
        (high if side > 0.0 else -low),
        _best_cut(boxes[0], whole.bounds[out, ERROR], loose, work),
    )
    reached, opposite = peaks[0] - loose, (low if side > 0.0 else -high) + loose
    if not loose < INF:
        reached, opposite = -INF, INF
    top = 0
    for count in range(1, capacity):
        enough = effort.precision * max(0.0, reached - opposite) + noise
        cut = cuts[top]
        if (reached > -INF and peaks[top] <= reached + enough) or boxes[top, cut, 1] < 2.0**-40:
            break
        boxes[top, cut, 1] *= 0.5
        for v in range(q):
            boxes[count, v, 0], boxes[count, v, 1] = boxes[top, v, 0], boxes[top, v, 1]
        boxes[top, cut, 0] -= boxes[top, cut, 1]
        boxes[count, cut, 0] += boxes[top, cut, 1]
        inherited = peaks[top]
        for child in (top, count):
            _restrict(whole, basis, variables, boxes[child], part)
            peaks[child], cuts[child] = -INF, 0
            if expand(tape, basis, basis.sizes[q], ranges, part):
                low, high, loose = objective_range(tape, basis, q, weights, False, 0.0, part, work)
                peak, floor = (high, low) if side > 0.0 else (-low, -high)
                peaks[child] = min(inherited, peak)
                cuts[child] = _best_cut(boxes[child], part.bounds[out, ERROR], loose, work)
                if loose < INF:
                    reached, opposite = max(reached, peak - loose), min(opposite, floor + loose)
        for other in range(count + 1):
            if peaks[other] > peaks[top]:
                top = other
        if peaks[top] == -INF:
            break
    return float(peaks[top])
