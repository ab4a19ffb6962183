"""optBox for (parallelotope, direction) pairs: the unit of work that Ray tasks share out.

With a parallelotope in generator form, x = c + Gξ, the bound on d·f(x) is that of a function of ξ
over a box (Dreossi, Dang and Piazza; Kim, Bak and Duggirala). The tape is expanded in ξ once for
each parallelotope, and each direction takes a linear combination of its outputs.
"""

from typing import Annotated

import numpy as np

from kaa_ray.model.tape import FIRST_VARIABLE, NodeRanges, Tape
from kaa_ray.numerics.arrays import LOWER, UPPER
from kaa_ray.numerics.jit import Flags, Floats, Ints, inlined, kernel, routine
from kaa_ray.numerics.lanes import LANES, Sheet
from kaa_ray.numerics.rounding import INF
from kaa_ray.optimize.basis import Basis
from kaa_ray.optimize.objective import Objective, branch_and_bound
from kaa_ray.optimize.polynomial import (
    HIGH,
    HUGE,
    LANE_ERROR,
    LANE_NORM,
    LOOSE,
    LOW,
    SCALE,
    Workspace,
    new_workspace,
)
from kaa_ray.optimize.ranges import bound_lanes, combine
from kaa_ray.optimize.settings import Effort
from kaa_ray.optimize.taylor import Models, expand, new_models, set_constant
from kaa_ray.sets.generators import (
    CENTRE,
    FIRST_GENERATOR,
    FLAT_SHARE,
    FLAT_SIZE,
    RADIUS,
    Form,
    Forms,
)

# The objectives of a direction d: d·f(x), and what a linear function leaves of it, d·f(x) - w·x.
IMAGE, REMAINDER = range(2)
PairBounds = Annotated[Floats, "parallelotope direction objective end"]
Weights = Annotated[Floats, "direction weight"]  # each row is d, or d followed by -w

# One parallelotope's bounds. After LOWER and UPPER comes the _SLACK to allow in subdividing.
_Found = Annotated[Floats, "direction objective 3"]
_SLACK = 2
_SETTLED = -1.0  # in place of a slack: the bound does not deserve subdividing
# An excess below this share of the objective's norm, plus this size, is rounding. No cut helps it.
_ROUNDING_SHARE, _ROUNDING_SIZE = 1e-12, 1e-100


@kernel
def rank_generators(curved: Flags, form: Form, first: int, q: int, ranks: Ints) -> int:
    """Number the generators that move a curved variable by more than rounding, from ``q`` on.

    The others get -1. The form's coordinates are the tape's variables from ``first`` on.
    """
    for g in range(len(form)):
        ranks[first + g] = -1
        for j in range(len(form)):
            noise = FLAT_SHARE * abs(form[j, CENTRE]) + FLAT_SIZE
            if curved[first + j] and abs(form[j, FIRST_GENERATOR + g]) > noise:
                ranks[first + g] = q
                q += 1
                break
    return q


@routine
def _ranks_to_columns(sizes: Ints, q: int, columns: Ints) -> int:
    """Replace each generator's rank by its column in a Taylor model; return the models' width.

    The q ranked generators are the polynomial's variables. The others are kept to first order.
    """
    width: int = sizes[q]
    for g in range(len(columns)):
        if columns[g] >= 0:
            columns[g] = sizes[columns[g]]
        else:
            columns[g] = width
            width += 1
    return width


@routine
def _place(form: Form, first: int, columns: Ints, models: Models) -> None:
    """Set the models of the variables from ``first`` on to c + Gξ ± e."""
    for j in range(len(form)):
        node = FIRST_VARIABLE + first + j
        set_constant(models.terms, models.bounds, node, form[j, CENTRE], form[j, RADIUS])
        for g in range(len(form)):
            models.terms[node, columns[first + g]] = form[j, FIRST_GENERATOR + g]


@inlined
def _width(found: _Found, d: int) -> float:
    return float(min(found[d, IMAGE, UPPER] - found[d, IMAGE, LOWER], HUGE))


@inlined
def _slack(effort: Effort, objective: int, scale: float, summary: Sheet, lane: int) -> float:
    """The excess that subdivision may leave beyond its own precision, or _SETTLED.

    ``scale`` is the range of the direction's IMAGE. A REMAINDER need only be precise beside that.
    """
    rounding = _ROUNDING_SHARE * min(summary[LANE_NORM, lane], HUGE) + _ROUNDING_SIZE
    excess = 2.0 * summary[LANE_ERROR, lane] if effort.sparing else summary[LOOSE, lane]
    if excess <= effort.precision * scale + rounding:
        return _SETTLED
    is_beside = objective == REMAINDER and scale < HUGE
    return float(rounding + (effort.precision * scale if is_beside else 0.0))


@routine
def _bound_directions(
    basis: Basis,
    q: int,
    effort: Effort,
    models: Models,
    work: Workspace,
    rows: tuple[Ints, Ints],
    weights: Weights,
    wanted: Flags,
    found: _Found,
) -> None:
    """Bound each objective over one expanded parallelotope, without subdivision."""
    summary, may_subdivide = work.summary, effort.max_boxes > 0 and q > 0
    for first in range(0, len(weights), LANES):
        count = min(LANES, len(weights) - first)
        for k in range(found.shape[1]):
            combine(models.terms, models.bounds, rows[k], weights, first, work)
            for lane in range(count if k == REMAINDER else 0):
                summary[SCALE, lane] = _width(found, first + lane)
            bound_lanes(basis, q, effort.plain, work)
            for lane in range(count):
                d, is_wanted = first + lane, len(wanted) == 0 or wanted[first + lane]
                found[d, k, LOWER] = summary[LOW, lane] if is_wanted else -INF
                found[d, k, UPPER] = summary[HIGH, lane] if is_wanted else INF
                found[d, k, _SLACK] = _SETTLED
                if is_wanted and may_subdivide:
                    found[d, k, _SLACK] = _slack(effort, k, _width(found, d), summary, lane)


@routine
def _record(found: _Found, empty: bool, intersect: bool, result: Floats) -> None:
    """Copy the bounds to ``result[direction, objective, end]``, or narrow those that are there."""
    for d in range(found.shape[0]):
        for k in range(found.shape[1]):
            low, high = (INF, -INF) if empty else (found[d, k, LOWER], found[d, k, UPPER])
            if intersect:
                low, high = max(low, result[d, k, LOWER]), min(high, result[d, k, UPPER])
            result[d, k, LOWER], result[d, k, UPPER] = low, high


@kernel
def bound_pairs(
    tape: Tape,
    basis: Basis,
    effort: Effort,
    input_forms: Forms,
    ranges: NodeRanges,
    forms: Forms,
    weights: Weights,
    wanted: Annotated[Flags, "parallelotope direction"],
) -> PairBounds:
    """Bounds on the IMAGE of each direction over each parallelotope, and on its REMAINDER if the
    rows of ``weights`` go on with -w.

    Each of ``input_forms`` covers the inputs, so the best bound over them holds. Bounds cross
    where a parallelotope misses the bundle. Pairs that are not ``wanted`` stay unbounded; rows of
    length 0 there mean all. No pair's result depends on which others are in the batch.
    """
    nodes, outputs, variables = len(tape.code), len(tape.outputs), len(tape.curved)
    m, n, degree = len(weights), forms.shape[1], len(basis.bernstein) - 1
    objectives = 1 if weights.shape[1] == outputs else 2
    result, found = np.empty((len(forms), m, objectives, 2)), np.empty((m, objectives, 3))
    columns, weighed = np.empty(variables, np.int64), np.empty(weights.shape[1], np.int64)
    for i in range(len(weighed)):
        weighed[i] = tape.outputs[i] if i < outputs else FIRST_VARIABLE + i - outputs
    rows = weighed[:outputs], weighed  # The nodes of each objective.
    allocated_q = rank_generators(tape.curved, forms[0], 0, 0, columns) if len(forms) else 0
    width = basis.sizes[allocated_q] + variables - allocated_q
    models = new_models(nodes, width, degree)
    work = new_workspace(basis, allocated_q, width, effort.tensor_limit)
    for p in range(len(forms)):
        own = wanted[min(p, len(wanted) - 1)]
        for cover in range(len(input_forms)):
            q = rank_generators(tape.curved, forms[p], 0, 0, columns)
            q = rank_generators(tape.curved, input_forms[cover], n, q, columns)
            width = _ranks_to_columns(basis.sizes, q, columns)
            if q != allocated_q:
                models = new_models(nodes, width, degree)
                work, allocated_q = new_workspace(basis, q, width, effort.tensor_limit), q
            _place(forms[p], 0, columns, models)
            _place(input_forms[cover], n, columns, models)

            meets_bundle = expand(tape, basis, basis.sizes[q], ranges, models)
            if meets_bundle:
                _bound_directions(basis, q, effort, models, work, rows, weights, own, found)
            for d in range(m if meets_bundle else 0):
                for k in range(objectives):
                    slack = found[d, k, _SLACK]
                    if slack >= 0.0:
                        row = Objective(rows[k], weights, d)
                        found[d, k, LOWER] = -branch_and_bound(
                            tape, basis, q, ranges, row, -1.0, slack, effort, models, work
                        )
                        found[d, k, UPPER] = branch_and_bound(
                            tape, basis, q, ranges, row, 1.0, slack, effort, models, work
                        )
            _record(found, not meets_bundle, cover > 0, result[p])
    return result
