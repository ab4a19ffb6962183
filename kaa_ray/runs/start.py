"""Starts the run that answers a request."""

from typing import Any

from kaa_ray.runs.compilation import compile_common_kernels, compile_ode_kernels
from kaa_ray.runs.policies.adaptive import Adapt
from kaa_ray.runs.policies.fixed import FixedSplit
from kaa_ray.runs.policies.ladder import affordable_cells, may_cut
from kaa_ray.runs.policy import Policy
from kaa_ray.runs.request import Request
from kaa_ray.runs.run import Run
from kaa_ray.specs.spec import spec_of
from kaa_ray.step.problem import Problem, prepare


def start_run(request: Request) -> Run:
    request.check()
    compile_common_kernels()
    model = request.model
    if model.system.field is not None:
        compile_ode_kernels()
    watched = () if request.task == "reach" else spec_of(model.system).watched
    problem = prepare(model, request.algorithm, watched)
    return Run(request, problem, _policy(request, problem))


def _policy(request: Request, problem: Problem) -> Policy[Any]:
    """Most are imported only here, so that a plain run starts sooner."""
    settings = request.settings
    if settings.forever:
        from kaa_ray.runs.policies.forever import Forever

        return Forever(request.model, request.algorithm, settings)
    if request.task == "pave":
        from kaa_ray.runs.policies.paving import Pave

        return Pave.begin(problem, settings)
    if request.task == "verify":
        from kaa_ray.runs.policies.proof import Prove

        return Prove.begin(problem, settings)
    if settings.tolerance is not None:
        from kaa_ray.runs.policies.tolerance import Tolerance

        return Tolerance.begin(problem, settings)
    if settings.split == 1 and (may_cut(problem, settings) or affordable_cells(problem, settings)):
        return Adapt(problem, settings)
    return FixedSplit(problem, settings, settings.split)
