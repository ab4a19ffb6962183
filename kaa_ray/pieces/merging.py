"""Covers the union of many overlapping pieces with few that do not overlap.

Each piece is first halved into flat fragments. Then space is divided as in a k-d tree: a tile is
the hull of the fragments clipped to its cell, and the tile that reaches furthest from its fragments
is divided next. So a piece that others cover vanishes, and sets that lie apart stay apart.
"""

import heapq
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Floats, Ints
from kaa_ray.pieces.budget import Deeds
from kaa_ray.pieces.cutting import halves_of, part_in
from kaa_ray.pieces.executor import Executor
from kaa_ray.pieces.fragments import Fragments, aim_hull, clipped, hull_bounds, outline
from kaa_ray.sets.thinning import Slabs
from kaa_ray.step.flow_parts import flow_shape
from kaa_ray.step.lean import TEMPLATES, Lean, LeanState, lean_of
from kaa_ray.step.problem import Problem

_MOST_HALVINGS = 6  # of one piece into fragments


class Gauge(NamedTuple):
    """Bends and excesses up to ``flatness``, measured in ``scales``, are accepted. A gap
    between fragments that a tile fills counts ``inner`` times."""

    problem: Problem
    scales: Floats
    flatness: float
    inner: float = 1.0


class Merge(NamedTuple):
    """``excess`` estimates how far the tiles reach past the pieces, in the gauge's scales."""

    tiles: list[Slabs]
    excess: float
    deeds: Deeds


class _Tile(NamedTuple):
    """Sorts by excess, the greatest first."""

    negated_excess: float
    order: int
    parts: Fragments
    hull: Slabs


def _facets(lean: Lean) -> Ints:
    """The templates whose vertices stand for a fragment: the box, and the first two others."""
    return np.concatenate([lean.templates[:1], lean.templates[-TEMPLATES:-1]])


def _flatten(
    task: tuple[Gauge, LeanState], executor: Executor
) -> list[tuple[Floats, Floats, Floats, Floats]]:
    """Flat bundles that cover a piece, each followed by its outline."""
    (problem, scales, flatness, _), state = task
    lean, found, waiting = lean_of(problem), [], [(state.flow.terms, 0)]
    facets = _facets(lean)
    while waiting:
        terms, depth = waiting.pop()
        bends = flow_shape(state.flow.basis, terms, scales).bends
        if depth < _MOST_HALVINGS and bends.sum() > flatness:
            waiting += [(half, depth + 1) for half in halves_of(state, terms, int(bends.argmax()))]
        elif (slabs := part_in(lean, state, terms, scales)) is not None:
            found.append((*slabs, outline(*slabs, facets)))
    return found


class _Tiling:
    def __init__(self, gauge: Gauge) -> None:
        self.gauge, self.lean = gauge, lean_of(gauge.problem)
        self.facets, self.order, self.visits = _facets(self.lean), itertools.count(), 0
        self.tiles: list[_Tile] = []

    @property
    def excess(self) -> float:
        return -self.tiles[0].negated_excess if self.tiles else 0.0

    def add(self, parts: Fragments) -> None:
        if len(parts.lower):
            hull, excess = aim_hull(
                parts, self.lean.fixed, self.facets, self.gauge.scales, self.gauge.inner
            )
            heapq.heappush(self.tiles, _Tile(-excess, next(self.order), parts, hull))
            self.visits += len(parts.lower)

    def refine(self, most: int) -> None:
        """Until every tile is close enough, or there are ``most``."""
        problem, scales, flatness, _ = self.gauge
        for _ in range(2 * most):  # A division may leave one side empty.
            if len(self.tiles) >= most or self.excess <= flatness:
                break
            _, _, parts, (_, lower, upper) = heapq.heappop(self.tiles)
            axis = int(((upper - lower)[: problem.dimension] / scales).argmax())
            middle = 0.5 * (lower[axis] + upper[axis])
            for above in (False, True):
                self.add(clipped(parts, axis, middle, above, self.facets))


def merged(gauge: Gauge, states: Sequence[LeanState], most: int, executor: Executor) -> Merge:
    """At most ``most`` tiles that together cover the pieces."""
    by_piece, tiling = executor.map(_flatten, [(gauge, state) for state in states]), _Tiling(gauge)
    if fragments := list(itertools.chain(*by_piece)):
        tiling.add(Fragments(*map(np.array, zip(*fragments, strict=True))))
    tiling.refine(most)
    hulls = (hull_bounds(t.parts, tiling.lean.fixed, t.hull.directions) for t in tiling.tiles)
    tiles = [hull for hull in hulls if (hull.lower <= hull.upper).all()]
    visits = tiling.visits + 2 * sum(len(tile.parts.lower) for tile in tiling.tiles)
    return Merge(
        tiles, tiling.excess, Deeds(fragments=len(fragments), visits=visits, tiles=len(tiles))
    )
