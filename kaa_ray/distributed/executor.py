"""Fans a driver's optimisations and pieces out as Ray tasks."""

import math
import pickle
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ray

from kaa_ray.distributed.packing import pack
from kaa_ray.numerics.jit import Floats, Ints, clock
from kaa_ray.pieces.executor import Executor, InProcess, Item, Result
from kaa_ray.runs.compilation import load_cutting_kernels, load_kernels
from kaa_ray.step.image import Function, Share, Solver, Work, solve

# A task costs a millisecond or two, so a share of a step must be worth more than that.
_LEAST_SHARE_SECONDS = 0.004
# Pieces travel with their rows, so their shares are longer.
_PIECES_SHARE_SECONDS, _MOST_PIECES_IN_SHARE = 0.3, 32
# Each worker has this many shares left. More balances better, but makes more tasks.
_SHARES_AHEAD = 2.5
# Items differ much in cost, so each worker gets this many shares of them, as it becomes free.
# Cheap items go in fewer, but at least this many, so that each share is worth these seconds.
_SHARES_OF_ITEMS, _LEAST_SHARES_OF_ITEMS, _WORTHWHILE_SECONDS = 8, 2, 0.03
# Its multiples, modulo 1, spread most evenly.
_GOLDEN_SECTION = 0.618


@ray.remote(max_retries=10)
def optimise(function: bytes, work: bytes) -> bytes:
    return pack(solve(pickle.loads(function), pickle.loads(work)))


@ray.remote(max_retries=10)
def compute_pieces(share: bytes) -> bytes:
    task, items = pickle.loads(share)
    return pack(InProcess().map(task, items))


@ray.remote(max_retries=10)
def warm_up(may_cut: bool) -> None:
    load_kernels()
    if may_cut:
        load_cutting_kernels()
    time.sleep(0.05)  # So that each of these tasks starts a worker of its own.


def _shrinking_shares(directions: int, workers: int, seconds: float) -> list[Ints]:
    """Large shares first, to make few tasks, and small ones last, so that all finish together."""
    least = min(directions * 2 * _LEAST_SHARE_SECONDS / seconds, directions / workers)
    # Neighbouring directions cost about the same, so each share gets some from everywhere.
    rest, shares = np.argsort(np.arange(directions) * _GOLDEN_SECTION % 1, kind="stable"), []
    while len(rest):
        size = math.ceil(
            max(
                least,
                directions * _LEAST_SHARE_SECONDS / seconds,
                len(rest) / (_SHARES_AHEAD * workers),
            )
        )
        shares.append(rest[:size])
        rest = rest[size:]
    return shares


class RayExecutor:
    """``helpers`` is how many CPUs its tasks may take. ``tasks`` counts those it has sent."""

    def __init__(self, grain: str, helpers: int, warming: Sequence[Any] = ()) -> None:
        """``warming`` are tasks of ``warm_up`` that were sent ahead."""
        self.helpers, self.tasks, self.by_pair = helpers, 0, grain == "pair"
        self._warming = list(warming)
        self._warm = 0
        self._step_seconds: float | None = None
        self._piece_seconds = 0.0
        self._item_seconds: dict[object, float] = {}
        self._function: tuple[Function | None, Any] = (None, None)

    def ready_helpers(self, patience: float = 0.0) -> int:
        """Work is sent only to workers that have started, so it never waits for a start-up or for
        a CPU that another driver holds."""
        missing = self.helpers - self._warm - len(self._warming)
        self._warming += [warm_up.remote(False) for _ in range(missing)]
        if self._warming:
            ready, self._warming = ray.wait(
                self._warming, num_returns=len(self._warming), timeout=patience
            )
            self._warm += len(ready)
        return min(self._warm, self.helpers)

    @property
    def width(self) -> int:
        if self.by_pair or not (helpers := self.ready_helpers()):
            return 1
        each = _PIECES_SHARE_SECONDS / self._piece_seconds if self._piece_seconds else 1
        return (1 + helpers) * int(np.clip(each, 1, _MOST_PIECES_IN_SHARE))

    @property
    def solver(self) -> Solver:
        return self._solve_by_pair if self.by_pair else self._solve_by_cost

    def _send(self, function: Function, work: Work) -> Any:
        if self._function[0] is not function:
            self._function = (function, ray.put(pack(function)))
        self.tasks += 1
        return optimise.remote(self._function[1], pack(work))

    def _solve_by_pair(self, function: Function, work: Work) -> tuple[Floats, Floats]:
        shares: list[Share] = []
        sent: list[Any] = []
        pending: list[Any] = []
        for d in range(len(work.weights)):
            wanted = [
                p for p in range(len(work.forms)) if not work.wanted.size or work.wanted[p, d]
            ]
            for place, p in enumerate(wanted or [0]):
                if len(pending) >= self.helpers:
                    pending = ray.wait(pending)[1]
                # A direction's linear program goes with its first pair.
                shares.append(Share(slice(p, p + 1), slice(d, d + 1), programs=place == 0))
                sent.append(self._send(function, work.part(shares[-1])))
                pending.append(sent[-1])
        return work.assembled(shares, list(map(pickle.loads, ray.get(sent))))

    def _solve_by_cost(self, function: Function, work: Work) -> tuple[Floats, Floats]:
        m, estimate = len(work.weights), self._step_seconds
        if estimate is None:  # Nothing is measured yet, and only subdivision makes a pair dear.
            estimate = 0.0 if function.effort.sparing else 1e-4 * len(work.forms) * m
        helpers = self.ready_helpers() if estimate > 2 * _LEAST_SHARE_SECONDS else 0
        if not helpers:
            started = clock()
            result = solve(function, work)
            self._step_seconds = 0.5 * (estimate + clock() - started)
            return result
        groups = _shrinking_shares(m, 1 + helpers, estimate)
        shares = [Share(slice(None), group, programs=True) for group in groups]
        results, mine = self._share_out(
            len(shares),
            helpers,
            lambda k: solve(function, work.part(shares[k])),
            lambda k: self._send(function, work.part(shares[k])),
        )
        measured = sum(mine.values()) * m / sum(len(groups[k]) for k in mine)
        self._step_seconds = 0.5 * (estimate + measured)
        return work.assembled(shares, results)

    def map(self, task: Callable[[Item, Executor], Result], items: Sequence[Item]) -> list[Result]:
        if not items:
            return []
        helpers = 0 if self.by_pair or len(items) < 2 else self.ready_helpers()
        seconds = len(items) * self._item_seconds.get(task, math.inf) / (1 + helpers)
        each = np.clip(seconds / _WORTHWHILE_SECONDS, _LEAST_SHARES_OF_ITEMS, _SHARES_OF_ITEMS)
        shares = min(len(items), (1 + helpers) * int(each) if helpers else 1)
        here: Executor = InProcess() if helpers else self

        def send(k: int) -> Any:
            self.tasks += 1
            return compute_pieces.remote(pack((task, items[k::shares])))

        parts, mine = self._share_out(
            shares, helpers, lambda k: [task(item, here) for item in items[k::shares]], send
        )
        self._piece_seconds = sum(mine.values()) / sum(len(parts[k]) for k in mine)
        self._item_seconds[task] = self._piece_seconds
        return [parts[k % shares][k // shares] for k in range(len(items))]

    def _share_out(
        self, shares: int, helpers: int, here: Callable[[int], Result], send: Callable[[int], Any]
    ) -> tuple[list[Result], dict[int, float]]:
        """Every share's result, and the seconds of each one done here.

        The driver takes shares too, and in the end any whose task is lost or very late.
        """
        waiting, sent, running = list(range(shares))[::-1], dict[int, Any](), list[Any]()
        results: dict[int, Result] = {}
        mine: dict[int, float] = {}
        while waiting:
            if running:
                running = ray.wait(running, num_returns=len(running), timeout=0)[1]
            # A second share in each helper's queue keeps it busy while the driver is.
            while len(waiting) > 1 and len(running) < helpers * (
                2 if len(waiting) > helpers + 1 else 1
            ):
                k = waiting.pop()
                sent[k] = send(k)
                running.append(sent[k])
            k, started = waiting.pop(), clock()
            results[k] = here(k)
            mine[k] = clock() - started
        if running:
            ray.wait(running, num_returns=len(running), timeout=2 + 4 * sum(mine.values()))
        for k, reference in sent.items():
            try:
                results[k] = pickle.loads(ray.get(reference, timeout=0.05))
            except ray.exceptions.RayError:
                ray.cancel(reference)
                self._warm = max(0, self._warm - 1)
                results[k] = here(k)
        return [results[k] for k in range(shares)], mine
