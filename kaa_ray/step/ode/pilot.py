"""How many substeps single solutions need, which says how many a set may take.

Bounds that have blown up need ever shorter substeps, and could crawl on for hours.
"""

from functools import lru_cache

import numpy as np

from kaa_ray.model.evaluate import simulate
from kaa_ray.model.tape import at_step
from kaa_ray.numerics.jit import Floats
from kaa_ray.optimize.basis import monomial_basis
from kaa_ray.step.ode.field import MOST_SUBSTEPS, Ode
from kaa_ray.step.ode.integrate import FLOWED, integrate
from kaa_ray.step.problem import Problem

_FIRST_STEPS, _MOST_STEPS, _MOST_AXES = 20, 1_000, 4
# Any set may take the first number of substeps, and the second times those that its pace forces.
# Past that, it may take the third times the most that a solution needs.
_FREE, _FORCED, _NEEDED = 80, 3, 20


def _counts(problem: Problem, state: Floats, steps: int) -> list[int]:
    """Roughly: each step starts from a point, with the inputs at the middle of their ranges."""
    ode, n, counts = problem.ode, problem.dimension, [1]
    assert ode is not None
    basis, axes, inputs = monomial_basis(0, 1), np.eye(n), problem.function.input_box.mean(axis=1)
    for step in range(min(steps, problem.system.steps)):
        if problem.is_sampled:
            update = at_step(problem.function.tape, step)
            state = simulate(update, state[:, None].copy(), inputs[None, :, None].copy(), 1)[
                0, :, 0
            ]
        if not np.isfinite(state).all():
            break
        terms, ends = np.zeros((n, 1 + 2 * n)), np.column_stack([state, state])
        terms[:, 0], clock = state, (float(step), float(step))
        flowed = integrate(ode.field, ode.pace, basis, terms, axes, ends, ode.input_box, clock, 0)
        if flowed.outcome != FLOWED:
            break
        state = flowed.terms[:, 0]
        counts.append(flowed.substeps)
    return counts


def usual_substeps(problem: Problem) -> float:
    counts = _counts(problem, problem.start.frame.centre, _FIRST_STEPS)
    return sum(counts) / len(counts)


def usual_allowance(ode: Ode) -> int:
    return _FREE + int(_FORCED / min(ode.pace.longest, ode.pace.rough))


@lru_cache(maxsize=8)
def allowance(problem: Problem) -> int:
    start, n = problem.start, problem.dimension
    if (start.upper - start.lower <= 1e-12 * abs(start.upper))[
        :n
    ].all() and not problem.system.inputs:
        return MOST_SUBSTEPS
    axes = np.eye(n)[:_MOST_AXES]
    points = np.unique(start.support_points(np.concatenate([axes, -axes, np.ones((1, n))])), axis=0)
    return _NEEDED * max(max(_counts(problem, point, _MOST_STEPS)) for point in points)
