"""A model once it is read and checked: what every layer above computes with."""

from collections.abc import Sequence
from dataclasses import dataclass

from kaa_ray.model.expression import TIME, Expr, apply, number
from kaa_ray.model.formula import Formula
from kaa_ray.model.lowering import lower
from kaa_ray.model.tape import Program
from kaa_ray.sets.polytope import Constraint, Polytope, Vector
from kaa_ray.sets.region import Region


@dataclass(frozen=True, eq=False)
class System:
    """``x⁺ = laws(x, inputs)`` from ``start``, for ``steps`` steps, in exact numbers."""

    variables: tuple[str, ...]  # The coordinates: the state variables, then the parameters.
    parameters: tuple[str, ...]
    inputs: tuple[str, ...]
    laws: tuple[Expr, ...]  # One for each coordinate.
    steps: int
    tick: Expr  # How much later the time is at each step.
    initial: Polytope  # The initial set before the assumptions, rounded outward.
    start: Region  # The initial states that meet the assumptions.
    input_set: Region
    assumptions: Polytope
    templates: tuple[tuple[Vector, ...], ...]
    paved_inputs: tuple[str, ...]
    formula: Formula | None

    def program(self, outputs: Sequence[Expr], with_inputs: bool = False) -> Program:
        return lower(outputs, self.variables + self.inputs * with_inputs, self.tick)

    def time_at(self, step: int) -> dict[str, Expr]:
        """For substitution: the time, unless the model has its own meaning for that name."""
        declared = TIME in self.variables + self.inputs
        return {} if declared else {TIME: apply("*", number(step), self.tick)}

    def facts(self, step: int) -> tuple[Constraint, ...]:
        """Exact constraints that every state at this step meets."""
        return (self.assumptions if step else self.start.outer).constraints
