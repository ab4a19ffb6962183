"""Picks the kind of job that answers a request."""

from functools import cache

from kaa_ray.model.model import Model
from kaa_ray.reach.job import Job
from kaa_ray.reach.piece import InProcess
from kaa_ray.reach.request import Request, make_request
from kaa_ray.verify.spec import spec_of
from kaa_ray.verify.tolerance import ToleranceJob
from kaa_ray.verify.verification import VerifyJob


def check_request(request: Request) -> None:
    """Raise any InputError that the job would, without computing anything."""
    model = request.model
    if request.task != "reach":
        spec_of(model)


@cache
def load_kernels() -> None:
    """Compile or load what a default run needs, by doing a tiny one."""
    model = Model(next={"x": "x*y", "y": "y"}, initial={"x": (0, 1), "y": (0, 1)}, steps=1)
    job = make_job(make_request(model, {}, verify=False))
    while not job.done:
        job.work(InProcess())
    job.summary()


def make_job(request: Request) -> Job:
    if request.task != "reach":
        return VerifyJob(request)
    return Job(request) if request.tolerance is None else ToleranceJob(request)
