"""Proves or refutes a spec, splitting only the pieces that are undecided.

The verdict and the flowpipe come from a search in which inputs range freely. A paving that divides
inputs is a second search, because a trajectory may move from one of its parts to another.
"""

from typing import Any

import numpy as np

from kaa_ray.pieces.cells import Cell, Grid, grid_of
from kaa_ray.pieces.piece import Executor, Piece
from kaa_ray.runs.job import Progress
from kaa_ray.runs.refinement import RefiningJob
from kaa_ray.runs.request import Request
from kaa_ray.runs.search import Leaf, Search, examine
from kaa_ray.specs.semantics import NUDGE
from kaa_ray.specs.spec import spec_of
from kaa_ray.specs.wording import last_step_read, scope_warning, understood, vacuity_warning
from kaa_ray.trajectories.cuts import split_cells
from kaa_ray.trajectories.samples import Sampler

# Where inputs are paved, the verdict may take this share of the time limit.
_VERDICT_SHARE = 0.5


class VerifyJob(RefiningJob):
    """Breadth first, so a paving decides its largest parts first."""

    def __init__(self, request: Request) -> None:
        super().__init__(request, spec_of(request.model).watched)
        self._paving = request.task == "pave"
        self._paves_inputs = self._paving and bool(
            grid_of(self.problem, True).free[self.problem.dimension :].any()
        )
        self._searches: list[Search] = []
        self._sampled = np.inf
        self._counterexample: dict[str, Any] | None = None

    @property
    def _search(self) -> Search:
        return self._searches[-1]

    @property
    def _search_grid(self) -> Grid:
        return grid_of(self.problem, self._search.cut_inputs)

    @property
    def progress(self) -> Progress:
        share = self._search.open_share if self._searches else 1.0
        return Progress(self._leaves, None, f"pieces, {share:.1%} undecided")

    def _refine(self, executor: Executor) -> None:
        if not self._searches:
            self._begin(False, None if self._paves_inputs else self.request.undecided)
        search = self._search
        if search.unexamined:
            count = min(executor.width, len(search.unexamined))
            cells = [search.unexamined.popleft() for _ in range(count)]
            for leaf in self._examine_cells(executor, cells):
                self._accept(leaf)
        elif self._is_over():
            search.close()
            if self._paves_inputs and not search.cut_inputs and not search.is_safe:
                self._begin(True, self.request.undecided)
            else:
                self._waiting.extend(leaf.cell for leaf in self._searches[0].settled)
                self._refining = False
        elif not search.probed:
            self._probe(executor)
        else:
            self._split(executor)

    def _begin(self, cut_inputs: bool, target: float | None) -> None:
        grid = grid_of(self.problem, cut_inputs)
        cells = split_cells(grid, self.request.split, self.problem.model.steps)
        self._searches.append(Search(cells, cut_inputs, target))
        self._leaves = len(cells)

    def _examine_cells(self, executor: Executor, cells: list[Cell]) -> list[Leaf]:
        search, cut_inputs = self._counterexample is None, self._search.cut_inputs
        pieces = [Piece(self.problem, cut_inputs, cell, not cut_inputs) for cell in cells]
        return self._examine(executor, examine, [(piece, search) for piece in pieces])

    def _is_over(self) -> bool:
        search = self._search
        if not search.undecided or (self._counterexample and search.target is None):
            return True
        if search.target is not None and search.open_share <= search.target:
            return True
        share = _VERDICT_SHARE if self._paves_inputs and not search.cut_inputs else 1.0
        unsettled = 0 if search.cut_inputs else len(search.undecided)
        search.ending = search.ending or self._limit_reached(unsettled, share)
        return bool(search.ending)

    def _split(self, executor: Executor) -> None:
        """A piece gives way only to both its halves, so the pieces cover the set at all times."""
        search = self._search
        count = min(len(search.undecided), -(-executor.width // 2))
        parents = [search.undecided[k] for k in range(count)]
        families = [self._search_grid.halves(leaf.cell, leaf.side or 0) for leaf in parents]
        children = iter(
            self._examine_cells(executor, [cell for cells in families for cell in cells])
        )
        for position, cells in enumerate(families):
            if position and self._is_over():
                break
            parent = search.undecided.popleft()
            if not search.cut_inputs:
                self._kept.pop(parent.cell.key, None)
            search.shares["undecided"] -= parent.share
            self._leaves += len(cells) - 1
            for _ in cells:
                self._accept(next(children))

    def _probe(self, executor: Executor) -> None:
        """If even the worst start alone cannot be proved, no split can give a proof."""
        search, n = self._search, self.problem.dimension
        search.probed = True
        leaf = min(search.undecided, key=lambda leaf: leaf.sampled)
        if leaf.worst is None:
            return
        point = self.grid.place(leaf.cell, leaf.worst[:n, None])[:, 0]
        cell = Cell(*(np.concatenate([point, ends[n:]]) for ends in leaf.cell))
        if self.grid.is_empty(cell):
            return
        (alone,) = self._examine_cells(executor, [cell])
        self._counterexample = alone.counterexample
        if alone.verdict != "safe":
            search.ending = (
                "even a single initial state cannot be decided, so splitting would not help"
            )

    def _accept(self, leaf: Leaf) -> None:
        if self._counterexample is None:
            self._counterexample = leaf.counterexample
            self._sampled = min(self._sampled, leaf.sampled)
        self._search.accept(leaf)

    def _reason(self, margin: float) -> str:
        search = self._searches[0]
        ending = search.ending or (
            "the undecided pieces cannot be cut any finer"
            if search.target is None
            else "the paving reached its target (lower it with --undecided)"
        )
        found = f"Neither a proof nor a counterexample was found: {ending}."
        stops = [leaf.stop for leaf in search.settled if leaf.verdict == "undecided" and leaf.stop]
        if obstacles := [stop for stop in stops if stop.status != "empty"]:
            first = min(obstacles, key=lambda stop: stop.step)
            return (
                f"{found} A piece has no bound from step {first.step} on "
                f"({first.cause or 'its bounds diverged'}). "
                "Try a smaller initial set, or a spec that ends before that step."
            )
        if abs(self._sampled) <= 1e-9:
            return (
                f"{found} A trajectory comes within rounding of the spec's limit. "
                "Move the limit a little."
            )
        hint = "Try narrower inputs" if self.problem.model.inputs else "Try more workers with --ray"
        return (
            f"{found} The margin lies between {margin:.4g} (proved) and about "
            f"{self._sampled:.4g} (simulated). {hint}, or a spec with more room."
        )

    def _vacuity(self) -> str | None:
        """A warning if what was proved safe may hold only because no trajectory is left."""
        model, safe = self.problem.model, self._search.settled
        safe = [leaf for leaf in safe if leaf.verdict == "safe"]
        if not safe or not self.problem.assumptions:
            return None
        needed = last_step_read(spec_of(model).logic.formula, model.steps)
        if ends := [leaf.stop.step for leaf in safe if leaf.vacuous and leaf.stop]:
            everywhere = self._stop is None and self._last_step < needed
            return vacuity_warning(
                self._last_step + 1 if everywhere else min(ends), everywhere, True
            )
        sampler = Sampler(self.grid, self.grid.whole, model.steps)
        count = max(8, min(256, sampler.batch))
        columns = np.concatenate([sampler.spread(count), sampler.restless(count // 2)], axis=1)
        states = sampler.simulate(columns)
        alive = np.isfinite(states[: needed + 1, 0]).any(axis=1)
        if alive.all() or spec_of(model).is_met_by_some(states):
            return None
        return vacuity_warning(int(alive.argmin()), everywhere=True, proved=False)

    def _answer(self) -> dict[str, Any]:
        model, whole = self.problem.model, self._searches[0]
        formula, margin = spec_of(model).logic.formula, min(leaf.margin for leaf in whole.settled)
        verdict = "unsafe" if self._counterexample else "safe" if whole.is_safe else "unknown"
        vacuity = self._vacuity() if verdict == "safe" or self._paving else None
        answer: dict[str, Any] = {
            "spec": self.request.spec,
            "understood": understood(formula, model.steps),
            "verdict": verdict,
            "warnings": list(filter(None, [scope_warning(formula, model), vacuity])),
        }
        if verdict == "safe":
            answer["margin"] = float(margin) if margin > NUDGE else 0.0
        elif verdict == "unsafe":
            answer["counterexample"] = self._counterexample
        else:
            answer["reason"] = self._reason(margin)
        if self._paving:
            answer["paving"] = self._search.paving(grid_of(self.problem, True))
            if self._search.ending:
                self.shortfall = f"The paving ended early, because {self._search.ending}."
        return answer
