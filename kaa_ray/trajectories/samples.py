"""Simulated trajectories from a cell: approximate, until some are chosen and replayed."""

import itertools
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kaa_ray.model.evaluate import evaluate_steps, output_intervals, simulate
from kaa_ray.model.expression import apply, number, symbol
from kaa_ray.model.lowering import lower
from kaa_ray.model.system import System
from kaa_ray.model.tape import Tape
from kaa_ray.numerics.jit import Flags, Floats, Ints
from kaa_ray.pieces.cells import Cell, Grid
from kaa_ray.pieces.points import is_box, pull_inside
from kaa_ray.sets.region import Member
from kaa_ray.step.ode.approximate import solutions
from kaa_ray.step.problem import Problem
from kaa_ray.trajectories.replay import enclosing_box

# Inputs are chosen for at most this many stretches of steps, each held constant.
_INPUT_STRETCHES = 48
_LONGEST_INPUT_PERIOD = 20_000
_MOST_VALUES = 2_000_000


class Witness(NamedTuple):
    """A real initial state, and real inputs for each step, which repeat if they are short."""

    start: Member
    inputs: tuple[Member, ...]

    def boxes(self) -> tuple[Floats, Floats]:
        # By identity, as fractions are slow to hash.
        distinct = {id(point): point for point in self.inputs}
        boxes = {key: enclosing_box(point) for key, point in distinct.items()}
        inputs = np.array([boxes[id(point)] for point in self.inputs])
        return np.array(enclosing_box(self.start)), inputs.reshape(len(self.inputs), -1, 2)


def paths_of(
    problem: Problem, starts: Floats, inputs: Floats, steps: int, samples: int = 1
) -> Floats:
    """``result[step, variable, trajectory]`` from the start on, under inputs that repeat."""
    if problem.ode is None:
        later = simulate(problem.function.tape, starts, inputs, steps)
    else:
        later = solutions(problem.ode, problem.update, starts, inputs, range(steps), samples)
    return np.concatenate([starts[None], later])


class Sampler:
    """A trajectory is named by a column of numbers in [-1, 1]: its position in the cell, then its
    inputs for each stretch of steps. If ``stepwise``, each stretch is one step."""

    def __init__(self, grid: Grid, cell: Cell, steps: int, stepwise: bool = False) -> None:
        self.grid, self.cell, self.steps = grid, cell, steps
        system = grid.problem.system
        self._n, self._r, self._inputs = (
            len(system.variables),
            len(system.inputs),
            grid.input_region(cell),
        )
        period = max(1, min(steps, _LONGEST_INPUT_PERIOD)) if self._r else 1
        self._stretches = min(period, _INPUT_STRETCHES, max(1, 200 // max(1, self._r)))
        self._stretches = period if stepwise else self._stretches
        self._member_near = lru_cache(maxsize=None)(system.input_set.member_near)
        self._stretch_of = np.arange(period) * self._stretches // period
        wide = cell.upper - cell.lower > 1e-14 * np.abs(cell.upper)
        self.varying: Ints = np.flatnonzero(
            np.concatenate([wide[: self._n], np.tile(wide[self._n :], self._stretches)])
        )
        self.size = self._n + self._r * self._stretches

    @property
    def batch(self) -> int:
        """How many trajectories to hold at once."""
        return max(1, _MOST_VALUES // ((self.steps + 1) * self._n))

    def held(self, positions: Floats) -> Floats:
        """Columns for positions in the cell's own coordinates, with inputs that never change."""
        return np.concatenate(
            [positions[: self._n], np.tile(positions[self._n :], (self._stretches, 1))]
        )

    def spread(self, count: int) -> Floats:
        """The middle, the corners (some, if there are many), random points, most of them on
        faces, and the support points of a polytope."""
        positions = _spread(len(self.cell.lower), count), self.grid.vertices(self.cell, count // 2)
        return self.held(np.concatenate(positions, axis=1))

    def best_for(self, slopes: Floats, corners: Floats) -> Floats:
        """The ``corners`` that are best for some slopes by the columns, moved onto round sets."""
        n, shape = self._n, (self._stretches, self._r, corners.shape[1])
        starts = self.grid.rounded_starts(self.cell, corners[:n], slopes[:n])
        inputs = self.grid.rounded_inputs(
            self.cell, corners[n:].reshape(shape), slopes[n:].reshape(shape)
        )
        return np.concatenate([starts, inputs.reshape(-1, corners.shape[1])])

    def restless(self, count: int) -> Floats:
        """Random corners whose inputs switch between their extremes; none without inputs."""
        draws = np.random.default_rng(1).random((self.size, count if self._r else 0))
        return np.where(draws < 0.5, -1.0, 1.0)

    def _points(self, columns: Floats, inside: bool) -> tuple[Floats, Floats]:
        count = columns.shape[1]
        starts = self.grid.states(self.cell, columns[: self._n])
        shaped = columns[self._n :].reshape(self._stretches, self._r, count)
        inputs = self.grid.place(self.cell, shaped, self._n)
        if inside:
            starts = pull_inside(self.grid.problem.system.start, starts)
            if not is_box(self._inputs):
                pulled = pull_inside(self._inputs, inputs.transpose(1, 0, 2).reshape(self._r, -1))
                inputs = pulled.reshape(self._r, self._stretches, count).transpose(1, 0, 2)
        return starts, inputs

    def inputs_by_step(self, columns: Floats) -> Floats:
        """``result[step, input, trajectory]``, which repeats if it is short."""
        return np.ascontiguousarray(self._points(columns, inside=True)[1][self._stretch_of])

    def stepwise(self, columns: Floats) -> Floats:
        """The columns that name the same trajectories for a stepwise sampler."""
        shaped = columns[self._n :].reshape(self._stretches, self._r, columns.shape[1])
        by_step = shaped[self._stretch_of].reshape(-1, columns.shape[1])
        return np.concatenate([columns[: self._n], by_step])

    def fates(self, columns: Floats, inside: bool = True, samples: int = 1) -> tuple[Floats, Flags]:
        """The states ``[step, variable, trajectory]``, whatever becomes of them, and at which
        steps each trajectory has been dropped by an assumption."""
        problem = self.grid.problem
        starts, inputs = self._points(columns, inside)
        per_step = np.ascontiguousarray(inputs[self._stretch_of])
        states = paths_of(problem, starts, per_step, self.steps, samples)
        if not (inside and problem.assumptions):
            return states, np.zeros(states[:, 0].shape, dtype=np.bool_)
        noise = 1e-13 * np.nan_to_num(np.abs(states).max(axis=1))
        margins = evaluate(_assumption_tape(problem.system), states)
        broken = margins < -noise[:, None]
        # A witness is moved off a strict boundary at step 0, but cannot be later.
        broken[1:] |= (margins[1:] <= 0) & _strictness(problem.system)[:, None]
        return states, np.logical_or.accumulate(broken.any(axis=1))

    def simulate(self, columns: Floats, inside: bool = True, samples: int = 1) -> Floats:
        """``result[step, variable, trajectory]``; NaN from where it is undefined or dropped.

        Unless ``inside``, the cell's corners are used even where a polytope cuts them off. A
        validated model may have several ``samples`` in each step.
        """
        states, dropped = self.fates(columns, inside, samples)
        alive = (np.abs(states) <= 1e300).all(axis=1) & ~dropped
        if not alive.all():
            states = np.where(np.logical_and.accumulate(alive)[:, None], states, np.nan)
        return states

    def witness(self, column: Floats) -> Witness | None:
        """None if no point near the column can be shown to be in the model's own sets."""
        system, (starts, inputs) = self.grid.problem.system, self._points(column[:, None], True)
        values = [tuple(point) for point in inputs[:, :, 0].tolist()]
        found = {point: self._member_near(point) for point in set(values)}
        members = {point: member for point, member in found.items() if member is not None}
        start = system.start.member_near(starts[:, 0].tolist())
        if start is None or len(members) < len(found):
            return None
        return Witness(start, tuple(members[values[k]] for k in self._stretch_of.tolist()))


def steepest_corners(sampler: Sampler, targets: int) -> Floats:
    """For some steps and each variable, the two corners that a linearisation says are extreme."""
    probes = np.zeros((sampler.size, 1 + len(sampler.varying)))
    probes[sampler.varying, np.arange(1, probes.shape[1])] = 0.1
    states = sampler.simulate(probes, inside=False)
    n = states.shape[1]
    chosen = np.unique(np.linspace(0, sampler.steps, max(2, targets // n)).astype(int))
    if sampler.grid.problem.rounds is not None:
        slopes = np.zeros((sampler.size, len(chosen) * n))
        with np.errstate(all="ignore"):
            changes = np.nan_to_num(states[chosen, :, 1:] - states[chosen, :, :1])
            slopes[sampler.varying] = changes.reshape(len(chosen) * n, -1).T
            slopes = np.concatenate([slopes, -slopes], axis=1)
            return sampler.best_for(slopes, np.sign(slopes))
    rising = (states[chosen, :, 1:] > states[chosen, :, :1]).reshape(len(chosen) * n, -1)
    patterns = list({row.tobytes(): row for row in rising}.values())
    corners = np.zeros((sampler.size, len(patterns)))
    corners[sampler.varying] = 2.0 * np.array(patterns).T - 1.0
    return np.concatenate([corners, -corners], axis=1)


@lru_cache(maxsize=32)
def _spread(dimension: int, count: int) -> Floats:
    draw = np.random.default_rng(0)
    if 2**dimension <= count // 2:
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=dimension))).T
    else:
        corners = draw.choice((-1.0, 1.0), (dimension, count // 2))
    rest = draw.uniform(-1.8, 1.8, (dimension, count - 1 - corners.shape[1])).clip(-1, 1)
    return np.concatenate([np.zeros((dimension, 1)), corners, rest], axis=1)


def evaluate(tape: Tape, states: Floats) -> Floats:
    """``result[step, output, trajectory]`` of a tape with no inputs."""
    return evaluate_steps(tape, np.ascontiguousarray(states))


@lru_cache(maxsize=8)
def _assumption_tape(system: System) -> Tape:
    """One output for each assumption, which is negative where that is broken."""
    margins = []
    for constraint in system.assumptions.constraints:
        margin = number(-(constraint.lower or 0))
        for j, a in constraint.terms:
            margin = apply("+", margin, apply("*", number(a), symbol(system.variables[j])))
        margins.append(margin)
    return lower(margins, system.variables).tape


def _strictness(system: System) -> Flags:
    return np.array([constraint.strict for constraint in system.assumptions.constraints])


def surely_alive(system: System, boxes: Floats, from_start: bool) -> Flags:
    """For replayed ``boxes[trajectory, step]``: where it provably is defined and not dropped."""
    alive = np.isfinite(boxes).all(axis=(2, 3))
    if system.assumptions.constraints:
        margins = output_intervals(_assumption_tape(system), boxes.reshape(-1, *boxes.shape[2:]))
        met = np.where(_strictness(system), margins[:, :, 0] > 0, margins[:, :, 0] >= 0)
        kept = np.reshape(met.all(axis=1), boxes.shape[:2])
        kept[:, 0] |= from_start  # A witness starts exactly inside.
        alive &= kept
    return np.logical_and.accumulate(alive, axis=1)
