"""What a long simulation says: where the states end up, how soon, and whether one fails."""

from typing import NamedTuple

import numpy as np

from kaa_ray import limits
from kaa_ray.numerics.jit import Flags, Floats
from kaa_ray.pieces.cells import grid_of
from kaa_ray.readers.model import Model
from kaa_ray.specs.counterexample import Counterexample, confirm, seek
from kaa_ray.specs.spec import spec_of
from kaa_ray.step.problem import Algorithm, prepare
from kaa_ray.templates.automatic import Automatic
from kaa_ray.trajectories.samples import Sampler

_VALUES, _MOST_VALUES = 4_000_000, 20_000_000  # in all the trajectories, and in a single one
_LEAST_TRAJECTORIES, _MOST_TRAJECTORIES = 5, 64
_MOST_VALIDATED_STEPS = 100_000
_HINTS = 400
_NEAR = 0.02  # States within this share of their whole range of the late ones have settled.
_STEADY, _ROUNDING = (
    0.9,
    1e-13,
)  # A drift keeps the first share of its speed, and is above the second.
_PAST_FAILURE = 1.05  # A replay goes this much further, where rounding no longer hides the failure.


class Outlook(NamedTuple):
    """Over ``steps``. ``whole`` and ``late`` are the lower and upper corners of all states and of
    those of the second half, of which ``hints`` are some. From ``settling`` on, all are near the
    late ones. No trajectory lives to ``last_step`` + 1."""

    steps: int
    whole: Floats
    late: Floats
    hints: Floats
    settling: int
    last_step: int | None
    drifting: list[str]
    margin: float
    counterexample: Counterexample | None

    @property
    def has_settled(self) -> bool:
        return not self.drifting and self.settling <= self.steps // 4


def longest_outlook(model: Model) -> int:
    most = limits.STEPS if model.system.field is None else _MOST_VALIDATED_STEPS
    return min(most, _MOST_VALUES // len(model.variables))


def _sampler(model: Model, steps: int) -> Sampler:
    grid = grid_of(prepare(model, Algorithm(Automatic())), False)
    return Sampler(grid, grid.whole, steps)


def _corners(lowest: Floats, highest: Floats) -> Floats:
    return np.array([np.fmin.reduce(lowest, axis=0), np.fmax.reduce(highest, axis=0)])


def _drifts(lowest: Floats, highest: Floats) -> Flags:
    """For each variable, whether one of its ends moves on in each fifth of the run, however slowly,
    without slowing down."""
    ends = np.concatenate([-lowest, highest], axis=1)
    records = np.array([np.fmax.reduce(part, axis=0) for part in np.array_split(ends, 5)])
    moves = np.diff(records, axis=0)
    is_steady = (moves[1:] >= _STEADY * moves[:-1]).all(axis=0)
    falls, rises = np.split(is_steady & (moves[0] > _ROUNDING * abs(records[0])), 2)
    return np.asarray(falls | rises)


def _replayed(model: Model, sampler: Sampler, column: Floats) -> Counterexample | None:
    """The failure of this trajectory, which is replayed only a little past it."""
    spec = spec_of(model.system)
    failed = int((spec.sampled_conditions(sampler.simulate(column[:, None])) < 0).argmax())
    steps = min(limits.STEPS, int(_PAST_FAILURE * failed) + 2)
    return confirm(sampler, spec_of(model.with_changes(steps=steps).system), column)


def outlook_of(model: Model, steps: int) -> Outlook:
    sampler, spec, n = _sampler(model, steps), spec_of(model.system), len(model.variables)
    count = int(np.clip(_VALUES // (steps * n), _LEAST_TRAJECTORIES, _MOST_TRAJECTORIES))
    columns = np.concatenate([sampler.spread(count), sampler.restless(count // 2)], axis=1)
    lowest, highest = np.full((2, steps + 1, n), np.nan)
    margins, hints = [], []
    moments = np.linspace(steps // 2, steps, _HINTS // columns.shape[1]).astype(int)
    for first in range(0, columns.shape[1], sampler.batch):
        states = sampler.simulate(columns[:, first : first + sampler.batch])
        states[~(abs(states) <= limits.MAGNITUDE)] = np.nan
        np.fmin(lowest, np.fmin.reduce(states, axis=2), out=lowest)
        np.fmax(highest, np.fmax.reduce(states, axis=2), out=highest)
        hints.append(states[moments].transpose(0, 2, 1).reshape(-1, n))
        margins += spec.sampled_margins(states).tolist()
    worst, points = int(np.argmin(margins)), np.concatenate(hints)
    found = _replayed(model, sampler, columns[:, worst]) if margins[worst] < 0 else None
    alive, whole = np.isfinite(lowest).all(axis=1), _corners(lowest, highest)
    last = None if alive.all() else int(alive.argmin()) - 1
    late, near = (
        _corners(lowest[steps // 2 :], highest[steps // 2 :]),
        _NEAR * (whole[1] - whole[0]),
    )
    away = ((lowest < late[0] - near) | (highest > late[1] + near)).any(axis=1)
    drifts = _drifts(lowest, highest)
    return Outlook(
        steps,
        whole,
        late,
        points[np.isfinite(points).all(axis=1)],
        int(np.flatnonzero(away).max(initial=-1)) + 1 if last is None else last + 1,
        last,
        [name for name, does in zip(model.variables, drifts, strict=True) if does],
        margins[worst],
        found,
    )


def seek_thoroughly(
    model: Model, steps: int, deadline: float
) -> tuple[float, Counterexample | None]:
    """The lowest margin that a search finds within some steps, and any counterexample."""
    bounded = model.with_changes(steps=steps)
    return seek(
        _sampler(bounded, steps), spec_of(bounded.system), thorough=True, deadline=deadline
    )[1:]
