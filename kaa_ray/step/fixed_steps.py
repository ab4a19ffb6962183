"""Many steps of Algorithm 1 of Kim, Bak and Duggirala in one call.

A static step of the published algorithm takes a few microseconds, less than Python needs to
call its four kernels. This loop calls the same four, so the bits are those of ``transform``. It
leaves anything out of the ordinary, such as a divergence, to that function.
"""

from typing import Annotated

import numpy as np

from kaa_ray.model.evaluate import node_ranges
from kaa_ray.model.tape import Tape
from kaa_ray.numerics.arrays import LOWER, UPPER, Directions, Intervals, Templates
from kaa_ray.numerics.jit import Flags, Floats, kernel
from kaa_ray.optimize.basis import Basis
from kaa_ray.optimize.pairs import bound_pairs
from kaa_ray.optimize.settings import Effort
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.generators import Forms, generator_forms
from kaa_ray.step.image import EVERY_PAIR
from kaa_ray.step.problem import Problem
from kaa_ray.step.reduce import BOUNDED, reduce_pairs


@kernel
def _iterate(
    tape: Tape,
    basis: Basis,
    effort: Effort,
    input_box: Intervals,
    input_forms: Forms,
    directions: Directions,
    templates: Templates,
    wanted: Flags,
    limit: float,
    bounds: Annotated[Floats, "step end m"],
) -> int:
    """Fill ``bounds[1:]`` from ``bounds[0]``; return how many were found."""
    nothing = np.empty((0, 2))
    for step in range(1, len(bounds)):
        lower, upper = bounds[step - 1, LOWER], bounds[step - 1, UPPER]
        ranges, failed = node_ranges(tape, lower, upper, input_box, nothing)
        if failed != -1:
            return step - 1
        forms = generator_forms(directions, lower, upper, templates)
        pairs = bound_pairs(tape, basis, effort, input_forms, ranges, forms, directions, wanted)
        lower, upper, outcome = reduce_pairs(
            tape.outputs, ranges, directions, pairs, nothing, nothing, limit
        )
        if outcome != BOUNDED:
            return step - 1
        for d in range(len(directions)):
            bounds[step, LOWER, d], bounds[step, UPPER, d] = lower[d], upper[d]
    return len(bounds) - 1


def is_fixed(problem: Problem) -> bool:
    plain = not problem.tight and problem.algorithm.transform == "afo"
    return (
        plain
        and problem.strategy is None
        and not problem.assumptions
        and problem.function.tape.clock < 0
    )


def fixed_steps(problem: Problem, bundle: Bundle, count: int) -> list[Bundle]:
    """Up to ``count`` bundles after one that has the problem's fixed directions."""
    function, directions, templates = problem.function, bundle.directions, bundle.templates
    bounds = np.empty((count + 1, 2, len(directions)))
    bounds[0] = bundle.lower, bundle.upper
    constants = (
        function.tape,
        function.basis,
        function.effort,
        function.input_box,
        function.input_forms,
    )
    done = _iterate(*constants, directions, templates, EVERY_PAIR, problem.limit, bounds)
    found = bounds[1 : 1 + done]
    return [
        Bundle(directions, low, high, templates)
        for low, high in zip(found[:, LOWER], found[:, UPPER], strict=True)
    ]
