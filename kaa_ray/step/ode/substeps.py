"""The flow's Taylor models after one substep. They are left in the rows of the variables' first
coefficients, with a first-order variable for each row of the zonotope and each input."""

from kaa_ray.model.derivatives import Extended
from kaa_ray.model.tape import FIRST_VARIABLE, NodeRanges, Tape
from kaa_ray.numerics.arrays import LOWER, UPPER, Intervals, Vector
from kaa_ray.numerics.jit import Floats, routine
from kaa_ray.numerics.rounding import GROW, INF, midpoint_radius, mul_down, mul_up
from kaa_ray.optimize.basis import Basis
from kaa_ray.optimize.taylor import ERROR, NORM, Models, add_scaled, expand, measure, set_constant
from kaa_ray.step.flow import FlowTerms, place_variables
from kaa_ray.step.ode.plan import Planning
from kaa_ray.step.ode.series import Series, next_order, span_of, weigh


@routine
def _add(models: Models, out: int, weight: float, row: int) -> None:
    add_scaled(models.terms, models.bounds, out, weight, 0.0, row)


@routine
def _place(
    tape: Tape, size: int, terms: FlowTerms, ranges: NodeRanges, models: Models, radii: Vector
) -> None:
    place_variables(terms, size, ranges, len(tape.curved), models, radii)
    for j in range(len(terms)):
        measure(models.terms, models.bounds, FIRST_VARIABLE + j)


@routine
def taylor_substep(
    field: Extended,
    basis: Basis,
    terms: FlowTerms,
    work: Planning,
    h: float,
    order: int,
    models: Models,
    series: Series,
    radii: Vector,
    curves: Floats,
) -> bool:
    """The series, plus the planned remainder. ``curves[k]`` gets the ranges of coefficient k, from
    2 on, and ``curves[0]`` how far the solutions may stray from the series. False if no state is
    in the flow."""
    _place(field.tape, series.size, terms, work.start_ranges, models, radii)
    if not expand(field.tape, basis, series.size, work.start_ranges, models):
        return False
    for node in range(len(field.tape.code)):
        weigh(series, basis.monomials, node)
    for k in range(1, order + 1):
        next_order(field, basis, work.start_ranges, series, h, k)
    spare = len(field.tape.code)
    for j in range(len(terms)):
        low, high = span_of(work.wide, order + 1, j)
        middle, radius = midpoint_radius(low, high)
        set_constant(models.terms, models.bounds, spare, middle, radius)
        # The smallest come first, so that only the last sum is rounded at the state's own size.
        for k in range(order, -1, -1):
            curves[k, j, LOWER], curves[k, j, UPPER] = span_of(series, k, j)
            _add(models, spare, 1.0, k * series.stride + FIRST_VARIABLE + j)
        row = series.stride + FIRST_VARIABLE + j
        for column in range(models.terms.shape[1]):
            models.terms[row, column] = models.terms[spare, column]
        models.bounds[row, ERROR] = models.bounds[spare, ERROR]
        stray = 2.0 * GROW * (max(-low, high) + work.drift.during[j])
        curves[0, j, LOWER], curves[0, j, UPPER] = -stray, stray
    return True


@routine
def _predict(models: Models, size: int, n: int, row: int, slope: int, h: float) -> None:
    """Into ``row``, which holds the start: the states all along the substep, x + t·(the mean slope
    so far). The last column is the time τ, with t = h·(1 + τ)/2."""
    terms, bounds, loose = models.terms, models.bounds, 0.0
    for column in range(size + n, terms.shape[1]):  # The inputs and the time change on the way.
        loose += abs(terms[slope, column])
    spread, error = measure(terms, bounds, slope), bounds[slope, ERROR]
    _add(models, row, 0.5 * h, slope)
    for column in range(size + n, terms.shape[1]):
        terms[row, column] = 0.0
    terms[row, -1] = 0.5 * h * terms[slope, 0]
    rest = 0.5 * h * (spread + error + loose + 1e-15 * bounds[slope, NORM])
    bounds[row, ERROR] = GROW * (bounds[row, ERROR] + rest)


@routine
def midpoint_substep(
    tape: Tape,
    basis: Basis,
    terms: FlowTerms,
    ranges: NodeRanges,
    slopes: Intervals,
    h: float,
    models: Models,
    series: Series,
    radii: Vector,
    curves: Floats,
) -> bool:
    """x + h·(the mean of f along the way), for a field that need only be bounded: by ``slopes``,
    over an enclosure with these ``ranges``.

    A first pass bounds f with the states anywhere within reach, which predicts their way. A second
    bounds f along that way. What is linear in the time averages to nothing, and what is linear in
    an input to a value in its range. The rest is as for ``taylor_substep``.
    """
    n, size, rows, bounds = len(terms), series.size, models.terms, models.bounds
    results, starts = series.stride + FIRST_VARIABLE, 2 * series.stride + FIRST_VARIABLE
    _place(tape, size, terms, ranges, models, radii)
    for j in range(n):
        set_constant(rows, bounds, starts + j, 0.0, 0.0)
        _add(models, starts + j, 1.0, FIRST_VARIABLE + j)
        low, high = min(0.0, slopes[j, LOWER]), max(0.0, slopes[j, UPPER])
        middle, radius = midpoint_radius(mul_down(h, low), mul_up(h, high))
        set_constant(rows, bounds, FIRST_VARIABLE + j, middle, radius)
        _add(models, FIRST_VARIABLE + j, 1.0, starts + j)
    for is_last in (False, True):
        if not expand(tape, basis, size, ranges, models):
            return False
        for j in range(n):
            set_constant(rows, bounds, results + j, 0.0, 0.0)
            _add(models, results + j, 1.0, starts + j)
            if is_last:
                _add(models, results + j, h, tape.outputs[j])
                rows[results + j, -1] = 0.0
            else:
                _predict(models, size, n, results + j, tape.outputs[j], h)
        for j in range(0 if is_last else n):
            measure(rows, bounds, results + j)
            set_constant(rows, bounds, FIRST_VARIABLE + j, 0.0, 0.0)
            _add(models, FIRST_VARIABLE + j, 1.0, results + j)
        _set_clock(tape, ranges, h, models)
    for j in range(n):
        bend = GROW * h * (slopes[j, UPPER] - slopes[j, LOWER])
        curves[0, j, LOWER], curves[0, j, UPPER] = 0.0, 0.0
        curves[2, j, LOWER], curves[2, j, UPPER] = -bend, bend
    return True


@routine
def _set_clock(tape: Tape, ranges: NodeRanges, h: float, models: Models) -> None:
    """The time as exactly its middle plus τ·h/2, within what is unknown of its start."""
    node = FIRST_VARIABLE + len(tape.curved) - 1
    middle, radius = midpoint_radius(ranges[node, LOWER], ranges[node, UPPER])
    error = GROW * (radius - 0.5 * h) + 1e-15 * radius if radius < INF else INF
    set_constant(models.terms, models.bounds, node, middle, error)
    models.terms[node, -1] = 0.5 * h
