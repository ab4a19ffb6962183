"""Many steps of the default algorithm in one call.

In a few dimensions, Python takes longer to call a step's kernels than they take to run. This loop
calls the same ones, so the bits are those of ``transform``, to which it leaves all that is unusual.
"""

from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.model.evaluate import node_ranges, secant_jacobian
from kaa_ray.model.tape import Tape, tick
from kaa_ray.numerics.arrays import Directions, Intervals, Templates
from kaa_ray.numerics.jit import inlined, kernel
from kaa_ray.optimize.basis import Basis
from kaa_ray.optimize.pairs import bound_pairs
from kaa_ray.optimize.settings import Effort
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.frame import find_frame
from kaa_ray.sets.generators import Forms, generator_forms
from kaa_ray.sets.simplex import support_bounds
from kaa_ray.sets.thinning import Slabs, tighten
from kaa_ray.step.flow import Flow, FlowTerms, advance_flow, flow_bounds, is_spent
from kaa_ray.step.problem import Problem
from kaa_ray.step.reduce import BOUNDED, reduce_pairs, split_objectives
from kaa_ray.step.shortcuts.rest import Rest, after_work, discount_own, may_rest
from kaa_ray.step.transform import State
from kaa_ray.templates.automatic import Automatic, Carried, next_templates, template_count
from kaa_ray.templates.directions import LARGEST_COORDINATE, Matrices


class _Given(NamedTuple):
    """``basis`` is the pairs'. Unless they ``may_work``, the loop ends where they cannot rest."""

    flow_basis: Basis
    basis: Basis
    effort: Effort
    input_box: Intervals
    input_forms: Forms
    limit: float
    may_rest: bool
    may_work: bool


class _Memory(NamedTuple):
    history: Carried
    terms: FlowTerms
    rest: Rest


@inlined
def _lay_out(before: Directions, fixed: int, chosen: Matrices, out: Directions) -> bool:
    """The fixed rows and then the chosen ones, if they are finite and fill ``out``."""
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
    given: _Given,
    step: int,
    memory: _Memory,
    now: Slabs,
    templates: tuple[Templates, Templates],
    found: Annotated[Slabs, "by step"],
) -> tuple[int, _Memory]:
    """Fill ``found`` as far as possible. ``templates`` are those of ``now`` and of ``found``."""
    (history, terms, rest), count, n = memory, 0, now.directions.shape[1]
    nothing, every_pair = np.empty((0, 2)), np.empty((1, 0), np.bool_)
    no_pairs, no_supports = np.empty((0, 0, 2, 2)), np.empty((1, 2))
    while count < len(found.lower):
        (before, lower, upper), directions = now, found.directions[count]
        ranges, failed = node_ranges(tape, lower, upper, given.input_box, nothing)
        if failed != -1:
            break
        jacobian = secant_jacobian(tape, lower, upper, given.input_box)
        frame = find_frame(before, lower, upper)
        following, chosen = next_templates(history, lower, upper, frame.generators, jacobian)
        if not _lay_out(before, rest.fixed, chosen, directions):
            break
        moved, linearised = advance_flow(tape, given.flow_basis, terms, ranges)
        carried = flow_bounds(given.flow_basis, moved, directions)
        later = discount_own(rest, linearised, directions, carried) if rest.own.size else rest
        works = not (given.may_rest and may_rest(later, step + count, carried))
        if works and not given.may_work:
            break
        pairs, supports = no_pairs, no_supports
        if works:
            forms = generator_forms(before, lower, upper, templates[min(count, 1)])
            weights, slopes = split_objectives(directions, jacobian)
            pairs = bound_pairs(
                tape,
                given.basis,
                given.effort,
                given.input_forms,
                ranges,
                forms,
                weights,
                every_pair,
            )
            supports = support_bounds(before, lower, upper, frame, slopes, False)
        low, high, outcome = reduce_pairs(
            tape.outputs, ranges, directions, pairs, supports, carried, given.limit
        )
        if outcome != BOUNDED or (works and not tighten(directions, low, high, len(low))):
            break
        if is_spent(carried, low, high, n):
            break
        rest = after_work(later, step + count, carried, low, high) if works else later
        for d in range(len(low)):
            found.lower[count, d], found.upper[count, d] = low[d], high[d]
        history, terms, now, count = following, moved, Slabs(directions, low, high), count + 1
        tick(tape, 1)
    tick(tape, -count)
    return count, _Memory(history, terms, rest)


def is_usual(problem: Problem, state: State) -> bool:
    """Whether the loop applies."""
    return (
        isinstance(state.flow, Flow)
        and type(problem.strategy) is Automatic
        and problem.algorithm.transform == "afo"
        and problem.rounds is None
        and not problem.assumptions
    )


def usual_steps(
    problem: Problem, state: State, count: int, may_work: bool
) -> tuple[State, Slabs, Templates]:
    """The state after up to ``count`` steps, and their bundles by step, with their templates."""
    step, bundle, history, flow, _, rest = state
    assert isinstance(flow, Flow)
    function, n, fixed = problem.function.at(step), problem.dimension, len(problem.fixed_directions)
    added = template_count(history)
    m, templates = fixed + added * n, problem.templates_with(added)
    room = Slabs(np.empty((count, m, n)), np.empty((count, m)), np.empty((count, m)))
    given = _Given(
        flow.basis,
        function.basis,
        function.effort,
        function.input_box,
        function.input_forms,
        problem.limit,
        rest is not None,
        may_work,
    )
    memory = _Memory(history, flow.terms, rest or Rest(fixed, False, np.empty((n, 0))))
    now, both = Slabs(bundle.directions, bundle.lower, bundle.upper), (bundle.templates, templates)
    done, memory = _iterate(function.tape, given, step, memory, now, both, room)
    found = room if done == count else Slabs(*(column[:done].copy() for column in room))
    if done:
        last = Bundle(*Slabs(*(column[-1].copy() for column in found)), templates)
        flow = Flow(memory.terms, flow.variables, flow.degree)
        state = State(step + done, last, memory.history, flow, step + done, rest and memory.rest)
    return state, found, templates
