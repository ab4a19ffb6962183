"""Halves the tiles of a merge that would make poor pieces."""

import heapq

import numpy as np

from kaa_ray.numerics.arrays import LOWER, UPPER
from kaa_ray.pieces.budget import Deeds
from kaa_ray.pieces.merge.tiling import Gauge, Merge, Tile, Tiling
from kaa_ray.sets.thinning import Slabs
from kaa_ray.step.flow import advance_flow, flow_bounds
from kaa_ray.step.flow_parts import flow_shape
from kaa_ray.step.lean import lean_of
from kaa_ray.step.transform import Stop

_SPILLING_STEPS = 4  # About this many pass before a new piece is cut.
_MOST_FITTED, _FEW_TILES = 2, 8  # Fitting may multiply the tiles by the first, and add the second.


def _spill(gauge: Gauge, step: int, hull: Slabs) -> float:
    """About what a new piece loses before it is first cut.

    Its flow starts from a parallelotope, which may stick out of the hull. There only the bundle
    holds it, and that loses the piece's bend at every step.
    """
    lean, scales = lean_of(gauge.problem), gauge.scales
    state = lean.born(step, hull)
    if isinstance(ranges := lean.ranges(state), Stop):
        return 0.0
    basis, terms = state.flow.basis, state.flow.terms
    bounds = flow_bounds(basis, terms, hull.directions)
    outside = np.maximum(hull.lower - bounds[:, LOWER], bounds[:, UPPER] - hull.upper)
    overhang = (outside / abs(hull.directions * scales).max(axis=1)).max()
    moved = advance_flow(lean.function.at(step).tape, basis, terms, ranges)[0]
    spill = min(overhang, _SPILLING_STEPS * flow_shape(basis, moved, scales).bends.sum())
    return float(spill) if spill < np.inf else 0.0


def fitted(gauge: Gauge, step: int, merge: Merge, most: int) -> Merge:
    """With the tiles halved that would spill more than the merge's excess, the worst first. Its
    deeds are only those of this call."""
    tiling, enough = Tiling(gauge), max(gauge.flatness, merge.excess)
    most = min(most, _MOST_FITTED * len(merge.tiles) + _FEW_TILES)

    def ranked(tile: Tile) -> Tile:
        return Tile(-_spill(gauge, step, tile.hull), next(tiling.order), tile.parts, tile.hull)

    tiling.tiles = sorted(map(ranked, merge.tiles))
    for _ in range(2 * most):
        if len(tiling.tiles) >= most or tiling.excess <= enough:
            break
        for half in tiling.halves(heapq.heappop(tiling.tiles)):
            heapq.heappush(tiling.tiles, ranked(half))
    return Merge(tiling.tiles, merge.excess, Deeds(visits=tiling.visits))
