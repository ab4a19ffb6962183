"""Many steps of Algorithm 1 in one call.

A static step of the published algorithm takes a few microseconds, less than Python needs to
call its four kernels. This loop calls the same four, so the bits are those of ``transform``. It
leaves anything out of the ordinary, such as a divergence, to that function.
"""

import numpy as np

from kaa_ray.model.evaluate import node_ranges
from kaa_ray.model.tape import Tape
from kaa_ray.numerics.jit import Flags, Floats, Ints, kernel
from kaa_ray.optimize.basis import Basis
from kaa_ray.optimize.pairs import bound_pairs
from kaa_ray.optimize.settings import Effort
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.generators import generator_forms
from kaa_ray.step.image import EVERY_PAIR
from kaa_ray.step.problem import Problem
from kaa_ray.step.reduce import BOUNDED, reduce_pairs


@kernel
def _iterate(
    tape: Tape,
    basis: Basis,
    effort: Effort,
    input_box: Floats,
    input_forms: Floats,
    directions: Floats,
    templates: Ints,
    wanted: Flags,
    limit: float,
    bounds: Floats,
) -> int:
    """Fill ``bounds[1:]``, each (lower, upper), from ``bounds[0]``; return how many were found."""
    nothing = np.empty((0, 2))
    for step in range(1, len(bounds)):
        ranges, failed = node_ranges(
            tape, bounds[step - 1, 0], bounds[step - 1, 1], input_box, nothing
        )
        if failed >= 0:
            return step - 1
        forms = generator_forms(directions, bounds[step - 1, 0], bounds[step - 1, 1], templates)
        pairs = bound_pairs(tape, basis, effort, input_forms, ranges, forms, directions, wanted)
        lower, upper, outcome = reduce_pairs(
            tape.outputs, ranges, directions, pairs, nothing, nothing, limit
        )
        if outcome != BOUNDED:
            return step - 1
        for d in range(len(directions)):
            bounds[step, 0, d], bounds[step, 1, d] = lower[d], upper[d]
    return len(bounds) - 1


def is_fixed(problem: Problem) -> bool:
    plain = not problem.tight and problem.algorithm.transform == "afo"
    return plain and problem.strategy is None and not problem.assumptions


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
    found = bounds[
        1 : 1 + _iterate(*constants, directions, templates, EVERY_PAIR, problem.limit, bounds)
    ]
    return [
        Bundle(directions, low, high, templates)
        for low, high in zip(found[:, 0], found[:, 1], strict=True)
    ]
