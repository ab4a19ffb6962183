"""A vector field as the validated kernels take it. Time is counted in steps throughout."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaa_ray.model.derivatives import Extended, with_derivatives
from kaa_ray.model.evaluate import output_intervals
from kaa_ray.model.expression import LAZY, Expr, node, number, postorder, symbol
from kaa_ray.model.lowering import lower
from kaa_ray.model.system import CLOCK, System
from kaa_ray.model.tape import OPERATION, SWITCHES, Program, Tape
from kaa_ray.numerics.arrays import Intervals
from kaa_ray.numerics.jit import Floats

# The truncation errors of a whole run add up to about this share of the set's widths.
_TRUNCATION = 2e-4
# A run has at least this many substeps where inputs vary, and where the field is not smooth. There,
# a step also has at least the last number.
_VARYING_SUBSTEPS, _ROUGH_SUBSTEPS, _ROUGH_IN_A_STEP = 400, 2048, 8
_JUDGED_SLICES, _MOST_SLICES = 2048, 1024  # in a run with a spec, and in one of its steps
MOST_SUBSTEPS = 2_000_000  # in one step
_CONDITIONS = (">", ">=", "not", "and", "or")


class Field(NamedTuple):
    """The tapes' variables are the states, the inputs and then the time. ``smooth`` has further
    nodes, which are defined only where the field is analytic."""

    plain: Tape
    smooth: Extended


class Pace(NamedTuple):
    """A substep's truncation error may be ``tolerance`` times its length times the set's width.

    It is at most ``longest`` long, and at most ``rough`` where the field is not smooth. Inputs are
    held unless they ``vary``. A bound past ``limit`` has diverged. A step is given up after
    ``most`` substeps.
    """

    tolerance: float
    longest: float
    rough: float
    vary: bool
    limit: float
    most: int = MOST_SUBSTEPS


def _field_of(program: Program, system: System) -> Field:
    assert system.field is not None
    still = sum(1 << j for j, slope in enumerate(system.field) if slope is number(0))
    moves = [bool(bits & ~still) for bits in program.reads]
    return Field(program.tape, with_derivatives(program.tape, moves))


def _with_free_terms(
    field: Sequence[Expr], inputs: Sequence[str], box: Intervals
) -> tuple[list[Expr], list[str], Floats]:
    """The field with each nonlinear term in the inputs alone as one more input, over its range.

    An input that varies quickly has the effect of any value in the convex hull of such a term.
    """
    alone: dict[Expr, bool] = {}  # The parts that read inputs alone, and whether they are linear.
    replaced: dict[Expr, Expr] = {}
    names, ranges = list(inputs), box.tolist()

    def freed(part: Expr) -> Expr:
        if alone.get(part, True) or part.op in _CONDITIONS:
            return replaced[part]
        ((ends,),) = output_intervals(lower([part], inputs).tape, box[None])
        if not np.isfinite(ends).all():
            return replaced[part]
        if (name := f"term {id(part)}") not in names:
            names.append(name)
            ranges.append(ends.tolist())
        return symbol(name)

    for part in postorder(field):
        varying = [arg for arg in part.args if arg.degree]
        if part.name in inputs or (varying and all(arg in alone for arg in varying)):
            scales = (
                part.op in ("*", "/")
                and len(varying) == 1
                and not part.args[-1].degree * (part.op == "/")
            )
            is_linear = part.op in ("name", "+", "-", "neg") or scales
            alone[part], replaced[part] = is_linear and all(alone[arg] for arg in varying), part
        elif part.op in LAZY or not part.args:  # A branch's terms are defined only in the branch.
            replaced[part] = part
        else:
            replaced[part] = node(part.op, *map(freed, part.args))
    return list(map(freed, field)), names, np.array(ranges).reshape(-1, 2)


@dataclass(frozen=True)
class Ode:
    """``exact`` is the model's field, for single trajectories. ``field`` holds it for inputs that
    vary in ``input_box``. A step's tube has so many ``slices`` of time."""

    program: Program
    field: Field
    exact: Field
    input_box: Intervals
    pace: Pace
    slices: int
    since: int | None = None  # If set, each step may be any from this one on.

    @classmethod
    def of(cls, system: System, input_box: Intervals, limit: float, is_judged: bool) -> "Ode":
        assert system.field is not None
        slopes, inputs, box = _with_free_terms(system.field, system.inputs, input_box)
        program = lower(slopes, (*system.variables, *inputs, CLOCK))
        exact = lower(system.field, (*system.variables, *system.inputs, CLOCK))
        steps, n = max(1, system.steps), len(system.variables)
        vary = bool((program.uses[:, n:-1] & (box[:, 0] < box[:, 1])).any())
        longest = min(1.0, steps / _VARYING_SUBSTEPS) if vary else 1.0
        rough = min(1 / _ROUGH_IN_A_STEP, steps / _ROUGH_SUBSTEPS)
        pace = Pace(_TRUNCATION / steps, longest, rough, vary, limit)
        fields = _field_of(program, system), _field_of(exact, system)
        return cls(program, *fields, box, pace, judged_slices(system) if is_judged else 1)

    @property
    def has_switches(self) -> bool:
        return bool(np.isin(self.program.tape.code[:, OPERATION], SWITCHES).any())

    @property
    def reads_time(self) -> bool:
        return bool(self.program.uses[:, -1].any())

    def clock(self, step: int) -> tuple[float, float]:
        return (float(step), float(step)) if self.since is None else (float(self.since), math.inf)


def judged_slices(system: System) -> int:
    """How many slices of a step a spec is judged on. A power of two, so that their ends are
    exact."""
    return min(_MOST_SLICES, 1 << (_JUDGED_SLICES // max(1, system.steps) | 1).bit_length() - 1)
