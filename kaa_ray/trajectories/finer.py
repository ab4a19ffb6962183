"""A validated model in shorter steps. It has the same solutions, but the inputs that are tried on
it, which are held through each step, change more often."""

from functools import lru_cache

from kaa_ray.step.problem import Problem

_WANTED_STEPS = 64


@lru_cache(maxsize=8)
def finer(problem: Problem) -> tuple[Problem, int]:
    """The problem, and its steps for each of the given one's. That is 1 if more would not help."""
    system = problem.system
    if problem.ode is None or not problem.ode.pace.vary or problem.is_sampled or not system.steps:
        return problem, 1
    count = _WANTED_STEPS // system.steps
    return (problem.in_shorter_steps(count), count) if count > 1 else (problem, 1)
