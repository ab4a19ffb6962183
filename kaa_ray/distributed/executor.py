"""Fans a driver's optimisations and pieces out as Ray tasks.

Data travels as pickled bytes: Ray would hand arrays over read-only, and numba would compile every
kernel again for those.
"""

import pickle
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import ray
from ray import cloudpickle

from kaa_ray.numerics.jit import Floats, clock
from kaa_ray.reach.compilation import load_kernels
from kaa_ray.reach.image import NOTHING, Function, Solver, Work, solve
from kaa_ray.reach.piece import Item, Result

# A task costs a millisecond or two, so a share of a step must be worth more than that.
_LEAST_SHARE_SECONDS = 0.004
_PIECES_SHARE_SECONDS = 0.3


def pack(value: object) -> bytes:
    return bytes(cloudpickle.dumps(value))


@ray.remote(max_retries=10)
def optimise(function: bytes, work: bytes) -> bytes:
    return pack(solve(pickle.loads(function), pickle.loads(work)))


@ray.remote(max_retries=10)
def compute_pieces(share: bytes) -> bytes:
    task, items = pickle.loads(share)
    return pack([task(item, solve) for item in items])


@ray.remote(max_retries=10)
def warm_up() -> None:
    load_kernels()
    time.sleep(0.05)  # So that each of these tasks starts a worker of its own.


class RayExecutor:
    """``helpers`` is how many CPUs its tasks may take. ``tasks`` counts those it has sent."""

    def __init__(self, grain: str, helpers: int) -> None:
        self.helpers, self.tasks, self._by_pair = helpers, 0, grain == "pair"
        self._warming: list[Any] = []
        self._warm = 0
        self._step_seconds, self._piece_seconds = 0.0, 0.0
        self._function: tuple[Function | None, Any] = (None, None)

    def ready_helpers(self, patience: float = 0.0) -> int:
        """Work is sent only to workers that have started, so it never waits for a start-up or for
        a CPU that another driver holds."""
        missing = self.helpers - self._warm - len(self._warming)
        self._warming += [warm_up.remote() for _ in range(missing)]
        if self._warming:
            ready, self._warming = ray.wait(
                self._warming, num_returns=len(self._warming), timeout=patience
            )
            self._warm += len(ready)
        return min(self._warm, self.helpers)

    @property
    def width(self) -> int:
        if self._by_pair or not self._piece_seconds or not (helpers := self.ready_helpers()):
            return 1
        return (1 + helpers) * int(np.clip(_PIECES_SHARE_SECONDS / self._piece_seconds, 1, 32))

    @property
    def solver(self) -> Solver:
        return self._solve_by_pair if self._by_pair else self._solve_by_cost

    def _send(self, function: Function, work: Work) -> Any:
        if self._function[0] is not function:
            self._function = (function, ray.put(pack(function)))
        self.tasks += 1
        return optimise.remote(self._function[1], pack(work))

    def _solve_by_pair(self, function: Function, work: Work) -> tuple[Floats, Floats]:
        count, m = len(work.forms), len(work.weights)
        pairs = np.tile([-np.inf, np.inf], (count, m, 2 if len(work.slopes) else 1, 1))
        supports = np.empty((len(work.slopes), 2))
        sent: list[tuple[int, int, Any]] = []
        pending: list[Any] = []
        for d in range(m):
            wanted = [p for p in range(count) if not work.wanted.size or work.wanted[p, d]]
            for p in wanted or [0]:
                if len(pending) >= self.helpers:
                    pending = ray.wait(pending)[1]
                # A direction's linear program goes with its first pair.
                part = work.part(
                    slice(p, p + 1), slice(d, d + 1), programs=not sent or sent[-1][1] != d
                )
                pending.append(self._send(function, part))
                sent.append((p, d, pending[-1]))
        for (p, d, _), answer in zip(
            sent, ray.get([reference for *_, reference in sent]), strict=True
        ):
            bounds, support = pickle.loads(answer)
            pairs[p, d] = bounds[0, 0]
            if len(support):
                supports[d] = support[0]
        return pairs, supports

    def _solve_by_cost(self, function: Function, work: Work) -> tuple[Floats, Floats]:
        shares = min(int(self._step_seconds / _LEAST_SHARE_SECONDS), len(work.weights))
        shares = min(shares, 1 + self.ready_helpers()) if shares > 1 and self.helpers else 1
        if shares == 1:
            started = clock()
            result = solve(function, work)
            self._step_seconds += 0.5 * (clock() - started - self._step_seconds)
            return result
        # Neighbouring directions cost about the same, so they are dealt out like cards.
        parts = [
            work.part(slice(None), slice(k, None, shares), programs=True) for k in range(shares)
        ]
        references = [self._send(function, part) for part in parts[1:]]
        results, own = self._gather(lambda k: solve(function, parts[k]), references)
        self._step_seconds += 0.5 * (own * shares - self._step_seconds)
        pairs = np.empty((len(work.forms), len(work.weights), *results[0][0].shape[2:]))
        supports = np.empty((len(work.slopes), 2)) if len(work.slopes) else NOTHING
        for k, (bounds, support) in enumerate(results):
            pairs[:, k::shares], supports[k::shares] = bounds, support
        return pairs, supports

    def map(self, task: Callable[[Item, Solver], Result], items: Sequence[Item]) -> list[Result]:
        shares = 1 if self._by_pair or len(items) < 2 else min(len(items), 1 + self.ready_helpers())
        references = [
            compute_pieces.remote(pack((task, items[k::shares]))) for k in range(1, shares)
        ]
        self.tasks += len(references)
        solver = self.solver if shares == 1 else solve
        parts, own = self._gather(
            lambda k: [task(item, solver) for item in items[k::shares]], references
        )
        if items:
            self._piece_seconds = own / len(parts[0])
        return [parts[k % shares][k // shares] for k in range(len(items))]

    def _gather(
        self, here: Callable[[int], Result], references: list[Any]
    ) -> tuple[list[Result], float]:
        """Do share 0, and any other whose task is lost or very late. Also returns share 0's
        time."""
        started = clock()
        results = [here(0)]
        own = clock() - started
        if references:
            ray.wait(references, num_returns=len(references), timeout=2 + 4 * own)
        for k, reference in enumerate(references, start=1):
            with suppress(ray.exceptions.RayError):
                results.append(pickle.loads(ray.get(reference, timeout=0.05)))
                continue
            ray.cancel(reference)
            self._warm = max(0, self._warm - 1)
            results.append(here(k))
        return results, own
