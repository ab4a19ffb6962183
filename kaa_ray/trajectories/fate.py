"""What simulation says of a whole initial set: how far it reaches, and whether it blows up."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.cells import grid_of
from kaa_ray.step.problem import Problem
from kaa_ray.step.transform import Stop
from kaa_ray.trajectories.samples import Sampler, steepest_corners

_TRAJECTORIES = 128
_STEPS_PAST_STOP, _MOST_STEPS = 5_000, 100_000


class Fate(NamedTuple):
    """Over ``steps``. After ``last_step``, if there is one, a trajectory blows up or is undefined.
    Up to then, no variable is larger than its ``envelope``, which is infinite if unknown."""

    steps: int
    last_step: int | None
    envelope: tuple[float, ...]


@lru_cache(maxsize=8)
def simulated_fate(problem: Problem, steps: int) -> Fate:
    grid = grid_of(problem, False)
    sampler, last, envelope = Sampler(grid, grid.whole, steps), steps, np.zeros(problem.dimension)
    count = max(8, min(_TRAJECTORIES, 2 * sampler.batch))
    columns = np.concatenate([sampler.spread(count), sampler.restless(count // 4)], axis=1)
    for first in range(0, columns.shape[1], sampler.batch):
        states, dropped = sampler.fates(columns[:, first : first + sampler.batch])
        sizes = np.where(dropped[:, None], 0.0, np.abs(states)).max(axis=2)
        if not (usable := (sizes <= problem.limit).all(axis=1)).all():
            last = min(last, int(usable.argmin()) - 1)
        envelope = np.maximum(envelope, sizes[: last + 1].max(axis=0, initial=0.0))
    envelope[(envelope == 0) | (steps < problem.system.steps)] = np.inf
    return Fate(steps, last if last < steps else None, tuple(envelope.tolist()))


def fate_of(problem: Problem, stop: Stop | None = None) -> Fate:
    """Some way past where the bounds stopped, if they did."""
    wanted = _MOST_STEPS if stop is None else stop.step + _STEPS_PAST_STOP
    return simulated_fate(problem, min(problem.system.steps, wanted))


def summed_spreads(problem: Problem) -> Floats:
    """``result[step, variable]``: the widths of a few trajectories, summed up to there."""
    grid = grid_of(problem, False)
    sampler = Sampler(grid, grid.whole, problem.system.steps)
    columns = [sampler.spread(32), sampler.restless(8)]
    # A few random points of a ball fall far short of its extremes.
    columns += [steepest_corners(sampler, 32)] if problem.rounds else []
    states = sampler.simulate(np.concatenate(columns, axis=1))
    spreads = np.fmax.reduce(states, axis=2) - np.fmin.reduce(states, axis=2)
    return np.cumsum(np.nan_to_num(spreads), axis=0)
