"""Divides some items between a driver and its helpers, so that all finish together."""

import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import ray

from kaa_ray.numerics.jit import clock

Result = TypeVar("Result")

# A second share in each helper's queue keeps it busy while the driver is.
_QUEUED = 2
# A share is this part of what its helper still lacks. Less balances better, but makes more tasks.
_PART = 0.5
_POLL_SECONDS = 0.004
# A task is given up after the first, plus the second times what the driver's own items took.
_PATIENCE_SECONDS, _PATIENCE = 2.0, 4.0
_GOLDEN_SECTION = 0.618  # Its multiples, modulo 1, spread most evenly.


def interleaved(count: int) -> list[int]:
    """Neighbours cost about the same, so each stretch of this order gets some from everywhere."""
    return sorted(range(count), key=lambda k: k * _GOLDEN_SECTION % 1)


@dataclass
class Sharing(Generic[Result]):
    """The driver computes one item at a time ``here``, from the end of ``waiting``. In between, it
    sends ever smaller shares from the front, each of ``least`` to ``most`` items. A task returns
    its items' results as a packed list.

    ``seconds`` are those of the driver's items, and ``lost`` counts the tasks that it made up for.
    """

    waiting: list[int]
    helpers: int
    here: Callable[[int], Result]
    send: Callable[[list[int]], Any]
    least: int = 1
    most: float = math.inf
    seconds: dict[int, float] = field(default_factory=dict)
    lost: int = 0
    _running: dict[Any, list[int]] = field(default_factory=dict)
    _results: dict[int, Result] = field(default_factory=dict)

    def results(self) -> list[Result]:
        next_poll = 0.0
        while self.waiting:
            if self.helpers and clock() >= next_poll:
                self._collect(0.0)
                self._supply()
                next_poll = clock() + _POLL_SECONDS
            self._compute(self.waiting.pop())
        deadline = clock() + _PATIENCE_SECONDS + _PATIENCE * sum(self.seconds.values())
        while self._running and (left := deadline - clock()) > 0:
            self._collect(left)
        for reference in list(self._running):
            ray.cancel(reference)
            self._make_up_for(self._running.pop(reference))
        return [self._results[k] for k in sorted(self._results)]

    def _compute(self, item: int) -> None:
        started = clock()
        self._results[item] = self.here(item)
        self.seconds[item] = clock() - started

    def _make_up_for(self, share: list[int]) -> None:
        self.lost += 1
        for item in share:
            self._compute(item)

    def _supply(self) -> None:
        """The helpers' fair part of what is left is ``helpers`` times the driver's."""
        while len(self._running) < _QUEUED * self.helpers:
            theirs, left = sum(map(len, self._running.values())), len(self.waiting)
            lacking = (self.helpers * left - theirs) / (1 + self.helpers)
            size = min(self.most, max(self.least, _PART * lacking / self.helpers), lacking)
            if (count := int(size)) < max(1, self.least / 2):
                return
            share, self.waiting = self.waiting[:count], self.waiting[count:]
            self._running[self.send(share)] = share

    def _collect(self, patience: float) -> None:
        """Take what has come, waiting so long for the first."""
        while self._running and (ready := ray.wait(list(self._running), timeout=patience)[0]):
            share, patience = self._running.pop(ready[0]), 0.0
            try:
                self._results.update(zip(share, pickle.loads(ray.get(ready[0])), strict=True))
            except ray.exceptions.RayError:
                self._make_up_for(share)
