"""``reach``, ``verify`` and ``sweep``: choose where to run, and wire the layers together."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any

from kaa_ray.distributed.placement import Placement, choose_placement
from kaa_ray.errors import InputError
from kaa_ray.pieces.piece import InProcess
from kaa_ray.pieces.rows import Rows
from kaa_ray.readers.load import read_model
from kaa_ray.readers.model import Model
from kaa_ray.results.flowpipe import Flowpipe
from kaa_ray.results.verdict import Verdict
from kaa_ray.runs.job import Job, Progress
from kaa_ray.runs.jobs import check_request, make_job
from kaa_ray.runs.request import Request, Strategy, make_request, settings_of
from kaa_ray.runs.summary import Summary

if TYPE_CHECKING:
    from kaa_ray.store.catalog import Results
    from kaa_ray.store.checkpoints import Chain
    from kaa_ray.store.spool import Spool
    from kaa_ray.sweeps.ledger import SweepResult

Location = str | os.PathLike[str]
Reporter = Callable[[Progress], None]
_RUNS_CHECKED_HERE = 2_000
_log = logging.getLogger("kaa_ray")


def load_model(source: Location) -> Model:
    """A bundled model by name, or a ``.toml`` or ``.sil`` file."""
    return read_model(source)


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

    ``templates`` is a strategy such as ``Dynamic(pca=3, linear=2)``; the default is
    ``Automatic()``. The other arguments are the options of ``kaa-ray run``. A run that diverges
    or leaves a function's domain is returned with that ``status`` and its finished steps.
    """
    return _call(False, **locals())


def verify(
    model: Model | Location,
    spec: str | None = None,
    *,
    pave: bool = False,
    undecided: float | None = None,
    templates: Strategy | None = None,
    method: str | None = None,
    optimizer: str | None = None,
    transform: str | None = None,
    precision: float | None = None,
    max_boxes: int | None = None,
    steps: int | None = None,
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

    With ``pave``, divide the initial set and the parameters into safe, unsafe and undecided parts.
    """
    flowpipe = _call(True, **locals())
    for warning in flowpipe._summary.answer.get("warnings", ()):
        _log.warning(warning)
    return Verdict(flowpipe)


def _call(
    verifying: bool, model: Model | Location, templates: Strategy | None, **options: Any
) -> Flowpipe:
    if not isinstance(model, Model | str | os.PathLike):
        raise InputError("model: expected a Model, a bundled model's name or a path.")
    placement = choose_placement(
        options.pop("ray"), options.pop("grain"), options.pop("workers"), "off"
    )
    out, progress = options.pop("out"), options.pop("progress")
    base = model if isinstance(model, Model) else read_model(model)
    return execute(make_request(base, options, verifying, templates), placement, out, progress)


def execute(
    request: Request,
    placement: Placement,
    out: Location | None,
    progress: Reporter | None,
    keep_rows: bool = True,
) -> Flowpipe:
    """Without ``keep_rows`` or ``out``, the flowpipe has its summary only."""
    report = progress or (lambda _: None)
    if out is not None:
        return _execute_into(out, request, placement, report)
    job, rows = make_job(request), list[Rows]()
    if placement.ray == "off":
        keep = rows.extend if keep_rows else lambda _: None
        summary, tasks = _work_here(job, placement, report, keep), 0
    elif keep_rows:
        from kaa_ray.store.spool import Spool

        with closing(Spool(None)) as spool:
            summary, tasks = _work_on_ray(job, placement, report, spool)
            rows.extend(spool)
    else:
        summary, tasks = _work_on_ray(job, placement, report, None)
    return _flowpipe(request, summary, rows.__iter__, tasks)


def _execute_into(
    out: Location, request: Request, placement: Placement, report: Reporter
) -> Flowpipe:
    """Reuse the run if the folder has it. Otherwise go on from its checkpoints, and store it."""
    from kaa_ray.store.checkpoints import Chain, checkpoint_files, longest_chain
    from kaa_ray.store.folder import Folder
    from kaa_ray.store.reuse import finish_writing, store_run, stored_run
    from kaa_ray.store.spool import Spool
    from kaa_ray.store.upkeep import Index

    check_request(request)
    index = Index(folder := Folder(out))
    folder.prepare()
    finish_writing(index)
    if stored := stored_run(index, request.id):
        return _flowpipe(request, *stored)
    job = make_job(request)
    with closing(Spool(folder)) as spool:
        # A user's own strategy gives a new id each time, so nothing could find its checkpoints.
        chain = None if request.nonce else Chain(folder, spool)
        saved = longest_chain(checkpoint_files(folder).get(request.id, ()))
        if chain and (resumed := chain.restore(saved, request.id)):
            job = resumed
            _log.info(f"Resuming run {request.id[:8]} after {job.elapsed:,.0f} s of earlier work.")
        if placement.ray == "off":
            summary, tasks = _work_here(job, placement, report, spool.add, chain), 0
        else:
            summary, tasks = _work_on_ray(job, placement, report, spool, chain)
        return _flowpipe(request, summary, store_run(index, request, summary, spool), tasks)


def _work_here(
    job: Job,
    placement: Placement,
    report: Reporter,
    keep: Callable[[list[Rows]], None],
    chain: "Chain | None" = None,
) -> Summary:
    if placement.grain == "pair":
        _log.warning("Grain 'pair' makes Ray tasks, so it has no effect without Ray.")
    while not job.done:
        if chain is not None and chain.is_due(job.elapsed):
            chain.save(job)
        keep(job.work(InProcess()))
        report(job.progress)
    return job.summary()


def _work_on_ray(
    job: Job,
    placement: Placement,
    report: Reporter,
    spool: "Spool | None",
    chain: "Chain | None" = None,
) -> tuple[Summary, int]:
    from kaa_ray.distributed.driver import run_on_ray
    from kaa_ray.distributed.session import connect

    with connect(placement) as session:
        return run_on_ray(session, job, spool, report, chain)


def _flowpipe(
    request: Request, summary: Summary, rows: Callable[[], Iterable[Rows]], tasks: int = 0
) -> Flowpipe:
    flowpipe = Flowpipe(request.model, summary, settings_of(request), rows)
    flowpipe.ray_tasks = tasks
    return flowpipe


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

    ``source`` is a sweep file, or a mapping with its keys "grid" and "case", in which a model may
    be a Model. The whole sweep is checked before any run starts.
    """
    from kaa_ray.store.folder import Folder
    from kaa_ray.sweeps.ledger import Ledger, run_in_process
    from kaa_ray.sweeps.sweep_file import read_sweep

    plan = read_sweep(source)
    given = {"ray": ray, "grain": grain, "workers": workers}
    chosen: dict[str, Any] = {
        k: plan.placement.get(k) if v is None else v for k, v in given.items()
    }
    placement = choose_placement(**chosen, default="local")
    folder, report = Folder(out), progress or (lambda _: None)
    ledger = None
    if placement.ray == "off" or len(plan) <= _RUNS_CHECKED_HERE:
        ledger = Ledger(plan, plan.checked_runs(), folder, report)
        if placement.ray == "off" or not ledger.unfinished:
            run_in_process(ledger)
            return ledger.close()
    else:
        plan.spot_check()
        folder.prepare()

    from kaa_ray.distributed.checking import checked_runs_on_ray
    from kaa_ray.distributed.pool import Pool
    from kaa_ray.distributed.session import connect

    with connect(placement) as session:
        ledger = ledger or Ledger(plan, checked_runs_on_ray(session, plan), folder, report)
        Pool(session, ledger).run()
    return ledger.close()


def open_results(location: Location) -> "Results":
    """The runs stored in a folder or under a URI."""
    from kaa_ray.store.catalog import Results

    return Results(location)
