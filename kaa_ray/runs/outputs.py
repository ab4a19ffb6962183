"""Rigorous bounds on an expression at each step of a finished run."""

import heapq
import logging
import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import count

import numpy as np

from kaa_ray import limits
from kaa_ray.errors import InputError, shorten
from kaa_ray.model.evaluate import output_intervals
from kaa_ray.model.expression import Expr, linear_form, names_in, postorder, substitute, symbol
from kaa_ray.model.lowering import lower
from kaa_ray.model.system import CLOCK, System
from kaa_ray.model.tape import at_step
from kaa_ray.numerics.arrays import LOWER, UPPER
from kaa_ray.numerics.jit import Floats
from kaa_ray.optimize.settings import choose_effort
from kaa_ray.pieces.rows import Rows
from kaa_ray.readers.document import as_text
from kaa_ray.readers.model import Model
from kaa_ray.readers.scope import entry
from kaa_ray.runs.compilation import load_kernels
from kaa_ray.runs.outcome import Outcome
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.polytope import Polytope
from kaa_ray.step.domain import OutOfDomain, proved_ranges
from kaa_ray.step.image import Function, cover_inputs, output_ranges

# A bundle is halved until an end is within this share of the range of a value that it takes.
_PRECISION = 0.005
_HALVINGS, _MOST_FOR_AN_END = 4_000, 40  # Over a whole run, and for one end of one step.
Range = tuple[float, float]


def read_output(model: Model, output: object) -> Expr:
    """A name or an expression, which may read the variables, the inputs and the time."""
    with entry("", f"output {output!r}"):
        expr = model.scope.expression(as_text(output, model.scope.declared))
        if any(abs(p.value) > limits.CONSTANT for p in postorder([expr]) if p.op == "number"):
            raise InputError(f"a constant is past the limit of {limits.CONSTANT:g}. Rescale.")
    return expr


def _inputs_for(expr: Expr, system: System) -> Polytope:
    """The inputs' polytope, which touches a round set where a linear expression is extreme."""
    region, form = system.input_set, linear_form(expr) or {}
    slabs = []
    for ellipsoid in region.ellipsoids:
        own = {system.inputs[j] for j in ellipsoid.coordinates} & form.keys()
        direction = tuple(form[name] if name in own else Fraction(0) for name in system.inputs)
        slabs += [ellipsoid.slab(direction)] if any(direction) else []
    return Polytope(region.outer.dimension, (*filter(None, slabs), *region.outer.constraints))


class _Output:
    """``fault`` is why it was last found to be perhaps undefined."""

    def __init__(self, expr: Expr, system: System) -> None:
        self._system, self.fault = system, ""
        reads_inputs = not set(system.inputs).isdisjoint(names_in(expr))
        self._program = program = system.program([expr], with_inputs=reads_inputs)
        effort, basis = choose_effort(program, "auto", True, None, None)
        inputs = _inputs_for(expr, system) if reads_inputs else Polytope(0, ())
        self._function = Function(program.tape, basis, effort, *cover_inputs(inputs))
        self._curved = program.tape.curved[: len(system.variables)]

    def over_boxes(self, boxes: Floats, first_step: int) -> Floats:
        """Each box is a step later than the one before."""
        inputs = np.broadcast_to(box := self._function.input_box, (len(boxes), *box.shape))
        tape = at_step(self._program.tape, first_step)
        return output_intervals(tape, np.concatenate([boxes, inputs], axis=1))[:, 0]

    def over(self, bundle: Bundle, step: int, known: Range) -> Range:
        """The ends cross if the bundle is empty."""
        system, function = self._system, self._function.at(step)
        try:
            ranges = proved_ranges(
                self._program, function, bundle, system.variables, system.facts(step)
            )
        except OutOfDomain as error:
            self.fault = str(error)
            return known
        if ranges is None:
            return math.inf, -math.inf
        low, high = output_ranges(function, bundle, ranges)
        return float(np.fmax(known[0], low[0])), float(np.fmin(known[1], high[0]))

    def taken(self, bundle: Bundle, step: int) -> Range:
        """About its values at the two vertices that its slopes point to."""
        slopes = self._function.at(step).jacobian(bundle)[0]
        points = bundle.support_points(np.nan_to_num([slopes, -slopes]))
        found = [self.over_boxes(np.stack([x, x], axis=1)[None], step)[0] for x in points]
        return float(np.min(found)), float(np.max(found))

    @property
    def is_curved(self) -> bool:
        return bool(self._curved.any())

    def halves(self, bundle: Bundle, widths: Floats) -> Iterator[Bundle]:
        """Across the side of its frame that is longest in the variables that enter nonlinearly."""
        lengths = np.abs(bundle.frame.generators / widths)[:, self._curved].sum(axis=1)
        row = bundle.frame.rows[lengths.argmax()]
        for end in (LOWER, UPPER):
            ends = bundle.lower.copy(), bundle.upper.copy()
            ends[end][row] = 0.5 * bundle.lower[row] + 0.5 * bundle.upper[row]
            if half := Bundle(bundle.directions, *ends, bundle.templates).tightened():
                yield half


class _Step:
    """The range over one step's pieces, by best-first search. The piece that sets an end is
    bounded over its bundle in place of its box, and then halved."""

    def __init__(self, output: _Output, step: int, blocks: list[Rows], rough: Floats) -> None:
        self._output, self._step, self._blocks, self._rough = output, step, blocks, rough
        self._whole: dict[int, Range] = {}
        self._taken = math.inf, -math.inf

    def _measured(self, bundle: Bundle, known: Range, halvings: int) -> Range:
        if halvings:
            low, high = self._output.taken(bundle, self._step)
            self._taken = min(self._taken[0], low), max(self._taken[1], high)
        return self._output.over(bundle, self._step, known)

    def end(self, side: int, widths: Floats, halvings: int) -> float:
        sign, serial = (1.0, -1.0)[side], count()
        waiting = np.argsort(-sign * self._rough[:, side], kind="stable").tolist()
        heap: list[tuple[float, int, Range, Bundle]] = []

        def push(bundle: Bundle, ends: Range) -> None:
            if ends[0] <= ends[1]:
                heapq.heappush(heap, (sign * ends[side], next(serial), ends, bundle))

        while True:
            while waiting and not (heap and heap[0][0] <= sign * self._rough[waiting[-1], side]):
                bundle = self._blocks[k := waiting.pop()].bundle(self._step)
                if k not in self._whole:
                    self._whole[k] = self._measured(
                        bundle, tuple(self._rough[k].tolist()), halvings
                    )
                push(bundle, self._whole[k])
            if not heap:  # Every piece is empty, so any bound holds.
                return float(sign * (sign * self._rough[:, side]).min())
            _, _, ends, bundle = heapq.heappop(heap)
            excess = sign * (self._taken[side] - ends[side])
            noise = 1e-12 * abs(self._taken[side])
            if not (halvings and excess > _PRECISION * (self._taken[1] - self._taken[0]) + noise):
                return ends[side]
            for half in self._output.halves(bundle, widths):
                push(half, self._measured(half, ends, halvings))
            halvings -= 1


def output_tube(run: Outcome, output: object, boxes: Floats) -> Floats:
    """The same at all times since the step before, over the ``boxes`` of a validated run's tube."""
    system, steps = run.model.system, np.arange(len(boxes), dtype=float)
    timed = substitute([read_output(run.model, output)], system.time_at(symbol(CLOCK)))
    tape, inputs = (
        lower(timed, (*system.variables, *system.inputs, CLOCK)).tape,
        cover_inputs(system.input_set.outer)[0],
    )
    times = np.column_stack([(steps - 1).clip(0), steps])[:, None]
    parts = boxes, np.broadcast_to(inputs, (len(boxes), *inputs.shape)), times
    return output_intervals(tape, np.concatenate(parts, axis=1))[:, 0]


def output_bounds(run: Outcome, output: object, last_step: int | None = None) -> Floats:
    """``result[step]`` is (lower, upper), over the step's states and all inputs.

    Where the output may be undefined, both are infinite, and a warning says why.
    """
    system, expr = run.model.system, read_output(run.model, output)
    boxes = run.bounds if last_step is None else run.bounds[: last_step + 1]
    if expr.op == "name" and expr.name in system.variables:
        return boxes[:, system.variables.index(expr.name)].copy()
    load_kernels()
    function, result = _Output(expr, system), np.empty((len(boxes), 2))
    blocks: list[list[Rows]] = [[] for _ in result]
    rough: list[list[list[float]]] = [[] for _ in result]
    for rows in run.rows():
        found = function.over_boxes(rows.boxes, rows.first_step).tolist()
        for step, ends in zip(range(rows.first_step, len(boxes)), found, strict=False):
            blocks[step].append(rows)
            rough[step].append(ends)
    halvings = min(_MOST_FOR_AN_END, _HALVINGS // len(result)) * function.is_curved
    for step, box in enumerate(boxes):
        search = _Step(function, step, blocks[step], np.array(rough[step]))
        widths = box[:, UPPER] - box[:, LOWER] + 1e-100
        result[step] = sorted(search.end(side, widths, halvings) for side in (LOWER, UPPER))
    if len(unbounded := np.flatnonzero(~np.isfinite(result).all(axis=1))):
        cause = f"because of {function.fault}" if function.fault else "because it overflows"
        logging.getLogger("kaa_ray").warning(
            f"'{shorten(str(output))}' has infinite bounds at {len(unbounded):,} of "
            f"{len(result):,} steps, first at step {unbounded[0]}, {cause}."
        )
    return result
