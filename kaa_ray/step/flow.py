"""The state as a function of where it started: a polynomial, plus a zonotope for all errors.

A bundle forgets which initial point led where, so each step adds the gaps of a convex set to the
last step's. This enclosure remembers. It bounds the same directions as the parallelotopes do,
and the better bound wins. With no variables it replays a single trajectory rigorously.

It is a Taylor model (Makino and Berz) whose remainder is a zonotope of bounded order (Girard).
"""

from functools import lru_cache
from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.model.evaluate import STEEPEST
from kaa_ray.model.tape import FIRST_VARIABLE, NodeRanges, Program, Tape
from kaa_ray.numerics.arrays import LOWER, UPPER, Directions, Offsets, Vector
from kaa_ray.numerics.jit import Flags, Floats, Ints, inlined, kernel
from kaa_ray.numerics.lanes import LANES, load, store
from kaa_ray.numerics.rounding import GROW, INF, TINY, midpoint_radius, roundoff
from kaa_ray.optimize.basis import Basis, affordable_degree, monomial_basis
from kaa_ray.optimize.pairs import rank_generators
from kaa_ray.optimize.polynomial import HIGH, LOOSE, LOW, new_workspace
from kaa_ray.optimize.ranges import bound_lanes, combine
from kaa_ray.optimize.taylor import (
    ERROR,
    Models,
    expand,
    measure,
    new_models,
    set_constant,
)
from kaa_ray.sets.generators import CENTRE, FIRST_GENERATOR, RADIUS, Form
from kaa_ray.sets.zonotope import fold, reduce_order

# Row j is coordinate j: its coefficients on the basis' monomials, the constant first, and then its
# entries in the zonotope's generators. The last n generators are a box.
FlowTerms = Annotated[Floats, "n monomial+generator"]
# For each direction: LOWER, UPPER, and an estimate of their EXCESS over the true values.
FlowBounds = Annotated[Floats, "m 3"]
EXCESS = 2
# For each coordinate of a step's image: its slopes by the n states, then the error that it added.
Linearised = Annotated[Floats, "n n+1"]

# In these four, more is tighter and slower.
_MOST_DEGREE = 8
_PRODUCTS = 4_000  # multiplications in one product of polynomials
_GENERATORS_PER_DIMENSION = 12  # the zonotope's order
_TENSOR_LIMIT = 256  # Bernstein coefficients for one bound
# In many dimensions even rounding errors grow each time that they are boxed. A flow with no
# polynomial is cheap, so there it keeps them apart for longer.
_MANY_DIMENSIONS, _AFFINE_GENERATORS_PER_DIMENSION = 12, 30
# Inputs add generators at every step, which matter for as long as the system remembers them.
_PUSHED_PER_DIMENSION, _MOST_PUSHED = 40, 200

# A flow this many times wider than the bundle starts afresh. Less forgets the initial points
# sooner, and more goes on paying for a flow that sets no bound.
_SPENT_RATIO = 1.5
_SPENT_SHARE, _SPENT_SIZE = 1e-11, 1e-100  # Rounding alone must not spend a flat side.
# Below this radius, the TINY of ``roundoff`` covers an underflow in a quotient by it.
_VAST_RADIUS = 1e150


class Flow(NamedTuple):
    """A polynomial in ``variables`` variables up to ``degree``, and its zonotope."""

    terms: FlowTerms
    variables: int
    degree: int

    @property
    def basis(self) -> Basis:
        return monomial_basis(self.variables, self.degree)


def bending_variables(program: Program) -> Flags:
    """The coordinates whose values, now or later, enter the map nonlinearly."""
    n = len(program.uses)
    bending = program.tape.curved[:n].copy()
    for _ in range(n):
        bending |= program.uses[bending, :n].any(axis=0)
    return bending


@lru_cache(maxsize=256)
def flow_degree(variables: int, nodes: int) -> int:
    return affordable_degree(variables, _MOST_DEGREE if variables else 1, _PRODUCTS, nodes)


@kernel
def _place_form(form: Form, ranks: Ints, sizes: Ints, terms: FlowTerms) -> None:
    n = len(form)
    for j in range(n):
        terms[j, 0], terms[j, j - n], spare = form[j, CENTRE], form[j, RADIUS], sizes[-1]
        for g in range(n):
            terms[j, sizes[ranks[g]] if ranks[g] >= 0 else spare] = form[j, FIRST_GENERATOR + g]
            spare += ranks[g] < 0


def start_flow(
    form: Form, bending: Flags, nodes: int, is_affine: bool = False, is_pushed: bool = False
) -> Flow:
    """The identity on a parallelotope. Generators that stay linear go straight to the zonotope.

    A flow ``is_pushed`` if it has inputs.
    """
    n, form = len(form), np.ascontiguousarray(form)
    q = rank_generators(bending, form, 0, 0, ranks := np.empty(n, np.int64))
    degree = 1 if is_affine else flow_degree(q, nodes)
    sizes = monomial_basis(q, degree).sizes
    is_wide = (is_affine or not q) and n > _MANY_DIMENSIONS
    order = _AFFINE_GENERATORS_PER_DIMENSION if is_wide else _GENERATORS_PER_DIMENSION
    count = max(order * n, min(_PUSHED_PER_DIMENSION * n, _MOST_PUSHED) * is_pushed)
    _place_form(form, ranks, sizes, terms := np.zeros((n, sizes[q] + count)))
    return Flow(terms, q, degree)


@kernel
def is_spent(carried: FlowBounds, lower: Offsets, upper: Offsets, n: int) -> bool:
    """Whether the flow is so much wider than the bundle that it should start afresh from it."""
    for j in range(n):
        allowed = _SPENT_RATIO * (upper[j] - lower[j]) + _SPENT_SHARE * abs(upper[j]) + _SPENT_SIZE
        if not carried[j, UPPER] - carried[j, LOWER] <= allowed:
            return True
    return False


@inlined
def place_variables(
    terms: FlowTerms, size: int, ranges: NodeRanges, variables: int, models: Models, radii: Vector
) -> None:
    """Each state is its polynomial plus ``radii[j]`` times a first-order variable of its own,
    which stands for its row of the zonotope. Each input is its range, in the same way."""
    for j in range(variables):
        node = FIRST_VARIABLE + j
        middle, radius = midpoint_radius(ranges[node, LOWER], ranges[node, UPPER])
        set_constant(models.terms, models.bounds, node, middle, 0.0)
        if j < len(terms):
            radius = TINY
            for k in range(size):
                models.terms[node, k] = terms[j, k]
            for k in range(size, terms.shape[1]):
                radius += abs(terms[j, k])
            radius = radii[j] = GROW * radius
        models.terms[node, size + j] = radius


@inlined
def map_zonotope(image: Floats, terms: FlowTerms, size: int, radii: Vector, out: Floats) -> float:
    """One coordinate of the new generators: the old ones mapped, and then one for each input.

    ``image`` is that coordinate's Taylor model. Returns a bound on the rounding.
    """
    n, count = len(terms), terms.shape[1] - size
    magnitude, underflow = 0.0, 0.0
    for g in range(len(out)):
        out[g] = 0.0 if g < count else image[size + n + g - count]
    for j in range(n):
        if image[size + j] != 0.0:
            factor = image[size + j] / radii[j]
            magnitude += abs(image[size + j])
            underflow += radii[j] * TINY * TINY if radii[j] > _VAST_RADIUS else 0.0
            for g in range(count):
                out[g] += factor * terms[j, size + g]
    return roundoff(n + 2, magnitude) + underflow


@kernel
def advance_flow(
    tape: Tape, basis: Basis, terms: FlowTerms, ranges: NodeRanges
) -> tuple[FlowTerms, Linearised]:
    """The flow's terms one step later. The inputs range over their rows of ``ranges``.

    The zonotope enters the tape as one first-order variable for each coordinate, and its
    generators are then mapped by the resulting matrix, so errors are not wrapped in boxes.
    """
    n, variables, size = len(terms), len(tape.curved), basis.sizes[-1]
    count = terms.shape[1] - size
    models = new_models(len(tape.code), size + variables, len(basis.bernstein) - 1)
    result, generators = np.empty(terms.shape), np.empty((n, count + variables - n))
    radii, errors, costs = np.empty(n), np.empty(n), np.empty((2, count + variables - n))
    linearised = np.empty((n, n + 1))
    place_variables(terms, size, ranges, variables, models, radii)
    defined = expand(tape, basis, size, ranges, models)
    for i in range(n):
        node = tape.outputs[i]
        for k in range(size):
            result[i, k] = models.terms[node, k]
        rounding = map_zonotope(models.terms[node], terms, size, radii, generators[i])
        errors[i] = models.bounds[node, ERROR] + rounding if defined else INF
        for j in range(n):
            slope = models.terms[node, size + j] / radii[j]
            linearised[i, j] = slope if defined and abs(slope) < STEEPEST else 0.0
        linearised[i, n] = errors[i]
    is_pushed = False  # A box would wrap the inputs' generators, step after step.
    for node in range(FIRST_VARIABLE + n, FIRST_VARIABLE + variables):
        is_pushed |= ranges[node, LOWER] < ranges[node, UPPER]
    if is_pushed and n <= _MANY_DIMENSIONS:
        fold(generators, count - n, errors, radii, costs)
    else:
        reduce_order(generators, count - n, errors, radii, costs[0])
    for i in range(n):
        for g in range(count):
            result[i, size + g] = generators[i, g] if g < count - n else 0.0
        result[i, size + count - n + i] = GROW * errors[i]
    return result, linearised


@kernel
def flow_bounds(basis: Basis, terms: FlowTerms, directions: Directions) -> FlowBounds:
    """Rigorous bounds on each direction over the flow. The zonotope's width counts as excess."""
    n, q, columns = len(terms), len(basis.sizes) - 1, terms.shape[1]
    rows, bounds, result = np.empty(n, np.int64), np.empty((n, 2)), np.empty((len(directions), 3))
    work = new_workspace(basis, q, columns, _TENSOR_LIMIT)
    for j in range(n):
        rows[j], bounds[j, ERROR] = j, 0.0
        measure(terms, bounds, j)
    for first in range(0, len(directions), LANES):
        combine(terms, bounds, rows, directions, first, work)
        bound_lanes(basis, q, False, work)
        excess = load(work.summary, LOOSE)
        for k in range(basis.sizes[q], columns):
            excess += 2.0 * abs(load(work.terms, k))
        store(work.summary, LOOSE, excess)
        for lane in range(min(LANES, len(directions) - first)):
            for column, row in ((LOWER, LOW), (UPPER, HIGH), (EXCESS, LOOSE)):
                result[first + lane, column] = work.summary[row, lane]
    return result
