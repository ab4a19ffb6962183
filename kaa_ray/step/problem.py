"""A model and its settings, lowered to what the step loop needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from kaa_ray import limits
from kaa_ray.model.expression import node, symbol
from kaa_ray.model.lowering import lower
from kaa_ray.model.system import CLOCK, System
from kaa_ray.model.tape import OPERATION, SWITCHES, Tape, from_step_on
from kaa_ray.numerics.jit import Ints
from kaa_ray.optimize.settings import choose_effort
from kaa_ray.readers.model import Model
from kaa_ray.sets.layout import Layout
from kaa_ray.sets.polytope import Polytope, Vector
from kaa_ray.step.assumptions import Assumptions
from kaa_ray.step.domain import guarded_directions
from kaa_ray.step.flow import bending_variables
from kaa_ray.step.image import Function, cover_inputs
from kaa_ray.step.ode.field import Ode
from kaa_ray.step.round.flow import Rounds
from kaa_ray.step.shortcuts.matrix import AffineMap, affine_map
from kaa_ray.templates.static import FixedTemplates
from kaa_ray.templates.strategy import TemplateStrategy

_USUAL_ORDER = 12


@dataclass(frozen=True)
class Algorithm:
    """How one step is computed."""

    templates: TemplateStrategy | FixedTemplates
    method: str = "tight"
    optimizer: str = "auto"
    transform: str = "afo"
    precision: float | None = None
    max_boxes: int | None = None
    is_judged: bool = (
        False  # Whether a spec is to be judged between the steps of a validated model.
    )

    @property
    def is_built_in(self) -> bool:
        """Whether the strategy is one of ours, whose fields say all about it."""
        return type(self.templates).__module__.startswith("kaa_ray.")


class Problem:
    """``watched`` directions are bounded at every step, beside those of the templates.

    For a validated model, ``program`` and ``function`` are only the update with which a step
    begins, and the rest of the step is its ``ode``.
    """

    def __init__(
        self,
        model: Model,
        algorithm: Algorithm,
        watched: Sequence[Vector] = (),
        system: System | None = None,
    ) -> None:
        self._model, self.algorithm, self._watched = model, algorithm, tuple(watched)
        self.system = system = system or model.system
        self.dimension = n = len(system.variables)
        self.tight = algorithm.method == "tight"
        self.program = system.program(system.laws, with_inputs=True)
        effort, basis = choose_effort(
            self.program, algorithm.optimizer, self.tight, algorithm.precision, algorithm.max_boxes
        )
        self.function = Function(
            self.program.tape, basis, effort, *cover_inputs(system.input_set.outer)
        )
        whole = self.program
        if system.field is not None:  # This depends on all that the update or the field does.
            pairs = zip(system.field, system.laws, strict=True)
            both = [node("after", slope, law) for slope, law in pairs]
            whole = lower(both, (*system.variables, *system.inputs, CLOCK), system.tick)
        self.bending = bending_variables(whole)
        self.is_curved = (
            whole.degree not in (0, 1) if system.field is None else bool(self.bending.any())
        )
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
        self.ode: Ode | None = None
        if system.field is not None:
            self.ode = Ode.of(system, self.function.input_box, self.limit, algorithm.is_judged)
        layout.add_polytope(system.start.outer)
        self.start = layout.around(system.start.outer)
        self.rounds: Rounds | None = None
        if system.start.ellipsoids or system.input_set.ellipsoids:
            self.rounds = Rounds(system, self.bending, len(self.program.tape.code))
            self.start = self.rounds.narrowed(self.start) or self.start

    @cached_property
    def is_sampled(self) -> bool:
        """Whether each step of a validated model begins with an update."""
        laws = zip(self.system.laws, self.system.variables, strict=True)
        return self.ode is not None and any(law is not symbol(name) for law, name in laws)

    @cached_property
    def affine(self) -> AffineMap | None:
        """A step as a matrix, if it is one."""
        return affine_map(self.program) if self.ode is None else None

    @cached_property
    def is_pushed(self) -> bool:
        """Whether an input has more than one value."""
        return any(low < high for low, high in self.system.input_set.outer.box)

    @property
    def update(self) -> Tape | None:
        return self.function.tape if self.is_sampled else None

    @property
    def nodes(self) -> int:
        """How many Taylor models a step holds at once."""
        series = 0 if self.ode is None else len(self.ode.field.smooth.tape.code) * _USUAL_ORDER
        return len(self.function.tape.code) + series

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
        changed = self._with(replace(self.function, input_box=input_box, input_forms=input_forms))
        if self.ode is not None:
            changed.ode = Ode.of(self.system, input_box, self.limit, self.algorithm.is_judged)
        return changed

    def from_step_on(self, step: int) -> "Problem":
        """A copy, for use in this process, whose bounds hold at any step from this one on."""
        changed = self._with(replace(self.function, tape=from_step_on(self.function.tape, step)))
        changed.ode = self.ode and replace(self.ode, since=step)
        return changed

    def in_shorter_steps(self, count: int) -> "Problem":
        """For use in this process: a validated one with no update, with ``count`` steps for
        each."""
        return Problem(self._model, self.algorithm, (), self.system.in_shorter_steps(count))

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
