"""Takes a request or a sweep to where it runs, and its rows to where they are kept.

Ray and pyarrow are imported only when they are used, because a short run takes less time than that.
"""

import logging
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

from kaa_ray.distributed.placement import Placement
from kaa_ray.pieces.executor import InProcess
from kaa_ray.pieces.rows import Rows
from kaa_ray.runs.outcome import Outcome
from kaa_ray.runs.policy import Progress
from kaa_ray.runs.request import Request
from kaa_ray.runs.run import Run
from kaa_ray.runs.start import start_run
from kaa_ray.runs.summary import Summary

if TYPE_CHECKING:
    from kaa_ray.distributed.session import Session
    from kaa_ray.store.checkpoints import Chain
    from kaa_ray.store.spool import Spool
    from kaa_ray.sweeps.ledger import Counts
    from kaa_ray.sweeps.sweep import Sweep

Location = str | os.PathLike[str]
Reporter = Callable[[Progress], None]
_RUNS_CHECKED_HERE = 2_000
_log = logging.getLogger("kaa_ray")


def execute(
    request: Request,
    placement: Placement,
    out: Location | None,
    progress: Reporter | None,
    keep_rows: bool = True,
) -> Outcome:
    """Without ``keep_rows`` or ``out``, the outcome has its summary only."""
    report = progress or (lambda _: None)
    if out is not None:
        return _execute_into(out, request, placement, report)
    run, rows = start_run(request), list[Rows]()
    if placement.ray == "off":
        keep = rows.extend if keep_rows else lambda _: None
        summary, tasks = _work_here(run, placement, report, keep), 0
    elif keep_rows:
        from kaa_ray.store.spool import Spool

        with closing(Spool(None)) as spool:
            summary, tasks = _work_on_ray(run, placement, report, spool)
            rows.extend(spool)
    else:
        summary, tasks = _work_on_ray(run, placement, report, None)
    return Outcome(request.model, summary, request.columns, rows.__iter__, tasks)


def execute_invariant(
    bounded: Request,
    placement: Placement,
    out: Location | None,
    progress: Reporter | None,
    keep_rows: bool = True,
) -> Outcome:
    """For a file that asks for an invariant: for all time if that can be decided in half of the
    time limit, and otherwise over its steps."""
    assert bounded.settings.time_limit is not None
    settings = replace(bounded.settings, forever=True, time_limit=bounded.settings.time_limit / 2)
    endless = replace(bounded, settings=settings)
    outcome = execute(endless, placement, out, progress, keep_rows)
    assert outcome.summary.answer is not None
    if outcome.summary.answer.verdict != "unknown":
        return outcome
    _log.info(f"For all time, the invariant is unknown. {outcome.summary.answer.reason}")
    return execute(bounded, placement, out, progress, keep_rows)


def asks_for_invariant(request: Request, options: Mapping[str, object]) -> bool:
    """Whether its file does, and no option asks for something else."""
    others = ("spec", "steps", "forever", "pave", "tolerance")
    is_plain = all(options.get(name) is None or options[name] is False for name in others)
    return request.base.origin.problem == "invariant" and is_plain and request.settings.split == 1


def _execute_into(
    out: Location, request: Request, placement: Placement, report: Reporter
) -> Outcome:
    """Reuse the run if the folder has it. Otherwise go on from its checkpoints, and store it."""
    from kaa_ray.store.checkpoints import Chain, checkpoint_files, longest_chain
    from kaa_ray.store.folder import Folder
    from kaa_ray.store.reuse import finish_writing, store_run, stored_run
    from kaa_ray.store.spool import Spool
    from kaa_ray.store.upkeep import Index

    request.check()
    index = Index(folder := Folder(out))
    folder.prepare()
    finish_writing(index)
    if stored := stored_run(index, request.id):
        summary, read_rows = stored
        return Outcome(request.model, summary, request.columns, read_rows)
    run = start_run(request)
    with closing(Spool(folder)) as spool:
        # A user's own strategy gives a new id each time, so nothing could find its checkpoints.
        chain = None if request.nonce else Chain(folder, spool)
        saved = longest_chain(checkpoint_files(folder).get(request.id, ()))
        if chain and (resumed := chain.restore(saved, request.id)):
            run = resumed
            _log.info(f"Resuming run {request.id[:8]} after {run.elapsed:,.0f} s of earlier work.")
        if placement.ray == "off":
            summary, tasks = _work_here(run, placement, report, spool.add, chain), 0
        else:
            summary, tasks = _work_on_ray(run, placement, report, spool, chain)
        read_rows = store_run(index, request, summary, spool)
    return Outcome(request.model, summary, request.columns, read_rows, tasks)


def _work_here(
    run: Run,
    placement: Placement,
    report: Reporter,
    keep: Callable[[list[Rows]], None],
    chain: "Chain | None" = None,
) -> Summary:
    if placement.grain == "pair":
        _log.warning("Grain 'pair' makes Ray tasks, so it has no effect without Ray.")
    while not run.done:
        if chain is not None and chain.is_due(run.elapsed):
            chain.save(run)
        keep(run.work(InProcess()))
        report(run.progress)
    return run.summary()


def _work_on_ray(
    run: Run,
    placement: Placement,
    report: Reporter,
    spool: "Spool | None",
    chain: "Chain | None" = None,
) -> tuple[Summary, int]:
    from kaa_ray.distributed.driver import run_on_ray
    from kaa_ray.distributed.session import connect

    with connect(placement) as session:
        return run_on_ray(session, run, spool, report, chain)


def execute_sweep(
    plan: "Sweep", placement: Placement, out: Location, progress: Reporter | None
) -> "Counts":
    """Ray is started only if there are many runs to check, or some to compute."""
    from kaa_ray.store.folder import Folder
    from kaa_ray.sweeps.ledger import Ledger, run_in_process

    folder = Folder(out)
    with ExitStack() as stack:

        @cache
        def session() -> "Session":
            from kaa_ray.distributed.session import connect

            return stack.enter_context(connect(placement))

        if placement.ray == "off" or len(plan) <= _RUNS_CHECKED_HERE:
            runs = plan.checked_runs()
        else:
            from kaa_ray.distributed.checking import checked_runs_on_ray

            plan.spot_check()
            folder.prepare()
            runs = checked_runs_on_ray(session(), plan)
        ledger = Ledger(plan, runs, folder, progress or (lambda _: None))
        if placement.ray == "off" or not ledger.unfinished:
            run_in_process(ledger)
        else:
            from kaa_ray.distributed.pool import Pool

            Pool(session(), ledger).run()
    return ledger.close()
