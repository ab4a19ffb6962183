"""A flow that knows its start to lie in ellipsoids, and its inputs too.

A polytope with few faces is far from a ball: in six dimensions, the corners of its box are 2.4
radii out. So the polynomial's variables run along an ellipsoid's own axes, where it is a ball, and
directions are bounded over that. What round inputs add is kept as a sum of ellipsoids.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from kaa_ray.model.system import System
from kaa_ray.model.tape import NodeRanges, Tape
from kaa_ray.numerics.arrays import LOWER, UPPER, Directions, Intervals
from kaa_ray.numerics.jit import Flags, Ints
from kaa_ray.numerics.rounding import float_down, float_up
from kaa_ray.optimize.basis import monomial_basis
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.ellipsoid import Ellipsoid, root_bounds
from kaa_ray.sets.generators import generator_forms
from kaa_ray.sets.polytope import Constraint, independent_rows
from kaa_ray.sets.thinning import Slabs
from kaa_ray.step.flow import Flow, FlowBounds, flow_bounds, start_flow
from kaa_ray.step.round.advance import RoundInputs, advance_round
from kaa_ray.step.round.bounds import Balls, Ellipsoids, round_bounds

# How many ellipsoids are kept apart: as many as these multiplications in a step allow.
_MAPPING_WORK, _FEWEST, _MOST = 400_000, 8, 128
_DIAMETERS = ((1, 0), (12, 5), (1, 1), (5, 12), (0, 1), (-5, 12), (-1, 1), (-12, 5))
_STRIP_WIDTH = Fraction(1, 5)  # They lie at most 22.7° apart, and sin(11.35°) is 0.197.
_STRIP_SKEW = Fraction(1, 1000)
_STRIPS_ROOM = 4 * len(_DIAMETERS)  # With fewer pieces allowed, cutting needs them more.


class RoundFlow(NamedTuple):
    """The states of ``flow`` with variables in the ``balls``, plus a point of each ellipsoid."""

    flow: Flow
    balls: Balls
    inputs: RoundInputs
    ellipsoids: Ellipsoids
    widths: Ints

    def advanced(self, tape: Tape, ranges: NodeRanges) -> "RoundFlow":
        flow, most = self.flow, _MAPPING_WORK // len(self.flow.terms) ** 3
        terms, ellipsoids, widths = advance_round(
            tape,
            flow.basis,
            flow.terms,
            self.ellipsoids,
            self.widths,
            self.inputs,
            ranges,
            min(max(most, _FEWEST), _MOST),
        )
        return self._replace(flow=flow._replace(terms=terms), ellipsoids=ellipsoids, widths=widths)

    def bounds(self, directions: Directions) -> FlowBounds:
        """Over the balls, or over their box if the polynomial bends so much that this is less."""
        basis, terms = self.flow.basis, self.flow.terms
        found = flow_bounds(basis, terms, directions)
        if len(self.widths):
            pushes = np.zeros((len(terms), 1))
            added = round_bounds(monomial_basis(0, 1), pushes, _NO_BALLS, *self[3:], directions)
            found[:, :2] = np.nextafter(found[:, :2] + added, [-np.inf, np.inf])
        if len(self.balls.squares):
            within = round_bounds(basis, terms, self.balls, *self[3:], directions)
            found[:, LOWER] = np.fmax(found[:, LOWER], within[:, LOWER])
            found[:, UPPER] = np.fmin(found[:, UPPER], within[:, UPPER])
        return found


_NO_BALLS = Balls(np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0))


def _apart(ellipsoids: Sequence[Ellipsoid]) -> list[Ellipsoid]:
    """The first ones that share no coordinate. The others count only by their faces."""
    chosen: list[Ellipsoid] = []
    for ellipsoid in ellipsoids:
        if all(set(ellipsoid.coordinates).isdisjoint(other.coordinates) for other in chosen):
            chosen.append(ellipsoid)
    return chosen


def _is_smaller(ellipsoid: Ellipsoid, box: Intervals) -> bool:
    """Whether it has less volume than the box, which other bounds may have cut down."""
    d, sides = len(ellipsoid.rows), np.diff(box[ellipsoid.coordinates]).ravel().tolist()
    if not ellipsoid.is_bounded or min(sides) <= 0:
        return False
    ball = d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)
    stretch = sum(math.log(root_bounds(weight)[0]) for weight in ellipsoid.weights)
    return ball - stretch < sum(map(math.log, sides))


def _round_inputs(ellipsoids: Sequence[Ellipsoid], box: Intervals) -> RoundInputs:
    chosen, r = [e for e in _apart(ellipsoids) if _is_smaller(e, box)], len(box)
    ranks = np.array([len(e.rows) for e in chosen], dtype=np.int64)
    found = RoundInputs(np.full(r, -1), ranks, np.zeros(r), np.zeros(r), np.zeros((r, r)))
    for b, ellipsoid in enumerate(chosen):
        for j in ellipsoid.coordinates:
            exact = [ellipsoid.centre[j], *(move[j] for move in ellipsoid.semi_axes)]
            found.owners[j], found.centres[j] = b, exact[0]
            found.axes[j, : ranks[b]] = exact[1:]
            found.errors[j] = float_up(
                sum((abs(x - Fraction(float(x))) for x in exact), Fraction())
            )
    return found


def _balls(ellipsoids: Sequence[Ellipsoid], flow: Flow) -> Balls:
    """The ellipsoids in the variables of a flow that has just started, along their rows.

    Each scaled offset is slope·ξ + offset for one variable, plus a rest that the radius takes in.
    """
    q, columns = flow.variables, flow.basis.sizes[:-1].tolist()
    balls = Balls(np.full(q, -1), np.zeros(q), np.zeros(q), np.empty(len(ellipsoids)))
    entries = [{k: Fraction(row[k]) for k in np.flatnonzero(row).tolist()} for row in flow.terms]
    for b, ellipsoid in enumerate(ellipsoids):
        offsets = ellipsoid.offsets([row.get(0, Fraction()) for row in entries])
        rests, flat = Fraction(), Fraction()
        for row, weight, offset in zip(ellipsoid.rows, ellipsoid.weights, offsets, strict=True):
            scale, image = root_bounds(weight)[0], dict[int, Fraction]()
            for a, terms in zip(row, entries, strict=True):
                for k, term in terms.items() if a else ():
                    image[k] = image.get(k, 0) + scale * a * term
            image[0] = scale * offset
            free = [v for v in range(q) if balls.owners[v] < 0 and columns[v] in image]
            v = max(free, key=lambda v: abs(image[columns[v]]), default=None)
            if v is not None and 2 * abs(image[columns[v]]) > sum(map(abs, image.values())) - abs(
                image[0]
            ):
                balls.owners[v], balls.slopes[v], balls.offsets[v] = b, image[columns[v]], image[0]
                image[columns[v]] -= Fraction(balls.slopes[v])
                image[0] -= Fraction(balls.offsets[v])
                rests += sum(map(abs, image.values())) ** 2
            else:  # This offset hardly varies, and only uses up some of the radius.
                flat += max(Fraction(), 2 * abs(image[0]) - sum(map(abs, image.values()))) ** 2
        left = root_bounds(max(Fraction(), 1 - flat))[1]
        balls.squares[b] = float_up((left + root_bounds(rests)[1]) ** 2)
    return balls


def _strip(start: Bundle, disc: Ellipsoid, diameter: tuple[int, int]) -> Slabs | None:
    """None if the ellipse is so thin that doubles cannot point across the diameter."""
    (a, b), roots = diameter, [root_bounds(weight)[0] for weight in disc.weights]
    rows = [disc.combination([c * roots[0], s * roots[1]]) for c, s in ((a, b), (-b, a))]
    p, q = (Constraint(rows[1], None, None).value(move) for move in disc.semi_axes)
    if abs(a * p + b * q) > _STRIP_SKEW * abs(a * q - b * p):
        return None
    (low, high), (left, right) = disc.span(rows[0]), disc.span(rows[1])
    cut = (1 - _STRIP_WIDTH) * (right - left) / 2
    return Slabs(
        np.concatenate([start.directions, np.array(rows, dtype=float)]),
        np.append(start.lower, [float_down(low), float_down(left + cut)]),
        np.append(start.upper, [float_up(high), float_up(right - cut)]),
    )


class Rounds:
    """What is round in a model. ``bending`` and ``nodes`` are as for ``start_flow``."""

    def __init__(self, system: System, bending: Flags, nodes: int) -> None:
        self._starts, self._inputs = _apart(system.start.ellipsoids), system.input_set.ellipsoids
        self._bending, self._nodes = bending, nodes
        rows = [row for ellipsoid in self._starts for row in ellipsoid.rows]
        self._rows = np.array(rows, dtype=float).reshape(len(rows), len(bending))
        spans = [
            ellipsoid.span(tuple(Fraction(float(a)) for a in row))
            for ellipsoid in self._starts
            for row in ellipsoid.rows
        ]
        self._slabs = np.array([(float_down(a), float_up(b)) for a, b in spans]).reshape(-1, 2)

    def _first_flow(self, bundle: Bundle, is_linear: bool = False) -> Flow:
        """The identity on a parallelotope along the ellipsoids' rows."""
        found, m = bundle.ranges(self._rows), len(bundle.lower)
        directions = np.concatenate([bundle.directions, self._rows])
        lower = np.concatenate([bundle.lower, np.maximum(found[:, LOWER], self._slabs[:, LOWER])])
        upper = np.concatenate([bundle.upper, np.minimum(found[:, UPPER], self._slabs[:, UPPER])])
        is_round = self._rows.any(axis=0)
        frame = [i for i in bundle.frame.rows.tolist() if not directions[i, is_round].any()]
        rows = [*range(m, len(lower)), *frame, *range(bundle.dimension)]
        chosen = independent_rows([tuple(map(Fraction, directions[i].tolist())) for i in rows])
        template = np.array([[rows[k] for k in chosen]])
        form = generator_forms(directions, np.minimum(lower, upper), upper, template)[0]
        is_affine = is_linear or not self._bending.any()
        return start_flow(form, self._bending | is_round, self._nodes, is_affine)

    def flow(self, plain: Flow, input_box: Intervals, balls: Balls = _NO_BALLS) -> RoundFlow:
        """The same states, with round inputs to come."""
        n, inputs = len(plain.terms), _round_inputs(self._inputs, input_box)
        return RoundFlow(plain, balls, inputs, np.empty((0, n, n)), np.empty(0, np.int64))

    def initial_flow(self, bundle: Bundle, input_box: Intervals) -> RoundFlow | None:
        """Only the bundle's states that are in the initial set's ellipsoids, if it has any."""
        if not self._starts:
            return None
        flow = self._first_flow(bundle)
        return self.flow(flow, input_box, _balls(self._starts, flow))

    def strips(self, start: Bundle, most: int) -> list[Slabs]:
        """Sets that cover the initial one, each close to a parallelotope.

        Pieces keep few faces, so an ellipse is given to them as strips through its middle. Every
        point of the unit disc is within sin(θ/2) of one of the diameters that lie θ apart.
        """
        discs = [e for e in self._starts if len(e.rows) == 2 and e.is_bounded]
        found = [_strip(start, disc, line) for disc in discs[:1] for line in _DIAMETERS]
        if found and None not in found and most >= _STRIPS_ROOM:
            return list(filter(None, found))
        return [Slabs(start.directions, start.lower.copy(), start.upper.copy())]

    def narrowed(self, bundle: Bundle) -> Bundle | None:
        """Bounds on a bundle's initial states that are in the ellipsoids; None if none are."""
        if not self._starts:
            return bundle
        flow, n = self._first_flow(bundle, is_linear=True), bundle.dimension
        found = round_bounds(
            flow.basis,
            flow.terms,
            _balls(self._starts, flow),
            np.empty((0, n, n)),
            np.empty(0, np.int64),
            bundle.directions,
        )
        lower = np.fmax(bundle.lower, found[:, LOWER])
        upper = np.fmin(bundle.upper, found[:, UPPER])
        is_empty = (lower > upper).any()
        return None if is_empty else Bundle(bundle.directions, lower, upper, bundle.templates)
