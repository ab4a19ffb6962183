"""A model and its settings, lowered to what the step loop needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from kaa_ray import limits
from kaa_ray.model.tape import OPERATION, SWITCHES, from_step_on
from kaa_ray.numerics.jit import Ints
from kaa_ray.optimize.settings import choose_effort
from kaa_ray.readers.model import Model
from kaa_ray.sets.layout import Layout
from kaa_ray.sets.polytope import Polytope, Vector
from kaa_ray.step.assumptions import Assumptions
from kaa_ray.step.domain import guarded_directions
from kaa_ray.step.flow import bending_variables
from kaa_ray.step.image import Function, cover_inputs
from kaa_ray.step.round.flow import Rounds
from kaa_ray.templates.static import FixedTemplates
from kaa_ray.templates.strategy import TemplateStrategy


@dataclass(frozen=True)
class Algorithm:
    """How one step is computed."""

    templates: TemplateStrategy | FixedTemplates
    method: str = "tight"
    optimizer: str = "auto"
    transform: str = "afo"
    precision: float | None = None
    max_boxes: int | None = None

    @property
    def is_built_in(self) -> bool:
        """Whether the strategy is one of ours, whose fields say all about it."""
        return type(self.templates).__module__.startswith("kaa_ray.")


class Problem:
    """``watched`` directions are bounded at every step, beside those of the templates."""

    def __init__(self, model: Model, algorithm: Algorithm, watched: Sequence[Vector] = ()) -> None:
        self._model, self.algorithm, self._watched = model, algorithm, tuple(watched)
        self.system = system = model.system
        self.dimension = n = len(system.variables)
        self.tight = algorithm.method == "tight"
        self.program = system.program(system.laws, with_inputs=True)
        effort, basis = choose_effort(
            self.program, algorithm.optimizer, self.tight, algorithm.precision, algorithm.max_boxes
        )
        self.function = Function(
            self.program.tape, basis, effort, *cover_inputs(system.input_set.outer)
        )
        self.bending = bending_variables(self.program)
        self.has_switches = bool(np.isin(self.program.tape.code[:, OPERATION], SWITCHES).any())
        self.strategy: TemplateStrategy | None = None
        layout = Layout(n)
        if isinstance(algorithm.templates, FixedTemplates):
            for template in algorithm.templates.choose(n, system.templates):
                layout.add_template(template)
        else:
            self.strategy = algorithm.templates
        self.assumptions = Assumptions(system.assumptions, layout)
        for direction in [
            *watched,
            *guarded_directions(self.program, system.variables) * self.tight,
        ]:
            layout.add_row(direction)
        layout.complete()
        self.fixed_directions, self.fixed_templates = layout.arrays()
        self._templates: dict[int, Ints] = {}
        largest = max(1.0, *(float(max(-low, high)) for low, high in system.initial.box))
        # Beyond this a run has diverged. In most models a box's volume is then still a double.
        self.limit = min(limits.MAGNITUDE, max(0.5 * 10.0 ** (300 / n), 1e20 * largest))
        layout.add_polytope(system.start.outer)
        self.start = layout.around(system.start.outer)
        self.rounds: Rounds | None = None
        if system.start.ellipsoids or system.input_set.ellipsoids:
            self.rounds = Rounds(system, self.bending, len(self.program.tape.code))
            self.start = self.rounds.narrowed(self.start) or self.start

    def templates_with(self, added: int) -> Ints:
        """The fixed templates, then ``added`` ones whose rows follow the fixed directions."""
        if added not in self._templates:
            n, fixed = self.dimension, len(self.fixed_directions)
            rows = np.arange(fixed, fixed + added * n).reshape(added, n)
            self._templates[added] = np.concatenate([self.fixed_templates, rows])
        return self._templates[added]

    def with_inputs(self, inputs: Polytope) -> "Problem":
        """A copy, for use in this process, whose inputs range over part of the model's."""
        input_box, input_forms = cover_inputs(inputs)
        return self._with(replace(self.function, input_box=input_box, input_forms=input_forms))

    def from_step_on(self, step: int) -> "Problem":
        """A copy, for use in this process, whose bounds hold at any step from this one on."""
        return self._with(replace(self.function, tape=from_step_on(self.function.tape, step)))

    def _with(self, function: Function) -> "Problem":
        changed = Problem.__new__(Problem)
        vars(changed).update(vars(self), function=function)
        return changed

    def watching(self, directions: Sequence[Vector]) -> "Problem":
        """The problem whose bundles bound these directions too."""
        return prepare(self._model, self.algorithm, (*self._watched, *directions))

    def __reduce__(self) -> tuple[object, ...]:
        return prepare, (self._model, self.algorithm, self._watched)


def prepare(model: Model, algorithm: Algorithm, watched: tuple[Vector, ...] = ()) -> Problem:
    """A Problem, shared between the tasks of one process where its strategy is a built-in one."""
    return (_shared if algorithm.is_built_in else Problem)(model, algorithm, watched)


_shared = lru_cache(maxsize=8)(Problem)
