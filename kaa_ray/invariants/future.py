"""A model from some step on: the bounds on its steps and on its spec, whatever the time is."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from kaa_ray.pieces.rows import Rows
from kaa_ray.readers.model import Model
from kaa_ray.sets.thinning import Slabs
from kaa_ray.specs.invariant import invariant_of
from kaa_ray.step.lean import Lean, LeanState
from kaa_ray.step.problem import Algorithm, prepare
from kaa_ray.step.watched import surfaces
from kaa_ray.templates.automatic import Automatic

# Pieces are numbered from this step, so that nothing is taken for known of the initial set.
_ANY_LATER_STEP = 1


class Future:
    """It depends on no option of a run, so that a certificate can be checked from the model."""

    def __init__(self, model: Model, step: int) -> None:
        self.model, self.step = model, step
        self.invariant = invariant_of(model.system, step)
        watched = (*self.invariant.watched, *surfaces(model.system))
        problem = prepare(model, Algorithm(Automatic()), watched)
        self.reads_time = problem.function.tape.clock >= 0
        self.lean = Lean(problem.from_step_on(step))

    def piece(self, slabs: Slabs) -> LeanState:
        return self.lean.born(_ANY_LATER_STEP, slabs)

    def margin(self, blocks: Sequence[Slabs]) -> float:
        """Positive only if the spec holds on all these bundles, which come in blocks."""
        if not blocks:
            return np.inf
        directions, lower, upper = map(np.concatenate, zip(*blocks, strict=True))
        n, templates = self.lean.problem.dimension, self.lean.templates
        boxes, volumes = np.stack([lower[:, :n], upper[:, :n]], axis=2), np.zeros(len(lower))
        rows = Rows(0, _ANY_LATER_STEP, directions, lower, upper, templates, boxes, volumes)
        return self.invariant.over(rows).margin

    def __reduce__(self) -> tuple[object, ...]:
        return future_of, (self.model, self.step)


@lru_cache(maxsize=8)
def future_of(model: Model, step: int) -> Future:
    return Future(model, step)


def as_block(slabs: Slabs) -> Slabs:
    return Slabs(*(column[None] for column in slabs))
