"""Taylor coefficients in time, by recurrences on the tape (Moore; Jorba and Zou).

Coefficient k of a node is hᵏ/k! times its k-th derivative along the solutions. Each is a Taylor
model in the set's variables. With no variables, it is an interval, as a middle and a radius.
"""

from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.model.derivatives import Extended
from kaa_ray.model.tape import (
    ABS,
    ATAN2,
    BRANCH,
    CONTEXT,
    FIRST_VARIABLE,
    LEFT,
    MAX,
    MIN,
    NOT_NEGATIVE,
    OPERATION,
    PRODUCT,
    RIGHT,
    SQUARE,
    STEP,
    SUM,
    WEIGHT,
    WEIGHT_RADIUS,
    WHERE,
    NodeRanges,
    switch_argument,
)
from kaa_ray.numerics.arrays import LOWER, UPPER, Interval
from kaa_ray.numerics.jit import Floats, Ints, allocating_routine, inlined, routine
from kaa_ray.numerics.rounding import GROW, UNIT, add_down, add_up, midpoint_radius, roundoff
from kaa_ray.optimize.basis import DEGREE, FACTOR, FIRST_PRODUCT, RESULT, Basis
from kaa_ray.optimize.taylor import ERROR, NORM, Bounds, Terms, add_scaled, set_constant

MOST_ORDER = 20


class Series(NamedTuple):
    """Coefficient k of a node is row ``k·stride + node``. The first ``size`` columns are monomials.

    ``weights[row, d]`` sums its absolute terms of degree d, where first-order variables count as
    past the last degree. At d = 0 it is their total, the spread.
    """

    terms: Terms
    bounds: Bounds
    weights: Annotated[Floats, "row degree+2"]
    stride: int
    size: int


@allocating_routine
def new_intervals(nodes: int) -> Series:
    rows = nodes * (MOST_ORDER + 2)
    return Series(np.empty((rows, 1)), np.empty((rows, 2)), np.empty((rows, 2)), nodes, 1)


@inlined
def weigh(series: Series, monomials: Ints, row: int) -> None:
    terms, weights, last = series.terms, series.weights, series.weights.shape[1] - 1
    for d in range(last + 1):
        weights[row, d] = 0.0
    for column in range(1, terms.shape[1]):
        d = monomials[column, DEGREE] if column < series.size else last
        weights[row, d] += abs(terms[row, column])
    for d in range(1, last + 1):
        weights[row, 0] += weights[row, d]
    series.bounds[row, NORM] = abs(terms[row, 0]) + weights[row, 0]


@routine
def begin_intervals(ranges: NodeRanges, series: Series) -> None:
    for node in range(len(ranges)):
        middle, radius = midpoint_radius(ranges[node, LOWER], ranges[node, UPPER])
        set_constant(series.terms, series.bounds, node, middle, radius)
        series.weights[node, 0], series.weights[node, 1] = 0.0, 0.0


@inlined
def span_of(series: Series, order: int, variable: int) -> Interval:
    """The range of a variable's coefficient."""
    row = order * series.stride + FIRST_VARIABLE + variable
    reach = GROW * (series.weights[row, 0] + series.bounds[row, ERROR])
    return add_down(series.terms[row, 0], -reach), add_up(series.terms[row, 0], reach)


@inlined
def _add_product(series: Series, basis: Basis, out: int, weight: float, a: int, b: int) -> None:
    """Add a weighted product of two rows. The error gets all but the rounding, and the norm gets
    the size of what was added."""
    terms, bounds, weights, size = series.terms, series.bounds, series.weights, series.size
    monomials, products, last = basis.monomials, basis.products, weights.shape[1] - 1
    a_constant, b_constant = weight * terms[a, 0], weight * terms[b, 0]
    terms[out, 0] += a_constant * terms[b, 0]
    for column in range(1, terms.shape[1]):
        terms[out, column] += a_constant * terms[b, column] + b_constant * terms[a, column]
    for i in range(1, size):
        factor = weight * terms[a, i]
        if factor != 0.0:
            for t in range(monomials[i, FIRST_PRODUCT] + 1, monomials[i + 1, FIRST_PRODUCT]):
                other, result = np.uint64(products[t, FACTOR]), np.uint64(products[t, RESULT])
                terms[out, result] += factor * terms[b, other]
    dropped, tail = 0.0, 0.0
    for d in range(1, last + 1):
        tail += weights[b, last - d] if d < last else 0.0
        dropped += weights[a, d] * (tail + weights[b, last])
    a_norm, b_norm, b_error = bounds[a, NORM], bounds[b, NORM], bounds[b, ERROR]
    error = dropped + bounds[a, ERROR] * (b_norm + b_error) + a_norm * b_error
    bounds[out, ERROR] += weight * error
    bounds[out, NORM] += weight * a_norm * b_norm


@routine
def _convolve(series: Series, basis: Basis, out: int, k: int, a: int, b: int, chain: bool) -> None:
    """Add Σ a[j]·b[k - j]; or, for the ``chain`` rule with the slope b, Σ (j/k)·a[j]·b[k - j]."""
    bounds, stride, is_square = series.bounds, series.stride, a == b and not chain
    for j in range(1 if chain else 0, k // 2 + 1 if is_square else k + 1):
        first, second = j * stride + a, (k - j) * stride + b
        is_zero = bounds[first, NORM] + bounds[first, ERROR] == 0.0
        if not (is_zero or bounds[second, NORM] + bounds[second, ERROR] == 0.0):
            weight = j / k if chain else 2.0 if is_square and 2 * j < k else 1.0
            _add_product(series, basis, out, weight, first, second)
    rounding = roundoff(2 * (k + 1) * (series.size + 1) + 3, bounds[out, NORM])
    bounds[out, ERROR] = GROW * (bounds[out, ERROR] + rounding)


@routine
def _followed(code: Ints, ranges: NodeRanges, node: int) -> tuple[int, float]:
    """The argument that a decided switch passes on, and its sign. None, for a constant."""
    op, a, b = code[node, OPERATION], code[node, LEFT], code[node, RIGHT]
    if op == ABS:
        return a, 1.0 if ranges[a, LOWER] >= 0.0 else -1.0
    if op in (MIN, MAX):
        return a if (ranges[node - 1, LOWER] >= 0.0) == (op == MAX) else b, 1.0
    if op == WHERE:
        return b if ranges[code[a, CONTEXT], UPPER] == 0.0 else a, 1.0
    return (a, 1.0) if op in (BRANCH, NOT_NEGATIVE) else (-1, 0.0)


@routine
def is_smooth(field: Extended, start: NodeRanges, ranges: NodeRanges) -> bool:
    """Whether every switch that could move is decided over ``ranges``, as it is at the start."""
    code = field.tape.code
    for node in range(FIRST_VARIABLE + len(field.tape.curved), len(code)):
        op, a, context = code[node, OPERATION], code[node, LEFT], code[node, CONTEXT]
        if not field.moves[node] or ranges[context, UPPER] == 0.0:
            continue
        argument, is_open = switch_argument(code, node), ranges[context, LOWER] < 1.0
        if op == STEP:
            is_open |= ranges[node, LOWER] < ranges[node, UPPER]
        elif op == WHERE:
            is_open |= ranges[code[a, CONTEXT], LOWER] < ranges[code[a, CONTEXT], UPPER]
        elif op == ATAN2:
            is_above = ranges[a, LOWER] > 0.0 or ranges[a, UPPER] < 0.0
            is_open |= not (is_above or ranges[code[node, RIGHT], LOWER] > 0.0)
        elif argument >= 0:
            is_open |= ranges[argument, LOWER] < 0.0 < ranges[argument, UPPER]
        if is_open or _followed(code, ranges, node) != _followed(code, start, node):
            return False
    return True


@routine
def fill_nodes(field: Extended, basis: Basis, ranges: NodeRanges, series: Series, k: int) -> None:
    """Coefficient k of every node, from those of the variables. The field must be smooth."""
    tape, terms, bounds, base = field.tape, series.terms, series.bounds, k * series.stride
    set_constant(terms, bounds, base, 0.0, 0.0)
    weigh(series, basis.monomials, base)
    for node in range(FIRST_VARIABLE + len(tape.curved), len(tape.code)):
        op, a, b = tape.code[node, OPERATION], tape.code[node, LEFT], tape.code[node, RIGHT]
        out = base + node
        set_constant(terms, bounds, out, 0.0, 0.0)
        if not field.moves[node] or ranges[tape.code[node, CONTEXT], UPPER] == 0.0:
            pass
        elif op == SUM:
            for t in range(a, b):
                weight, radius = tape.term_values[t, WEIGHT], tape.term_values[t, WEIGHT_RADIUS]
                add_scaled(terms, bounds, out, weight, radius, base + tape.term_nodes[t])
        elif op in (PRODUCT, SQUARE):
            _convolve(series, basis, out, k, a, a if op == SQUARE else b, False)
        elif op <= ATAN2:
            for side in range(2 if op == ATAN2 else 1):
                _convolve(series, basis, out, k, b if side else a, field.slopes[node, side], True)
        else:
            argument, sign = _followed(tape.code, ranges, node)
            if argument >= 0:
                add_scaled(terms, bounds, out, sign, 0.0, base + argument)
        weigh(series, basis.monomials, out)


@routine
def next_order(
    field: Extended, basis: Basis, ranges: NodeRanges, series: Series, h: float, k: int
) -> None:
    """Coefficient k of the variables: x[k] = (h/k)·f[k - 1]. Inputs are held, and the time
    moves."""
    outputs, variables = field.tape.outputs, len(field.tape.curved)
    if k > 1:
        fill_nodes(field, basis, ranges, series, k - 1)
    for j in range(variables):
        row, is_time = k * series.stride + FIRST_VARIABLE + j, j == variables - 1
        set_constant(series.terms, series.bounds, row, h if is_time and k == 1 else 0.0, 0.0)
        if j < len(outputs) and field.moves[FIRST_VARIABLE + j]:
            slope = (k - 1) * series.stride + outputs[j]
            add_scaled(series.terms, series.bounds, row, h / k, UNIT * h / k, slope)
        weigh(series, basis.monomials, row)
