"""What a sweep's driver does: a batch of runs, stored as one part. It needs no Ray itself."""

import traceback
from dataclasses import dataclass
from typing import NamedTuple

from kaa_ray.errors import StorageError
from kaa_ray.numerics.jit import clock
from kaa_ray.pieces.executor import Executor
from kaa_ray.runs.request import Request
from kaa_ray.runs.run import Run
from kaa_ray.runs.start import start_run
from kaa_ray.store.checkpoints import Chain
from kaa_ray.store.folder import Folder
from kaa_ray.store.parts import Finished, write_part
from kaa_ray.store.spool import Spool
from kaa_ray.store.tables import failure_record, run_record
from kaa_ray.sweeps.sweep import Sweep

_PART_BYTES = 64_000_000


class Batch(NamedTuple):
    """Start runs for about ``seconds``. ``checkpoints`` belong to the first run."""

    runs: list[int]
    seconds: float
    checkpoints: list[str]


class Report(NamedTuple):
    """The ``stored`` runs are in ``part``, and ``failures`` says by id whether each failed.

    ``paused`` is the run that is not finished and stays with this driver, and ``checkpoints`` its
    chain. ``files`` are all that were written, in order. ``resumed`` counts runs that went on from
    a checkpoint.
    """

    stored: list[int]
    part: str | None
    failures: dict[str, bool]
    resumed: int
    seconds: float
    paused: int | None
    checkpoints: list[str]
    files: list[str]


@dataclass
class _Open:
    index: int
    run: Run
    spool: Spool
    chain: Chain


class BatchRunner:
    def __init__(self, sweep: Sweep, folder: Folder) -> None:
        self.sweep, self.folder = sweep, folder
        self._open: _Open | None = None
        self._resumed = 0

    def work(self, batch: Batch, executor: Executor) -> Report:
        started, size = clock(), 0
        finished: dict[int, Finished] = {}
        spools: list[Spool] = []
        self._resumed = 0
        for index in batch.runs:
            if finished and (clock() - started > batch.seconds or size > _PART_BYTES):
                break
            request = self.sweep.request(index)
            try:
                current = self._open = self._open or self._begin(
                    index, request, [] if finished else batch.checkpoints
                )
                if not self._advance(current, executor):
                    current.chain.save(current.run)
                    break
                finished[index] = Finished(
                    run_record(request, current.run.summary()), current.spool
                )
                size += current.spool.size
            except StorageError:
                raise
            except Exception as error:
                finished[index] = Finished(failure_record(request, _describe(error)), ())
            spools += [self._open.spool] if self._open else []
            self._open = None
        chain = self._open.chain.names if self._open else []
        files = chain[-1:]
        name = None
        if finished:
            name = write_part(self.folder, list(finished.values()))
            files += [f"bundles/{name}", f"runs/{name}"]
        for spool in spools:
            spool.close()
        failures = {
            run.record["run"]: run.record["status"] == "failed" for run in finished.values()
        }
        paused = self._open.index if self._open else None
        return Report(
            list(finished),
            name,
            failures,
            self._resumed,
            clock() - started,
            paused,
            list(chain),
            files,
        )

    def _begin(self, index: int, request: Request, checkpoints: list[str]) -> _Open:
        spool = Spool(self.folder)
        chain = Chain(self.folder, spool)
        run = chain.restore(checkpoints, request.id)
        self._resumed += run is not None
        return _Open(index, run or start_run(request), spool, chain)

    @staticmethod
    def _advance(current: _Open, executor: Executor) -> bool:
        """Work until the run is done, or a checkpoint is due."""
        run = current.run
        while not run.done and not current.chain.is_due(run.elapsed):
            current.spool.add(run.work(executor))
        return run.done


def _describe(error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} (in {place.name}, line {place.lineno})"
