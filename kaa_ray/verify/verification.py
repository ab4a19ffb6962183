"""Proves or refutes a spec, splitting only the pieces that are undecided."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Floats, clock
from kaa_ray.reach.cells import Cell, grid_of
from kaa_ray.reach.cuts import cut_scores
from kaa_ray.reach.image import Solver
from kaa_ray.reach.job import Progress
from kaa_ray.reach.piece import Executor, Piece, complete
from kaa_ray.reach.request import Request
from kaa_ray.reach.samples import Sampler
from kaa_ray.reach.step import Stop
from kaa_ray.verify.counterexample import confirm, margins_of, worst_trajectory
from kaa_ray.verify.refinement import Examined, RefiningJob, examined
from kaa_ray.verify.semantics import NUDGE
from kaa_ray.verify.spec import Spec, spec_of

CLASSES = ("safe", "unsafe", "undecided")


class Leaf(NamedTuple):
    """``margin`` is proved for every trajectory of the cell; ``sampled`` is the lowest seen, at
    the position ``worst``. An "unsafe" cell has no trajectory that meets the spec."""

    cell: Cell
    verdict: str
    margin: float
    share: float
    stop: Stop | None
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


def _examine(task: tuple[Piece, bool], solver: Solver) -> Examined[Leaf]:
    (piece, search), started = task, clock()
    grid, spec = grid_of(piece.problem, piece.cut_inputs), spec_of(piece.problem.model)
    stretch = complete(piece, solver)
    stop, state, margins = stretch.piece.stop, stretch.piece.state, spec.over_rows(stretch.rows)
    assert state is not None
    margin = spec.proved_margin(margins, stop.step if stop and stop.status == "empty" else None)
    verdict = (
        "safe"
        if margin > 0
        else "unsafe"
        if spec.is_refuted(margins, state.intact)
        else "undecided"
    )
    leaf = Leaf(piece.cell, verdict, margin, grid.share(piece.cell), stop)
    sampler = Sampler(grid, piece.cell, spec.model.steps)
    if search and verdict != "safe":
        worst, sampled = worst_trajectory(sampler, spec, thorough=leaf.share > 0.2)
        close = sampled < 1e-12 * (1 + np.abs(margins[np.isfinite(margins)]).max(initial=0))
        found = confirm(sampler, spec, worst) if close else None
        leaf = leaf._replace(sampled=sampled, worst=worst, counterexample=found)
    if verdict == "undecided":
        span = spec.possible_margin(margins) - margin
        leaf = leaf._replace(side=_best_side(sampler, spec, stop, span))
    return examined(stretch, leaf, started)


class VerifyJob(RefiningJob):
    """Breadth first, so a paving decides its largest parts first."""

    def __init__(self, request: Request) -> None:
        super().__init__(request, spec_of(request.model).watched)
        self._paving = request.task == "pave"
        self._unexamined: deque[Cell] = deque()
        self._undecided: deque[Leaf] = deque()
        self._shares = dict.fromkeys(CLASSES, 0.0)
        self._parts: list[dict[str, Any]] = []
        self._margin, self._sampled = np.inf, np.inf
        self._counterexample: dict[str, Any] | None = None
        self._obstacle: Stop | None = None
        self._all_safe, self._probed, self._ending = True, self._paving, ""

    @property
    def _open_share(self) -> float:
        return max(0.0, self._shares["undecided"]) / (sum(self._shares.values()) or 1.0)

    @property
    def progress(self) -> Progress:
        return Progress(self._leaves, None, f"pieces, {self._open_share:.1%} undecided")

    def _refine(self, executor: Executor) -> None:
        if not self._leaves:
            self._unexamined.extend(self._first_cells())
        if self._unexamined:
            count = min(executor.width, len(self._unexamined))
            for leaf in self._examine_cells(
                executor, [self._unexamined.popleft() for _ in range(count)]
            ):
                self._accept(leaf)
        elif self._is_over():
            while self._undecided:
                self._settle(self._undecided.popleft())
            self._refining = False
        elif not self._probed:
            self._probe(executor)
        else:
            self._split(executor)

    def _examine_cells(self, executor: Executor, cells: list[Cell]) -> list[Leaf]:
        search = self._counterexample is None
        return self._examine(executor, _examine, [(self._piece(cell), search) for cell in cells])

    def _is_over(self) -> bool:
        target = self.request.undecided
        if not self._undecided or (self._counterexample and not self._paving):
            return True
        if target is not None and self._open_share <= target:
            return True
        self._ending = self._ending or self._limit_reached(len(self._undecided))
        return bool(self._ending)

    def _split(self, executor: Executor) -> None:
        """A piece gives way only to both its halves, so the pieces cover the set at all times."""
        parents = [
            self._undecided[k] for k in range(min(len(self._undecided), -(-executor.width // 2)))
        ]
        families = [self.grid.halves(leaf.cell, leaf.side or 0) for leaf in parents]
        children = iter(
            self._examine_cells(executor, [cell for cells in families for cell in cells])
        )
        for position, cells in enumerate(families):
            if position and self._is_over():
                break
            parent = self._undecided.popleft()
            self._kept.pop(parent.cell.key, None)
            self._shares["undecided"] -= parent.share
            self._leaves += len(cells) - 1
            for _ in cells:
                self._accept(next(children))

    def _probe(self, executor: Executor) -> None:
        """If even the worst start alone cannot be proved, no split can give a proof."""
        self._probed = True
        leaf = min(self._undecided, key=lambda leaf: leaf.sampled)
        n = self.problem.dimension
        if leaf.worst is None:
            return
        point = self.grid.place(leaf.cell, leaf.worst[:n, None])[:, 0]
        cell = Cell(*(np.concatenate([point, ends[n:]]) for ends in leaf.cell))
        if self.grid.is_empty(cell):
            return
        (alone,) = self._examine_cells(executor, [cell])
        self._counterexample = alone.counterexample
        if alone.verdict != "safe":
            self._ending = (
                "even a single initial state cannot be decided, so splitting would not help"
            )

    def _accept(self, leaf: Leaf) -> None:
        self._shares[leaf.verdict] += leaf.share
        if self._counterexample is None:
            self._counterexample, self._sampled = (
                leaf.counterexample,
                min(self._sampled, leaf.sampled),
            )
        if leaf.side is None:
            self._settle(leaf)
        else:
            self._undecided.append(leaf)

    def _settle(self, leaf: Leaf) -> None:
        self._waiting.append(leaf.cell)
        self._margin = min(self._margin, leaf.margin)
        self._all_safe &= leaf.verdict == "safe"
        if leaf.verdict == "undecided" and leaf.stop and leaf.stop.status != "empty":
            self._obstacle = min(self._obstacle or leaf.stop, leaf.stop, key=lambda stop: stop.step)
        if self._paving:
            lower, upper = (ends[self.grid.free].tolist() for ends in leaf.cell)
            self._parts.append(
                {"verdict": leaf.verdict, "share": leaf.share, "lower": lower, "upper": upper}
            )

    def _reason(self) -> str:
        ending = self._ending or (
            "the paving reached its target (lower it with --undecided)"
            if self._paving
            else "the undecided pieces cannot be cut any finer"
        )
        found = f"Neither a proof nor a counterexample was found: {ending}."
        if self._obstacle:
            step, cause = self._obstacle.step, self._obstacle.cause or "its bounds diverged"
            return (
                f"{found} A piece has no bound from step {step} on ({cause}). "
                "Try a smaller initial set, or a spec that ends before that step."
            )
        if abs(self._sampled) <= 1e-9:
            return (
                f"{found} A trajectory comes within rounding of the spec's limit. "
                "Move the limit a little."
            )
        hint = "Try narrower inputs" if self.problem.model.inputs else "Try more workers with --ray"
        return (
            f"{found} The margin lies between {self._margin:.4g} (proved) and about "
            f"{self._sampled:.4g} (simulated). {hint}, or a spec with more room."
        )

    def _answer(self) -> dict[str, Any]:
        verdict = "unsafe" if self._counterexample else "safe" if self._all_safe else "unknown"
        answer: dict[str, Any] = {"spec": self.request.spec, "verdict": verdict}
        if verdict == "safe":
            answer["margin"] = float(self._margin) if self._margin > NUDGE else 0.0
        elif verdict == "unsafe":
            answer["counterexample"] = self._counterexample
        else:
            answer["reason"] = self._reason()
        if self._paving:
            total = sum(part["share"] for part in self._parts)
            parts = [part | {"share": part["share"] / total} for part in self._parts]
            shares = {
                c: sum((p["share"] for p in parts if p["verdict"] == c), 0.0) for c in CLASSES
            }
            names = [
                name for name, free in zip(self.grid.names, self.grid.free, strict=True) if free
            ]
            answer["paving"] = {**shares, "coordinates": names, "parts": parts}
            if self._ending:
                self.shortfall = f"The paving ended early, because {self._ending}."
        return answer
