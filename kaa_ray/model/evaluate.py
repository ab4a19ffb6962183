"""Runs a tape on points, approximately, and on boxes, rigorously."""

import math
from typing import Annotated

import numpy as np

from kaa_ray.model.tape import (
    ABS,
    ATAN2,
    BOTH,
    BRANCH,
    CONTEXT,
    FIRST_VARIABLE,
    LEFT,
    MAX,
    MIN,
    NOT_NEGATIVE,
    ONE,
    OPERATION,
    PRODUCT,
    RIGHT,
    SQUARE,
    STEP,
    SUM,
    WEIGHT,
    WEIGHT_LOWER,
    WEIGHT_UPPER,
    WHERE,
    NodeRanges,
    NodeValues,
    Tape,
    tick,
)
from kaa_ray.numerics.arrays import LOWER, UPPER, Interval, Intervals, Offsets
from kaa_ray.numerics.elementary import (
    FUNCTION_COUNT,
    angle,
    angle_range,
    function_range,
    function_value,
    in_domain,
)
from kaa_ray.numerics.jit import Floats, Ints, inlined, kernel, routine
from kaa_ray.numerics.rounding import (
    INF,
    add_down,
    add_up,
    interval_product,
    interval_square,
    mul_down,
    mul_up,
)

NO_STATE = -2
# A secant reaches this share of the box's width each way. Less is nearer the derivative at the
# middle, and more loses fewer digits.
_SECANT_SHARE = 0.01
# Across a flat side it reaches this share of the value: about the root of the unit roundoff.
_LEAST_SECANT = 1e-8
_NO_REACH = 1e-100  # A side that is flat at zero has no scale, so _LEAST_SECANT is taken as it is.
STEEPEST = 1e150  # A steeper slope is dropped, as its square could overflow.


@inlined
def _value(op: int, x: float, y: float) -> float:
    """An operation other than a sum, a product or WHERE, on a point."""
    if op == BOTH and x == 0.0:
        return 0.0
    if op in (BRANCH, NOT_NEGATIVE):
        return x if op == BRANCH or not x < 0.0 else 0.0
    if math.isnan(x) or math.isnan(y):
        return math.nan
    if op < FUNCTION_COUNT:
        return function_value(op, x, y)
    if op == ABS:
        return abs(x)
    if op == MIN:
        return min(x, y)
    if op == MAX:
        return max(x, y)
    if op == STEP:
        return 1.0 if x > 0.0 else 0.0
    return angle(x, y) if op == ATAN2 else y


@routine
def evaluate_nodes(tape: Tape, values: NodeValues) -> None:
    """Fill ``values[node, point]`` from its rows for the variables. Undefined values are NaN."""
    code, points = tape.code, values.shape[1]
    for p in range(points):
        values[ONE, p] = 1.0
    for k in range(FIRST_VARIABLE + len(tape.curved), len(code)):
        op, a, b = code[k, OPERATION], code[k, LEFT], code[k, RIGHT]
        if op == SUM:
            for p in range(points):
                values[k, p] = 0.0
            for t in range(a, b):
                weight, source = tape.term_values[t, WEIGHT], tape.term_nodes[t]
                for p in range(points):
                    values[k, p] += weight * values[source, p]
        elif op in (PRODUCT, SQUARE):
            other = a if op == SQUARE else b
            for p in range(points):
                values[k, p] = values[a, p] * values[other, p]
        elif op == WHERE:
            for p in range(points):
                holds = values[code[a, CONTEXT], p]
                values[k, p] = (
                    values[a, p] if holds == 1.0 else values[b, p] if holds == 0.0 else holds
                )
        else:
            for p in range(points):
                values[k, p] = _value(op, values[a, p], values[b, p])


@kernel
def simulate(tape: Tape, starts: Floats, inputs: Floats, steps: int) -> Floats:
    """``result[step, output, point]`` for ``steps`` applications to ``starts[variable, point]``.

    ``inputs[step, input, point]`` repeats if it is shorter. For one step the tape may have any
    number of outputs.
    """
    n, points = starts.shape
    values = np.empty((len(tape.code), points))
    result = np.empty((steps, len(tape.outputs), points))
    for step in range(steps):
        for j in range(len(tape.curved)):
            for p in range(points):
                if j >= n:
                    values[FIRST_VARIABLE + j, p] = inputs[step % len(inputs), j - n, p]
                else:
                    values[FIRST_VARIABLE + j, p] = result[step - 1, j, p] if step else starts[j, p]
        evaluate_nodes(tape, values)
        for i in range(len(tape.outputs)):
            for p in range(points):
                result[step, i, p] = values[tape.outputs[i], p]
        tick(tape, 1)
    tick(tape, -steps)
    return result


@kernel
def evaluate_steps(tape: Tape, states: Floats) -> Floats:
    """``result[step, output, point]`` on ``states[step, variable, point]``, from step 0."""
    steps, n, points = states.shape
    values, result = (
        np.empty((len(tape.code), points)),
        np.empty((steps, len(tape.outputs), points)),
    )
    for step in range(steps):
        for j in range(n):
            for p in range(points):
                values[FIRST_VARIABLE + j, p] = states[step, j, p]
        evaluate_nodes(tape, values)
        for i in range(len(tape.outputs)):
            for p in range(points):
                result[step, i, p] = values[tape.outputs[i], p]
        tick(tape, 1)
    tick(tape, -steps)
    return result


@kernel
def secant_jacobian(
    tape: Tape, lower: Offsets, upper: Offsets, input_box: Intervals
) -> Annotated[Floats, "output n"]:
    """Central differences at the middle of a box, with the inputs at theirs. A heuristic.

    Points 2j and 2j + 1 lie below and above the middle in coordinate j.
    """
    n = len(tape.curved) - len(input_box)
    values, spans = np.empty((len(tape.code), 2 * n)), np.empty(n)
    for j in range(len(tape.curved)):
        low, high = (
            (lower[j], upper[j]) if j < n else (input_box[j - n, LOWER], input_box[j - n, UPPER])
        )
        node, middle = FIRST_VARIABLE + j, 0.5 * (low + high)
        for p in range(2 * n):
            values[node, p] = middle
        if j < n:
            reach = max(_SECANT_SHARE * (high - low), _LEAST_SECANT * abs(middle))
            reach = reach if reach > _NO_REACH else _LEAST_SECANT
            values[node, 2 * j], values[node, 2 * j + 1] = middle - reach, middle + reach
            spans[j] = values[node, 2 * j + 1] - values[node, 2 * j]
    evaluate_nodes(tape, values)
    jacobian = np.empty((len(tape.outputs), n))
    for i in range(len(tape.outputs)):
        for j in range(n):
            row = tape.outputs[i]
            slope = (values[row, 2 * j + 1] - values[row, 2 * j]) / spans[j]
            jacobian[i, j] = slope if abs(slope) < STEEPEST else 0.0
    return jacobian


@inlined
def _sum_range(tape: Tape, ranges: NodeRanges, first: int, stop: int) -> Interval:
    """The range of the sum of terms ``first`` to ``stop - 1``."""
    low, high = 0.0, 0.0
    for t in range(first, stop):
        below, above = ranges[tape.term_nodes[t], LOWER], ranges[tape.term_nodes[t], UPPER]
        small, large = tape.term_values[t, WEIGHT_LOWER], tape.term_values[t, WEIGHT_UPPER]
        if small < 0.0:  # A weight's ends never differ in sign.
            below, above, small, large = -above, -below, -large, -small
        low = add_down(low, mul_down(small if below > 0.0 else large, below))
        high = add_up(high, mul_up(large if above > 0.0 else small, above))
    return low, high


@inlined
def _operation_range(code: Ints, ranges: NodeRanges, k: int) -> Interval:
    """The range of a node other than a sum or an elementary function."""
    op, a, b = code[k, OPERATION], code[k, LEFT], code[k, RIGHT]
    a_low, a_high, b_low, b_high = (
        ranges[a, LOWER],
        ranges[a, UPPER],
        ranges[b, LOWER],
        ranges[b, UPPER],
    )
    if op == PRODUCT:
        return interval_product(a_low, a_high, b_low, b_high)
    if op == SQUARE:
        return interval_square(a_low, a_high)
    if op == ATAN2:
        return angle_range(a_low, a_high, b_low, b_high)
    if op == ABS:
        return max(0.0, max(a_low, -a_high)), max(a_high, -a_low)
    if op == STEP:
        return 1.0 if a_low > 0.0 else 0.0, 1.0 if a_high > 0.0 else 0.0
    if op in (BRANCH, NOT_NEGATIVE):
        return (a_low, a_high) if op == BRANCH else (max(a_low, 0.0), max(a_high, 0.0))
    if op == WHERE:
        only_a, only_b = (
            ranges[code[b, CONTEXT], UPPER] == 0.0,
            ranges[code[a, CONTEXT], UPPER] == 0.0,
        )
        low, high = min(a_low, b_low), max(a_high, b_high)
    elif op == BOTH:
        return min(a_low, b_low), min(a_high, b_high)
    else:
        above, below = ranges[k - 1, LOWER] >= 0.0, ranges[k - 1, UPPER] <= 0.0
        only_a, only_b = (below, above) if op == MIN else (above, below)
        low = min(a_low, b_low) if op == MIN else max(a_low, b_low)
        high = min(a_high, b_high) if op == MIN else max(a_high, b_high)
        if only_a or only_b:
            return (
                (max(low, a_low), min(high, a_high))
                if only_a
                else (max(low, b_low), min(high, b_high))
            )
    return (a_low, a_high) if only_a else (b_low, b_high) if only_b else (low, high)


@routine
def enclose_nodes(tape: Tape, ranges: NodeRanges) -> int:
    """Narrow ``ranges`` by interval arithmetic, from its rows for the variables. This is Moore's
    natural interval extension. A node whose context never holds gets the range [0, 0].

    Returns the first node whose argument may leave its domain, or -1, or NO_STATE if the ranges
    contradict each other.
    """
    code = tape.code
    ranges[ONE, LOWER], ranges[ONE, UPPER] = 1.0, 1.0
    for k in range(FIRST_VARIABLE + len(tape.curved), len(code)):
        op, a, b, context = code[k, OPERATION], code[k, LEFT], code[k, RIGHT], code[k, CONTEXT]
        if ranges[context, UPPER] == 0.0:
            low, high = 0.0, 0.0
        elif op == SUM:
            low, high = _sum_range(tape, ranges, a, b)
        elif op >= FUNCTION_COUNT:
            low, high = _operation_range(code, ranges, k)
        elif in_domain(op, ranges[a, LOWER], ranges[a, UPPER], ranges[b, LOWER]):
            low, high = function_range(
                op, ranges[a, LOWER], ranges[a, UPPER], ranges[b, LOWER], ranges[b, UPPER]
            )
        else:
            return k
        if ranges[k, LOWER] <= high and low <= ranges[k, UPPER]:
            low, high = max(ranges[k, LOWER], low), min(ranges[k, UPPER], high)
        elif ranges[context, LOWER] == 1.0:
            return NO_STATE
        ranges[k, LOWER], ranges[k, UPPER] = low, high
    return -1


@kernel
def node_ranges(
    tape: Tape, lower: Offsets, upper: Offsets, input_box: Intervals, known: NodeRanges
) -> tuple[NodeRanges, int]:
    """Each node's range over a box, and what ``enclose_nodes`` says of them.

    ``known`` holds ranges already proved for the first nodes.
    """
    n = len(tape.curved) - len(input_box)
    ranges = np.empty((len(tape.code), 2))
    for k in range(len(ranges)):
        ranges[k, LOWER], ranges[k, UPPER] = (
            (known[k, LOWER], known[k, UPPER]) if k < len(known) else (-INF, INF)
        )
    for j in range(len(tape.curved)):
        low, high = (
            (lower[j], upper[j]) if j < n else (input_box[j - n, LOWER], input_box[j - n, UPPER])
        )
        node = FIRST_VARIABLE + j
        ranges[node, LOWER] = max(ranges[node, LOWER], low)
        ranges[node, UPPER] = min(ranges[node, UPPER], high)
        if ranges[node, LOWER] > ranges[node, UPPER]:
            return ranges, NO_STATE
    return ranges, enclose_nodes(tape, ranges)


def output_intervals(
    tape: Tape, boxes: Annotated[Floats, "box variable end"]
) -> Annotated[Floats, "box output end"]:
    """Each output's range over each box; infinite where the tape may be undefined.

    Each box is a step later than the one before.
    """
    return _output_intervals(tape, np.require(boxes, float, ["C", "W"]))


@kernel
def _output_intervals(tape: Tape, boxes: Floats) -> Floats:
    ranges, result = np.empty((len(tape.code), 2)), np.empty((len(boxes), len(tape.outputs), 2))
    for b in range(len(boxes)):
        for k in range(len(ranges)):
            j = k - FIRST_VARIABLE
            given = 0 <= j < len(tape.curved)
            ranges[k, LOWER], ranges[k, UPPER] = (
                (boxes[b, j, LOWER], boxes[b, j, UPPER]) if given else (-INF, INF)
            )
        defined = enclose_nodes(tape, ranges) == -1
        tick(tape, 1)
        for i in range(len(tape.outputs)):
            node = tape.outputs[i]
            result[b, i, LOWER], result[b, i, UPPER] = (
                (ranges[node, LOWER], ranges[node, UPPER]) if defined else (-INF, INF)
            )
    tick(tape, -len(boxes))
    return result
