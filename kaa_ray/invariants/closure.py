"""Searches for bundles whose union maps into itself. Only its check makes that a proof.

Space is divided as in a k-d tree, and each cell has one hull. Wherever the image of a hull lands,
the hulls there grow to hold it, and are then followed again. This is Kleene's iteration with
widening (Cousot and Cousot). It ends when no hull grows.
"""

from dataclasses import dataclass, field

import numpy as np

from kaa_ray.invariants.certificate import Certificate
from kaa_ray.invariants.future import Future
from kaa_ray.invariants.journey import Route, journey
from kaa_ray.invariants.widening import walls_of, widened
from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.executor import Executor
from kaa_ray.pieces.merge.fragments import Fragments, aim_hull, clipped, hull_bounds
from kaa_ray.pieces.merge.tiling import facets_of, joined
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.thinning import Slabs

_SEEDS, _HINTS = "seeds", "hints"  # Sources of fragments that are not cells.
_ROUND = 48  # The most cells that are followed side by side.
_LEAST_STEPS = 50  # that a journey may take, however many cells share the steps
# A hull gets new directions when it has grown by this factor, but no more often than this.
_REAIMED_AT, _MOST_AIMS = 1.5, 6
_MOST_GROWTHS = 40
_LINEAR_SIZE = 3.0  # A cell may be this much longer in a variable that enters only linearly.


@dataclass
class _Cell:
    """Its ``hull`` holds the ``parts`` that have landed between its ``corners``, by source."""

    corners: Floats
    parts: dict[str, Fragments] = field(default_factory=dict)
    hull: Slabs | None = None
    aimed: Floats | None = None  # The hull's widths when it got its directions.
    aims: int = 0
    growths: int = 0
    steps: int = 0  # Of its last journey, which landed in ``targets``.
    targets: set[str] = field(default_factory=set)


@dataclass
class Closure:
    """A cell is named by its path in the tree, and is at most ``size`` large. The journeys of all
    cells share ``steps``. It gives up, with an ``obstacle``, when a hull passes ``bounds``."""

    future: Future
    size: Floats
    bounds: Floats
    steps: int
    most_cells: int
    cells: dict[str, _Cell] = field(default_factory=dict)
    cuts: dict[str, tuple[int, float]] = field(default_factory=dict)
    waiting: dict[str, None] = field(default_factory=dict)  # In order.
    walls: list[Floats] = field(default_factory=list)
    obstacle: str = ""

    def begin(self, seeds: Fragments, hints: Fragments | None) -> None:
        """``hints`` are states that the union will probably need. They only save time."""
        self.walls = walls_of(self.future)
        self.cells[""] = _Cell(np.outer([-np.inf, np.inf], np.ones(len(self.size))))
        self.cells[""].parts = {_SEEDS: seeds} | ({} if hints is None else {_HINTS: hints})
        self._grow("")

    @property
    def is_closed(self) -> bool:
        return not self.waiting and not self.obstacle

    def advance(self, executor: Executor) -> None:
        paths = list(self.waiting)[:_ROUND]
        filled = sum(cell.hull is not None for cell in self.cells.values())
        route = Route(self.future, self.size, max(_LEAST_STEPS, self.steps // filled))
        starts = [hull for path in paths if (hull := self.cells[path].hull) is not None]
        journeys, outgrown = executor.map(journey, [(route, hull) for hull in starts]), set[str]()
        for path, (steps, fragments, obstacle) in zip(paths, journeys, strict=True):
            self.obstacle = self.obstacle or obstacle
            del self.waiting[path]
            self._withdraw(path)
            self.cells[path].steps = steps
            for target, parts in [] if fragments is None else self._landings("", fragments):
                self._enter(path, target, parts)
                outgrown |= set() if self._holds(target, parts) else {target}
        for path in sorted(outgrown):
            self._grow(path)

    def certificate(self) -> Certificate:
        """Of the cells that the seeds lead to."""
        needed = {path for path, cell in self.cells.items() if _SEEDS in cell.parts}
        unvisited = list(needed)
        while unvisited:
            unvisited += (more := self.cells[unvisited.pop()].targets - needed)
            needed |= more
        cells = [self.cells[path] for path in sorted(needed)]
        kept = [(cell.hull, cell.steps) for cell in cells if cell.hull is not None]
        bundles = [Bundle(*hull, self.future.lean.templates) for hull, _ in kept]
        return Certificate(self.future.step, bundles, [steps for _, steps in kept])

    def _enter(self, source: str, target: str, parts: Fragments) -> None:
        self.cells[target].parts[source] = parts
        if source in self.cells:
            self.cells[source].targets.add(target)

    def _withdraw(self, source: str) -> None:
        for target in self.cells[source].targets:
            del self.cells[target].parts[source]
        self.cells[source].targets = set()

    def _landings(self, path: str, parts: Fragments) -> list[tuple[str, Fragments]]:
        if path in self.cells or not len(parts.lower):
            return [(path, parts)] * bool(len(parts.lower))
        facets = facets_of(self.future.lean)
        return [
            landing
            for above in (False, True)
            for landing in self._landings(
                path + "01"[above], clipped(parts, *self.cuts[path], above, facets)
            )
        ]

    def _holds(self, path: str, parts: Fragments) -> bool:
        if (hull := self.cells[path].hull) is None:
            return False
        needed = hull_bounds(parts, self.future.lean.fixed, hull.directions)
        return bool(((hull.lower <= needed.lower) & (needed.upper <= hull.upper)).all())

    def _grow(self, path: str) -> None:
        cell, n = self.cells[path], len(self.size)
        if not cell.parts or self.obstacle:
            return
        parts = joined(list(cell.parts.values()))
        low, high = parts.lower[:, :n].min(axis=0), parts.upper[:, :n].max(axis=0)
        allowed = self.size * np.where(self.future.lean.problem.bending, 1.0, _LINEAR_SIZE)
        axis = int(((high - low) / allowed).argmax())
        if (low < self.bounds[0]).any() or (high > self.bounds[1]).any():
            self.obstacle = "grows far past the simulated states"
        elif cell.growths > _MOST_GROWTHS:
            self.obstacle = "does not stop growing"
        elif high[axis] - low[axis] <= allowed[axis]:
            self._enclose(path, parts)
        elif len(self.cells) >= self.most_cells:
            self.obstacle = f"needs over {self.most_cells:,} pieces (raise --max-pieces)"
        else:
            self._divide(path, axis, 0.5 * low[axis] + 0.5 * high[axis])

    def _enclose(self, path: str, parts: Fragments) -> None:
        cell, lean = self.cells[path], self.future.lean
        hull = None
        if (old := cell.hull) is not None and cell.aimed is not None:
            _, lower, upper = hull_bounds(parts, lean.fixed, old.directions)
            if cell.aims >= _MOST_AIMS or (upper - lower <= _REAIMED_AT * cell.aimed).all():
                wider = widened(Slabs(old.directions, lower, upper), *self._leeway(cell))
                hull = Slabs(
                    old.directions,
                    np.where(lower < old.lower, wider.lower, old.lower),
                    np.where(upper > old.upper, wider.upper, old.upper),
                )
        if hull is None:
            directions = aim_hull(parts, lean.fixed, facets_of(lean), self.size, 1.0)[0].directions
            hull = hull_bounds(parts, lean.fixed, directions)
            if (hull.lower > hull.upper).any():
                return
            hull = widened(hull, *self._leeway(cell))
            cell.aimed, cell.aims = hull.upper - hull.lower, cell.aims + 1
        cell.hull, cell.growths, self.waiting[path] = hull, cell.growths + 1, None

    def _leeway(self, cell: _Cell) -> tuple[int, Floats, list[Floats], Floats]:
        return cell.growths, self.size, self.walls, cell.corners

    def _divide(self, path: str, axis: int, value: float) -> None:
        self._withdraw(path)
        self.waiting.pop(path, None)
        cell, self.cuts[path] = self.cells.pop(path), (axis, value)
        for above in (False, True):
            corners = cell.corners.copy()
            corners[int(not above), axis] = value
            self.cells[path + "01"[above]] = _Cell(corners)
        for source, whole in cell.parts.items():
            if source in self.cells:
                self.cells[source].targets.remove(path)
            for target, parts in self._landings(path, whole):
                self._enter(source, target, parts)
        self._grow(path + "0")
        self._grow(path + "1")
