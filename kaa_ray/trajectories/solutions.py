"""Single solutions of a validated model: replayed by its own integrator, and their derivatives.

Their inputs are held through each step, which is one of the ways in which inputs may vary.
"""

import numpy as np

from kaa_ray.model.evaluate import node_ranges
from kaa_ray.model.tape import at_step
from kaa_ray.numerics.arrays import LOWER, UPPER, Intervals
from kaa_ray.numerics.jit import Floats
from kaa_ray.numerics.rounding import GROW
from kaa_ray.optimize.basis import monomial_basis
from kaa_ray.step.flow import FlowTerms, advance_flow
from kaa_ray.step.image import NOTHING
from kaa_ray.step.ode.approximate import solutions
from kaa_ray.step.ode.integrate import FLOWED, Flowed, integrate
from kaa_ray.step.problem import Problem
from kaa_ray.trajectories.replay import Boxes
from kaa_ray.trajectories.samples import surely_alive

_GENERATORS_PER_DIMENSION = 8
_NUDGE = 1e-5  # of each variable's range, for a difference


class Solutions:
    """As ``Replay`` is for a map."""

    def __init__(self, problem: Problem, starts: Floats, inputs: Boxes) -> None:
        assert problem.ode is not None
        count, n, _ = starts.shape
        self._problem, self._ode, self._inputs, self._step = problem, problem.ode, inputs, 0
        self._pace, self._axes = problem.ode.pace._replace(longest=1.0, vary=False), np.eye(n)
        self._boxes, self._terms = (
            starts.copy(),
            np.zeros((count, n, 1 + _GENERATORS_PER_DIMENSION * n)),
        )
        self._terms[:, :, 0] = starts[:, :, LOWER]
        self._terms[:, range(n), range(1, n + 1)] = GROW * (
            starts[:, :, UPPER] - starts[:, :, LOWER]
        )

    def _flowed(
        self, terms: FlowTerms, box: Intervals, inputs: Intervals, step: int, slices: int
    ) -> Flowed | None:
        basis, update = monomial_basis(0, 1), self._problem.update
        if update is not None:
            tape, (lower, upper) = at_step(update, step), box.T.copy()
            ranges, failed = node_ranges(tape, lower, upper, inputs, NOTHING)
            if failed != -1 or not np.isfinite(box := ranges[tape.outputs]).all():
                return None
            terms = advance_flow(tape, basis, terms, ranges)[0]
        flowed = integrate(
            self._ode.exact,
            self._pace,
            basis,
            terms,
            self._axes,
            box,
            inputs,
            self._ode.clock(step),
            slices,
        )
        return flowed

    def cells(self, steps: int, slices: int) -> Boxes:
        """``result[trajectory, cell, variable]``: the present instant, and then in turn a slice of
        time and the instant at its end. They are infinite from where the solution may not exist."""
        count, each = len(self._boxes), 2 * slices
        found = np.tile([-np.inf, np.inf], (count, each * steps + 1, self._problem.dimension, 1))
        found[:, 0] = self._boxes
        for own, terms, inputs in zip(found, self._terms, self._inputs, strict=True):
            for k in range(steps if np.isfinite(own[0]).all() else 0):
                step = self._step + k
                flowed = self._flowed(
                    terms, own[each * k], inputs[step % len(inputs)], step, slices
                )
                if flowed is None or flowed.outcome != FLOWED:
                    if flowed is not None and (covered := 2 * int(flowed.done * slices)):
                        own[each * k + 1 : each * k + 1 + covered] = flowed.tube[:covered]
                    break
                terms[:], own[each * k + 1 : each * (k + 1)] = flowed.terms, flowed.tube
                own[each * (k + 1)] = flowed.ends
        self._boxes, self._step = found[:, -1].copy(), self._step + steps
        return found

    def advance(self, steps: int) -> Boxes:
        """At the steps alone. They are infinite from where an assumption may have been broken."""
        from_start, cells = self._step == 0, self.cells(steps, 1)
        cells[~surely_alive(self._problem.system, cells, from_start)] = -np.inf, np.inf
        return np.ascontiguousarray(cells[:, ::2])


def solution_sensitivities(
    problem: Problem, states: Floats, inputs: Floats, seeds: Floats
) -> tuple[Floats, Floats]:
    """As ``sensitivities``, with each step's Jacobian from differences."""
    assert problem.ode is not None
    n, points = states.shape[1:]
    costate, by_inputs, r = seeds[-1].copy(), np.zeros(inputs.shape), inputs.shape[1]
    sizes = [
        np.ptp(each, axis=(0, 2)) + _NUDGE * abs(each).max(axis=(0, 2)) for each in (states, inputs)
    ]
    nudges = _NUDGE * np.concatenate(sizes)
    nudges[nudges == 0] = _NUDGE**2
    moves = np.concatenate([np.zeros((n + r, 1)), np.diag(nudges)], axis=1)[:, :, None]
    for step in range(len(states) - 2, -1, -1):
        held = step % len(inputs)
        trials = (np.concatenate([states[step], inputs[held]])[:, None] + moves).reshape(n + r, -1)
        (ends,) = solutions(
            problem.ode, problem.update, trials[:n], trials[None, n:], range(step, step + 1)
        )
        values = (ends.reshape(n, -1, points) * costate[:, None]).sum(axis=0)
        slopes = np.nan_to_num((values[1:] - values[0]) / nudges[:, None], posinf=0.0, neginf=0.0)
        costate, by_inputs[held] = seeds[step] + slopes[:n], by_inputs[held] + slopes[n:]
    return costate, by_inputs
