"""A model once it is read and checked: what every layer above computes with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from kaa_ray.model.expression import TIME, Expr, apply, number, substitute, symbol
from kaa_ray.model.formula import Formula
from kaa_ray.model.lowering import lower
from kaa_ray.model.tape import Program
from kaa_ray.sets.polytope import Constraint, Polytope, Vector
from kaa_ray.sets.region import Region

# The name of τ. No model can declare it.
CLOCK = "the time in steps"


@dataclass(frozen=True, eq=False)
class System:
    """``x⁺ = laws(x, inputs)`` from ``start``, for ``steps`` steps, in exact numbers.

    A validated model has a ``field`` too. Each of its steps applies the laws, and then follows
    ``dx/dτ = field(x, inputs, τ)`` for one unit of the time τ, which counts steps.
    """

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
    field: tuple[Expr, ...] | None
    end: Fraction  # Where a spec ends, in steps. A duration may end within the last one.
    window_unit: Fraction  # The steps in one unit of a window: 1, unless windows are in time.

    def program(self, outputs: Sequence[Expr], with_inputs: bool = False) -> Program:
        return lower(outputs, self.variables + self.inputs * with_inputs, self.tick)

    def time_at(self, step: int | Expr) -> dict[str, Expr]:
        """For substitution: the time, unless the model has its own meaning for that name."""
        declared = TIME in self.variables + self.inputs
        steps = step if isinstance(step, Expr) else number(step)
        return {} if declared else {TIME: apply("*", steps, self.tick)}

    def in_shorter_steps(self, count: int) -> "System":
        """The same ODE, with ``count`` steps for each. The laws must be the identity."""
        assert self.field is not None
        share = number(Fraction(1, count))
        field = substitute(self.field, {CLOCK: apply("*", share, symbol(CLOCK))})
        return replace(
            self,
            field=tuple(
                slope if slope is number(0) else apply("*", share, slope) for slope in field
            ),
            tick=apply("*", share, self.tick),
            steps=count * self.steps,
            end=count * self.end,
            window_unit=count * self.window_unit,
        )

    def facts(self, step: int) -> tuple[Constraint, ...]:
        """Exact constraints that every state at this step meets."""
        return (self.assumptions if step else self.start.outer).constraints
