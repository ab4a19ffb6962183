"""Searches for a trajectory that breaks the spec, and proves that it does."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from kaa_ray.errors import InputError
from kaa_ray.model.expression import number, substitute
from kaa_ray.model.irrational import enclose_constant
from kaa_ray.model.system import System
from kaa_ray.numerics.jit import Floats, clock
from kaa_ray.numerics.rounding import float_down, float_up
from kaa_ray.pieces.cells import grid_of
from kaa_ray.sets.region import Member
from kaa_ray.specs.spec import DenseSpec, Spec, spec_of
from kaa_ray.trajectories.finer import finer
from kaa_ray.trajectories.replay import Replay
from kaa_ray.trajectories.samples import Sampler, Witness, evaluate, surely_alive
from kaa_ray.trajectories.solutions import Solutions
from kaa_ray.trajectories.steering import steer

_MOST_EXACT_STEPS = 2_000
# A simulated margin below this, relative to the margins' size, is worth replaying.
_WORTH_REPLAYING, _WORTH_REPLAYING_DENSELY = 1e-12, 1e-2
_ALWAYS_REPLAYED = 200  # steps, so few that their samples may be far apart
_FINER, _FINELY_REPLAYED = 8, 20_000  # times the slices, up to so many steps
# Steering aims at this many steps spread over the run, in at most this many trials.
_STEERED_STEPS, _STEERED_TRIALS = 8, 80


@dataclass(frozen=True)
class Counterexample:
    """From ``initial``, under ``inputs[k]`` at step k, the spec has provably failed by ``step``.

    For a validated model it has failed by ``time``, and each entry of ``inputs`` is held for the
    time ``hold``. That is one step, unless the inputs must change within a step.
    """

    step: int
    initial: dict[str, float]
    inputs: list[dict[str, float]]
    time: float | None = None
    hold: float | None = None


def margins_of(sampler: Sampler, spec: Spec, columns: Floats, deadline: float = math.inf) -> Floats:
    """After the clock's ``deadline``, the columns that are left get an infinite margin."""
    samples, margins = spec.samples_in_step, np.full(columns.shape[1], np.inf)
    batch = max(1, sampler.batch // samples)
    for k in range(0, len(margins), batch):
        states = sampler.simulate(columns[:, k : k + batch], samples=samples)
        margins[k : k + batch] = spec.sampled_margins(states, samples)
        if clock() > deadline:
            break
    return margins


def _descend(
    sampler: Sampler, spec: Spec, column: Floats, margin: float, rounds: int, deadline: float
) -> tuple[Floats, float]:
    """A pattern search: try each coordinate both ways, then all the helpful moves together."""
    varying, stride = sampler.varying, 2.0
    places = np.arange(len(varying))
    for _ in range(rounds if len(varying) else 0):
        if clock() > deadline:
            break
        trials = np.tile(column[:, None, None], (1, 2, len(varying)))
        trials[varying, 0, places] -= stride
        trials[varying, 1, places] += stride
        trials = trials.clip(-1, 1)
        margins = margins_of(sampler, spec, trials.reshape(len(column), -1), deadline)
        margins = margins.reshape(2, -1)
        if not margins.min() < margin:
            stride /= 2
            continue
        ways, helps = margins.argmin(axis=0), margins.min(axis=0) < margin
        together = column.copy()
        together[varying[helps]] = trials[varying, ways, places][helps]
        column, margin = trials.reshape(len(column), -1)[:, margins.argmin()], float(margins.min())
        if (joint := float(margins_of(sampler, spec, together[:, None])[0])) < margin:
            column, margin = together, joint
    return column, margin


def worst_trajectory(
    sampler: Sampler, spec: Spec, thorough: bool, deadline: float = math.inf
) -> tuple[Floats, float]:
    """The lowest margin found from support points and random ones, and by descent from them."""
    tries, starts, rounds = (512, 4, 24) if thorough else (32, 1, 4)
    tries = max(8, min(tries, 20 * sampler.batch))
    columns = np.concatenate([sampler.spread(tries), sampler.restless(tries // 4)], axis=1)
    margins = margins_of(sampler, spec, columns, deadline)
    best = np.argsort(margins, kind="stable")[:starts]
    if margins[best[0]] < 0:
        best, rounds = best[:1], min(rounds, 4)
    rounds = min(rounds, 2 + 40 * sampler.batch // (1 + len(sampler.varying)))
    found = [
        _descend(sampler, spec, columns[:, k], float(margins[k]), rounds, deadline) for k in best
    ]
    return min(found, key=lambda pair: pair[1])


def steered_trajectory(
    coarse: Sampler, spec: Spec, column: Floats, thorough: bool
) -> tuple[Sampler, Floats, float]:
    """The lowest margin found by choosing the inputs afresh at every step, starting from a column.

    Each trial pushes one comparison up or down: at the step where it comes closest to deciding
    the spec, at all steps together, or at one of several steps spread over the run.
    """
    sampler = Sampler(coarse.grid, coarse.cell, coarse.steps, stepwise=True)
    states, last = coarse.simulate(column[:, None]), coarse.steps
    distances = np.abs(np.abs(evaluate(spec.tape, states)) - abs(spec.sampled_margins(states)))
    distances = np.nan_to_num(distances[:, :, 0], nan=np.inf)
    spread = np.linspace(last, 0, _STEERED_STEPS if thorough else 1, endpoint=False).astype(int)
    trials = [
        (k, steps, sign)
        for k in np.argsort(distances.min(axis=0), kind="stable").tolist()
        for steps in ([distances[:, k].argmin()], range(last + 1), *spread[:, None])
        for sign in (-1.0, 1.0)
    ][: max(2, min(_STEERED_TRIALS, sampler.batch))]
    weights = np.zeros((last + 1, len(trials)))
    for place, (_, steps, sign) in enumerate(trials):
        weights[np.asarray(steps), place] = sign
    objective = spec.pushing(np.array([k for k, _, _ in trials]), weights)
    columns = np.repeat(coarse.stepwise(column[:, None]), len(trials), axis=1)
    with np.errstate(all="ignore"):
        columns = steer(sampler, columns, objective, rounds=8 if thorough else 3)
    margins = margins_of(sampler, spec, columns)
    return sampler, columns[:, margins.argmin()], float(margins.min())


def _replayed_margins(sampler: Sampler, spec: Spec, witness: Witness) -> Floats:
    """Enclosures along the trajectory, as far as it provably exists."""
    start, inputs = witness.boxes()
    problem, steps = sampler.grid.problem, spec.system.steps
    if isinstance(spec, DenseSpec):
        boxes = Solutions(problem, start[None], inputs[None]).cells(steps, spec.slices)
    else:
        boxes = Replay(problem.function.tape, start[None], inputs[None]).advance(steps)
    return spec.over_boxes(boxes[0, : surely_alive(spec.system, boxes, from_start=True).sum()])


def _exact_margins(spec: Spec, witness: Witness) -> Floats:
    """The same in rationals, for as long as they stay short. This decides exact ties."""
    system, margins = spec.system, spec.unknown()
    if any(low < high for member in {witness.start, *witness.inputs} for low, high in member):
        return margins
    state = tuple(x for x, _ in witness.start)
    try:
        for step in range(min(system.steps, _MOST_EXACT_STEPS) + 1):
            if not system.assumptions.admits(state):
                break
            point = state + tuple(x for x, _ in witness.inputs[step % len(witness.inputs)])
            values = dict(zip(system.variables + system.inputs, map(number, point), strict=True))
            values |= system.time_at(step)
            for k, margin in enumerate(substitute(spec.expressions, values)):
                if margin.op == "number":
                    margins[step, k] = float_down(margin.value), float_up(margin.value)
            following = substitute(system.laws, values)
            if system.field is not None or any(value.op != "number" for value in following):
                break
            state = tuple(value.value for value in following)
    except InputError:  # The numbers grew too long, or a divisor is zero.
        pass
    return margins


def _on_boundary(system: System, witness: Witness) -> Witness:
    inputs = {member: system.input_set.on_boundary(member) for member in set(witness.inputs)}
    start = system.start.on_boundary(witness.start)
    return Witness(start, tuple(inputs[member] for member in witness.inputs))


def _named(names: Sequence[str], member: Member) -> dict[str, float]:
    return {name: float((low + high) / 2) for name, (low, high) in zip(names, member, strict=True)}


def confirm(sampler: Sampler, spec: Spec, column: Floats) -> Counterexample | None:
    """The counterexample, with the first step by which it has failed; None unless it is proved."""
    system, witness = spec.system, sampler.witness(column)
    if witness is None:
        return None
    if isinstance(spec, DenseSpec):  # A single solution can afford finer slices.
        spec = DenseSpec(system, _FINER * spec.slices if system.steps <= _FINELY_REPLAYED else 1)
    margins, cells = _replayed_margins(sampler, spec, witness), system.steps * spec.cells_in_step
    if not spec.is_refuted(margins, cells):
        witness = _on_boundary(system, witness)
        margins = _exact_margins(spec, witness)
        if not spec.is_refuted(margins, cells):
            return None
    cell = bisect.bisect_left(range(cells), True, key=lambda last: spec.is_refuted(margins, last))
    step, inputs = (
        -(-cell // spec.cells_in_step),
        [_named(system.inputs, m) for m in witness.inputs],
    )
    found = Counterexample(
        step,
        _named(system.variables, witness.start),
        [inputs[k % len(inputs)] for k in range(step)],
    )
    if not isinstance(spec, DenseSpec):
        return found
    tick, steps = enclose_constant(system.tick)[0], Fraction((cell + 1) // 2, spec.slices)
    return replace(found, time=float(tick * min(steps, system.end)), hold=float(tick))


def seek(
    sampler: Sampler, spec: Spec, thorough: bool, size: float = 1.0, deadline: float = math.inf
) -> tuple[Floats, float, Counterexample | None]:
    """The column of the worst trajectory found, its margin, and the counterexample if it is one.
    Margins are about as large as ``size``. It looks no further after the clock's ``deadline``."""
    chooser, system = sampler, spec.system
    worst, sampled = worst_trajectory(sampler, spec, thorough, deadline)
    can_steer = (system.inputs or system.start.ellipsoids) and system.steps
    if can_steer and sampled >= 0 and clock() <= deadline:
        steered = steered_trajectory(sampler, spec, worst, thorough)
        chooser, worst, sampled = steered if steered[2] < sampled else (sampler, worst, sampled)
    worth = _WORTH_REPLAYING
    if thorough and isinstance(spec, DenseSpec):  # Samples miss a peak that lies between them.
        worth = np.inf if system.steps <= _ALWAYS_REPLAYED else _WORTH_REPLAYING_DENSELY
    found = confirm(chooser, spec, worst) if sampled < worth * size else None
    shorter, count = finer(sampler.grid.problem)
    if found is None and thorough and count > 1 and clock() <= deadline:
        fine = Sampler(grid_of(shorter, False), sampler.cell, count * sampler.steps)
        _, least, found = seek(fine, spec_of(shorter.system), thorough, size, deadline)
        sampled, found = min(sampled, least), found and replace(found, step=-(-found.step // count))
    return worst, sampled, found
