"""One step of a validated model, for a piece with any templates.

The piece's flow goes through the controller's update, if there is one, and then through the ODE.
Its bounds are the next bundle's. Where the bundle is much smaller than the flow, its smallest
parallelotope goes through the step too, and bounds the pairs as it does for a map.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kaa_ray.errors import shorten
from kaa_ray.model.evaluate import node_ranges
from kaa_ray.model.tape import NodeRanges, at_step
from kaa_ray.numerics.arrays import LOWER, UPPER, Directions, Intervals
from kaa_ray.numerics.jit import Floats
from kaa_ray.numerics.linear import product
from kaa_ray.optimize.basis import Basis, monomial_basis
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.generators import CENTRE, FIRST_GENERATOR, RADIUS, generator_forms
from kaa_ray.step.domain import OutOfDomain, fault_of, proved_ranges
from kaa_ray.step.flow import Flow, FlowTerms, advance_flow, flow_bounds, is_spent
from kaa_ray.step.image import NOTHING
from kaa_ray.step.ode.approximate import solutions
from kaa_ray.step.ode.field import Ode
from kaa_ray.step.ode.integrate import (
    ESCAPED,
    FLOWED,
    NO_STATES,
    TOO_STIFF,
    Flowed,
    integrate,
)
from kaa_ray.step.ode.pilot import allowance, usual_allowance
from kaa_ray.step.ode.tube import Tube
from kaa_ray.step.problem import Problem
from kaa_ray.step.reduce import reduce_pairs, split_objectives
from kaa_ray.step.transform import State, Stop, restarted_flow, settle, with_templates
from kaa_ray.templates.strategy import Context

_SMALLER = 0.97  # A bundle with a row this narrow, beside its flow, has its pairs bounded.
_MOST_CURVED_PAIRS = 12  # Up to this dimension, their polynomials have the degree 2.
_PAIR_GENERATORS = 4  # for each dimension


class Swept(NamedTuple):
    """A step's bundle and tube, whether an assumption may have dropped a state, and whether the
    flow should start afresh."""

    bundle: Bundle
    tube: Tube
    dropped: bool
    is_spent: bool


def _through_step(
    problem: Problem,
    step: int,
    bundle: Bundle,
    ranges: NodeRanges,
    basis: Basis,
    terms: FlowTerms,
    slices: int,
) -> Flowed:
    ode, probes, n = problem.ode, problem.fixed_directions, problem.dimension
    assert ode is not None
    probes, update = probes if slices else probes[:n], None
    # Another piece's bundle may have other rows, but it has the axes.
    is_own = not problem.is_sampled and np.array_equal(bundle.directions[: len(probes)], probes)
    if problem.is_sampled:
        tape = at_step(problem.function.tape, step)
        terms, update = advance_flow(tape, basis, terms, ranges)
    if is_own:
        ends = np.column_stack([bundle.lower[: len(probes)], bundle.upper[: len(probes)]])
    else:
        ends, box = (
            flow_bounds(basis, terms, probes)[:, :2].copy(),
            ranges[problem.function.tape.outputs],
        )
        np.maximum(ends[:n, LOWER], box[:, LOWER], out=ends[:n, LOWER])
        np.minimum(ends[:n, UPPER], box[:, UPPER], out=ends[:n, UPPER])
    if not (abs(ends[:n]) <= problem.limit).all() or (ends[:, LOWER] > ends[:, UPPER]).any():
        outcome = NO_STATES if (ends[:, LOWER] > ends[:, UPPER]).any() else ESCAPED
        return Flowed(terms, np.empty((n, n + 1)), ends, np.empty((0, 0, 2)), outcome, 0, 0.0)
    pace, clock = ode.pace._replace(most=usual_allowance(ode)), ode.clock(step)
    flowed = integrate(ode.field, pace, basis, terms, probes, ends, ode.input_box, clock, slices)
    if flowed.substeps >= pace.most and (most := allowance(problem)) > pace.most:
        pace = pace._replace(most=most)
        flowed = integrate(
            ode.field, pace, basis, terms, probes, ends, ode.input_box, clock, slices
        )
    if update is not None:
        slopes = flowed.linearised[:, :n].copy()
        with np.errstate(all="ignore"):
            flowed.linearised[:, n] += (abs(slopes) * update[:, n]).sum(axis=1)
            flowed.linearised[:, :n] = np.nan_to_num(product(slopes, update[:, :n].copy())).clip(
                -1e100, 1e100
            )
    return flowed


def field_errors(ode: Ode, step: int, bundle: Bundle, basis: Basis, terms: FlowTerms) -> Floats:
    """Those of the field's Taylor models over a flow, in the bundle's box."""
    tape, others = ode.field.plain, np.vstack([ode.input_box, ode.clock(step)])
    ranges, failed = node_ranges(tape, bundle.lower, bundle.upper, others, NOTHING)
    return (
        advance_flow(tape, basis, terms, ranges)[1][:, -1]
        if failed == -1
        else np.full(len(terms), np.inf)
    )


def _is_dropped(problem: Problem, bundle: Bundle) -> bool:
    lower, upper = bundle.lower.copy(), bundle.upper.copy()
    if not problem.assumptions.apply(lower, upper):
        return False
    return (
        bool((lower > upper).any())
        or not Bundle(bundle.directions, lower, upper, bundle.templates).tightened()
    )


def flow_through(
    problem: Problem, step: int, bundle: Bundle, flow: Flow, ranges: NodeRanges
) -> Flowed | Stop:
    """``ranges`` are those of the update's nodes."""
    assert problem.ode is not None
    if _is_dropped(problem, bundle):
        return Stop("empty", step + 1)
    slices = problem.ode.slices
    flowed = _through_step(problem, step, bundle, ranges, flow.basis, flow.terms, slices)
    if (outcome := flowed.outcome) == FLOWED:
        return flowed
    if outcome == TOO_STIFF:
        return Stop("diverged", step + 1, "it needs too many substeps")
    if outcome < 0:
        return Stop("empty" if outcome == NO_STATES else "diverged", step + 1)
    program = problem.ode.program
    cause = f"{shorten(str(program.sources[outcome]), 100)}: {fault_of(program.tape, outcome)}"
    return Stop("domain-error", step + 1, cause)


def _pairs(
    problem: Problem,
    step: int,
    bundle: Bundle,
    ranges: NodeRanges,
    directions: Directions,
    slopes: Floats,
) -> tuple[Floats, Intervals]:
    """As ``solve`` gives them, for the smallest parallelotope."""
    n = problem.dimension
    (form,) = generator_forms(
        bundle.directions, bundle.lower, bundle.upper, bundle.frame.rows[None]
    )
    basis = monomial_basis(n, 2 if problem.is_curved and n <= _MOST_CURVED_PAIRS else 1)
    columns = basis.sizes[n] + _PAIR_GENERATORS * n
    start = np.zeros((n, columns))
    start[:, 0], start[:, basis.sizes[:n]] = form[:, CENTRE], form[:, FIRST_GENERATOR:]
    start[:, -n:] = np.diag(form[:, RADIUS])
    flowed = _through_step(problem, step, bundle, ranges, basis, start, 0)
    if flowed.outcome != FLOWED:
        return np.empty((0, len(directions), 2, 2)), NOTHING
    # The image above the start, whose own rounding is no part of the image's zonotope.
    both = np.zeros((2 * n, columns + n))
    both[:n, :columns], both[n:, : columns - n], both[n:, columns:] = (
        flowed.terms,
        start[:, :-n],
        start[:, -n:],
    )
    weights, programs = split_objectives(directions, slopes)
    bounds = flow_bounds(basis, flowed.terms, directions), flow_bounds(basis, both, weights)
    return np.stack(bounds, axis=1)[None, :, :, :2].copy(), bundle.ranges(programs)


def _assumed(problem: Problem, tube: Tube) -> bool:
    """Clip the tube to the assumptions, in place. Returns whether one may have been broken."""
    floors, ceilings = problem.assumptions.clearance(tube.shape[1]).T
    may_break = bool(((tube[..., LOWER] <= floors) | (tube[..., UPPER] >= ceilings)).any())
    floors, ceilings = (
        np.where(floors < np.inf, floors, -np.inf),
        np.where(ceilings > -np.inf, ceilings, np.inf),
    )
    tube[:] = np.minimum(np.maximum(tube, floors[:, None]), ceilings[:, None])
    return may_break


def swept(
    problem: Problem,
    step: int,
    bundle: Bundle,
    flow: Flow,
    ranges: NodeRanges,
    flowed: Flowed,
    aimed: Bundle,
    tightened: int,
) -> Swept | Stop:
    """The next bundle, with the directions and templates of ``aimed``. So many rows are
    tightened."""
    n, directions, tube = problem.dimension, aimed.directions, flowed.tube
    carried, own = (
        flow_bounds(flow.basis, flowed.terms, directions),
        flow_bounds(flow.basis, flow.terms, bundle.directions),
    )
    pairs, supports = np.empty((0, len(directions), 2, 2)), NOTHING
    if (
        bundle.upper - bundle.lower
        < _SMALLER * (own[:, UPPER] - own[:, LOWER]) - 1e-9 * abs(bundle.upper)
    ).any():
        pairs, supports = _pairs(
            problem, step, bundle, ranges, directions, flowed.linearised[:, :n].copy()
        )
    best, probes = carried.copy(), len(flowed.ends)
    np.maximum(best[:probes, LOWER], flowed.ends[:, LOWER], out=best[:probes, LOWER])
    np.minimum(best[:probes, UPPER], flowed.ends[:, UPPER], out=best[:probes, UPPER])
    lower, upper, outcome = reduce_pairs(
        np.arange(n), flowed.ends, directions, pairs, supports, best, problem.limit
    )
    whole = Bundle(directions, lower.copy(), upper.copy(), aimed.templates)
    following, dropped = settle(
        problem, Bundle(directions, lower, upper, aimed.templates), outcome, step + 1, tightened
    )
    if isinstance(following, Stop):
        if following.is_failure or not dropped:
            return following
        following = whole  # Its states lived for a part of the step. The next one finds it empty.
    dropped |= bool(problem.assumptions) and _assumed(problem, tube)
    return Swept(following, tube, dropped, is_spent(carried, following.lower, following.upper, n))


class _Context(Context):
    """A strategy sees the whole step as its map."""

    def __init__(self, problem: Problem, step: int, bundle: Bundle, slopes: Floats) -> None:
        function = problem.function
        super().__init__(step, bundle, problem.tight, function.tape, function.input_box)
        self._problem, self._slopes = problem, slopes

    def image(self, points: ArrayLike) -> Floats:
        problem, starts = self._problem, np.array(points, dtype=float, ndmin=2).T.copy()
        assert problem.ode is not None
        super().image(points)  # It checks their shape.
        inputs = np.repeat(
            problem.function.input_box.mean(axis=1)[None, :, None], starts.shape[1], 2
        )
        (ends,) = solutions(
            problem.ode, problem.update, starts, inputs, range(self.step, self.step + 1)
        )
        return np.array(ends.T, order="C")

    @cached_property
    def jacobian(self) -> Floats:
        return self._slopes


def validated_step(problem: Problem, state: State) -> tuple[State, Tube] | Stop:
    """What ``transform`` is for a map."""
    step, bundle, system = state.step, state.bundle, problem.system
    try:
        ranges = proved_ranges(
            problem.program, problem.function.at(step), bundle, system.variables, system.facts(step)
        )
    except OutOfDomain as error:
        return Stop("domain-error", step + 1, str(error))
    flow = state.flow if isinstance(state.flow, Flow) else restarted_flow(problem, bundle)
    if ranges is None:
        return Stop("empty", step + 1)
    if isinstance(flowed := flow_through(problem, step, bundle, flow, ranges), Stop):
        return flowed
    history: Any = state.history
    directions, templates = problem.fixed_directions, problem.fixed_templates
    if problem.strategy is not None:
        context = _Context(problem, step, bundle, flowed.linearised[:, :-1].copy())
        history, chosen = problem.strategy.step(history, context)
        directions, templates = with_templates(problem, chosen)
    aimed = Bundle(directions, NOTHING, NOTHING, templates)
    if isinstance(
        found := swept(problem, step, bundle, flow, ranges, flowed, aimed, len(directions)), Stop
    ):
        return found
    kept = None if found.is_spent or not problem.tight else flow._replace(terms=flowed.terms)
    intact = state.intact + (state.intact == step and not found.dropped)
    return State(step + 1, found.bundle, history, kept, intact), found.tube
