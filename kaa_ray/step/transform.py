"""One step: plan the directions, bound the pairs, reduce. A pure function of a small state."""

from typing import Any, NamedTuple

import numpy as np

from kaa_ray.errors import InputError
from kaa_ray.model.tape import Tape, at_step
from kaa_ray.numerics.jit import Flags, Floats, Ints
from kaa_ray.sets.bundle import HULL_DIMENSIONS, Bundle
from kaa_ray.sets.generators import Form, generator_forms
from kaa_ray.sets.thinning import tighten
from kaa_ray.step.domain import OutOfDomain, proved_ranges
from kaa_ray.step.flow import Flow, advance_flow, flow_bounds, is_spent, start_flow
from kaa_ray.step.image import EVERY_PAIR, NO_PAIRS, NOTHING, Solver, plan_work
from kaa_ray.step.problem import Problem
from kaa_ray.step.reduce import EMPTY, UNBOUNDED, reduce_pairs
from kaa_ray.step.round.flow import RoundFlow
from kaa_ray.step.shortcuts.affine_flow import AffineFlow
from kaa_ray.step.shortcuts.rest import Own, Rest, after_work, discount_own, may_rest
from kaa_ray.templates.automatic import Automatic, cutting_rows
from kaa_ray.templates.strategy import Context

TIMED_OUT = "timed-out"


class State(NamedTuple):
    """All that a run needs in order to go on, and so a checkpoint.

    ``history`` is the strategy's state. ``intact`` is the last step up to which no assumption
    has dropped a state. With no ``rest``, the pairs are bounded at every step.
    """

    step: int
    bundle: Bundle
    history: Any
    flow: Flow | RoundFlow | AffineFlow | None
    intact: int
    rest: Rest | None = None


class Stop(NamedTuple):
    """Why ``step`` has no bundle: "diverged", "domain-error", "empty" or TIMED_OUT."""

    status: str
    step: int
    cause: str = ""

    @property
    def is_failure(self) -> bool:
        """An empty set is an answer. The others leave the later steps unknown."""
        return self.status != "empty"

    @property
    def is_late(self) -> bool:
        return self.status == TIMED_OUT


def _context(problem: Problem, step: int, bundle: Bundle) -> Context:
    return Context(
        step,
        bundle,
        problem.tight,
        at_step(problem.function.tape, step),
        problem.function.input_box,
    )


def first_state(problem: Problem, bundle: Bundle) -> State:
    strategy = problem.strategy
    history = None if strategy is None else strategy.init(_context(problem, 0, bundle))
    return State(0, bundle, history, None, 0)


def _first_rest(problem: Problem, bundle: Bundle, own: Own) -> Rest | None:
    """None if the pairs must never rest: they were asked for, or the flow starts from a larger set
    than theirs, so that they know something which it does not."""
    algorithm = problem.algorithm
    asked = algorithm.optimizer, algorithm.transform, algorithm.precision, algorithm.max_boxes
    if asked != ("auto", "afo", None, None) or problem.system.input_set.outer.oblique:
        return None
    # Up to this dimension, the default's templates show in volumes and pictures.
    heeds = problem.dimension <= HULL_DIMENSIONS or algorithm.templates != Automatic()
    is_larger = cutting_rows(bundle.frame).any()
    return None if is_larger else Rest(len(problem.fixed_directions), heeds, own)


def initial_state(problem: Problem, bundle: Bundle) -> State:
    """For the initial states in a bundle. Others may be lost, where the initial set is round."""
    state, rounds = first_state(problem, bundle), problem.rounds
    if not problem.tight or problem.ode:
        return state
    input_box, n = problem.function.input_box, problem.dimension
    if rounds is not None:
        return state._replace(flow=rounds.initial_flow(bundle, input_box))
    if problem.affine is not None:
        exact = AffineFlow.start(_frame_form(bundle), input_box, problem.fixed_directions)
        return state._replace(flow=exact, rest=_first_rest(problem, bundle, np.empty((n, 0))))
    flow = restarted_flow(problem, bundle)
    own = flow.terms[:, flow.basis.sizes[-1] :][:, : n - flow.variables].copy()
    return state._replace(flow=flow, rest=_first_rest(problem, bundle, own))


def with_templates(problem: Problem, chosen: Any) -> tuple[Floats, Ints]:
    """The fixed rows and templates, followed by a strategy's."""
    n = problem.dimension
    try:
        matrices = np.asarray(chosen, dtype=float)
    except (TypeError, ValueError):
        matrices = np.empty(1)
    if matrices.size and (matrices.shape[1:] != (n, n) or not abs(matrices).max() <= 1e100):
        raise InputError(
            f"{type(problem.strategy).__name__}.step must return its state and a list of "
            f"{n}-by-{n} matrices with finite entries."
        )
    directions = np.concatenate([problem.fixed_directions, matrices.reshape(-1, n)])
    return np.ascontiguousarray(directions), problem.templates_with(matrices.size // n**2)


def own_pairs(before: Ints, after: Ints, directions: int) -> Flags:
    """One-for-one: each template is bounded on its predecessor, or on the box if it is new."""
    wanted = np.zeros((len(before), directions), dtype=np.bool_)
    for position, rows in enumerate(after):
        wanted[position if position < len(before) else 0, rows] = True
    return wanted


def _frame_form(bundle: Bundle) -> Form:
    rows = bundle.frame.rows[None]
    return np.asarray(generator_forms(bundle.directions, bundle.lower, bundle.upper, rows)[0])


def restarted_flow(problem: Problem, bundle: Bundle) -> Flow:
    """The identity on the bundle's smallest parallelotope."""
    form = _frame_form(bundle)
    return start_flow(form, problem.bending, problem.nodes, is_pushed=problem.is_pushed)


def _carried(
    problem: Problem, state: State, tape: Tape, ranges: Floats, directions: Floats
) -> tuple[Flow | RoundFlow | AffineFlow, Floats, Rest | None]:
    """The flow a step later, its bounds, and the rest that goes with it."""
    flow = state.flow or restarted_flow(problem, state.bundle)
    if isinstance(flow, AffineFlow):
        assert problem.affine is not None
        flow = flow.advanced(problem.affine, problem.fixed_directions)
        return flow, flow.bounds(directions), state.rest
    if problem.rounds is not None and isinstance(flow, Flow):
        flow = problem.rounds.flow(flow, problem.function.input_box)
    if isinstance(flow, RoundFlow):
        flow = flow.advanced(tape, ranges)
        return flow, flow.bounds(directions), None
    terms, linearised = advance_flow(tape, flow.basis, flow.terms, ranges)
    carried, rest = flow_bounds(flow.basis, terms, directions), state.rest
    if rest is not None and rest.own.size:
        rest = discount_own(rest, linearised, directions, carried)
    return Flow(terms, *flow[1:]), carried, rest


def settle(
    problem: Problem, found: Bundle, outcome: int, step: int, tightened: int
) -> tuple[Bundle | Stop, bool]:
    """The bundle of a step once ``reduce_pairs`` has bounded it and the assumptions have cut it,
    and whether they may have dropped a state. So many of its first rows are ``tightened``, or all
    if they may have."""
    lower, upper, dropped = found.lower, found.upper, outcome == UNBOUNDED
    if dropped and not problem.assumptions.confine(found.directions, lower, upper, problem.limit):
        return Stop("diverged", step), False
    dropped |= outcome != EMPTY and problem.assumptions.apply(lower, upper)
    if outcome == EMPTY or (dropped and (lower > upper).any()):
        return Stop("empty", step), dropped
    count = len(lower) if dropped else tightened
    if count and not tighten(found.directions, lower, upper, count):
        return Stop("empty", step), dropped
    return found, dropped


def transform(problem: Problem, state: State, solver: Solver) -> State | Stop:
    """TransformBundle. Only ``solver`` differs between this process and a cluster."""
    step, bundle, history, flow, intact, rest = state
    system, function = problem.system, problem.function.at(step)
    try:
        ranges = proved_ranges(
            problem.program, function, bundle, system.variables, system.facts(step)
        )
    except OutOfDomain as error:
        return Stop("domain-error", step + 1, str(error))
    if ranges is None:
        return Stop("empty", step + 1)

    directions, templates = problem.fixed_directions, problem.fixed_templates
    linear_map, carried, wanted = None, NOTHING, EVERY_PAIR
    if problem.strategy is not None or problem.tight:
        context = _context(problem, step, bundle)
        if problem.strategy is not None:
            history, chosen = problem.strategy.step(history, context)
            directions, templates = with_templates(problem, chosen)
        if problem.tight:
            linear_map = context.jacobian
            flow, carried, rest = _carried(problem, state, function.tape, ranges, directions)
    if problem.algorithm.transform == "ofo":
        wanted = own_pairs(bundle.templates, templates, len(directions))

    is_resting = rest is not None and may_rest(rest, step, carried)
    pairs, supports = NO_PAIRS
    if not is_resting:
        work = plan_work(bundle, ranges, directions, linear_map, wanted)
        pairs, supports = solver(function, work)

    lower, upper, outcome = reduce_pairs(
        function.tape.outputs, ranges, directions, pairs, supports, carried, problem.limit
    )
    bounded = Bundle(directions, lower, upper, templates)
    tightened = len(lower) if problem.tight and not is_resting else 0
    following, dropped = settle(problem, bounded, outcome, step + 1, tightened)
    if isinstance(following, Stop):
        return following
    if rest is not None and not is_resting:
        rest = after_work(rest, step, carried, following.lower, following.upper)
    if flow is not None and is_spent(carried, following.lower, following.upper, problem.dimension):
        flow = None
    if flow is None or dropped:  # From now on, the bundle knows more than the flow.
        rest = None
    intact += intact == step and not dropped
    return State(step + 1, following, history, flow, intact, rest)
