"""A model from some step on: the bounds on its steps and on its spec, whatever the time is."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.rows import Rows, tubes_of
from kaa_ray.readers.model import Model
from kaa_ray.sets.thinning import Slabs
from kaa_ray.specs.invariant import invariant_of
from kaa_ray.step.lean import Lean, LeanState, Stride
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
        problem = prepare(model, Algorithm(Automatic(), is_judged=True), watched)
        self.reads_time = problem.function.tape.clock >= 0 or bool(
            problem.ode and problem.ode.reads_time
        )
        self.lean = Lean(problem.from_step_on(step))

    def piece(self, slabs: Slabs) -> LeanState:
        return self.lean.born(_ANY_LATER_STEP, slabs)

    def _margin(self, slabs: Slabs, tubes: Floats | None) -> float:
        (_, lower, upper), n = slabs, self.lean.problem.dimension
        boxes, volumes = np.stack([lower[:, :n], upper[:, :n]], axis=2), np.zeros(len(lower))
        rows = Rows(0, _ANY_LATER_STEP, *slabs, self.lean.templates, boxes, volumes, (), tubes)
        return self.invariant.over(rows).margin

    def margin_at(self, slabs: Slabs) -> float:
        """Positive only if the spec holds on this bundle."""
        return self._margin(Slabs(*(column[None] for column in slabs)), None)

    def margin_along(self, strides: Sequence[Stride]) -> float:
        if not strides:
            return np.inf
        columns = zip(*(stride.bundles for stride in strides), strict=True)
        return self._margin(Slabs(*map(np.concatenate, columns)), tubes_of(strides))

    def __reduce__(self) -> tuple[object, ...]:
        return future_of, (self.model, self.step)


@lru_cache(maxsize=8)
def future_of(model: Model, step: int) -> Future:
    return Future(model, step)
