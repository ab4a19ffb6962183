"""The public functions: ``reach``, ``verify``, ``sweep`` and the two that open files."""

import logging
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from kaa_ray.distributed.placement import choose_placement
from kaa_ray.errors import InputError
from kaa_ray.execution import (
    Location,
    Reporter,
    asks_for_invariant,
    execute,
    execute_invariant,
    execute_sweep,
)
from kaa_ray.readers.load import read_model
from kaa_ray.readers.model import Model
from kaa_ray.results.argument_help import with_argument_help
from kaa_ray.results.flowpipe import Flowpipe
from kaa_ray.results.keywords import naming_keywords
from kaa_ray.results.verdict import Verdict
from kaa_ray.runs.request import Strategy, make_request

if TYPE_CHECKING:
    from kaa_ray.results.stored import Results, SweepResult

_log = logging.getLogger("kaa_ray")


def load_model(source: Location) -> Model:
    """Read a model. ``source`` is a bundled model's name, or a ``.toml`` or ``.sil`` file."""
    return read_model(source)


@naming_keywords
@with_argument_help
def reach(
    model: Model | Location,
    *,
    templates: Strategy | None = None,
    method: str | None = None,
    optimizer: str | None = None,
    transform: str | None = None,
    precision: float | None = None,
    max_boxes: int | None = None,
    steps: int | None = None,
    integrator: str | None = None,
    scale: Any = None,
    set: Mapping[str, Any] | None = None,
    split: int | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    max_pieces: int | None = None,
    ray: str | None = None,
    grain: str | None = None,
    workers: int | None = None,
    out: Location | None = None,
    progress: Reporter | None = None,
) -> Flowpipe:
    """Sets that contain every trajectory of the model, one for each step.

    A run that diverges or leaves a function's domain is returned with that ``status`` and its
    finished steps.
    """
    options = {
        "method": method,
        "optimizer": optimizer,
        "transform": transform,
        "precision": precision,
        "max_boxes": max_boxes,
        "steps": steps,
        "integrator": integrator,
        "scale": scale,
        "set": set,
        "split": split,
        "time_limit": time_limit,
        "max_pieces": max_pieces,
        "tolerance": tolerance,
    }
    placement = choose_placement(ray, grain, workers, default="off")
    request = make_request(_as_model(model), options, False, templates)
    return Flowpipe(execute(request, placement, out, progress))


@naming_keywords
@with_argument_help
def verify(
    model: Model | Location,
    spec: str | None = None,
    *,
    forever: bool = False,
    pave: bool = False,
    undecided: float | None = None,
    templates: Strategy | None = None,
    method: str | None = None,
    optimizer: str | None = None,
    transform: str | None = None,
    precision: float | None = None,
    max_boxes: int | None = None,
    steps: int | None = None,
    integrator: str | None = None,
    scale: Any = None,
    set: Mapping[str, Any] | None = None,
    split: int | None = None,
    time_limit: float | None = None,
    max_pieces: int | None = None,
    ray: str | None = None,
    grain: str | None = None,
    workers: int | None = None,
    out: Location | None = None,
    progress: Reporter | None = None,
) -> Verdict:
    """Prove ``spec`` (by default the model's own) for every trajectory, or find one that breaks it.

    The result is true only if the verdict is safe.
    """
    options = {
        "spec": spec,
        "forever": forever,
        "pave": pave,
        "undecided": undecided,
        "method": method,
        "optimizer": optimizer,
        "transform": transform,
        "precision": precision,
        "max_boxes": max_boxes,
        "steps": steps,
        "integrator": integrator,
        "scale": scale,
        "set": set,
        "split": split,
        "time_limit": time_limit,
        "max_pieces": max_pieces,
    }
    placement = choose_placement(ray, grain, workers, default="off")
    request = make_request(_as_model(model), options, True, templates)
    run = execute_invariant if asks_for_invariant(request, options) else execute
    verdict = Verdict(Flowpipe(run(request, placement, out, progress)))
    for warning in verdict.warnings:
        _log.warning(warning)
    return verdict


def _as_model(model: Model | Location) -> Model:
    if not isinstance(model, Model | str | os.PathLike):
        raise InputError("model: expected a Model, a bundled model's name or a path.")
    return model if isinstance(model, Model) else read_model(model)


@naming_keywords
@with_argument_help
def sweep(
    source: Location | Mapping[str, Any],
    *,
    out: Location,
    ray: str | None = None,
    grain: str | None = None,
    workers: int | None = None,
    progress: Reporter | None = None,
) -> "SweepResult":
    """Compute the runs of a sweep that ``out`` does not hold yet.

    The whole sweep is checked before any run starts. A file's own ``ray``, ``grain`` and
    ``workers`` come before the defaults below.
    """
    from kaa_ray.results.stored import SweepResult
    from kaa_ray.sweeps.sweep_file import read_sweep

    plan = read_sweep(source)
    placement = choose_placement(
        plan.ray if ray is None else ray,
        plan.grain if grain is None else grain,
        plan.workers if workers is None else workers,
        default="local",
    )
    return SweepResult(**vars(execute_sweep(plan, placement, out, progress)))


@naming_keywords
def open_results(location: Location) -> "Results":
    """The runs stored at ``location``: a folder or a URI that was given as ``out``."""
    from kaa_ray.results.stored import Results

    return Results(location)
