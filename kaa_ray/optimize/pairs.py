"""optBox for (parallelotope, direction) pairs: the unit of work that Ray tasks share out."""

import numpy as np

from kaa_ray.model.tape import Tape
from kaa_ray.numerics.jit import Flags, Floats, Ints, kernel, routine
from kaa_ray.numerics.rounding import INF
from kaa_ray.optimize.basis import Basis
from kaa_ray.optimize.objective import branch_and_bound, objective_range
from kaa_ray.optimize.polynomial import Workspace, new_workspace
from kaa_ray.optimize.settings import Effort
from kaa_ray.optimize.taylor import (
    ERROR,
    NORM,
    Models,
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
                low, high, loose = objective_range(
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
                        low = -branch_and_bound(
                            tape, basis, q, ranges, row, -1.0, noise, effort, models, work
                        )
                        high = branch_and_bound(
                            tape, basis, q, ranges, row, 1.0, noise, effort, models, work
                        )
                    if cover:
                        low, high = max(low, result[p, d, k, 0]), min(high, result[p, d, k, 1])
                    result[p, d, k, 0], result[p, d, k, 1] = low, high
    return result
