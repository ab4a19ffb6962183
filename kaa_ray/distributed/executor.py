"""Fans a driver's optimisations and pieces out as Ray tasks."""

import math
import pickle
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ray

from kaa_ray.distributed.packing import pack
from kaa_ray.distributed.sharing import Sharing, interleaved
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
_LEAST_ITEMS_SECONDS = 0.015  # Items are dearer to send than directions.
_TICK = 1e-6  # No item counts as quicker than this many seconds.


@ray.remote(max_retries=10)
def optimise(function: bytes, work: bytes) -> bytes:
    return pack([solve(pickle.loads(function), pickle.loads(work))])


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
    rest, shares = np.array(interleaved(directions)), []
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
        return work.assembled(shares, [pickle.loads(found)[0] for found in ray.get(sent)])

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
        # The driver takes its shares from the end, and should begin with large ones too.
        theirs = [k for k in range(len(shares)) if k % (1 + helpers) < helpers]
        sharing = Sharing(
            theirs + list(range(helpers, len(shares), 1 + helpers))[::-1],
            helpers,
            lambda k: solve(function, work.part(shares[k])),
            lambda share: self._send(function, work.part(shares[share[0]])),
            most=1,
        )
        results, mine = self._finish(sharing), sharing.seconds
        measured = sum(mine.values()) * m / sum(len(groups[k]) for k in mine)
        self._step_seconds = 0.5 * (estimate + measured)
        return work.assembled(shares, results)

    def map(self, task: Callable[[Item, Executor], Result], items: Sequence[Item]) -> list[Result]:
        if not items:
            return []
        each = self._item_seconds.get(task, math.inf)
        is_worth_it = len(items) > 1 and len(items) * each > 3 * _LEAST_ITEMS_SECONDS
        helpers = self.ready_helpers() if is_worth_it and not self.by_pair else 0
        here: Executor = InProcess() if helpers else self

        def send(share: list[int]) -> Any:
            self.tasks += 1
            return compute_pieces.remote(pack((task, [items[k] for k in share])))

        least = max(1, min(math.ceil(_LEAST_ITEMS_SECONDS / each), len(items) // (1 + helpers)))
        sharing = Sharing(
            interleaved(len(items)), helpers, lambda k: task(items[k], here), send, least
        )
        results = self._finish(sharing)
        self._piece_seconds = max(_TICK, statistics.fmean(sharing.seconds.values()))
        self._item_seconds[task] = self._piece_seconds
        return results

    def _finish(self, sharing: Sharing[Result]) -> list[Result]:
        results = sharing.results()
        self._warm = max(0, self._warm - sharing.lost)
        return results
