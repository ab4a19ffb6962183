"""Ever finer attempts on the whole initial set, with pieces that are cut and merged as they go."""

from dataclasses import dataclass

from kaa_ray.pieces.budget import Fineness, step_costs, work_at
from kaa_ray.pieces.cells import grid_of
from kaa_ray.pieces.family import Family
from kaa_ray.runs.options import Settings
from kaa_ray.runs.policy import Budget
from kaa_ray.step.problem import Problem
from kaa_ray.templates.automatic import Automatic
from kaa_ray.trajectories.cuts import split_cells
from kaa_ray.trajectories.fate import fate_of

STRIDE = 3.0  # From one attempt's fineness to the next.
_FINEST = 40.0
_DEAREST_STEP = 5_000  # Above this work for one step, too few pieces could be afforded.
# Halving the initial set goes first, with this share of an attempt's work. It is the better way
# wherever it works soon. A step of a whole cell costs this much more than one of a lean piece.
_HALVING_SHARE, _CELL_OVERHEAD = 0.15, 200
_CRAWLING = 5  # A validated cell that is too large costs this much more, as its substeps shrink.
# A division has between so many cells, and this share of a population's work.
_LEAST_CELLS, _MOST_CELLS, _DIVISION_SHARE = 4, 16, 3.0


def _gains_from_pieces(problem: Problem, settings: Settings) -> bool:
    """An affine map needs no cuts, as the flow follows it exactly."""
    if not problem.tight or problem.algorithm.templates != Automatic():
        return False
    is_curved = problem.is_curved and problem.system.steps > 0
    if (
        problem.ode is not None
        and not grid_of(problem, False).free.any()
        and not problem.system.inputs
    ):
        return False  # A single solution.
    return is_curved and settings.max_pieces > 1


def may_cut(problem: Problem, settings: Settings) -> bool:
    """Whether pieces may be cut and merged as the run goes."""
    return _gains_from_pieces(problem, settings) and sum(step_costs(problem)) < _DEAREST_STEP


def affordable_cells(problem: Problem, settings: Settings) -> int:
    """How many a default run may divide a validated model's initial set into, or 0."""
    if problem.ode is None or not _gains_from_pieces(problem, settings):
        return 0
    count = int(_DIVISION_SHARE * work_at(1.0) / (problem.system.steps * sum(step_costs(problem))))
    is_worth_it = count >= _LEAST_CELLS and grid_of(problem, False).free.any()
    return min(count, _MOST_CELLS, settings.max_pieces) if is_worth_it else 0


def population_of(
    problem: Problem, settings: Settings, factor: float, horizon: int | None = None
) -> Family:
    fineness = Fineness(factor, settings.max_pieces, fate_of(problem).envelope)
    return Family(problem, grid_of(problem, False).whole, fineness=fineness, horizon=horizon)


def one_piece_of(problem: Problem) -> Family:
    return Family(problem, grid_of(problem, False).whole, in_union=False)


def division_of(problem: Problem, settings: Settings) -> Family:
    """In one piece, if no cells can be afforded."""
    family, count = one_piece_of(problem), affordable_cells(problem, settings)
    if count:
        family.parts = tuple(split_cells(family.grid, count, problem.system.steps))
    return family


@dataclass
class Ladder:
    """Takes turns with the halving of cells. ``factor`` is the next attempt's fineness, if any."""

    problem: Problem
    settings: Settings
    factor: float | None
    seconds: float = 0.0  # What the next attempt is expected to take.

    @classmethod
    def begin(cls, problem: Problem, settings: Settings) -> "Ladder":
        return cls(problem, settings, 1.0 if may_cut(problem, settings) else None)

    def is_due(self, cells: int, leads: bool = False) -> bool:
        """Whether halving, which has made this many cells, has had its share. It gets none while
        the ladder ``leads``, nor before the first attempt on a map with switches."""
        if self.factor is None or leads or (self.factor == 1 and self.problem.has_switches):
            return self.factor is not None
        each = self.problem.system.steps * (sum(step_costs(self.problem)) + _CELL_OVERHEAD)
        each *= 1 if self.problem.ode is None else _CRAWLING
        return 2 * cells * each >= _HALVING_SHARE * work_at(self.factor)

    def next_family(self, budget: Budget, time_share: float = 1.0) -> Family | None:
        limit = self.settings.time_limit
        if limit is not None and budget.elapsed + self.seconds >= time_share * limit:
            self.factor = None
        return (
            None if self.factor is None else population_of(self.problem, self.settings, self.factor)
        )

    def climb(self, pieces: int, budget: Budget, stride: float = STRIDE) -> None:
        """After an attempt that had this many pieces, and was not enough."""
        assert self.factor is not None
        has_room = self.factor < _FINEST and pieces < self.settings.max_pieces / 2
        self.factor = min(_FINEST, self.factor * stride) if has_room else None
        self.seconds = budget.seconds_each * stride
