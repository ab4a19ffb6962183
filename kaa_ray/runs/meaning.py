"""Up to which step a loose flowpipe still says something about the system."""

import numpy as np

from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.cells import grid_of
from kaa_ray.pieces.union import Totals
from kaa_ray.step.problem import Problem
from kaa_ray.trajectories.samples import Sampler

# Bounds say nothing once they are this many times wider than all that trajectories have covered.
ABSURD = 2.0
_LEVELS_PER_DOUBLING = 4
_TRAJECTORIES, _MOST_STEPS = 48, 20_000
_NOISE = 1e-9  # Of a variable's size. One that trajectories move less than this gives no scale.


class Growth(Totals):
    """Also notes each step at which some width is a little above all of its earlier values."""

    def __init__(self, dimension: int) -> None:
        super().__init__(dimension)
        self.steps, self._levels = 0, np.full((1, dimension), -np.inf)
        self.records: list[tuple[int, Floats]] = []

    def add(self, boxes: Floats, volumes: Floats) -> None:
        super().add(boxes, volumes)
        widths = boxes[..., 1] - boxes[..., 0]
        levels = np.floor(_LEVELS_PER_DOUBLING * np.log2(widths + 1e-100))
        highest = np.maximum.accumulate(np.concatenate([self._levels, levels]))
        for k in np.flatnonzero((highest[1:] > highest[:-1]).any(axis=1)).tolist():
            self.records.append((self.steps + k, widths[k].copy()))
        self.steps, self._levels = self.steps + len(boxes), highest[-1:]

    def last_meaningful_step(self, problem: Problem, factor: float = ABSURD) -> int:
        """The last step, or the one before the bounds first become absurd."""
        grid, last = grid_of(problem, False), self.steps - 1
        sampler = Sampler(grid, grid.whole, min(last, _MOST_STEPS))
        count = max(8, min(_TRAJECTORIES, sampler.batch))
        columns = np.concatenate([sampler.spread(count), sampler.restless(count // 4)], axis=1)
        states = sampler.simulate(columns)
        low = np.fmin.accumulate(np.fmin.reduce(states, axis=2))
        high = np.fmax.accumulate(np.fmax.reduce(states, axis=2))
        for step, widths in self.records:
            # A variable that is about to move is measured by how far it then does.
            k = min(2 * step + 10, sampler.steps)
            covered = high[k] - low[k]
            if step and ((covered > _NOISE * np.abs(high[k])) & (widths > factor * covered)).any():
                return step - 1
        return last
