"""One run on Ray. A driver actor owns the run, with its templates and their history."""

import logging
import pickle
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import ray

from kaa_ray.distributed.executor import RayExecutor, warm_up
from kaa_ray.distributed.packing import pack
from kaa_ray.distributed.session import Session
from kaa_ray.errors import ClusterError, shorten
from kaa_ray.pieces.rows import Rows
from kaa_ray.runs.compilation import load_kernels
from kaa_ray.runs.policies.ladder import may_cut
from kaa_ray.runs.policy import Progress
from kaa_ray.runs.run import Run
from kaa_ray.runs.summary import Summary
from kaa_ray.store.checkpoints import Chain
from kaa_ray.store.spool import Spool

_REPLY_SECONDS, _REPLY_BYTES = 0.5, 8_000_000
_MOST_RESTARTS, _MOST_EARLY_HELPERS = 3, 8
_log = logging.getLogger("kaa_ray")


class Reply(NamedTuple):
    """``checkpoint`` is the run after these rows. ``summary`` ends the run."""

    rows: list[Rows]
    progress: Progress
    checkpoint: bytes | None
    summary: Summary | None
    tasks: int
    elapsed: float


class Driver:
    def __init__(self, checkpoint: bytes, grain: str, warming: list[Any]) -> None:
        load_kernels()
        self._run: Run = pickle.loads(checkpoint)
        self._executor = RayExecutor(grain, len(warming), warming)
        self._executor.ready_helpers(patience=3.0)
        self._next_checkpoint = 0.0

    def work(self, helpers: int, keep_rows: bool) -> bytes:
        run, executor, started = self._run, self._executor, time.monotonic()
        executor.helpers, executor.tasks = helpers, 0
        rows: list[Rows] = []
        size, checkpoint = 0, None
        while not run.done and size < _REPLY_BYTES and time.monotonic() - started < _REPLY_SECONDS:
            more = run.work(executor)
            if keep_rows:
                rows += more
                size += sum(block.nbytes for block in more)
        if not run.done and (now := time.monotonic()) > self._next_checkpoint:
            checkpoint = pack(run)
            self._next_checkpoint = now + 50 * (time.monotonic() - now)
        summary = run.summary() if run.done else None
        return pack(Reply(rows, run.progress, checkpoint, summary, executor.tasks, run.elapsed))


def driver_options(grain: str) -> dict[str, Any]:
    """A driver that only waits for its tasks must leave them the CPU, even if there is just one."""
    return {"num_cpus": 0 if grain == "pair" else 1, "scheduling_strategy": "SPREAD"}


def cause_of(error: Exception) -> str:
    """Ray puts the cause in the last line of a long report."""
    return shorten(str(error).strip().splitlines()[-1], 300)


def lost_driver(error: Exception) -> ClusterError:
    return ClusterError(
        f"Ray keeps losing the work: {cause_of(error)} Check that every node has "
        "this version of Kaa-Ray and enough memory."
    )


def run_on_ray(
    session: Session,
    run: Run,
    spool: Spool | None,
    report: Callable[[Progress], None],
    chain: Chain | None = None,
) -> tuple[Summary, int]:
    """The summary and the number of tasks. A driver that dies goes on from its last checkpoint.

    Some checkpoints also go into ``chain``, where they outlive this process.
    """
    grain = session.placement.grain
    checkpoint, kept, restarts, tasks = pack(run), 0, 0, 0
    while True:
        # These workers start beside the actor, and are ready if it turns out to need them.
        early = min(session.cpus() - 1, _MOST_EARLY_HELPERS) if grain == "auto" else 0
        drivers: Any = ray.remote(Driver).options(**driver_options(grain))
        cuts = may_cut(run.problem, run.request.settings)
        actor = drivers.remote(checkpoint, grain, [warm_up.remote(cuts) for _ in range(early)])
        try:
            while True:
                # With tasks that wait on nothing, a second one in the queue keeps each CPU busy.
                cpus, capped = (
                    session.cpus(),
                    session.placement.workers and session.placement.ray != "local",
                )
                helpers = cpus - 1 if grain == "auto" else cpus if capped else 8 * cpus
                reply: Reply = pickle.loads(
                    _result(session, actor.work.remote(helpers, spool is not None))
                )
                tasks += reply.tasks
                if spool is not None:
                    spool.add(reply.rows)
                report(reply.progress)
                if reply.summary is not None:
                    return reply.summary, tasks
                if reply.checkpoint is not None:
                    checkpoint, kept, restarts = reply.checkpoint, spool.size if spool else 0, 0
                    if chain is not None and chain.is_due(reply.elapsed):
                        chain.save(pickle.loads(checkpoint))
        except ray.exceptions.RayError as error:
            cause = getattr(error, "cause", None)
            if isinstance(cause, Exception) and not isinstance(cause, ray.exceptions.RayError):
                raise cause from None
            session.check()
            if (restarts := restarts + 1) > _MOST_RESTARTS:
                raise lost_driver(error) from None
            if spool is not None:
                spool.cut_back(kept)
        finally:
            session.end(actor)


def _result(session: Session, reference: Any) -> bytes:
    waited = 0
    while not session.wait([reference]):
        if (waited := waited + 1) == 60 and not ray.available_resources().get("CPU"):
            _log.info("Still waiting: every CPU of the cluster is in use.")
    return bytes(ray.get(reference))
