"""Covers the union of many overlapping pieces with few that do not overlap.

Each piece is first halved into flat fragments. Then space is divided as in a k-d tree: a tile is
the hull of the fragments clipped to its cell, and the tile that reaches furthest from its fragments
is divided next. So a piece that others cover vanishes, and sets that lie apart stay apart.
"""

import heapq
import itertools
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.arrays import Vector
from kaa_ray.numerics.jit import Floats, Ints, kernel
from kaa_ray.numerics.linear import copy_rows
from kaa_ray.optimize.basis import Basis
from kaa_ray.pieces.budget import Deeds
from kaa_ray.pieces.executor import Executor
from kaa_ray.pieces.merge.fragments import Fragments, aim_hull, clipped, hull_bounds, outline
from kaa_ray.sets.thinning import Slabs
from kaa_ray.step.flow import FlowTerms
from kaa_ray.step.flow_parts import aligned_flow, flow_shape, half_flow
from kaa_ray.step.lean import TEMPLATES, Lean, LeanState, lean_of, slabs_of
from kaa_ray.step.lean_parts import bundle_of_part
from kaa_ray.step.problem import Problem

_MOST_HALVINGS = 6  # of one piece into fragments
_FRAGMENTS_FOR_A_TILE = 8  # More would cost much, and be no closer than the tiles are.
_COARSER = 1.5  # From one flatness to the next that is tried for them.
# The tiling is remembered each time that it has grown by the first factor. An earlier one is taken
# if its excess is within the second factor of the last one's.
_STAGE, _NEARLY = 1.5, 1.25


class Gauge(NamedTuple):
    """Bends and excesses up to ``flatness``, measured in ``scales``, are accepted. A gap
    between fragments that a tile fills counts ``inner`` times."""

    problem: Problem
    scales: Floats
    flatness: float
    inner: float = 1.0


class Tile(NamedTuple):
    """Some fragments, and about their hull. Sorts by excess, the greatest first."""

    negated_excess: float
    order: int
    parts: Fragments
    hull: Slabs


class Merge(NamedTuple):
    """``excess`` estimates how far the tiles reach past the pieces, in the gauge's scales."""

    tiles: list[Tile]
    excess: float
    deeds: Deeds


@lru_cache(maxsize=8)
def facets_of(lean: Lean) -> Ints:
    """The templates whose vertices stand for a fragment: the box, and the first two others."""
    return np.concatenate([lean.templates[:1], lean.templates[-TEMPLATES:-1]])


def fragments_of(lean: Lean, parts: Sequence[Slabs]) -> Fragments:
    facets = facets_of(lean)
    outlined = [(*slabs, outline(*slabs, facets)) for slabs in parts]
    return Fragments(*map(np.array, zip(*outlined, strict=True)))


def joined(parts: Sequence[Fragments]) -> Fragments:
    return Fragments(*map(np.concatenate, zip(*parts, strict=True)))


@kernel
def _flat_parts(
    whole: Slabs,
    fixed: int,
    facets: Ints,
    basis: Basis,
    terms: FlowTerms,
    scales: Vector,
    flatness: float,
) -> Fragments:
    waiting, depths = [terms], [0]
    (m, n), most, count = whole.directions.shape, 1 << _MOST_HALVINGS, 0
    directions, lower, upper = np.empty((most, m, n)), np.empty((most, m)), np.empty((most, m))
    points = np.empty((most, 2 * facets.size, n))
    while waiting:
        terms, depth, bend = waiting.pop(), depths.pop(), 0.0
        for share in flow_shape(basis, terms, scales).bends:
            bend += share
        if depth < _MOST_HALVINGS and bend > flatness:
            terms = aligned_flow(basis, terms, scales, flatness)
            bends, variable = flow_shape(basis, terms, scales).bends, 0
            for v in range(len(bends)):
                variable = v if bends[v] > bends[variable] else variable
            for side in (-1.0, 1.0):
                waiting.append(half_flow(basis, terms, variable, side))
                depths.append(depth + 1)
            continue
        part = bundle_of_part(whole, fixed, basis, terms, scales)
        if len(part.lower):
            copy_rows(part.directions, directions[count])
            copy_rows(outline(part.directions, part.lower, part.upper, facets), points[count])
            for d in range(m):
                lower[count, d], upper[count, d] = part.lower[d], part.upper[d]
            count += 1
    return Fragments(
        directions[:count].copy(), lower[:count].copy(), upper[:count].copy(), points[:count].copy()
    )


def _flatten(task: tuple[Gauge, LeanState], executor: Executor) -> Fragments | None:
    """Flat bundles that cover a piece, unless it is empty."""
    (problem, scales, flatness, _), state = task
    lean, whole, flow = lean_of(problem), slabs_of(state.bundle), state.flow
    found = _flat_parts(
        whole, lean.fixed, facets_of(lean), flow.basis, flow.terms, scales, flatness
    )
    return found if len(found.lower) else None


def _affordable_flatness(gauge: Gauge, states: Sequence[LeanState], most: int) -> float:
    """The gauge's, or more if that would make too many fragments. Halving a variable leaves a
    quarter of its bend."""
    bends = np.zeros((len(states), gauge.problem.dimension))
    for row, state in zip(bends, states, strict=True):
        basis, scales = state.flow.basis, gauge.scales
        terms = aligned_flow(basis, state.flow.terms, scales, gauge.flatness)
        row[: state.flow.variables] = flow_shape(basis, terms, scales).bends
    bends = np.nan_to_num(bends, posinf=0.0)
    shares = max(2, *(state.flow.variables for state in states))  # They all share the flatness.
    flatness, allowed = gauge.flatness, _FRAGMENTS_FOR_A_TILE * most + 2 * len(states)
    while flatness > 0:
        with np.errstate(over="ignore"):
            parts = np.sqrt(np.maximum(1.0, shares * bends / flatness)).prod(axis=1)
        if np.minimum(parts, 2**_MOST_HALVINGS).sum() <= allowed:
            break
        flatness *= _COARSER
    return flatness


class Tiling:
    def __init__(self, gauge: Gauge) -> None:
        self.gauge, self.lean = gauge, lean_of(gauge.problem)
        self.facets, self.order, self.visits = facets_of(self.lean), itertools.count(), 0
        self.tiles: list[Tile] = []

    @property
    def excess(self) -> float:
        return -self.tiles[0].negated_excess if self.tiles else 0.0

    def around(self, parts: Fragments) -> list[Tile]:
        """Their tile, if there are any."""
        if not len(parts.lower):
            return []
        hull, excess = aim_hull(
            parts, self.lean.fixed, self.facets, self.gauge.scales, self.gauge.inner
        )
        self.visits += len(parts.lower)
        return [Tile(-excess, next(self.order), parts, hull)]

    def halves(self, tile: Tile) -> list[Tile]:
        """Across its longest side."""
        (_, lower, upper), scales = tile.hull, self.gauge.scales
        axis = int(((upper - lower)[: len(scales)] / scales).argmax())
        middle = 0.5 * (lower[axis] + upper[axis])
        sides = (clipped(tile.parts, axis, middle, above, self.facets) for above in (False, True))
        return [half for parts in sides for half in self.around(parts)]

    def refine(self, most: int) -> None:
        """Until every tile is close enough, or there are ``most``. Fewer are kept if they are
        nearly as close."""
        flatness, stages = self.gauge.flatness, [list(self.tiles)]
        for _ in range(2 * most):  # A division may leave one side empty.
            if len(self.tiles) >= most or self.excess <= flatness:
                break
            for half in self.halves(heapq.heappop(self.tiles)):
                heapq.heappush(self.tiles, half)
            stages += [list(self.tiles)] * (len(self.tiles) >= _STAGE * len(stages[-1]))
        enough = _NEARLY * self.excess if self.excess > flatness else -1.0
        self.tiles = next((s for s in stages if s and -s[0].negated_excess <= enough), self.tiles)


def merged(gauge: Gauge, states: Sequence[LeanState], most: int, executor: Executor) -> Merge:
    """At most ``most`` tiles that, once ``enclosed``, together cover the pieces."""
    coarse = gauge._replace(flatness=_affordable_flatness(gauge, states, most))
    by_piece, tiling = executor.map(_flatten, [(coarse, state) for state in states]), Tiling(gauge)
    if parts := list(filter(None, by_piece)):
        tiling.tiles = tiling.around(joined(parts))
    tiling.refine(most)
    deeds = Deeds(fragments=sum(len(each.lower) for each in parts), visits=tiling.visits)
    return Merge(tiling.tiles, max(tiling.excess, coarse.flatness), deeds)


def enclosed(task: tuple[Problem, Tile], executor: Executor) -> Slabs | None:
    """A rigorous bundle around a tile's fragments, unless they are all empty."""
    problem, tile = task
    hull = hull_bounds(tile.parts, lean_of(problem).fixed, tile.hull.directions)
    return hull if (hull.lower <= hull.upper).all() else None
