"""The one loop: it takes families of pieces from a policy, and drives them through the steps."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from kaa_ray.numerics.interrupts import safe_interrupts
from kaa_ray.numerics.jit import clock
from kaa_ray.pieces.executor import Executor
from kaa_ray.pieces.family import Family
from kaa_ray.pieces.rows import Rows
from kaa_ray.runs.compilation import compile_kernels
from kaa_ray.runs.policy import Budget, Examiner, Policy, Progress
from kaa_ray.runs.request import Request
from kaa_ray.runs.summary import Summary
from kaa_ray.runs.tally import Tally
from kaa_ray.step.problem import Problem
from kaa_ray.step.transform import TIMED_OUT, Stop

# A family that runs alone pauses this often, for progress reports and checkpoints.
_SLICE_SECONDS = 0.25
# Up to this much of the trials' rows is kept, to save computing them again for the flowpipe.
_KEPT_BYTES = 200_000_000
# A family that is all there is may go this long past the time limit, so that a short one finishes.
_GRACE_SECONDS = 0.5


class Member(NamedTuple):
    """A family at work: a trial, with its ``examiner``, or the flowpipe's at this ``place``."""

    family: Family
    examiner: Examiner[Any] | None = None
    place: int = 0


class Advanced(NamedTuple):
    """A member after some work, with the ``finding`` of a trial that has finished."""

    member: Member
    rows: list[Rows]
    finding: Any
    seconds: float
    measuring: float  # The part of the seconds that went on boxes and volumes.


class _Turn(NamedTuple):
    """The time limit comes in ``seconds_left``. Only a member that ``may_time_out`` ends there."""

    member: Member
    alone: bool
    seconds_left: float
    may_time_out: bool


def _advance(turn: _Turn, executor: Executor) -> Advanced:
    """Alone, a member works for a slice of time. Beside others, a trial runs to its end, and the
    flowpipe's families to the end of a block, so that their rows come in one order."""
    member, alone, patience = (
        turn.member,
        turn.alone,
        turn.seconds_left if turn.may_time_out else math.inf,
    )
    family, examiner, started = member.family, member.examiner, clock()
    family.deadline = started + turn.seconds_left
    rows: list[Rows] = []
    measuring, last_step = 0.0, family.block_end if examiner is None else math.inf
    # What an examiner finds must not depend on where a clock cut the rows.
    seconds = _SLICE_SECONDS if alone and examiner is None else math.inf
    while not family.finished and family.step < last_step:
        stretch = family.advance(executor, min(seconds, patience - (clock() - started)))
        if not family.finished and clock() - started > patience:
            family.stop = Stop(TIMED_OUT, family.step + 1)
        rows, measuring = (
            rows + [block.coarse() for block in stretch.rows],
            measuring + stretch.measuring,
        )
        if examiner is not None and not examiner.observe(stretch.rows):
            family.is_abandoned = not family.finished
        if alone and clock() - started > _SLICE_SECONDS:
            break
    finding = examiner.conclude(family) if examiner is not None and family.finished else None
    return Advanced(member, rows, finding, clock() - started, measuring)


@dataclass
class _Kept:
    """The rows of trials, by their families' keys. Those that do not fit are computed again."""

    rows: dict[bytes, list[Rows]] = field(default_factory=dict)
    finished: dict[bytes, Family] = field(default_factory=dict)
    size: int = 0

    def add(self, family: Family, rows: list[Rows]) -> None:
        if family.key in self.rows:
            self.rows[family.key] += rows
            self.size += sum(block.nbytes for block in rows)
            if self.size > _KEPT_BYTES:
                self.take(family.key)
            elif family.finished:
                self.finished[family.key] = family

    def take(self, key: bytes) -> tuple[Family | None, list[Rows]]:
        rows = self.rows.pop(key, [])
        self.size -= sum(block.nbytes for block in rows)
        return self.finished.pop(key, None), rows


@dataclass
class Run:
    """One run, which works a little at a time. Pickled, it is a checkpoint.

    Rows come out before it is known whether another family stops early, so whoever keeps them
    must drop those past ``summary().steps``.
    """

    request: Request
    problem: Problem
    policy: Policy[Any]
    running: list[Member] = field(default_factory=list)
    waiting: deque[Member] = field(default_factory=deque)  # The flowpipe's, not yet begun.
    tally: Tally | None = None  # None until the policy has chosen the flowpipe's families.
    kept: _Kept = field(default_factory=_Kept)
    elapsed: float = 0.0  # All the time spent in ``work``.
    seconds: float = 0.0  # That, less the share of boxes and volumes.
    trials_began: float = 0.0  # The elapsed time at which the running trials began.
    seconds_each: float = 0.0  # What each of the latest trials took.
    halving: float = 0.0  # What the latest cells took, or two of them if there was one.
    # What it would take to compute again each lone family that may be chosen, and is not kept.
    owed: dict[bytes, float] = field(default_factory=dict)
    # The trials that may be chosen, and the step at which each timed out, or infinity.
    tried: dict[bytes, float] = field(default_factory=dict)
    has_bounds: bool = False  # Whether any trial has been finished.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"kept": _Kept()}

    @property
    def done(self) -> bool:
        return self.tally is not None and not self.running and not self.waiting

    @property
    def progress(self) -> Progress:
        if self.tally is None:
            step = max([0, *(member.family.step for member in self.running)])
            problem = self.running[0].family.problem if self.running else self.problem
            return self.policy.progress or Progress(step, problem.system.steps, "steps")
        if self.tally.families == 1:
            return Progress(max(0, self.tally.last_step), self.problem.system.steps, "steps")
        left = len(self.running) + len(self.waiting)
        return Progress(self.tally.families - left, self.tally.families, "pieces")

    @safe_interrupts()
    def work(self, executor: Executor) -> list[Rows]:
        """The flowpipe's next rows, if this call found any."""
        started = clock()
        rows = [] if self.running else self._admit(executor)
        self.seconds += clock() - started
        if self.running:
            rows += self._advance_all(executor, started)
        self.elapsed += clock() - started
        return rows

    @safe_interrupts()
    def summary(self) -> Summary:
        assert self.tally is not None
        conclusion = self.policy.conclude(self.tally.reached)
        return self.tally.summary(self.request, conclusion, self.seconds)

    def _budget(self, elapsed: float) -> Budget:
        spent, kept = elapsed + max(self.owed.values(), default=0.0), len(self.kept.finished)
        return Budget(self.request.settings, spent, self.seconds_each, kept, self.halving)

    def _note(self, family: Family, elapsed: float) -> None:
        is_long = not family.is_one_piece or not self.has_bounds
        if is_long and family.key not in self.kept.rows:
            self.owed[family.key] = elapsed - self.trials_began
        if family.is_abandoned:
            self.owed.pop(family.key, None)
        elif family.finished:
            is_late = family.stop is not None and family.stop.is_late
            self.tried[family.key], self.has_bounds = family.step if is_late else math.inf, True

    def _turn(self, member: Member) -> _Turn:
        """Of the flowpipe's families, only the whole set's first can time out: a later trial would
        replace bounds that go further, so it is begun only if it has time."""
        family, limit, alone = (
            member.family,
            self.request.settings.time_limit,
            len(self.running) == 1,
        )
        if limit is None:
            return _Turn(member, alone, math.inf, False)
        left = limit + _GRACE_SECONDS - self._budget(self.elapsed).elapsed
        if family.cut_inputs or not alone or family.cell.key != family.grid.whole.key:
            return _Turn(member, alone, left, family.cut_inputs)
        if self.tally is None:
            return _Turn(member, alone, left, not self.has_bounds and family.is_one_piece)
        if family.key in self.tried:
            return _Turn(member, alone, 0.0, family.step >= self.tried[family.key])
        return _Turn(member, alone, left, True)

    def _admit(self, executor: Executor) -> list[Rows]:
        """Start what the policy asks for next, or else the flowpipe's next families."""
        width = executor.width
        if self.tally is None:
            trials = self.policy.next_trials(width, self._budget(self.elapsed))
            if callable(trials):
                trials(executor)
                return []
            if trials:
                if any(trial.family.fineness for trial in trials):
                    compile_kernels()  # Cutting needs most of the rest.
                self.running = [Member(family, examiner) for family, examiner in trials]
                self.kept.rows |= {t.family.key: [] for t in trials if not t.family.cut_inputs}
                self.trials_began = self.elapsed
                return []
            families = self.policy.chosen()
            self.waiting.extend(Member(f, place=k) for k, f in enumerate(families))
            self.problem = families[0].problem if families else self.problem
            self.tally = Tally(self.problem, len(families))
        family, rows = self.kept.take(self.waiting[0].family.key)
        if family is not None:
            return self.tally.record(self.waiting.popleft().place, family, rows)
        self.running = [self.waiting.popleft() for _ in range(min(width, len(self.waiting)))]
        return []

    def _advance_all(self, executor: Executor, started: float) -> list[Rows]:
        began, limit = clock(), self.request.settings.time_limit or math.inf
        if self.tally is None and self._budget(self.elapsed).elapsed > limit:
            for member in self.running:  # Only these are long, and no answer needs them.
                member.family.is_abandoned = not member.family.is_one_piece
        results = executor.map(_advance, list(map(self._turn, self.running)))
        spent = sum(result.seconds for result in results) or 1.0
        self.seconds += (clock() - began) * (1 - sum(r.measuring for r in results) / spent)
        self.running = [result.member for result in results if not result.member.family.finished]
        if self.tally is not None:
            return [
                rows
                for member, blocks, *_ in results
                for rows in self.tally.record(member.place, member.family, blocks)
            ]
        elapsed = self.elapsed + clock() - started
        for result in results:
            self.kept.add(result.member.family, result.rows)
            self._note(result.member.family, elapsed)
        if not self.running:
            self.seconds_each = (elapsed - self.trials_began) / len(results)
            if results[0].member.family.fineness is None:
                self.halving = self.seconds_each * max(2, len(results))
            findings = [result.finding for result in results]
            for key in self.policy.learn(findings, self._budget(elapsed)):
                self.kept.take(key)
                self.owed.pop(key, None)
                self.tried.pop(key, None)
        return []
