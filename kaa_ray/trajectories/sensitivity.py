"""Derivatives along simulated trajectories, by reverse-mode differentiation of the tape
(Griewank and Walther, "Evaluating Derivatives").

They only aim trajectories, which are replayed rigorously before anything is claimed.
"""

import math

import numpy as np

from kaa_ray.model.evaluate import evaluate_nodes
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
    SUM,
    WEIGHT,
    WHERE,
    NodeValues,
    Tape,
    tick,
)
from kaa_ray.numerics.elementary import FUNCTION_COUNT, function_value
from kaa_ray.numerics.jit import Floats, kernel, routine

# The half width of the difference that stands for an elementary function's slope: a share of the
# argument, plus a size for arguments near zero. Less loses digits, and more sees curvature.
_DIFFERENCE_SHARE, _DIFFERENCE_SIZE = 1e-6, 1e-12


@routine
def _slopes(op: int, x: float, y: float) -> tuple[float, float]:
    """The derivatives of an operation other than a sum, by its two arguments."""
    if op == PRODUCT:
        return y, x
    if op == SQUARE:
        return 2.0 * x, 0.0
    if op == ABS:
        return math.copysign(1.0, x), 0.0
    if op in (MIN, MAX):
        return (1.0, 0.0) if (x < y) == (op == MIN) else (0.0, 1.0)
    if op in (BRANCH, NOT_NEGATIVE):
        return 1.0, 0.0
    if op == ATAN2:
        return y / (x * x + y * y), -x / (x * x + y * y)
    if op < FUNCTION_COUNT:
        half = _DIFFERENCE_SHARE * abs(x) + _DIFFERENCE_SIZE
        rise = function_value(op, x + half, y) - function_value(op, x - half, y)
        return rise / (2.0 * half), 0.0
    return 0.0, 0.0


@routine
def _pull_back(tape: Tape, values: NodeValues, adjoints: NodeValues) -> None:
    """Pass ``adjoints[node, point]`` down to the variables, given the nodes' ``values``."""
    code, points = tape.code, values.shape[1]
    for k in range(len(code) - 1, len(tape.curved), -1):
        op, a, b = code[k, OPERATION], code[k, LEFT], code[k, RIGHT]
        if op == SUM:
            for t in range(a, b):
                weight, source = tape.term_values[t, WEIGHT], tape.term_nodes[t]
                for p in range(points):
                    adjoints[source, p] += weight * adjoints[k, p]
        elif op == WHERE:
            for p in range(points):
                adjoints[a if values[code[a, CONTEXT], p] == 1.0 else b, p] += adjoints[k, p]
        else:
            for p in range(points):
                by_a, by_b = _slopes(op, values[a, p], values[b, p])
                if abs(by_a) + abs(by_b) < math.inf:
                    adjoints[a, p] += by_a * adjoints[k, p]
                    adjoints[b, p] += by_b * adjoints[k, p]


@kernel
def sensitivities(
    tape: Tape, states: Floats, inputs: Floats, seeds: Floats
) -> tuple[Floats, Floats]:
    """The gradient of the sum of ``seeds * states`` by the start and by the inputs.

    With the costate λ[k] = seeds[k] + (∂f/∂x)ᵀ λ[k+1], that is λ[0], and (∂f/∂u)ᵀ λ[k+1] for the
    inputs of step k. ``states`` and ``seeds`` are ``[step, variable, point]``. ``inputs[step,
    input, point]`` repeats if it is short.
    """
    n, points = states.shape[1:]
    values, adjoints = np.empty((len(tape.code), points)), np.empty((len(tape.code), points))
    costate, by_inputs = seeds[-1].copy(), np.zeros(inputs.shape)
    for step in range(len(states) - 2, -1, -1):
        held = step % len(inputs)
        tick(tape, step)
        for k in range(len(tape.code)):
            for p in range(points):
                adjoints[k, p] = 0.0
        for j in range(len(tape.curved)):
            for p in range(points):
                values[FIRST_VARIABLE + j, p] = (
                    states[step, j, p] if j < n else inputs[held, j - n, p]
                )
        for i in range(len(tape.outputs)):
            for p in range(points):
                adjoints[tape.outputs[i], p] += costate[i, p]
        evaluate_nodes(tape, values)
        tick(tape, -step)
        _pull_back(tape, values, adjoints)
        for j in range(len(tape.curved)):
            for p in range(points):
                if j < n:
                    costate[j, p] = seeds[step, j, p] + adjoints[FIRST_VARIABLE + j, p]
                else:
                    by_inputs[held, j - n, p] += adjoints[FIRST_VARIABLE + j, p]
    return costate, by_inputs
