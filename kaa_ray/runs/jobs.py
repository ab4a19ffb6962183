"""Picks the kind of job that answers a request."""

from kaa_ray.errors import InputError
from kaa_ray.runs.compilation import load_kernels
from kaa_ray.runs.job import Job
from kaa_ray.runs.request import Request
from kaa_ray.runs.tolerance import ToleranceJob
from kaa_ray.runs.verification import VerifyJob
from kaa_ray.specs.spec import spec_of


def check_request(request: Request) -> None:
    """Raise any InputError that the job would, without computing anything."""
    model = request.model
    if model._real_start.is_empty:
        raise InputError("assume: the initial set is empty under these assumptions. Relax one.")
    if request.task != "reach":
        spec_of(model)


def make_job(request: Request) -> Job:
    check_request(request)
    load_kernels()
    if request.task != "reach":
        return VerifyJob(request)
    return Job(request) if request.tolerance is None else ToleranceJob(request)
