"""Decides whether a map is defined on a bundle, when it may not be on the bundle's box."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from kaa_ray.errors import shorten
from kaa_ray.model.evaluate import NO_STATE, node_ranges
from kaa_ray.model.expression import Expr, linear_form
from kaa_ray.model.tape import LEFT, OPERATION, Program, Tape
from kaa_ray.numerics import elementary
from kaa_ray.numerics.jit import Floats
from kaa_ray.numerics.rounding import float_down, float_up
from kaa_ray.optimize.settings import Effort
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.layout import is_moderate
from kaa_ray.sets.polytope import Constraint, Polytope, Vector
from kaa_ray.step.image import NOTHING, Function, output_ranges

THOROUGH = Effort(plain=False, sparing=False, tensor_limit=1_000, max_boxes=200, precision=1e-4)
_FAULTS = {
    elementary.RECIPROCAL: "its divisor may be zero",
    elementary.TAN: "its argument may reach a pole",
    elementary.SQRT: "its argument may be negative",
    elementary.LOG: "its argument may be negative or zero",
    **dict.fromkeys((elementary.ASIN, elementary.ACOS), "its argument may be outside [-1, 1]"),
    elementary.POWER: "its base may be negative or zero",
}
_MOST_GUARDED = 4


class OutOfDomain(Exception):
    """A subexpression could not be shown to be defined on the whole set."""


def _argument(source: Expr) -> Expr:
    return source.args[source.op == "/"]


def fault_of(tape: Tape, node: int) -> str:
    return _FAULTS[int(tape.code[node, OPERATION])]


def guarded_directions(program: Program, names: Sequence[str]) -> list[Vector]:
    """The linear arguments of functions that have a domain. A bundle that bounds these directly
    is much less likely to stray out of it."""
    found: list[Vector] = []
    for node, source in program.sources.items():
        if program.tape.code[node, OPERATION] in _FAULTS and len(found) < _MOST_GUARDED:
            form = linear_form(_argument(source)) or {}
            direction = tuple(form.get(name, Fraction(0)) for name in names)
            if sum(map(bool, direction)) > 1 and is_moderate(direction):
                found.append(direction)
    return found


def proved_ranges(
    program: Program,
    function: Function,
    bundle: Bundle,
    names: Sequence[str],
    facts: Sequence[Constraint],
    known: Floats = NOTHING,
) -> Floats | None:
    """A range for each node that holds on the bundle, given exact ``facts`` about its states and
    the ranges already ``known``. None if they leave no state.

    Interval arithmetic on the box is tried first. Only an argument that fails there is bounded
    over the bundle itself and then, if it is linear, without any rounding.
    """
    tape, box = function.tape, function.input_box
    ranges, failed = node_ranges(tape, bundle.lower, bundle.upper, box, known)
    attempts: dict[int, int] = {}
    while failed >= 0:
        operation, argument = tape.code[failed, [OPERATION, LEFT]].tolist()
        source = program.sources[failed]
        attempts[failed] = attempts.get(failed, 0) + 1
        found = None
        if attempts[failed] == 1:
            lower, upper = output_ranges(function.up_to(argument, THOROUGH), bundle, ranges)
            found = lower[0], upper[0]
        elif attempts[failed] == 2:
            found = exact_range(_argument(source), bundle, names, facts)
        if found is None:
            low, high = ranges[argument]
            fault = _FAULTS[operation]
            raise OutOfDomain(
                f"{shorten(str(source), 100)}: {fault} (it lies in [{low:.6g}, {high:.6g}])"
            )
        if found[0] <= found[1]:
            ranges[argument] = (
                max(found[0], ranges[argument, 0]),
                min(found[1], ranges[argument, 1]),
            )
        ranges, failed = node_ranges(tape, bundle.lower, bundle.upper, box, np.array(ranges))
    return None if failed == NO_STATE else ranges


def exact_range(
    expr: Expr, bundle: Bundle, names: Sequence[str], facts: Sequence[Constraint]
) -> tuple[float, float] | None:
    """The range of a linear expression with no rounding but the last; None if it has none."""
    form = linear_form(expr)
    if form is None or not set(form) <= {"", *names}:
        return None
    polytope = Polytope(len(names), (*facts, *bundle.constraints()))
    if polytope.is_empty:
        return None
    low, high = polytope.range(tuple(form.get(name, Fraction(0)) for name in names))
    return float_down(low + form[""]), float_up(high + form[""])
