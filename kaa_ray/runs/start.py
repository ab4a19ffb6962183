"""Starts the run that answers a request."""

from typing import Any

from kaa_ray.runs.compilation import compile_ode_kernels, load_kernels
from kaa_ray.runs.policies.adaptive import Adapt
from kaa_ray.runs.policies.fixed import FixedSplit
from kaa_ray.runs.policies.forever import Forever
from kaa_ray.runs.policies.ladder import may_cut
from kaa_ray.runs.policies.paving import Pave
from kaa_ray.runs.policies.proof import Prove
from kaa_ray.runs.policies.tolerance import Tolerance
from kaa_ray.runs.policy import Policy
from kaa_ray.runs.request import Request
from kaa_ray.runs.run import Run
from kaa_ray.specs.spec import spec_of
from kaa_ray.step.problem import prepare


def start_run(request: Request) -> Run:
    request.check()
    load_kernels()
    model, settings = request.model, request.settings
    if model.system.field is not None:
        compile_ode_kernels()
    watched = () if request.task == "reach" else spec_of(model.system).watched
    problem = prepare(model, request.algorithm, watched)
    policy: Policy[Any]
    if settings.forever:
        policy = Forever(model, request.algorithm, settings)
    elif request.task == "pave":
        policy = Pave.begin(problem, settings)
    elif request.task == "verify":
        policy = Prove.begin(problem, settings)
    elif settings.tolerance is not None:
        policy = Tolerance.begin(problem, settings)
    elif settings.split == 1 and may_cut(problem, settings):
        policy = Adapt(problem, settings)
    else:
        policy = FixedSplit(problem, settings, settings.split)
    return Run(request, problem, policy)
