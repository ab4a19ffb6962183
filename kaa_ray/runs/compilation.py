"""Compiles the kernels on two cores: the common ones at first use, and the others when needed."""

import subprocess
import sys
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from kaa_ray.model.evaluate import evaluate_steps, node_ranges, output_intervals
from kaa_ray.numerics import jit
from kaa_ray.numerics.linear import decompose
from kaa_ray.optimize.pairs import bound_pairs
from kaa_ray.pieces.budget import Fineness
from kaa_ray.pieces.cutting import Cutter
from kaa_ray.pieces.executor import InProcess
from kaa_ray.pieces.merge.tiling import Gauge, enclosed, merged
from kaa_ray.pieces.population import Population
from kaa_ray.pieces.rows import rows_of_slabs
from kaa_ray.readers.model import Model
from kaa_ray.sets.thinning import Slabs, tighten
from kaa_ray.step.fixed_steps import fixed_steps
from kaa_ray.step.flow import advance_flow, flow_bounds, is_spent, start_flow
from kaa_ray.step.image import EVERY_PAIR, NO_PAIRS, NOTHING, plan_work, solve
from kaa_ray.step.lean import Limits, lean_of, lean_step, lean_steps
from kaa_ray.step.ode.approximate import solutions
from kaa_ray.step.ode.validated import validated_step
from kaa_ray.step.problem import Algorithm, Problem
from kaa_ray.step.reduce import reduce_pairs
from kaa_ray.step.shortcuts.matrix import AffineMap
from kaa_ray.step.shortcuts.rest import Rest, after_work, discount_own, may_rest
from kaa_ray.step.shortcuts.usual_steps import usual_steps
from kaa_ray.step.switches import open_switch
from kaa_ray.step.transform import first_state, initial_state, transform
from kaa_ray.templates.automatic import Automatic
from kaa_ray.templates.static import Static
from kaa_ray.templates.strategy import Context
from kaa_ray.trajectories.affine_replay import AffineReplay
from kaa_ray.trajectories.replay import Replay
from kaa_ray.trajectories.sensitivity import sensitivities

_Job = Callable[[Problem], None]


def _example() -> Problem:
    model = Model(next={"x": "x*y", "y": "y"}, initial={"x": (0, 1), "y": (0, 1)}, steps=1)
    return Problem(model, Algorithm(Automatic()))


def _polynomials(problem: Problem) -> None:
    function, axes = problem.function, np.eye(2)
    tape, ranges = function.tape, np.zeros((len(function.tape.code), 2))
    given = function.basis, function.effort, function.input_forms
    bound_pairs(tape, *given, ranges, np.zeros((1, 2, 4)), axes, EVERY_PAIR)
    flow = start_flow(np.ones((2, 4)), problem.bending, 1)
    flow_bounds(flow.basis, flow.terms, axes)
    advance_flow(tape, flow.basis, flow.terms, ranges)


def _geometry(problem: Problem) -> None:
    tape, bundle = problem.function.tape, problem.start
    ranges, _ = node_ranges(tape, bundle.lower, bundle.upper, NOTHING, NOTHING)
    context = Context(0, bundle, True, tape, NOTHING)
    plan_work(bundle, ranges, bundle.directions, context.jacobian)
    reduce_pairs(tape.outputs, ranges, bundle.directions, *NO_PAIRS, NOTHING, 1.0)
    Automatic().step(first_state(problem, bundle).history, context)
    tighten(bundle.directions, bundle.lower.copy(), bundle.upper.copy(), 2)
    rest, carried = Rest(2, True, np.zeros((2, 1))), np.zeros((2, 3))
    may_rest(after_work(rest, 0, carried, bundle.lower, bundle.upper), 0, carried)
    discount_own(rest, carried, bundle.directions, carried.copy())
    is_spent(carried, bundle.lower, bundle.upper, 2)
    bundle.ranges(bundle.directions)


def _usual_steps(problem: Problem) -> None:
    usual_steps(problem, initial_state(problem, problem.start), 1, True)


def _measures(problem: Problem) -> None:
    """Volumes and the gap."""
    tape, start, boxes = problem.function.tape, problem.start, np.zeros((1, 2, 2))
    block = Slabs(start.directions[None], start.lower[None], start.upper[None])
    rows_of_slabs(0, 0, block, start.templates, vertices=True)
    Context(0, start, True, tape, NOTHING).image(start.lower)
    sensitivities(tape, boxes, np.zeros((1, 0, 2)), boxes)
    Replay(tape, boxes, np.zeros((1, 1, 0, 2))).advance(1)


def _extras(problem: Problem) -> None:
    """Small kernels, for other options, specs and figures."""
    tape, bundle, boxes = problem.function.tape, problem.start, np.zeros((1, 2, 2))
    _ = Context(0, bundle, True, tape, NOTHING).support_points, bundle.projection(0, 1)
    decompose(bundle.directions)
    output_intervals(tape, boxes)
    evaluate_steps(tape, boxes)
    identity = AffineMap(np.eye(2, 3), np.zeros((2, 3)))
    AffineReplay(identity, boxes, np.zeros((1, 0, 2))).advance(1)


def _cuts(problem: Problem) -> None:
    lean, scales = lean_of(problem), np.ones(2)
    state = Population.begin(problem, Fineness(1.0, 1, ())).pieces[0].state
    open_switch(problem.function.tape, np.zeros((len(lean.reads_state), 2)), lean.reads_state)
    halves = Cutter(lean, None, scales, 0.0).straighter(state)
    tiles = merged(Gauge(problem, scales, -1.0), halves, 2, InProcess()).tiles
    enclosed((problem, tiles[0]), InProcess())


def _rounds(_: Problem) -> None:
    model = Model(next={"x": "x", "y": "y"}, initial={"x^2 + y^2": (0, 1)}, steps=1)
    problem = Problem(model, Algorithm(Automatic()))
    transform(problem, initial_state(problem, problem.start), solve)


def _lean_steps(problem: Problem) -> None:
    state = Population.begin(problem, Fineness(1.0, 1, ())).pieces[0].state
    limits = Limits(np.ones(2), np.inf, np.inf)
    lean_step(lean_of(problem), state, solve, limits)
    lean_steps(lean_of(problem), state, 1, limits)


def _static_steps(problem: Problem) -> None:
    fixed_steps(problem, problem.start, 1)


def _true_flow(_: Problem) -> None:
    problem = _ode_example()
    validated_step(problem, initial_state(problem, problem.start))


def _true_solutions(_: Problem) -> None:
    problem = _ode_example()
    assert problem.ode is not None
    list(solutions(problem.ode, problem.update, np.zeros((1, 1)), np.zeros((1, 0, 1)), range(1)))


def _ode_example() -> Problem:
    model = Model(ode={"x": "-x^2"}, initial={"x": (0, 1)}, duration=1)
    return Problem(model, Algorithm(Static()))


def _compile(which: str, here: Sequence[_Job], beside: Sequence[_Job]) -> None:
    """Does nothing if this machine has these kernels already."""
    with jit.first_compilation(__name__, which) as needed:
        if needed:
            _side_by_side(_example(), here, beside)


def _side_by_side(problem: Problem, here: Sequence[_Job], beside: Sequence[_Job]) -> None:
    root = str(Path(__file__).resolve().parents[2])
    code = f"import sys; sys.path.append({root!r}); import {__name__} as jobs" + "".join(
        f"; jobs.{job.__name__}(jobs._example())" for job in beside
    )
    # The helper only saves time: what it does not finish is compiled here.
    quiet: dict[str, Any] = {
        "stdout": subprocess.DEVNULL,
        "stderr": subprocess.DEVNULL,
        "stdin": subprocess.DEVNULL,
    }
    with subprocess.Popen(
        [sys.executable, "-P", "-c", code], env=jit.child_environment(), **quiet
    ) as helper:
        try:
            for job in here:
                job(problem)
            helper.wait()
        finally:
            helper.kill()
    for job in beside:
        job(problem)


@cache
def compile_common_kernels() -> None:
    """Those of a default run in one piece."""
    _compile("common", [_polynomials, _usual_steps], [_geometry, _measures])


@cache
def compile_ode_kernels() -> None:
    """Those that a validated model needs."""
    compile_common_kernels()
    _compile("integrator's", [_true_flow], [_true_solutions, _extras])


@cache
def compile_kernels() -> None:
    """All that a map may need, so that nothing waits later."""
    compile_common_kernels()
    _compile("remaining", [_lean_steps, _static_steps, _rounds], [_cuts, _extras])


@cache
def load_kernels() -> None:
    """Have those of a default run in memory, so that a worker's first task is not slow."""
    compile_common_kernels()
    with jit.clock_stopped():
        problem = _example()
        for job in (_polynomials, _geometry, _usual_steps, _measures):
            job(problem)


def load_cutting_kernels() -> None:
    """Those that are otherwise loaded at a population's first cut."""
    with jit.clock_stopped():
        problem = _example()
        _lean_steps(problem)
        _cuts(problem)
