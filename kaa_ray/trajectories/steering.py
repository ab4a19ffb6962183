"""Chooses a trajectory's start and its inputs, step by step, to maximise an objective."""

from collections.abc import Callable

import numpy as np

from kaa_ray.numerics.jit import Floats
from kaa_ray.trajectories.samples import Sampler
from kaa_ray.trajectories.sensitivity import sensitivities
from kaa_ray.trajectories.solutions import solution_sensitivities

# From ``states[step, variable, trajectory]``: each trajectory's value, and its gradient by them.
Objective = Callable[[Floats], tuple[Floats, Floats]]
# How many of a polytope's vertices a start or an input is chosen from.
_VERTICES = 64
# A move that does not help is tried again at this share of its length.
_RETREAT = 0.4


def _best_corners(slopes: Floats, present: Floats, vertices: Floats) -> Floats:
    """The positions ``[..., side, trajectory]`` with the greatest ``slopes · position``: among
    ``vertices[side, vertex]`` if there are any, and otherwise in the box."""
    slopes = np.nan_to_num(slopes, posinf=1e300, neginf=-1e300)
    if not vertices.size:
        return np.where(slopes == 0, present, np.sign(slopes))
    values = (slopes[..., None, :] * vertices[:, :, None]).sum(axis=-3)
    return np.moveaxis(vertices[:, values.argmax(axis=-2)], 0, -2)


def steer(sampler: Sampler, columns: Floats, objective: Objective, rounds: int) -> Floats:
    """Better columns for a ``stepwise`` sampler, by the conditional gradient method.

    Each round linearises about the trajectories, and moves toward the start and the inputs that
    are best for the linearisation (Frank and Wolfe). For a linear system one round is exact.
    """
    grid, cell, n = sampler.grid, sampler.cell, sampler.grid.problem.dimension
    vertices = grid.vertices(cell, _VERTICES)[:n], grid.input_vertices(cell, _VERTICES)
    spans, count = (cell.upper - cell.lower)[:, None], columns.shape[1]
    best, goals = columns, columns
    values, lengths = np.full(count, -np.inf), np.ones(count)
    for _ in range(rounds + 1):
        trials = best + lengths * (goals - best)
        states, inputs = sampler.simulate(trials), sampler.inputs_by_step(trials)
        found, seeds = objective(states)
        better = found > values
        if not better.any() and (goals == best).all():
            break
        problem, states = grid.problem, np.nan_to_num(states)
        if problem.ode is None:
            by_start, by_inputs = sensitivities(problem.function.tape, states, inputs, seeds)
        else:
            by_start, by_inputs = solution_sensitivities(problem, states, inputs, seeds)
        with np.errstate(all="ignore"):
            by_start, by_inputs = grid.by_sides(by_start) * spans[:n], by_inputs * spans[n:]
            start = _best_corners(by_start, trials[:n], vertices[0])
            later = _best_corners(by_inputs, trials[n:].reshape(by_inputs.shape), vertices[1])
            corners = sampler.best_for(
                np.concatenate([by_start, by_inputs.reshape(-1, count)]),
                np.concatenate([start, later.reshape(-1, count)]),
            )
        best, goals = np.where(better, trials, best), np.where(better, corners, goals)
        values, lengths = np.where(better, found, values), np.where(better, 1.0, _RETREAT * lengths)
    return best
