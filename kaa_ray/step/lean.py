"""The step of a piece that is one of many: TransformBundle with three dynamic templates.

Small pieces need no more templates, no high degrees in their pairs and no subdivision. So that
Python's overhead does not dominate, whole stretches of steps run in one compiled loop.
``lean_step`` calls the same kernels from Python, with the same bits. It takes over where a domain
or an assumption needs exact arithmetic, and where the pairs go to Ray.
"""

from functools import lru_cache
from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.model.evaluate import node_ranges
from kaa_ray.model.tape import NodeRanges, Tape, tick
from kaa_ray.numerics.arrays import LOWER, UPPER, Directions, Intervals, Square, Templates, Vector
from kaa_ray.numerics.jit import Flags, Floats, kernel
from kaa_ray.optimize.basis import Basis, monomial_basis
from kaa_ray.optimize.pairs import bound_pairs
from kaa_ray.optimize.settings import Effort
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.frame import Frame, find_frame
from kaa_ray.sets.generators import Forms, generator_forms
from kaa_ray.sets.simplex import support_bounds
from kaa_ray.sets.thinning import Slabs, tight_and_thin, tighten
from kaa_ray.step.domain import OutOfDomain, proved_ranges
from kaa_ray.step.flow import (
    Flow,
    FlowTerms,
    Linearised,
    advance_flow,
    flow_bounds,
    is_spent,
    start_flow,
)
from kaa_ray.step.flow_parts import flow_shape
from kaa_ray.step.image import EVERY_PAIR, NOTHING, Function, Solver, Work
from kaa_ray.step.problem import Problem
from kaa_ray.step.reduce import BOUNDED, reduce_pairs, split_objectives
from kaa_ray.step.strain import scales_of, strained
from kaa_ray.step.transform import Stop, own_pairs, settle
from kaa_ray.templates.directions import (
    Matrices,
    axis_scales,
    carry_templates,
    mapped_generators,
    principal_directions,
)

TEMPLATES = 3  # Two are carried by the linearised map, and one is the PCA's.
_LEAST_SINE = 2 / 1000  # Pieces are soon born anew, so their templates may shear freely.
_PAIR_DEGREE = 2
_EFFORT = Effort(plain=False, sparing=True, tensor_limit=64, max_boxes=0, precision=0.0)

# Why a stretch ended: at its last step, with too much strain or bend, with a flow much wider than
# its bundle, or before a step that only ``lean_step`` can take.
DONE, STRAINED, BENT, SPENT, UNUSUAL = range(5)


class LeanState(NamedTuple):
    """The piece is the states of ``bundle`` that are in ``flow``.

    For its next step, only those count whose nodes lie in the ranges ``known``. That is how a piece
    takes one side of a switch. ``is_fresh`` until it has taken a step.
    """

    step: int
    bundle: Bundle
    flow: Flow
    carried: Matrices
    strain: Square
    known: NodeRanges = NOTHING
    is_fresh: bool = True


class Stride(NamedTuple):
    """A piece after some steps, their bundles by step, and why it went no further."""

    state: LeanState
    bundles: Slabs
    ending: int | Stop
    dropped: bool = False  # Whether an assumption may have dropped a state at its last step.
    tubes: Floats | None = None  # By step, for a validated model.


class Limits(NamedTuple):
    """The most ``strain`` and ``bend`` that a piece may have. They are measured in its own widths,
    or in ``scales`` where that is more."""

    scales: Vector
    strain: float
    bend: float


class _Constants(NamedTuple):
    basis: Basis
    effort: Effort
    input_box: Intervals
    input_forms: Forms
    fixed: Directions
    templates: Templates
    wanted: Flags
    clearance: Intervals
    limit: float


class _Memory(NamedTuple):
    terms: FlowTerms
    carried: Matrices
    strain: Square


class _Plan(NamedTuple):
    directions: Directions
    carried: Matrices
    slopes: Square


class Lean:
    """What all lean pieces of a problem share."""

    def __init__(self, problem: Problem) -> None:
        self.problem, function, algorithm = problem, problem.function, problem.algorithm
        self.fixed, self.templates = (
            len(problem.fixed_directions),
            problem.templates_with(TEMPLATES),
        )
        self.rows = self.fixed + TEMPLATES * problem.dimension
        basis, effort = function.basis, function.effort
        if algorithm.optimizer == "auto" and effort.sparing:
            degree = min(_PAIR_DEGREE, len(basis.bernstein) - 1)
            basis, effort = monomial_basis(len(function.tape.curved), degree), _EFFORT
        self.function = Function(
            function.tape, basis, effort, function.input_box, function.input_forms
        )
        states = (1 << problem.dimension) - 1
        self.reads_state = np.array([bool(bits & states) for bits in problem.program.reads])
        own = own_pairs(self.templates, self.templates, self.rows)
        self.constants = _Constants(
            basis,
            effort,
            function.input_box,
            function.input_forms,
            problem.fixed_directions,
            self.templates,
            own if algorithm.transform == "ofo" else EVERY_PAIR,
            problem.assumptions.clearance(self.rows),
            problem.limit,
        )

    def born(
        self, step: int, slabs: Slabs, flow: Flow | None = None, known: NodeRanges = NOTHING
    ) -> LeanState:
        """A new piece, from rows that ``thinned`` chose. With no flow, it starts its own."""
        n, problem = self.problem.dimension, self.problem
        if flow is None:
            form = generator_forms(*slabs, self.templates[-TEMPLATES:][:1])[0]
            flow = start_flow(form, problem.bending, problem.nodes, is_pushed=problem.is_pushed)
        carried = slabs.directions[self.fixed : -n].reshape(-1, n, n)
        return LeanState(
            step, Bundle(*slabs, self.templates), flow, carried, np.zeros((n, n)), known
        )

    def thinned(self, directions: Floats, lower: Floats, upper: Floats) -> Slabs | None:
        """Rows that begin with the fixed ones, as a lean bundle's. None if they leave no state."""
        slabs = tight_and_thin(directions, lower, upper, self.fixed, TEMPLATES)
        return slabs if len(slabs.lower) else None

    def ranges(self, state: LeanState) -> NodeRanges | Stop:
        system, step = self.problem.system, state.step
        program, function = self.problem.program, self.function.at(step)
        try:
            ranges = proved_ranges(
                program, function, state.bundle, system.variables, system.facts(step), state.known
            )
        except OutOfDomain as error:
            return Stop("domain-error", step + 1, str(error))
        return Stop("empty", step + 1) if ranges is None else ranges


lean_of = lru_cache(maxsize=8)(Lean)


@kernel
def _move_flow(
    tape: Tape, basis: Basis, memory: _Memory, ranges: NodeRanges, now: Slabs, limits: Limits
) -> tuple[FlowTerms, Linearised, Square, int]:
    """The flow a step later, its linearisation and the strain; and which limit forbids the step."""
    scales, bend = scales_of(now.lower, now.upper, limits.scales), 0.0
    terms, linearised = advance_flow(tape, basis, memory.terms, ranges)
    strain, size = strained(memory.strain, linearised, scales)
    for share in flow_shape(basis, memory.terms, scales).bends:
        bend += share
    return (
        terms,
        linearised,
        strain,
        BENT if bend > limits.bend else STRAINED if size > limits.strain else DONE,
    )


@kernel
def plan_directions(
    fixed: Directions, carried: Matrices, now: Slabs, edges: Square, linearised: Floats
) -> _Plan:
    """The next bundle's directions, aimed by the flow's slopes. ``edges`` span the bundle."""
    n = len(edges)
    slopes, sines = np.empty((n, n)), np.empty(len(carried))
    for i in range(n):
        for j in range(n):
            slopes[i, j] = linearised[i, j]
    for p in range(len(carried)):
        sines[p] = _LEAST_SINE
    shape, scales = mapped_generators(edges, slopes), axis_scales(now.lower, now.upper, n)
    aimed = carry_templates(carried, sines, slopes, shape, scales)
    principal, directions = principal_directions(shape, scales), np.empty(now.directions.shape)
    for d in range(len(directions)):
        template, row = divmod(d - len(fixed), n)
        for j in range(n):
            if template < 0:
                directions[d, j] = fixed[d, j]
            else:
                directions[d, j] = (
                    aimed[template, row, j] if template < len(aimed) else principal[row, j]
                )
    return _Plan(directions, aimed, slopes)


@kernel
def _forms(now: Slabs, frame: Frame, given: _Constants) -> Forms:
    """The parallelotopes of the pairs. On a small piece, the smallest one alone does as well as all
    the templates, unless each direction is to have its own."""
    templates = given.templates if given.wanted.size else frame.rows.reshape(1, -1)
    return generator_forms(now.directions, now.lower, now.upper, templates)


@kernel
def _iterate(
    tape: Tape,
    given: _Constants,
    basis: Basis,
    memory: _Memory,
    now: Slabs,
    known: NodeRanges,
    limits: Limits,
    found: Annotated[Slabs, "by step"],
) -> tuple[int, int, _Memory]:
    """Fill ``found`` as far as possible. Returns how far, why no further, and the memory there."""
    count, ending, nothing = 0, DONE, np.empty((0, 2))
    while count < len(found.lower) and ending == DONE:
        ending = UNUSUAL
        ranges, failed = node_ranges(tape, now.lower, now.upper, given.input_box, known)
        if failed != -1:
            break
        terms, linearised, strain, excess = _move_flow(tape, basis, memory, ranges, now, limits)
        if excess != DONE:
            ending = excess
            break
        frame = find_frame(now.directions, now.lower, now.upper)
        directions, carried, slopes = plan_directions(
            given.fixed, memory.carried, now, frame.generators, linearised
        )
        flowed = flow_bounds(basis, terms, directions)
        weights, programs = split_objectives(directions, slopes)
        forms = _forms(now, frame, given)
        pairs = bound_pairs(
            tape, given.basis, given.effort, given.input_forms, ranges, forms, weights, given.wanted
        )
        supports = support_bounds(now.directions, now.lower, now.upper, frame, programs, False)
        lower, upper, outcome = reduce_pairs(
            tape.outputs, ranges, directions, pairs, supports, flowed, given.limit
        )
        usual = outcome == BOUNDED
        for d in range(len(lower)):
            usual = (
                usual
                and given.clearance[d, LOWER] < lower[d]
                and upper[d] < given.clearance[d, UPPER]
            )
        if not (usual and tighten(directions, lower, upper, len(slopes))):
            break
        for d in range(len(lower)):
            found.lower[count, d], found.upper[count, d] = lower[d], upper[d]
            for j in range(len(slopes)):
                found.directions[count, d, j] = directions[d, j]
        ending = SPENT if is_spent(flowed, lower, upper, len(slopes)) else DONE
        memory, now = _Memory(terms, carried, strain), Slabs(directions, lower, upper)
        count, known = count + 1, nothing
        tick(tape, 1)
    tick(tape, -count)
    return count, ending, memory


def slabs_of(bundle: Bundle) -> Slabs:
    return Slabs(bundle.directions, bundle.lower, bundle.upper)


def _parts(state: LeanState) -> tuple[Basis, _Memory, Slabs]:
    memory = _Memory(state.flow.terms, state.carried, state.strain)
    return state.flow.basis, memory, slabs_of(state.bundle)


def _by_step(lean: Lean, count: int) -> Slabs:
    shape = count, lean.rows
    return Slabs(np.empty((*shape, lean.problem.dimension)), np.empty(shape), np.empty(shape))


def _after(state: LeanState, found: Slabs, memory: _Memory) -> LeanState:
    (directions, lower, upper), flow = found, Flow(memory.terms, *state.flow[1:])
    bundle = Bundle(
        directions[-1].copy(), lower[-1].copy(), upper[-1].copy(), state.bundle.templates
    )
    step = state.step + len(found.lower)
    return LeanState(step, bundle, flow, memory.carried, memory.strain, NOTHING, False)


def lean_steps(lean: Lean, state: LeanState, count: int, limits: Limits) -> Stride:
    """Up to ``count`` steps, for as long as they are ordinary and within the limits."""
    tape, room = lean.function.at(state.step).tape, _by_step(lean, count)
    done, ending, memory = _iterate(tape, lean.constants, *_parts(state), state.known, limits, room)
    directions, lower, upper = found = room
    if done < count:
        found = Slabs(directions[:done].copy(), lower[:done].copy(), upper[:done].copy())
    return Stride(_after(state, found, memory) if done else state, found, ending)


def lean_step(lean: Lean, state: LeanState, solver: Solver, limits: Limits) -> Stride:
    """One step, with every case handled."""
    problem, function, bundle = lean.problem, lean.function.at(state.step), state.bundle
    ranges, none, (basis, memory, now) = lean.ranges(state), _by_step(lean, 0), _parts(state)
    if isinstance(ranges, Stop):
        return Stride(state, none, ranges)
    terms, linearised, strain, excess = _move_flow(
        function.tape, basis, memory, ranges, now, limits
    )
    if excess != DONE:
        return Stride(state, none, excess)
    directions, carried, slopes = plan_directions(
        problem.fixed_directions, state.carried, now, bundle.frame.generators, linearised
    )
    flowed, forms = flow_bounds(basis, terms, directions), _forms(now, bundle.frame, lean.constants)
    objectives = split_objectives(directions, slopes)
    pairs, supports = solver(
        function, Work(bundle, ranges, forms, *objectives, lean.constants.wanted)
    )
    lower, upper, outcome = reduce_pairs(
        function.tape.outputs, ranges, directions, pairs, supports, flowed, problem.limit
    )
    bounded = Bundle(directions, lower, upper, lean.templates)
    following, dropped = settle(problem, bounded, outcome, state.step + 1, problem.dimension)
    if isinstance(following, Stop):
        return Stride(state, none, following, dropped)
    found = Slabs(directions[None], following.lower[None], following.upper[None])
    spent = is_spent(flowed, following.lower, following.upper, problem.dimension)
    after = _after(state, found, _Memory(terms, carried, strain))
    return Stride(after, found, SPENT if spent else DONE, dropped)
