"""The interface of a template strategy, and what it may ask about a step."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kaa_ray.errors import InputError
from kaa_ray.model.evaluate import secant_jacobian, simulate
from kaa_ray.model.tape import Tape
from kaa_ray.numerics.jit import Floats
from kaa_ray.sets.bundle import Bundle
from kaa_ray.templates.support import spread_objectives


class Context:
    """The present step, as a strategy sees it. Everything here is approximate.

    ``bundle`` is the set at ``step``; ``tight`` is False under ``method="paper"``. Runs make
    contexts, from the model's ``tape`` and the ``input_box`` of its inputs' ranges.
    """

    def __init__(
        self, step: int, bundle: Bundle, tight: bool, tape: Tape, input_box: Floats
    ) -> None:
        self.step, self.bundle, self.tight = step, bundle, tight
        self._tape, self._input_box = tape, input_box

    def image(self, points: ArrayLike) -> Floats:
        """f of each row of ``points``, with the inputs at the middle of their ranges; NaN where
        undefined."""
        starts = np.array(points, dtype=float, ndmin=2).T.copy()
        if starts.shape[:-1] != (self.bundle.dimension,):
            raise InputError(f"each point needs {self.bundle.dimension} coordinates.")
        inputs = np.empty((1, len(self._input_box), starts.shape[1]))
        if len(self._input_box):
            inputs[0] = self._input_box.mean(axis=1, keepdims=True)
        return np.array(simulate(self._tape, starts, inputs, 1)[0].T, order="C")

    @cached_property
    def jacobian(self) -> Floats:
        """The derivative of f at the middle of the set."""
        return secant_jacobian(self._tape, self.bundle.lower, self.bundle.upper, self._input_box)

    @cached_property
    def support_points(self) -> Floats:
        """Vertices of the bundle that maximise and minimise each direction of each template."""
        bundle = self.bundle
        objectives = spread_objectives(bundle.directions, bundle.frame.radii, bundle.templates)
        return bundle.support_points(objectives)


class TemplateStrategy(ABC):
    """Chooses the parallelotopes that join the axis box. No choice can make a result unsound.

    Keep all that changes in the state, so that a run can be moved and resumed.
    """

    def init(self, context: Context) -> Any:
        """The state before the first step, given the ``context`` of the initial set."""
        return None

    @abstractmethod
    def step(self, state: Any, context: Context) -> tuple[Any, ArrayLike]:
        """From the last ``state`` and the present ``context``: the next state, and the templates
        of the next bundle, each n-by-n with a direction in each row."""
