"""What the loop and a policy say to each other.

A policy first asks for trials, and learns what each one found. When it asks for no more, it names
the families that make up the flowpipe. Its fields are its whole state, so it can be pickled.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

from kaa_ray.pieces.executor import Executor
from kaa_ray.pieces.family import Family
from kaa_ray.pieces.rows import Rows
from kaa_ray.runs.answer import Answer
from kaa_ray.runs.options import Settings
from kaa_ray.step.transform import Stop

Finding = TypeVar("Finding")
Found_co = TypeVar("Found_co", covariant=True)
# A short piece of a policy's own work, which follows no family.
Chore = Callable[[Executor], None]
# Recording a family whose rows are kept costs about this share of computing it.
_RECORDING_SHARE = 0.15


class Progress(NamedTuple):
    """``total`` is None while it is not known."""

    done: int
    total: int | None
    label: str


class Examiner(Protocol[Found_co]):
    """Goes wherever its family is computed, so that only a small finding need come back."""

    def observe(self, rows: list[Rows]) -> bool:
        """Returns whether the family is worth going on with."""

    def conclude(self, family: Family) -> Found_co: ...


class Trial(NamedTuple, Generic[Finding]):
    """A family that is computed in order to learn something. It may yet join the flowpipe."""

    family: Family
    examiner: Examiner[Finding]


@dataclass(frozen=True)
class Budget:
    """The limits on refining, and what has been spent."""

    settings: Settings
    elapsed: float
    seconds_each: float  # For each of the latest trials.
    kept: int  # How many families need no second computation.
    halving: float = 0.0  # The seconds that the next halves are expected to take.

    @property
    def seconds_left(self) -> float:
        return (self.settings.time_limit or math.inf) - self.elapsed

    def exhausted(self, pieces: int, unsettled: int, share: float = 1.0) -> str:
        """Why refining must end, if it must, given a ``share`` of the time limit. Time is left to
        halve one of the ``unsettled`` families, and then to finish them all."""
        most, limit = self.settings.max_pieces, self.settings.time_limit
        if pieces >= most:
            return f"the cap of {most:,} pieces was reached (raise it with --max-pieces)"
        finishing = max(0, unsettled - self.kept) + _RECORDING_SHARE * unsettled
        needed = finishing * self.seconds_each + self.halving * bool(unsettled)
        if limit is not None and self.elapsed + needed >= share * limit:
            return f"the time limit of {limit:g} s was reached (raise it with --time-limit)"
        return ""


class Reached(NamedTuple):
    """The flowpipe's last step, and why it is not the horizon."""

    step: int
    stop: Stop | None


class Conclusion(NamedTuple):
    """``shortfall`` says why the result is less than was asked for. With no ``gap``, the loop
    certifies one. ``may_split`` is whether splitting is a remedy that was not tried.
    ``certifying`` is the seconds of its trials that went on the gap alone."""

    shortfall: str = ""
    gap: float | None = None
    answer: Answer | None = None
    may_split: bool = False
    certifying: float = 0.0


class Policy(Protocol[Finding]):
    """Findings come in the order of their trials, so neither the number of workers nor a restart
    changes the answer. Only a time limit can."""

    @property
    def progress(self) -> Progress | None: ...

    def next_trials(self, width: int, budget: Budget) -> list[Trial[Finding]] | Chore:
        """About ``width`` trials, or a chore; or no trials when the policy has decided."""

    def learn(self, findings: list[Finding], budget: Budget) -> list[bytes]:
        """Returns the keys of families that will not be in the flowpipe."""

    def chosen(self) -> list[Family]:
        """New families that together cover the initial set."""

    def conclude(self, reached: Reached) -> Conclusion: ...
