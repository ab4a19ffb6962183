"""Inner bounds: how far real trajectories provably reach, and so how tight a flowpipe is."""

from collections.abc import Iterator

import numpy as np

from kaa_ray.numerics.jit import Floats, Ints
from kaa_ray.pieces.cells import Cell, Grid, grid_of
from kaa_ray.pieces.union import FLAT, Totals, empty_boxes, running_sum
from kaa_ray.step.problem import Problem
from kaa_ray.trajectories.finer import finer
from kaa_ray.trajectories.replay import BLOCK, Replay
from kaa_ray.trajectories.samples import Sampler, Witness, steepest_corners, surely_alive
from kaa_ray.trajectories.solutions import Solutions
from kaa_ray.trajectories.steering import steer
from kaa_ray.trajectories.superposition import affine_boxes, is_affine

_SCOUTED_STEPS, _THOROUGHLY_SCOUTED_STEPS = 300, 5_000
_TRIES = 96
_WORTH_MORE = 0.05  # Above this gap, a thorough search looks for trajectories that reach further.
# The operations that a thorough search may replay, at a fineness of 1, and its trajectories.
_THOROUGH_WORK, _MOST_KEPT, _TRIES_FOR_EACH = 4e6, 128, 8
_STEERING_ROUNDS = 4
_ROUND_INPUT_LEVELS = 32


def _extreme_columns(sampler: Sampler, tries: int, keep: int) -> Floats:
    """Up to ``keep`` trajectories, each chosen for how much it widens those before it."""
    columns = np.concatenate([sampler.spread(tries), steepest_corners(sampler, tries)], axis=1)
    states = sampler.simulate(columns)[:: 1 + sampler.steps // 64]
    with np.errstate(all="ignore"):
        low, high = np.fmin.reduce(states, axis=2), np.fmax.reduce(states, axis=2)
        scale = (
            np.nansum(high - low, axis=0)[:, None] + FLAT * np.nansum(abs(high), axis=0)[:, None]
        )
        shortfalls = np.concatenate(
            [(high[..., None] - states) / scale, (states - low[..., None]) / scale]
        )
    shortfalls = np.nan_to_num(shortfalls, nan=1.0, posinf=1.0).reshape(-1, columns.shape[1])
    chosen: list[int] = []
    remaining, total = np.full((len(shortfalls), 1), 2.0), np.inf
    while len(chosen) < keep:
        totals = np.minimum(remaining, shortfalls).sum(axis=0)
        best = int(totals.argmin())
        if totals[best] > total - 1e-5:
            break
        chosen.append(best)
        remaining, total = np.minimum(remaining, shortfalls[:, best : best + 1]), totals[best]
    return columns[:, chosen]


def _furthest(sampler: Sampler, tries: int, steps: Ints) -> Floats:
    """For each of these steps, each variable and each end, the column that reaches furthest."""
    columns = np.concatenate([sampler.spread(tries), sampler.restless(tries // 4)], axis=1)
    batches = range(0, columns.shape[1], sampler.batch)
    states = np.concatenate(
        [sampler.simulate(columns[:, k : k + sampler.batch])[steps] for k in batches], axis=2
    )
    ends = np.nan_to_num(np.stack([-states, states], axis=2), nan=-np.inf)
    return columns[:, ends.argmax(axis=3).ravel()]


def _steered(sampler: Sampler, columns: Floats, steps: Ints) -> tuple[Sampler, Floats]:
    """Each of the ``_furthest`` columns, with inputs chosen step by step to go further still."""
    stepwise, n = (
        Sampler(sampler.grid, sampler.cell, sampler.steps, stepwise=True),
        sampler.grid.problem.dimension,
    )
    at, variable, end = np.unravel_index(places := np.arange(columns.shape[1]), (len(steps), n, 2))
    seeds = np.zeros((sampler.steps + 1, n, len(places)))
    seeds[steps[at], variable, places] = signs = 2.0 * end - 1.0

    def objective(states: Floats) -> tuple[Floats, Floats]:
        return np.nan_to_num(signs * states[steps[at], variable, places], nan=-np.inf), seeds

    with np.errstate(all="ignore"):
        steered = steer(stepwise, sampler.stepwise(columns), objective, _STEERING_ROUNDS)
    # Each distinct input must be certified, so they are rounded; less so on a curved surface.
    levels = _ROUND_INPUT_LEVELS if sampler.grid.problem.system.input_set.ellipsoids else 2
    steered[n:] = np.round(levels * steered[n:]) / levels
    return stepwise, steered


def _thorough_witnesses(grid: Grid, cell: Cell, steps: int, keep: int) -> list[Witness | None]:
    sampler, n = Sampler(grid, cell, min(steps, _THOROUGHLY_SCOUTED_STEPS)), grid.problem.dimension
    aims = np.unique(
        np.linspace(sampler.steps, 0, max(1, keep // (2 * n)), endpoint=False).astype(int)
    )
    columns = _furthest(sampler, _TRIES_FOR_EACH * keep, aims)
    if (grid.problem.system.inputs or grid.problem.rounds) and sampler.steps:
        sampler, columns = _steered(sampler, columns, aims)
    return list(map(sampler.witness, np.unique(columns, axis=1).T))


def thorough_count(problem: Problem, steps: int, fineness: float = 1.0) -> int:
    """How many trajectories a thorough search can afford."""
    each = (steps + 1) * problem.dimension * problem.nodes
    return int(fineness * min(_MOST_KEPT, _THOROUGH_WORK / each))


def inner_boxes(
    grid: Grid, cell: Cell, steps: int, tries: int, keep: int, thorough: int = 0
) -> Iterator[Floats]:
    """Blocks of ``[step, variable]`` pairs (a, b), from step 0: some real trajectory is at or
    below a, and some at or above b. With none known, a is infinite and b is minus that.

    It follows ``keep`` trajectories that are widely apart, and ``thorough`` more that each aim at
    one step.
    """
    shorter, count = finer(grid.problem)
    if count > 1:
        blocks = inner_boxes(grid_of(shorter, False), cell, count * steps, tries, keep, thorough)
        yield np.concatenate(list(blocks))[::count]
        return
    sampler = Sampler(grid, cell, min(steps, _SCOUTED_STEPS))
    if is_affine(grid.problem) and (exact := affine_boxes(sampler, steps)) is not None:
        yield from exact
        return
    found = list(map(sampler.witness, _extreme_columns(sampler, tries, keep).T))
    witnesses = list(
        filter(None, found + (_thorough_witnesses(grid, cell, steps, thorough) if thorough else []))
    )
    if not witnesses:
        yield empty_boxes(steps, grid.problem.dimension)
        return
    starts, inputs = zip(*(witness.boxes() for witness in witnesses), strict=True)
    period = np.arange(max(map(len, inputs)))
    repeated = np.array([own[period % len(own)] for own in inputs])
    replay: Replay | Solutions
    if grid.problem.ode is None:
        replay = Replay(grid.problem.function.tape, np.array(starts), repeated, thorough > 0)
    else:
        replay = Solutions(grid.problem, np.array(starts), repeated)
    survivors = np.ones((len(starts), 1), dtype=np.bool_)
    for first in range(0, max(1, steps), BLOCK):
        boxes = replay.advance(min(BLOCK, steps - first))
        alive = surely_alive(grid.problem.system, boxes, first == 0) & survivors
        survivors = alive[:, -1:]
        lowest = np.where(alive[..., None], boxes[..., 1], np.inf).min(axis=0)
        highest = np.where(alive[..., None], boxes[..., 0], -np.inf).max(axis=0)
        yield np.stack([lowest, highest], axis=2)[min(first, 1) :]


def inner_widths(boxes: Floats) -> Floats:
    return np.maximum(boxes[..., 1] - boxes[..., 0], 0.0)


def variable_gaps(totals: Totals, inner: Floats) -> Floats:
    """For each variable's summed widths, an R with ``outer <= (1 + R) * true``; inf if none.

    A variable that shows no width counts as exact if its bounds are flat at every step.
    """
    with np.errstate(all="ignore"):
        # The factor covers the rounding of both sums.
        gaps = totals.widths / inner * (1 + 1e-8) - 1
    return np.where((inner == 0) & totals.flat, 0.0, gaps)


def reached_widths(problem: Problem, outer: Totals, steps: int) -> Floats:
    """Each variable's true widths, summed over the steps, are at least this."""
    grid, n = grid_of(problem, False), problem.dimension
    keep, best = 12 + 2 * n, np.zeros(n)
    affordable = thorough_count(problem, steps)
    can_improve = affordable >= 2 * n and not is_affine(problem)
    for thorough in (0, affordable):
        widths = np.zeros(n)
        for block in inner_boxes(grid, grid.whole, steps, _TRIES, keep, thorough):
            widths = running_sum(widths, inner_widths(block))
        best = np.maximum(best, widths)
        if not can_improve or variable_gaps(outer, best).max() <= _WORTH_MORE:
            break
    return best
