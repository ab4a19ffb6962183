"""Bounds on linear combinations of a tape's outputs over a bundle: TransformBundle's middle."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kaa_ray.model.evaluate import secant_jacobian
from kaa_ray.model.tape import Tape, at_step
from kaa_ray.numerics.jit import Flags, Floats, Ints
from kaa_ray.optimize.basis import Basis
from kaa_ray.optimize.pairs import bound_pairs
from kaa_ray.optimize.settings import Effort
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.generators import generator_forms
from kaa_ray.sets.layout import enclose
from kaa_ray.sets.polytope import Polytope, independent_rows
from kaa_ray.step.reduce import reduce_pairs, split_objectives

NOTHING: Floats = np.empty((0, 2))
EVERY_PAIR: Flags = np.empty((1, 0), dtype=np.bool_)
# In place of a solver's result, for the tight method with no parallelotope.
NO_PAIRS: tuple[Floats, Floats] = np.empty((0, 0, 2, 2)), np.array([[-np.inf, np.inf]])
_MOST_INPUT_COVERS = 12


class Share(NamedTuple):
    """Some of a step's pairs, with or without their directions' linear programs."""

    parallelotopes: slice
    directions: slice | Ints
    programs: bool


class Work(NamedTuple):
    """One step's optimisations. Parallelotope p is ``forms[p]`` and direction d is ``weights[d]``.

    Each row of ``slopes`` is a linear program over the whole bundle.
    """

    bundle: Bundle
    ranges: Floats
    forms: Floats
    weights: Floats
    slopes: Floats
    wanted: Flags

    def part(self, share: Share) -> "Work":
        parallelotopes, directions, programs = share
        wanted = self.wanted[parallelotopes, directions].copy() if self.wanted.size else self.wanted
        slopes = self.slopes[directions].copy() if programs and len(self.slopes) else NOTHING
        return self._replace(
            forms=self.forms[parallelotopes],
            weights=self.weights[directions].copy(),
            slopes=slopes,
            wanted=wanted,
        )

    def assembled(
        self, shares: Sequence[Share], results: Sequence[tuple[Floats, Floats]]
    ) -> tuple[Floats, Floats]:
        """What ``solve`` gives for the whole, from what it gave for each share."""
        shape = len(self.forms), len(self.weights), 2 if len(self.slopes) else 1
        pairs, supports = np.tile([-np.inf, np.inf], (*shape, 1)), np.empty((len(self.slopes), 2))
        for share, (bounds, support) in zip(shares, results, strict=True):
            pairs[share.parallelotopes, share.directions] = bounds
            if len(support):
                supports[share.directions] = support
        return pairs, supports


@dataclass(frozen=True)
class Function:
    """What stays the same from step to step."""

    tape: Tape
    basis: Basis
    effort: Effort
    input_box: Floats
    input_forms: Floats

    def at(self, step: int) -> "Function":
        return self if self.tape.clock < 0 else replace(self, tape=at_step(self.tape, step))

    def jacobian(self, bundle: Bundle) -> Floats:
        return secant_jacobian(self.tape, bundle.lower, bundle.upper, self.input_box)

    def up_to(self, node: int, effort: Effort) -> "Function":
        """The function whose one output is a node of this one."""
        code = self.tape.code[: max(node, len(self.tape.curved)) + 1]
        tape = self.tape._replace(code=code, outputs=np.array([node], dtype=np.int64))
        return replace(self, tape=tape, effort=effort)


Solver = Callable[[Function, Work], tuple[Floats, Floats]]


def solve(function: Function, work: Work) -> tuple[Floats, Floats]:
    """The bounds of every pair and of every linear program, in this process."""
    pairs = bound_pairs(
        function.tape,
        function.basis,
        function.effort,
        function.input_forms,
        work.ranges,
        work.forms,
        work.weights,
        work.wanted,
    )
    return pairs, work.bundle.ranges(work.slopes) if len(work.slopes) else NOTHING


def plan_work(
    bundle: Bundle,
    ranges: Floats,
    directions: Floats,
    linear_map: Floats | None,
    wanted: Flags = EVERY_PAIR,
) -> Work:
    """With a linear map, each bound is also split into a linear program and a remainder."""
    forms = generator_forms(bundle.directions, bundle.lower, bundle.upper, bundle.templates)
    if linear_map is None:
        return Work(bundle, ranges, forms, directions, NOTHING, wanted)
    return Work(bundle, ranges, forms, *split_objectives(directions, linear_map), wanted)


def output_ranges(function: Function, bundle: Bundle, ranges: Floats) -> tuple[Floats, Floats]:
    """Rigorous bounds on each output over the bundle. They cross only if it is empty."""
    axes = np.eye(len(function.tape.outputs))
    pairs, supports = solve(function, plan_work(bundle, ranges, axes, function.jacobian(bundle)))
    return reduce_pairs(function.tape.outputs, ranges, axes, pairs, supports, NOTHING, np.inf)[:2]


def cover_inputs(inputs: Polytope) -> tuple[Floats, Floats]:
    """The inputs' box, and the generator forms of parallelotopes that each contain the inputs.

    A small polytope gets the parallelotope of every vertex, so that linear terms lose nothing.
    """
    if not inputs.dimension:
        return NOTHING, np.empty((1, 0, 2))
    bundle, r = enclose(inputs), inputs.dimension
    choices = itertools.combinations(range(len(bundle.lower)), r)
    every = list(itertools.islice(choices, _MOST_INPUT_COVERS + 1))
    templates = bundle.templates
    if len(every) <= _MOST_INPUT_COVERS:
        exact = [constraint.coefficients for constraint in bundle.constraints()]
        usable = [rows for rows in every if len(independent_rows([exact[i] for i in rows])) == r]
        templates = np.array(usable, dtype=np.int64)
    forms = generator_forms(bundle.directions, bundle.lower, bundle.upper, templates)
    return np.column_stack([bundle.lower[:r], bundle.upper[:r]]), forms
