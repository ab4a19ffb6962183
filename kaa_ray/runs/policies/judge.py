"""Judges one cell against the spec: safe, unsafe or undecided, and where to cut it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Floats, clock
from kaa_ray.pieces.budget import Fineness
from kaa_ray.pieces.cells import Cell
from kaa_ray.pieces.family import Family
from kaa_ray.pieces.rows import Rows
from kaa_ray.runs.answer import Class
from kaa_ray.specs.counterexample import Counterexample, margins_of, seek
from kaa_ray.specs.spec import Spec, spec_of
from kaa_ray.step.problem import Problem
from kaa_ray.step.transform import Stop
from kaa_ray.trajectories.cuts import cut_scores
from kaa_ray.trajectories.samples import Sampler

# A cell with more than this share of the set gets a thorough search for counterexamples.
_THOROUGH_SHARE = 0.2
# Bending counts in the choice of a side as if at least this share of the margin's span were excess.
_LEAST_LOOSENESS = 0.2


class Leaf(NamedTuple):
    """``margin`` is proved for every trajectory of the cell; ``sampled`` is the lowest seen, from
    the position ``worst``. An "unsafe" cell has trajectories, and none meets the spec. A
    ``vacuous`` one is safe only because ``assume`` drops them all."""

    cell: Cell
    verdict: Class
    margin: float
    share: float
    stop: Stop | None
    vacuous: bool
    sampled: float = np.inf
    worst: Floats | None = None
    counterexample: Counterexample | None = None
    side: int | None = None
    fineness: Fineness | None = None
    pieces: int = 1  # The most at any step, or 0 if it ran out of time.


def _best_side(sampler: Sampler, spec: Spec, family: Family, span: float) -> int | None:
    """``span`` is the width of the margin's bounds. For the part of it that real trajectories
    explain, cut what moves the margin; for the rest, what bends them."""
    stop = family.stop
    bends, _ = cut_scores(sampler.grid, sampler.cell, sampler.steps if stop is None else stop.step)
    sides = np.flatnonzero(bends >= 0)
    if not len(sides):
        return None
    if clock() > family.deadline:
        return int(bends.argmax())
    faces = np.zeros((len(bends), 2, len(sides)))
    faces[sides, :, np.arange(len(sides))] = (-1.0, 1.0)
    positions = np.concatenate([faces.reshape(len(bends), -1), np.zeros((len(bends), 1))], axis=1)
    margins = margins_of(sampler, spec, sampler.held(positions))
    with np.errstate(all="ignore"):
        moves = (
            np.nan_to_num(np.abs(margins[:-1] - margins[-1]), posinf=0.0).reshape(2, -1).sum(axis=0)
        )
    looseness = (
        float(np.clip(1 - moves.sum() / span, _LEAST_LOOSENESS, 1.0)) ** 2 if span > 0 else 1.0
    )
    scores = looseness * bends[sides] / bends[sides].sum() + (1 - looseness) * moves / (
        moves.sum() or 1.0
    )
    return int(sides[scores.argmax()])


@dataclass
class Judge:
    """``margins[step, comparison]`` is (lower, upper) over the family's rows so far."""

    problem: Problem
    searches: bool  # For a counterexample.
    margins: Floats | None = None

    def observe(self, rows: list[Rows]) -> bool:
        spec = spec_of(self.problem.system)
        self.margins = spec.unknown() if self.margins is None else self.margins
        spec.enter_rows(self.margins, rows)
        return True

    def conclude(self, family: Family) -> Leaf:
        spec, margins = spec_of(self.problem.system), self.margins
        grid, cell, stop = family.grid, family.cell, family.stop
        margins = spec.unknown() if margins is None else margins
        margin, vacuous = spec.proved_margin(margins), False
        if margin <= 0 and stop is not None and stop.status == "empty":
            margin = spec.proved_margin(margins, empty_from=stop.step)
            vacuous = margin > 0
        verdict: Class = "safe" if margin > 0 else "undecided"
        if (
            margin <= 0
            and spec.is_refuted(margins, family.intact * spec.cells_in_step)
            and grid.has_member(cell)
        ):
            verdict = "unsafe"
        leaf = Leaf(cell, verdict, margin, grid.share(cell), stop, vacuous)
        if family.is_abandoned:
            return leaf._replace(verdict="undecided", pieces=0)
        leaf = leaf._replace(fineness=family.fineness, pieces=family.most_pieces)
        sampler = Sampler(grid, cell, spec.system.steps)
        if self.searches and verdict != "safe":
            size = 1 + np.abs(margins[np.isfinite(margins)]).max(initial=0)
            thorough = leaf.share > _THOROUGH_SHARE
            worst, sampled, found = seek(sampler, spec, thorough, size, family.deadline)
            start = worst[: self.problem.dimension].copy()
            leaf = leaf._replace(sampled=sampled, worst=start, counterexample=found)
        if verdict == "undecided" and family.fineness is None and not (stop and stop.is_late):
            span = spec.possible_margin(margins) - margin
            leaf = leaf._replace(side=_best_side(sampler, spec, family, span))
        return leaf
