"""Inner bounds: how far real trajectories provably reach, and so how tight a flowpipe is."""

from collections.abc import Iterator

import numpy as np

from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.cells import Cell, Grid
from kaa_ray.pieces.union import FLAT, Totals, empty_boxes
from kaa_ray.trajectories.replay import Replay
from kaa_ray.trajectories.samples import Sampler, surely_alive

_SCOUTED_STEPS = 300
_BLOCK = 500


def _steepest_corners(sampler: Sampler, targets: int) -> Floats:
    """For some steps and each variable, the two corners that a linearisation says are extreme."""
    probes = np.zeros((sampler.size, 1 + len(sampler.varying)))
    probes[sampler.varying, np.arange(1, probes.shape[1])] = 0.1
    states = sampler.simulate(probes, inside=False)
    n = states.shape[1]
    chosen = np.unique(np.linspace(0, sampler.steps, max(2, targets // n)).astype(int))
    rising = (states[chosen, :, 1:] > states[chosen, :, :1]).reshape(len(chosen) * n, -1)
    patterns = list({row.tobytes(): row for row in rising}.values())
    corners = np.zeros((sampler.size, len(patterns)))
    corners[sampler.varying] = 2.0 * np.array(patterns).T - 1.0
    return np.concatenate([corners, -corners], axis=1)


def _extreme_columns(sampler: Sampler, tries: int, keep: int) -> Floats:
    """Up to ``keep`` trajectories, each chosen for how much it widens those before it."""
    columns = np.concatenate([sampler.spread(tries), _steepest_corners(sampler, tries)], axis=1)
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


def inner_boxes(grid: Grid, cell: Cell, steps: int, tries: int, keep: int) -> Iterator[Floats]:
    """Blocks of ``[step, variable]`` pairs (a, b), from step 0: some real trajectory is at or
    below a, and some at or above b. With none known, a is infinite and b is minus that."""
    sampler = Sampler(grid, cell, min(steps, _SCOUTED_STEPS))
    columns = _extreme_columns(sampler, tries, keep)
    witnesses = list(filter(None, map(sampler.witness, columns.T)))
    if not witnesses:
        yield empty_boxes(steps, grid.problem.dimension)
        return
    starts, inputs = zip(*(witness.boxes() for witness in witnesses), strict=True)
    replay = Replay(grid.problem.function.tape, np.array(starts), np.array(inputs))
    survivors = np.ones((len(starts), 1), dtype=np.bool_)
    for first in range(0, max(1, steps), _BLOCK):
        boxes = replay.advance(min(_BLOCK, steps - first))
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
