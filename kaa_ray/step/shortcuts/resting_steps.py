"""Many steps of the default algorithm in one call, while its pairs rest.

In a few dimensions, Python takes longer to call such a step's kernels than they take to run. This
loop calls the same ones, so the bits are those of ``transform``, to which it leaves all else.
"""

import numpy as np

from kaa_ray.model.evaluate import node_ranges, secant_jacobian
from kaa_ray.model.tape import Tape
from kaa_ray.numerics.arrays import Directions, Intervals
from kaa_ray.numerics.jit import Floats, inlined, kernel
from kaa_ray.optimize.basis import Basis
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.frame import find_frame
from kaa_ray.sets.thinning import Slabs
from kaa_ray.step.flow import Flow, FlowTerms, advance_flow, flow_bounds, is_spent
from kaa_ray.step.image import NO_PAIRS
from kaa_ray.step.problem import Problem
from kaa_ray.step.reduce import BOUNDED, reduce_pairs
from kaa_ray.step.shortcuts.rest import Rest, discount_own, may_rest
from kaa_ray.step.transform import State
from kaa_ray.templates.automatic import Automatic, Carried, next_templates
from kaa_ray.templates.directions import LARGEST_COORDINATE, Matrices


@inlined
def _lay_out(before: Directions, fixed: int, chosen: Matrices, out: Directions) -> bool:
    """The fixed rows and then the chosen ones, if they are finite and as many as before."""
    m, n = out.shape
    fits = m == fixed + len(chosen) * n
    for d in range(m if fits else 0):
        for j in range(n):
            out[d, j] = before[d, j] if d < fixed else chosen[(d - fixed) // n, (d - fixed) % n, j]
            fits = fits and abs(out[d, j]) <= LARGEST_COORDINATE
    return bool(fits)


@kernel
def _iterate(
    tape: Tape,
    basis: Basis,
    input_box: Intervals,
    limit: float,
    no_pairs: tuple[Floats, Floats],
    rest: Rest,
    step: int,
    history: Carried,
    terms: FlowTerms,
    found: Slabs,
) -> tuple[int, Carried, FlowTerms, Rest]:
    """Fill each of ``found``'s arrays from its first entry on. Returns how many steps it took."""
    nothing, n = np.empty((0, 2)), len(terms)
    for k in range(len(found.lower) - 1):
        before, lower, upper = found.directions[k], found.lower[k], found.upper[k]
        ranges, failed = node_ranges(tape, lower, upper, input_box, nothing)
        if failed != -1:
            return k, history, terms, rest
        jacobian, directions = (
            secant_jacobian(tape, lower, upper, input_box),
            found.directions[k + 1],
        )
        generators = find_frame(before, lower, upper).generators
        following, chosen = next_templates(history, lower, upper, generators, jacobian)
        if not _lay_out(before, rest.fixed, chosen, directions):
            return k, history, terms, rest
        moved, linearised = advance_flow(tape, basis, terms, ranges)
        carried = flow_bounds(basis, moved, directions)
        later = discount_own(rest, linearised, directions, carried)
        low, high, outcome = reduce_pairs(
            tape.outputs, ranges, directions, no_pairs[0], no_pairs[1], carried, limit
        )
        is_usual = outcome == BOUNDED and not is_spent(carried, low, high, n)
        if not (is_usual and may_rest(later, step + k, carried)):
            return k, history, terms, rest
        history, terms, rest = following, moved, later
        for d in range(len(low)):
            found.lower[k + 1, d], found.upper[k + 1, d] = low[d], high[d]
    return len(found.lower) - 1, history, terms, rest


def is_resting(problem: Problem, state: State) -> bool:
    """Whether the loop applies, and the pairs did nothing for the last step."""
    rest, function = state.rest, problem.function
    return (
        rest is not None
        and (rest.length > 0 or rest.until < state.step)
        and isinstance(state.flow, Flow)
        and type(problem.strategy) is Automatic
        and not problem.assumptions
        and function.tape.clock < 0
    )


def resting_steps(problem: Problem, state: State, count: int) -> tuple[State, list[Bundle]]:
    """Up to ``count`` bundles after a state that ``is_resting``, and the state at the last."""
    step, bundle, history, flow, _, rest = state
    assert isinstance(flow, Flow)
    assert rest is not None
    function, (m, n) = problem.function, bundle.directions.shape
    found = Slabs(np.empty((count + 1, m, n)), np.empty((count + 1, m)), np.empty((count + 1, m)))
    found.directions[0], found.lower[0], found.upper[0] = (
        bundle.directions,
        bundle.lower,
        bundle.upper,
    )
    constants = function.tape, flow.basis, function.input_box, problem.limit, NO_PAIRS
    done, history, terms, rest = _iterate(*constants, rest, step, history, flow.terms, found)
    slabs = zip(*(column[1 : 1 + done] for column in found), strict=True)
    bundles = [Bundle(rows, low, high, bundle.templates) for rows, low, high in slabs]
    flow, last = Flow(terms, flow.variables, flow.degree), bundles[-1] if done else bundle
    return State(step + done, last, history, flow, step + done, rest), bundles
