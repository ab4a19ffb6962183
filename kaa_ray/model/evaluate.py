"""Runs a tape on points, approximately, and on boxes, rigorously."""

import math

import numpy as np

from kaa_ray.model.tape import ABS, MAX, MIN, PRODUCT, SQUARE, SUM, Tape
from kaa_ray.numerics.elementary import function_range, function_value, in_domain
from kaa_ray.numerics.jit import Floats, kernel, routine
from kaa_ray.numerics.rounding import (
    INF,
    add_down,
    add_up,
    interval_product,
    interval_square,
    mul_down,
    mul_up,
)


@routine
def evaluate_nodes(tape: Tape, values: Floats) -> None:
    """Fill ``values[node, point]`` from its rows for the variables. Undefined values are NaN."""
    code, points = tape.code, values.shape[1]
    for p in range(points):
        values[0, p] = 1.0
    for k in range(1 + len(tape.curved), len(code)):
        op, a, b = code[k, 0], code[k, 1], code[k, 2]
        if op == SUM:
            for p in range(points):
                values[k, p] = 0.0
            for t in range(a, b):
                weight, source = tape.term_values[t, 0], tape.term_nodes[t]
                for p in range(points):
                    values[k, p] += weight * values[source, p]
        elif op in (PRODUCT, SQUARE):
            other = a if op == SQUARE else b
            for p in range(points):
                values[k, p] = values[a, p] * values[other, p]
        else:
            for p in range(points):
                x, y = values[a, p], values[b, p]
                if math.isnan(x) or math.isnan(y):
                    values[k, p] = math.nan
                elif op < ABS:
                    values[k, p] = function_value(op, x, y)
                else:
                    values[k, p] = abs(x) if op == ABS else min(x, y) if op == MIN else max(x, y)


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
                    values[1 + j, p] = inputs[step % len(inputs), j - n, p]
                else:
                    values[1 + j, p] = result[step - 1, j, p] if step else starts[j, p]
        evaluate_nodes(tape, values)
        for i in range(len(tape.outputs)):
            for p in range(points):
                result[step, i, p] = values[tape.outputs[i], p]
    return result


@kernel
def secant_jacobian(tape: Tape, lower: Floats, upper: Floats, input_box: Floats) -> Floats:
    """Central differences at the middle of a box, with the inputs at theirs. A heuristic."""
    n = len(tape.curved) - len(input_box)
    values, spans = np.empty((len(tape.code), 2 * n)), np.empty(n)
    for j in range(len(tape.curved)):
        low, high = (lower[j], upper[j]) if j < n else (input_box[j - n, 0], input_box[j - n, 1])
        middle = 0.5 * (low + high)
        for p in range(2 * n):
            values[1 + j, p] = middle
        if j < n:
            reach = max(0.01 * (high - low), 1e-8 * abs(middle))
            reach = reach if reach > 1e-100 else 1e-8
            values[1 + j, 2 * j], values[1 + j, 2 * j + 1] = middle - reach, middle + reach
            spans[j] = values[1 + j, 2 * j + 1] - values[1 + j, 2 * j]
    evaluate_nodes(tape, values)
    jacobian = np.empty((len(tape.outputs), n))
    for i in range(len(tape.outputs)):
        for j in range(n):
            row = tape.outputs[i]
            slope = (values[row, 2 * j + 1] - values[row, 2 * j]) / spans[j]
            jacobian[i, j] = slope if abs(slope) < 1e150 else 0.0
    return jacobian


@routine
def enclose_nodes(tape: Tape, ranges: Floats) -> int:
    """Narrow ``ranges[node]`` by interval arithmetic, from its rows for the variables.

    Returns the first node whose argument may leave its domain, or -1.
    """
    code, values = tape.code, tape.term_values
    ranges[0, 0], ranges[0, 1] = 1.0, 1.0
    for k in range(1 + len(tape.curved), len(code)):
        op, a, b = code[k, 0], code[k, 1], code[k, 2]
        low, high = 0.0, 0.0
        if op == SUM:
            for t in range(a, b):
                below, above = ranges[tape.term_nodes[t], 0], ranges[tape.term_nodes[t], 1]
                small, large = values[t, 2], values[t, 3]
                if small < 0.0:  # A coefficient's ends never differ in sign.
                    below, above, small, large = -above, -below, -large, -small
                low = add_down(low, mul_down(small if below > 0.0 else large, below))
                high = add_up(high, mul_up(large if above > 0.0 else small, above))
        else:
            a_low, a_high, b_low, b_high = ranges[a, 0], ranges[a, 1], ranges[b, 0], ranges[b, 1]
            if op == PRODUCT:
                low, high = interval_product(a_low, a_high, b_low, b_high)
            elif op == SQUARE:
                low, high = interval_square(a_low, a_high)
            elif op == ABS:
                low, high = max(0.0, max(a_low, -a_high)), max(a_high, -a_low)
            elif op == MIN:
                low, high = min(a_low, b_low), min(a_high, b_high)
            elif op == MAX:
                low, high = max(a_low, b_low), max(a_high, b_high)
            elif in_domain(op, a_low, a_high, b_low):
                low, high = function_range(op, a_low, a_high, b_low, b_high)
            else:
                return k
        ranges[k, 0], ranges[k, 1] = max(ranges[k, 0], low), min(ranges[k, 1], high)
    return -1


@kernel
def node_ranges(
    tape: Tape, lower: Floats, upper: Floats, input_box: Floats, known: Floats
) -> tuple[Floats, int]:
    """Each node's range over a box, and the first node that may be undefined there, or -1.

    ``known`` holds ranges already proved for the first nodes.
    """
    n = len(tape.curved) - len(input_box)
    ranges = np.empty((len(tape.code), 2))
    for k in range(len(ranges)):
        ranges[k, 0], ranges[k, 1] = (known[k, 0], known[k, 1]) if k < len(known) else (-INF, INF)
    for j in range(len(tape.curved)):
        low, high = (lower[j], upper[j]) if j < n else (input_box[j - n, 0], input_box[j - n, 1])
        ranges[1 + j, 0], ranges[1 + j, 1] = max(ranges[1 + j, 0], low), min(ranges[1 + j, 1], high)
    return ranges, enclose_nodes(tape, ranges)


@kernel
def output_intervals(tape: Tape, boxes: Floats) -> Floats:
    """``result[box, output]`` is (lower, upper); infinite where the tape may be undefined."""
    ranges, result = np.empty((len(tape.code), 2)), np.empty((len(boxes), len(tape.outputs), 2))
    for b in range(len(boxes)):
        for k in range(len(ranges)):
            given = 1 <= k <= len(tape.curved)
            ranges[k, 0], ranges[k, 1] = (
                (boxes[b, k - 1, 0], boxes[b, k - 1, 1]) if given else (-INF, INF)
            )
        defined = enclose_nodes(tape, ranges) < 0
        for i in range(len(tape.outputs)):
            node = tape.outputs[i]
            result[b, i, 0], result[b, i, 1] = (
                (ranges[node, 0], ranges[node, 1]) if defined else (-INF, INF)
            )
    return result
