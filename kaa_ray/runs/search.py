"""Sorts the initial set into safe, unsafe and undecided cells, halving the undecided ones."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Floats, clock
from kaa_ray.pieces.cells import Cell, Grid, grid_of
from kaa_ray.pieces.piece import Piece, complete
from kaa_ray.runs.refinement import Examined, examined
from kaa_ray.specs.counterexample import confirm, margins_of, steered_trajectory, worst_trajectory
from kaa_ray.specs.spec import Spec, spec_of
from kaa_ray.step.image import Solver
from kaa_ray.step.transform import Stop
from kaa_ray.trajectories.cuts import cut_scores
from kaa_ray.trajectories.samples import Sampler

CLASSES = ("safe", "unsafe", "undecided")


class Leaf(NamedTuple):
    """``margin`` is proved for every trajectory of the cell; ``sampled`` is the lowest seen, at
    the position ``worst``. An "unsafe" cell has trajectories, and none meets the spec. A
    ``vacuous`` one is safe only because ``assume`` drops them all."""

    cell: Cell
    verdict: str
    margin: float
    share: float
    stop: Stop | None
    vacuous: bool
    sampled: float = np.inf
    worst: Floats | None = None
    counterexample: dict[str, Any] | None = None
    side: int | None = None


def _best_side(sampler: Sampler, spec: Spec, stop: Stop | None, span: float) -> int | None:
    """``span`` is the width of the margin's bounds. For the part of it that real trajectories
    explain, cut what moves the margin; for the rest, what bends them."""
    bends, _ = cut_scores(sampler.grid, sampler.cell, sampler.steps if stop is None else stop.step)
    sides = np.flatnonzero(bends >= 0)
    if not len(sides):
        return None
    faces = np.zeros((len(bends), 2, len(sides)))
    faces[sides, :, np.arange(len(sides))] = (-1.0, 1.0)
    positions = np.concatenate([faces.reshape(len(bends), -1), np.zeros((len(bends), 1))], axis=1)
    margins = margins_of(sampler, spec, sampler.held(positions))
    with np.errstate(all="ignore"):
        moves = (
            np.nan_to_num(np.abs(margins[:-1] - margins[-1]), posinf=0.0).reshape(2, -1).sum(axis=0)
        )
    looseness = float(np.clip(1 - moves.sum() / span, 0.2, 1.0)) ** 2 if span > 0 else 1.0
    scores = looseness * bends[sides] / bends[sides].sum() + (1 - looseness) * moves / (
        moves.sum() or 1.0
    )
    return int(sides[scores.argmax()])


def examine(task: tuple[Piece, bool], solver: Solver) -> Examined[Leaf]:
    (piece, search), started = task, clock()
    grid, spec = grid_of(piece.problem, piece.cut_inputs), spec_of(piece.problem.model)
    stretch = complete(piece, solver)
    stop, state, margins = stretch.piece.stop, stretch.piece.state, spec.over_rows(stretch.rows)
    assert state is not None
    margin, verdict = spec.proved_margin(margins), "undecided"
    vacuous = margin <= 0 and stop is not None and stop.status == "empty"
    if vacuous and stop is not None:
        margin = spec.proved_margin(margins, empty_from=stop.step)
    if margin > 0:
        verdict = "safe"
    elif spec.is_refuted(margins, state.intact) and grid.has_member(piece.cell):
        verdict = "unsafe"
    leaf = Leaf(piece.cell, verdict, margin, grid.share(piece.cell), stop, vacuous and margin > 0)
    sampler = Sampler(grid, piece.cell, spec.model.steps)
    if search and verdict != "safe":
        thorough, chooser = leaf.share > 0.2, sampler
        worst, sampled = worst_trajectory(sampler, spec, thorough)
        if spec.model.inputs and spec.model.steps and sampled >= 0:
            steered = steered_trajectory(sampler, spec, worst, thorough)
            chooser, worst, sampled = steered if steered[2] < sampled else (sampler, worst, sampled)
        close = sampled < 1e-12 * (1 + np.abs(margins[np.isfinite(margins)]).max(initial=0))
        found = confirm(chooser, spec, worst) if close else None
        leaf = leaf._replace(sampled=sampled, worst=worst, counterexample=found)
    if verdict == "undecided":
        span = spec.possible_margin(margins) - margin
        leaf = leaf._replace(side=_best_side(sampler, spec, stop, span))
    return examined(stretch, leaf, started)


class Search:
    """The cells of one search. Those ``unexamined``, ``undecided`` and ``settled`` cover the
    initial set at all times. ``target`` is the share that a paving may leave undecided, and
    ``ending`` says why the search was cut short."""

    def __init__(self, cells: list[Cell], cut_inputs: bool, target: float | None) -> None:
        self.cut_inputs, self.target = cut_inputs, target
        self.unexamined = deque(cells)
        self.undecided: deque[Leaf] = deque()
        self.settled: list[Leaf] = []
        self.shares = dict.fromkeys(CLASSES, 0.0)
        self.probed, self.ending = target is not None, ""

    @property
    def open_share(self) -> float:
        return max(0.0, self.shares["undecided"]) / (sum(self.shares.values()) or 1.0)

    @property
    def is_safe(self) -> bool:
        return all(leaf.verdict == "safe" for leaf in self.settled)

    def accept(self, leaf: Leaf) -> None:
        self.shares[leaf.verdict] += leaf.share
        (self.settled if leaf.side is None else self.undecided).append(
            leaf._replace(counterexample=None)
        )

    def close(self) -> None:
        self.settled += self.undecided
        self.undecided.clear()

    def paving(self, grid: Grid) -> dict[str, Any]:
        """``grid`` has the sides that a paving may cut."""
        total, n = sum(leaf.share for leaf in self.settled), grid.problem.dimension
        sides = np.flatnonzero(grid.free).tolist()
        names = [grid.names[side] for side in sides]
        parts: list[dict[str, Any]] = []
        for leaf in self.settled:
            lower, upper = (ends[sides].tolist() for ends in leaf.cell)
            part = {"verdict": leaf.verdict, "share": leaf.share / total}
            narrowed = (leaf.cell.lower > grid.whole.lower) | (leaf.cell.upper < grid.whole.upper)
            stays = [
                f"{name} stays in [{low!r}, {high!r}]"
                for side, name, low, high in zip(sides, names, lower, upper, strict=True)
                if side >= n and narrowed[side]
            ]
            condition = {"condition": "only while " + " and ".join(stays)} if stays else {}
            parts.append(part | {"lower": lower, "upper": upper} | condition)
        shares = {c: sum((p["share"] for p in parts if p["verdict"] == c), 0.0) for c in CLASSES}
        return {**shares, "coordinates": names, "parts": parts}
