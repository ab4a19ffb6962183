"""A sweep's books: which runs are left, how they are batched, and what became of them."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field

from kaa_ray.errors import without_secrets
from kaa_ray.pieces.executor import InProcess
from kaa_ray.runs.policy import Progress
from kaa_ray.store.checkpoints import checkpoint_files, longest_chain
from kaa_ray.store.folder import SUPERSEDED, Folder
from kaa_ray.store.parts import Finished, write_part
from kaa_ray.store.reuse import finish_writing, objections
from kaa_ray.store.survey import Survey
from kaa_ray.store.tables import failure_record
from kaa_ray.store.upkeep import Index
from kaa_ray.sweeps.batch import Batch, BatchRunner, Report
from kaa_ray.sweeps.sweep import Sweep

_MOST_RUNS_IN_BATCH = 2_000
_MOST_DEATHS = 3
VERDICTS = ("safe", "unsafe", "unknown")
_log = logging.getLogger("kaa_ray")


@dataclass
class Counts:
    """What became of a sweep's runs."""

    out: str
    runs: int
    computed: int = 0
    reused: int = 0
    failed: int = 0
    resumed: int = 0
    seconds: float = 0.0
    nodes: dict[str, int] = field(default_factory=dict)
    verdicts: dict[str, int] = field(default_factory=dict)

    def __repr__(self) -> str:
        shown = vars(self) | {"out": without_secrets(self.out)}
        entries = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        return f"{type(self).__name__}({entries})"


class Ledger:
    def __init__(
        self, sweep: Sweep, runs: dict[str, int], folder: Folder, report: Callable[[Progress], None]
    ) -> None:
        """``runs`` has each checked run's number in the sweep, by id."""
        self.sweep, self.folder, self._report, self._runs = sweep, folder, report, runs
        folder.prepare()
        self._index = Index(folder)
        self._index.update(check_pages=True)
        saved = checkpoint_files(folder)
        stored = objections(self._index, runs)
        if outdated := sum(map(bool, stored.values())):
            _log.info(
                f"Stored runs of an older version that are computed again: {outdated:,}. "
                f"Their old results go to {SUPERSEDED}/."
            )
        left = [(index, run) for run, index in runs.items() if stored.get(run) != []]
        self._checkpoints = {
            index: longest_chain(saved[run]) for index, run in left if run in saved
        }
        self._fresh = deque(index for index, run in left if run not in saved)
        # Batches of a fixed make-up: runs with checkpoints, and suspects after a driver's death.
        self._again = deque([index] for index in self._checkpoints)
        self._deaths: Counter[int] = Counter()
        self.started, self._busy_seconds = time.monotonic(), 0.0
        self.result = Counts(folder.location, len(runs), reused=len(runs) - len(left))

    @property
    def waiting(self) -> int:
        return len(self._fresh) + len(self._again)

    @property
    def unfinished(self) -> int:
        return self.result.runs - self.result.reused - self.result.computed - self.result.failed

    @property
    def seconds_each(self) -> float | None:
        done = self.result.computed + self.result.failed
        return self._busy_seconds / done if done else None

    def start(self) -> None:
        self.started = time.monotonic()
        self._announce()

    def next_batch(self, drivers: int) -> Batch:
        """Large while much is left, so that files are few; smaller toward the end, so that all
        the drivers finish together. A crash loses at most a batch's seconds of work."""
        if self._again:
            return self.batch_of(self._again.popleft())
        share = -(-len(self._fresh) // (2 * drivers - 1))
        worthwhile = int(0.7 / (self.seconds_each or 1.0))
        count = min(max(share, worthwhile), _MOST_RUNS_IN_BATCH, len(self._fresh))
        return self.batch_of([self._fresh.popleft() for _ in range(count)])

    def batch_of(self, runs: list[int]) -> Batch:
        seconds = min(max(1.0, (time.monotonic() - self.started) / 4), 30.0)
        return Batch(runs, seconds, list(self._checkpoints.get(runs[0], ())))

    def absorb(self, batch: Batch, report: Report, node: str) -> None:
        result, started = self.result, len(report.stored) + (report.paused is not None)
        failed = sum(report.failures.values())
        result.computed += len(report.stored) - failed
        result.failed += failed
        if report.part is not None:
            self._index.take_in(report.part, report.failures)
        result.resumed += report.resumed
        result.nodes[node] = result.nodes.get(node, 0) + len(report.stored)
        self._busy_seconds += report.seconds
        self._fresh.extendleft(reversed(batch.runs[started:]))
        for index in report.stored:
            for name in self._checkpoints.pop(index, ()):
                self.folder.remove(name)
        if report.paused is not None:
            self._checkpoints[report.paused] = report.checkpoints
            del self._deaths[report.paused]
        self._announce()

    def lose(self, batch: Batch, cause: str) -> None:
        """Halve the batch until a run that kills its driver stands alone, then give that one up."""
        runs = batch.runs
        if len(runs) > 1:
            self._again.extend([runs[: len(runs) // 2], runs[len(runs) // 2 :]])
            return
        self._deaths[runs[0]] += 1
        if self._deaths[runs[0]] < _MOST_DEATHS:
            self._again.append(runs)
            return
        error = f"Its driver died {_MOST_DEATHS} times: {cause}"
        write_part(self.folder, [Finished(failure_record(self.sweep.request(runs[0]), error), ())])
        self.result.failed += 1
        self._announce()

    def _announce(self) -> None:
        total = self.result.runs - self.result.reused
        self._report(Progress(total - self.unfinished, total, "runs"))

    def close(self) -> Counts:
        self.result.seconds = time.monotonic() - self.started
        finish_writing(self._index)
        if self.sweep.has_specs:
            self.result.verdicts = self._verdicts()
        return self.result

    def _verdicts(self) -> dict[str, int]:
        """Of all the sweep's runs, whoever computed them."""
        survey, counts = Survey(self.folder, keep_tables=True), dict.fromkeys(VERDICTS, 0)
        survey.refresh()
        for name, part in survey.parts.items():
            for record in part.table.select(["run", "verdict"]).to_pylist():
                run, verdict = record["run"], record["verdict"]
                if verdict and run in self._runs and survey.best[run].part == name:
                    counts[verdict] += 1
        return counts


def run_in_process(ledger: Ledger) -> None:
    runner, paused = BatchRunner(ledger.sweep, ledger.folder), None
    ledger.start()
    while ledger.unfinished:
        batch = ledger.next_batch(1) if paused is None else ledger.batch_of([paused])
        report = runner.work(batch, InProcess())
        ledger.absorb(batch, report, "this process")
        paused = report.paused
