"""optBox for (parallelotope, direction) pairs: the unit of work that Ray tasks share out."""

import numpy as np

from kaa_ray.model.tape import Tape
from kaa_ray.numerics.jit import Flags, Floats, Ints, allocating_routine, kernel, routine
from kaa_ray.numerics.rounding import GROW, INF, roundoff
from kaa_ray.optimize.basis import Basis
from kaa_ray.optimize.polynomial import CURVATURE, SIGN, Workspace, model_range, new_workspace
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
from kaa_ray.sets.generators import CENTRE, FIRST_GENERATOR, RADIUS


@routine
def _rank_generators(curved: Flags, form: Floats, first: int, q: int, ranks: Ints) -> int:
    """Number the generators that move a curved variable by more than rounding, from ``q`` on."""
    for g in range(len(form)):
        ranks[first + g] = -1
        for j in range(len(form)):
            noise = 1e-13 * abs(form[j, CENTRE]) + 1e-100
            if curved[first + j] and abs(form[j, FIRST_GENERATOR + g]) > noise:
                ranks[first + g] = q
                q += 1
                break
    return q


@routine
def _place(form: Floats, first: int, columns: Ints, models: Models) -> None:
    for j in range(len(form)):
        set_constant(models.terms, models.bounds, 1 + first + j, form[j, CENTRE], form[j, RADIUS])
        for g in range(len(form)):
            models.terms[1 + first + j, columns[first + g]] = form[j, FIRST_GENERATOR + g]


@routine
def _objective_range(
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
def _branch_and_bound(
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
    low, high, loose = _objective_range(tape, basis, q, weights, False, 0.0, whole, work)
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
                low, high, loose = _objective_range(tape, basis, q, weights, False, 0.0, part, work)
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


@routine
def _bound_directions(
    tape: Tape,
    basis: Basis,
    q: int,
    effort: Effort,
    models: Models,
    work: Workspace,
    weights: Floats,
    wanted: Flags,
    out: Floats,
) -> None:
    """``out[d, objective]`` is (lower, upper, noise) without subdivision. The noise is negative
    unless the bound deserves subdividing."""
    nodes, outputs = len(tape.code), len(tape.outputs)
    for d in range(len(weights)):
        scale = 0.0
        for objective in range(out.shape[1]):
            low, high, noise = -INF, INF, -1.0
            if len(wanted) == 0 or wanted[d]:
                row = weights[d, : weights.shape[1] if objective else outputs]
                low, high, loose = _objective_range(
                    tape, basis, q, row, effort.plain, scale, models, work
                )
                scale = scale if objective else min(high - low, 1e300)
                floor = 1e-12 * min(models.bounds[nodes, NORM], 1e300) + 1e-100
                excess = 2.0 * models.bounds[nodes, ERROR] if effort.sparing else loose
                if (
                    effort.max_boxes > 0
                    and q > 0
                    and not excess <= effort.precision * scale + floor
                ):
                    noise = floor + (
                        effort.precision * scale if objective and scale < 1e300 else 0.0
                    )
            out[d, objective, 0], out[d, objective, 1], out[d, objective, 2] = low, high, noise


@kernel
def bound_pairs(
    tape: Tape,
    basis: Basis,
    effort: Effort,
    input_forms: Floats,
    ranges: Floats,
    forms: Floats,
    weights: Floats,
    wanted: Flags,
) -> Floats:
    """``result[p, d, objective]`` is (lower, upper) for direction d over parallelotope p.

    Objective 0 is ``d·f(x)``. If the rows of ``weights`` go on with ``-w``, objective 1 is
    ``d·f(x) - w·x``. Pairs that are not ``wanted`` stay unbounded; rows of length 0 there mean
    all. No pair's result depends on which others are in the batch.
    """
    nodes, outputs, variables, n = (
        len(tape.code),
        len(tape.outputs),
        len(tape.curved),
        forms.shape[1],
    )
    m, objectives = len(weights), 1 if weights.shape[1] == outputs else 2
    result, found = np.empty((len(forms), m, objectives, 2)), np.empty((m, objectives, 3))
    columns, allocated = np.empty(variables, np.int64), 0
    models, work = (
        new_models(nodes, variables + 1, len(basis.bernstein) - 1),
        new_workspace(basis, 0, 1),
    )
    for p in range(len(forms)):
        for cover in range(len(input_forms)):
            q = _rank_generators(tape.curved, forms[p], 0, 0, columns)
            q = _rank_generators(tape.curved, input_forms[cover], n, q, columns)
            width = basis.sizes[q]
            for g in range(variables):
                if columns[g] >= 0:
                    columns[g] = basis.sizes[columns[g]]
                else:
                    columns[g] = width
                    width += 1
            if q != allocated:
                models = new_models(nodes, width, len(basis.bernstein) - 1)
                work, allocated = new_workspace(basis, q, effort.tensor_limit), q
            _place(forms[p], 0, columns, models)
            _place(input_forms[cover], n, columns, models)
            meets_bundle = expand(tape, basis, basis.sizes[q], ranges, models)
            own = wanted[min(p, len(wanted) - 1)]
            if meets_bundle:
                _bound_directions(tape, basis, q, effort, models, work, weights, own, found)
            for d in range(m):
                for k in range(objectives):
                    low, high, noise = found[d, k, 0], found[d, k, 1], found[d, k, 2]
                    if not meets_bundle:
                        low, high = INF, -INF
                    elif noise >= 0.0:
                        row = weights[d, : weights.shape[1] if k else outputs]
                        low = -_branch_and_bound(
                            tape, basis, q, ranges, row, -1.0, noise, effort, models, work
                        )
                        high = _branch_and_bound(
                            tape, basis, q, ranges, row, 1.0, noise, effort, models, work
                        )
                    if cover:
                        low, high = max(low, result[p, d, k, 0]), min(high, result[p, d, k, 1])
                    result[p, d, k, 0], result[p, d, k, 1] = low, high
    return result
