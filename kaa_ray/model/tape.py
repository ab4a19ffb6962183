"""The tape: a model as flat arrays. Kernels take it as data, so a new model compiles nothing.

A new operation needs a code below, its lowering, and a branch in each interpreter:

- ``model.evaluate.evaluate_nodes``, on points;
- ``model.evaluate.enclose_nodes``, on intervals;
- ``optimize.taylor.expand``, on Taylor models;
- ``trajectories.sensitivity._slopes``, for derivatives.

A smooth function of one argument needs none of these branches: it goes in ``numerics.elementary``.
"""

import math
from typing import Annotated, NamedTuple

from kaa_ray.model.expression import Expr
from kaa_ray.numerics.elementary import FUNCTION_COUNT
from kaa_ray.numerics.jit import Flags, Floats, Ints, inlined

# The codes below FUNCTION_COUNT are the functions of numerics.elementary.
ATAN2, PRODUCT, SQUARE, SUM, GIVEN = range(FUNCTION_COUNT, FUNCTION_COUNT + 5)
# Switches: each is smooth on either side of the zero of its argument. STEP is 1 above zero, and
# otherwise 0. The argument of MIN and MAX, LEFT - RIGHT, is the node just before them.
ABS, MIN, MAX, STEP = SWITCHES = range(GIVEN + 1, GIVEN + 5)
# BOTH: RIGHT where the context LEFT holds, and otherwise 0. BRANCH: a copy of LEFT, in a context.
# NOT_NEGATIVE: a copy of LEFT, in a context that keeps it from being negative. WHERE: the branch
# LEFT where its context holds, and otherwise the branch RIGHT.
BOTH, BRANCH, NOT_NEGATIVE, WHERE = range(STEP + 1, STEP + 5)

OPERATION, LEFT, RIGHT, CONTEXT = range(4)  # the columns of Tape.code
WEIGHT, WEIGHT_RADIUS, WEIGHT_LOWER, WEIGHT_UPPER = range(4)  # the columns of Tape.term_values
ONE, FIRST_VARIABLE = range(2)  # nodes

NodeValues = Annotated[Floats, "node point"]
NodeRanges = Annotated[Floats, "node end"]


class Tape(NamedTuple):
    """A straight-line program. Node ONE is the constant 1, and the variables come next: the
    states, and then the inputs.

    Node k applies ``code[k, OPERATION]`` to the earlier nodes LEFT and RIGHT; with one argument,
    RIGHT is ONE. A SUM instead adds the terms from LEFT up to, but not including, RIGHT. Term t is
    node ``term_nodes[t]`` times an exact weight, which ``term_values[t]`` encloses in two forms:
    WEIGHT ± WEIGHT_RADIUS, and [WEIGHT_LOWER, WEIGHT_UPPER].

    A node's CONTEXT is an earlier node with the value 0 or 1, which is ONE outside all branches.
    Only where it is 1 need the node be defined, and only there do its range and its model hold.
    """

    code: Annotated[Ints, "node 4"]
    term_nodes: Annotated[Ints, "term"]
    term_values: Annotated[Floats, "term 4"]
    outputs: Annotated[Ints, "output"]  # each output's node
    curved: Annotated[Flags, "variable"]  # whether the variable enters nonlinearly
    clock: int  # the term whose weight is the number of the present step, or -1 if none reads it


class Program(NamedTuple):
    """A tape with what Python needs to know about it."""

    tape: Tape
    sources: dict[int, Expr]  # what each function's node stands for
    degree: int | None  # None unless every output is a polynomial
    uses: Flags  # uses[i, j]: output i depends on variable j
    reads: list[int]  # for each node, the variables that it depends on, as bits


def at_step(tape: Tape, step: int) -> Tape:
    """The tape as it is at a step. Kernels that go through several steps count on from there."""
    if tape.clock < 0:
        return tape
    values = tape.term_values.copy()
    values[tape.clock] = step, 0.0, step, step
    return tape._replace(term_values=values)


def from_step_on(tape: Tape, step: int) -> Tape:
    """The tape whose bounds hold at this step and at every later one."""
    if tape.clock < 0:
        return tape
    values = tape.term_values.copy()
    values[tape.clock] = step, math.inf, step, math.inf
    return tape._replace(term_values=values, clock=-1)


@inlined
def tick(tape: Tape, steps: int) -> None:
    """Move the tape's clock in place. A kernel that does so moves it back before it returns."""
    if tape.clock >= 0:
        for column in (WEIGHT, WEIGHT_LOWER, WEIGHT_UPPER):
            tape.term_values[tape.clock, column] += steps


@inlined
def switch_argument(code: Ints, node: int) -> int:
    """The node on whose sign a switch turns, or -1 if the node is no switch."""
    op = code[node, OPERATION]
    return node - 1 if op in (MIN, MAX) else code[node, LEFT] if op in (ABS, STEP) else -1
