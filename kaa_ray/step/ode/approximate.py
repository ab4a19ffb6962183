"""Approximate solutions, by the classical Runge-Kutta method with a controlled step. They only aim
directions and trajectories."""

import math

import numpy as np

from kaa_ray.model.evaluate import evaluate_nodes, simulate
from kaa_ray.model.tape import FIRST_VARIABLE, NodeValues, Tape, at_step
from kaa_ray.numerics.jit import Floats, kernel, routine
from kaa_ray.step.ode.field import Ode

_TOLERANCE = 1e-7  # of each variable's size, for one substep
# The shortest substep. Across a switch it is taken anyway, and otherwise the solution is given up.
_SHORTEST, _SHORTEST_SWITCHED = 2.0**-26, 2.0**-6
_STAGES = (
    (0.5, 1 / 6),
    (0.5, 1 / 3),
    (1.0, 1 / 3),
)  # Where the next one is, and this one's weight.
_OF_LARGEST, _NO_SIZE, _VAST = 1e-6, 1e-100, 1e100


@routine
def _slopes(tape: Tape, states: Floats, time: float, values: NodeValues, slopes: Floats) -> None:
    n, points = states.shape
    for p in range(points):
        values[len(tape.curved), p] = time
    for j in range(n):
        for p in range(points):
            values[FIRST_VARIABLE + j, p] = states[j, p]
    evaluate_nodes(tape, values)
    for j in range(n):
        for p in range(points):
            slopes[j, p] = values[tape.outputs[j], p]


@routine
def _attempt(
    tape: Tape,
    states: Floats,
    time: float,
    h: float,
    values: NodeValues,
    work: Floats,
    errors: Floats,
) -> None:
    """``work[0]`` holds the slopes at the start, ``work[1]`` gets the states after h, and
    ``work[2]`` their slopes. These differ from the last stage's by about the error, over h/6."""
    (n, points), result, slopes, stage = states.shape, work[1], work[3], work[4]
    for index, (share, weight) in enumerate(_STAGES):
        last = slopes if index else work[0]
        for j in range(n):
            for p in range(points):
                result[j, p] = (result[j, p] if index else states[j, p]) + weight * h * last[j, p]
                stage[j, p] = states[j, p] + share * h * last[j, p]
        _slopes(tape, stage, time + share * h, values, slopes)
    for j in range(n):
        for p in range(points):
            result[j, p] += h / 6 * slopes[j, p]
    _slopes(tape, result, time + h, values, work[2])
    for p in range(points):
        largest, errors[p] = _NO_SIZE, 0.0
        for j in range(n):
            largest = max(largest, abs(states[j, p]), abs(h * work[0, j, p]))
        for j in range(n):
            size = abs(states[j, p]) + abs(result[j, p]) + _OF_LARGEST * largest
            error = abs(h / 6 * (slopes[j, p] - work[2, j, p])) / (_TOLERANCE * size)
            errors[p] = max(errors[p], error) if error < math.inf else math.inf
        errors[p] = errors[p] if largest < _VAST and not math.isnan(states[0, p]) else -1.0


@kernel
def _solve(
    tape: Tape,
    starts: Floats,
    inputs: Floats,
    first: int,
    steps: int,
    samples: int,
    shortest: float,
) -> Floats:
    """``result[sample, variable, point]``, with so many samples in each step from ``first`` on."""
    (n, points), states = starts.shape, starts.copy()
    result, values = np.empty((steps * samples, n, points)), np.empty((len(tape.code), points))
    work, errors, wanted = np.empty((5, n, points)), np.empty(points), 1.0
    for sample in range(len(result)):
        step, left = first + sample // samples, 1.0 / samples
        time = first + sample / samples
        for j in range(inputs.shape[1]):
            for p in range(points):
                values[FIRST_VARIABLE + n + j, p] = inputs[step % len(inputs), j, p]
        _slopes(tape, states, time, values, work[0])
        while left > 0.0:
            h, worst = left if wanted > 0.99 * left else wanted, 0.0
            _attempt(tape, states, time, h, values, work, errors)
            for p in range(points):
                worst = max(worst, errors[p])
            wanted = max(shortest, h * min(4.0, max(0.1, 0.8 * (worst + 1e-9) ** -0.25)))
            if worst > 1.0 and h > 1.02 * shortest:
                continue
            time, left = time + h, left - h
            for p in range(points):
                is_lost = errors[p] < 0.0 or errors[p] > (1.0 if shortest == _SHORTEST else _VAST)
                for j in range(n):
                    states[j, p], work[0, j, p] = (
                        math.nan if is_lost else work[1, j, p],
                        work[2, j, p],
                    )
        for j in range(n):
            for p in range(points):
                result[sample, j, p] = states[j, p]
    return result


def solutions(
    ode: Ode, update: Tape | None, starts: Floats, inputs: Floats, steps: range, samples: int = 1
) -> Floats:
    """``result[sample, variable, point]`` after the start, NaN from where it is lost. Each step
    begins with the ``update``, if there is one, and holds its row of ``inputs``, which repeat."""
    points = starts.shape[1]
    if points > 1 and not inputs.shape[1] and (starts == starts[:, :1]).all():
        one = solutions(ode, update, starts[:, :1].copy(), inputs[..., :1].copy(), steps, samples)
        return np.repeat(one, points, axis=2)
    tape, shortest = ode.exact.plain, _SHORTEST_SWITCHED if ode.has_switches else _SHORTEST
    if update is None or not steps:
        return _solve(tape, starts, inputs, steps.start, len(steps), samples, shortest)
    found = []
    for step in steps:
        (starts,) = simulate(at_step(update, step), starts, inputs[step % len(inputs)][None], 1)
        found.append(_solve(tape, starts, inputs, step, 1, samples, shortest))
        starts = found[-1][-1]
    return np.concatenate(found)
