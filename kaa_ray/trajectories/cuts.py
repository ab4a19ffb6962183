"""Where to cut the initial set: along the sides that bend the trajectories most."""

import heapq
import itertools

import numpy as np

from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.cells import Cell, Grid
from kaa_ray.trajectories.samples import Sampler

_SCOUTED_STEPS = 500
_CORNERS = 3


def cut_scores(
    grid: Grid, cell: Cell, steps: int, widths: Floats | None = None
) -> tuple[Floats, Floats]:
    """A score for each side (-1 if it cannot be cut), and the ``widths`` that made it unit-free.

    A bound's excess comes from nonlinearity, not from size. So a side scores by how much the
    effect of crossing it changes over the cell, and only breaks ties by the effect itself.
    """
    sides = np.flatnonzero(grid.cuttable(cell))
    scores, q = np.full(len(cell.lower), -1.0), len(sides)
    sampler = Sampler(grid, cell, min(steps, _SCOUTED_STEPS))
    bases = np.zeros((len(scores), 1 + _CORNERS))
    bases[sides, 1:] = np.random.default_rng(2).choice((-1.0, 1.0), (q, _CORNERS))
    positions = np.tile(bases[:, :, None, None], (1, 1, q, 2))
    positions[sides, :, np.arange(q)] = (-1.0, 1.0)
    columns = sampler.held(
        np.concatenate([bases[:, :1], positions.reshape(len(scores), -1)], axis=1)
    )
    states = sampler.simulate(columns, inside=False)[:: 1 + sampler.steps // 100]
    ends = states[:, :, 1:].reshape(*states.shape[:2], 1 + _CORNERS, q, 2)
    with np.errstate(all="ignore"):
        if widths is None:
            widths = np.ptp(states, axis=2) + 1e-9 * np.abs(states[:, :, 0]) + 1e-100
        effect = ends[..., 1] - ends[..., 0]
        bend = np.abs(ends[:, :, 0].sum(axis=-1) - 2 * states[:, :, :1])
        twist = np.abs(effect[:, :, 1:] - effect[:, :, :1]).mean(axis=2)
        each = (bend + twist + 1e-3 * np.abs(effect[:, :, 0])) / widths[:, :, None]
    # A side that changes nothing is still cut in the end, in case the samples missed something.
    length = (cell.upper - cell.lower)[sides] / (grid.whole.upper - grid.whole.lower)[sides]
    scores[sides] = np.nan_to_num(each, nan=0.0, posinf=0.0).mean(axis=(0, 1)) + 1e-7 * length
    return scores, widths


def split_cells(grid: Grid, count: int, steps: int) -> list[Cell]:
    """``count`` cells that cover the initial set; fewer only if it cannot be cut that finely."""
    if count == 1:
        return [grid.whole]
    order, widths = itertools.count(), cut_scores(grid, grid.whole, steps)[1]

    def ranked(cell: Cell) -> tuple[float, int, int, Cell]:
        scores = cut_scores(grid, cell, steps, widths)[0]
        # Rounding keeps cells that are equally good in the order of their making.
        rank = float(f"{scores.clip(0).sum():.3g}")
        return -rank, next(order), int(scores.argmax()), cell

    heap = [ranked(grid.whole)]
    while len(heap) < count and heap[0][0] < 0:
        _, _, side, cell = heapq.heappop(heap)
        for half in grid.halves(cell, side):
            heapq.heappush(heap, ranked(half))
    return sorted((cell for *_, cell in heap), key=lambda cell: cell.lower.tolist())
