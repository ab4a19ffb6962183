"""One piece of a validated model on its way through the steps, with its tubes."""

import numpy as np

from kaa_ray.numerics.jit import Floats, clock
from kaa_ray.pieces.piece import Piece, Stretch
from kaa_ray.pieces.rows import Rows, measure
from kaa_ray.sets.bundle import Bundle
from kaa_ray.step.ode.validated import validated_step
from kaa_ray.step.problem import Problem
from kaa_ray.step.transform import Stop


def with_tubes(blocks: list[Rows], tubes: list[Floats]) -> list[Rows]:
    """The tubes are those of consecutive steps, as the blocks are."""
    first = blocks[0].first_step if blocks else 0
    return [
        rows._replace(tubes=np.array(tubes[rows.steps.start - first : rows.steps.stop - first]))
        for rows in blocks
    ]


def first_tubes(problem: Problem, bundle: Bundle) -> list[Floats]:
    """Step 0 has no step before it, so its tube is its own bounds."""
    assert problem.ode is not None
    ends = np.column_stack([bundle.lower, bundle.upper])[: len(problem.fixed_directions)]
    return [np.tile(ends, (2 * problem.ode.slices - 1, 1, 1))]


def advance_validated(
    problem: Problem, piece: Piece, last_step: int, vertices: bool, seconds: float
) -> tuple[Piece, Stretch]:
    """As ``advance`` does for a map."""
    started, state, stop = clock(), piece.state, None
    bundles, tubes = (
        ([], []) if state.step else ([state.bundle], first_tubes(problem, state.bundle))
    )
    first_step = state.step + 1 - len(bundles)
    while state.step < last_step and stop is None:
        if isinstance(following := validated_step(problem, state), Stop):
            stop = following
        else:
            state, tube = following
            bundles.append(state.bundle)
            tubes.append(tube)
        if clock() - started > seconds:
            break
    computed = clock()
    rows = with_tubes(measure(piece.number, bundles, first_step, problem.tight, vertices), tubes)
    return Piece(piece.number, state, stop), Stretch(rows, clock() - computed)
