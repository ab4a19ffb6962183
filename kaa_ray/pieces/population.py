"""The pieces of a set that is cut and merged as it goes. Every decision comes from the numbers.

In an epoch, each piece takes some steps on its own, and cuts itself where it must. Between epochs,
the pieces may be merged.
"""

import math
from dataclasses import dataclass

import numpy as np

from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.budget import Account, Deeds, Fineness
from kaa_ray.pieces.executor import Executor, InProcess
from kaa_ray.pieces.leg import Leg, Numbered, Orders, run_leg
from kaa_ray.pieces.merge.fitting import fitted
from kaa_ray.pieces.merge.tiling import Gauge, enclosed, merged
from kaa_ray.pieces.pace import Pace
from kaa_ray.pieces.rows import Rows
from kaa_ray.step.lean import lean_of
from kaa_ray.step.problem import Problem
from kaa_ray.step.strain import scales_of
from kaa_ray.step.transform import Stop
from kaa_ray.step.watched import watched_by_pieces

# In an epoch a piece may become this many more, and on a second try this many. Together they may
# add this many times the room.
_ALLOWANCE, _SECOND_ALLOWANCE, _BURST = 16, 256, 2
_MANY = 0.25  # If more than this share use it up, a shorter epoch is cheaper than a second try.
_HALF_LIFE = 20  # Steps, of the memory of the set's widths. A set that turns keeps its scale.
_NEARLY_ALL = 0.8  # At this share of the most pieces, any merge is taken.
# Bounds this far outside the simulated envelope are past saving, so no more work goes on them.
_ESCAPE = 30.0
_PAUSE = 2.0  # After a refused merge, this many times its work goes on steps.
_WORTH_SHARING = 20_000  # Less work than this is done where the population is.


@dataclass
class Population:
    """Errors are measured in ``scales``, which are the set's widths of late."""

    problem: Problem
    fineness: Fineness
    account: Account
    pace: Pace
    pieces: list[Numbered]
    scales: Floats
    step: int = 0
    last_number: int = 1  # Number 0 is the initial set's own row.
    most_pieces: int = 1
    dropped_at: float = math.inf  # The first step at which an assumption may have dropped a state.
    next_try: float = 0.0  # A refused merge is not tried again before this much work is done.
    has_escaped: bool = False
    stop: Stop | None = None

    @classmethod
    def begin(cls, problem: Problem, fineness: Fineness) -> "Population":
        problem = problem.watching(watched_by_pieces(problem))
        lean, start = lean_of(problem), problem.start
        whole = [(start.directions, start.lower.copy(), start.upper.copy())]
        parts = problem.rounds.strips(start, fineness.most_pieces) if problem.rounds else whole
        kept = filter(None, (lean.thinned(*part) for part in parts))
        pieces = [Numbered(k, lean.born(0, slabs)) for k, slabs in enumerate(kept, 1)]
        scales = scales_of(start.lower, start.upper, np.zeros(problem.dimension))
        account, pace = (
            Account.open(problem, fineness),
            Pace(fineness.tolerance, fineness.tolerance),
        )
        return cls(problem, fineness, account, pace, pieces, scales, 0, len(pieces), len(pieces))

    @property
    def _room(self) -> int:
        return 1 if self.has_escaped else min(self.account.room, self.fineness.most_pieces)

    def advance(self, executor: Executor, horizon: int) -> list[Rows]:
        """One epoch. It is cut short to the steps that every piece gets through."""
        count, room = len(self.pieces), self._room
        if self.pace.is_due(count, room) and (count >= room or self.account.spent >= self.next_try):
            self._merge(executor)
        while True:
            last = min(horizon, self.step + self.pace.epoch)
            legs = self._legs(last, executor)
            reached = min((leg.reached for leg in legs if leg.reached is not None), default=None)
            if reached is None:
                return self._accept(legs, last)
            if last == self.step + 1:
                self.stop = next(leg.stop for leg in legs if leg.stop)
                return []
            self.pace.epoch = max(1, reached - self.step)

    def _where(self, executor: Executor, steps: int) -> Executor:
        work = Deeds(steps, blocks=len(self.pieces)).work(*self.account.costs)
        return executor if executor.by_pair or work > _WORTH_SHARING else InProcess()

    def _run(
        self, pieces: list[Numbered], last: int, allowance: int, executor: Executor
    ) -> list[Leg]:
        pace = self.pace
        limits = (math.inf, math.inf) if self.has_escaped else (pace.tolerance, pace.flatness)
        orders = Orders(self.problem, last, self.scales, *limits, allowance)
        place = self._where(executor, len(pieces) * (last - self.step))
        legs = place.map(run_leg, [(orders, piece) for piece in pieces])
        for leg in legs:
            self.account.charge(
                Deeds(sum(len(rows.lower) for rows in leg.rows), leg.cuts, len(leg.rows))
            )
        return legs

    def _legs(self, last: int, executor: Executor) -> list[Leg]:
        """Pieces that use up their allowance try again, with what the others have left."""
        count = len(self.pieces)
        spare = min(self.fineness.most_pieces - count, _BURST * self._room)
        allowance = min(_ALLOWANCE, spare // max(1, count))
        legs = self._run(self.pieces, last, allowance, executor)
        crowded = [k for k, leg in enumerate(legs) if leg.is_crowded]
        spare -= sum(leg.added for leg in legs if not leg.is_crowded)
        reached = min((leg.reached or last for leg in legs), default=last)
        if len(crowded) > _MANY * count and reached < last:
            return legs
        if crowded and (more := min(_SECOND_ALLOWANCE, spare // len(crowded))) > allowance:
            again = self._run([self.pieces[k] for k in crowded], last, more, executor)
            for k, leg in zip(crowded, again, strict=True):
                legs[k] = leg
        return legs

    def _numbered(self, legs: list[Leg]) -> tuple[list[Rows], list[Numbered]]:
        rows, pieces = [], []
        for leg in legs:
            numbers = {
                r.piece: self.last_number + k for k, r in enumerate(leg.rows, 1) if r.piece < 0
            }
            self.last_number = max(numbers.values(), default=self.last_number)
            rows += [r._replace(piece=numbers[r.piece]) if r.piece < 0 else r for r in leg.rows]
            pieces += [Numbered(numbers.get(number, number), state) for number, state in leg.pieces]
        return rows, pieces

    def _accept(self, legs: list[Leg], last: int) -> list[Rows]:
        before, steps, (rows, self.pieces) = self.pieces, last - self.step, self._numbered(legs)
        counts = np.zeros(steps, dtype=np.int64)
        for block in rows:
            counts[block.first_step - self.step - 1 : block.steps.stop - self.step - 1] += 1
        self.step += int(np.count_nonzero(counts))
        self.most_pieces = max(self.most_pieces, int(counts.max()))
        self.dropped_at = min([self.dropped_at, *(leg.dropped_at for leg in legs)])
        if not self.pieces:
            self.stop = Stop("empty", self.step + 1)
            return rows
        low, high = self._box(self.pieces)
        self.scales = scales_of(low, high, self.scales * 0.5 ** (steps / _HALF_LIFE))
        self.has_escaped |= bool((high - low > _ESCAPE * np.array(self.fineness.envelope)).any())
        old, new = (
            self._lengths([[piece] for piece in before]),
            self._lengths([leg.pieces for leg in legs]),
        )
        crowded = sum(leg.is_crowded for leg in legs)
        self.pace.note_epoch(steps, len(before), len(self.pieces), crowded, float(new / old))
        self.account.earn(steps, len(self.pieces))
        return rows

    def _box(self, pieces: list[Numbered]) -> tuple[Floats, Floats]:
        n, bundles = self.problem.dimension, [state.bundle for _, state in pieces]
        lower, upper = np.array([b.lower for b in bundles]), np.array([b.upper for b in bundles])
        return lower[:, :n].min(axis=0), upper[:, :n].max(axis=0)

    def _lengths(self, families: list[list[Numbered]]) -> float:
        """Summed over families that each descend from one piece, so that cuts do not change it."""
        n, sizes = self.problem.dimension, [len(pieces) for pieces in families if pieces]
        bundles = [state.bundle for pieces in families for _, state in pieces]
        starts = np.cumsum([0, *sizes[:-1]])
        low = np.minimum.reduceat(np.array([bundle.lower for bundle in bundles])[:, :n], starts)
        high = np.maximum.reduceat(np.array([bundle.upper for bundle in bundles])[:, :n], starts)
        return float(((high - low) / self.scales).max(axis=1).sum()) + 1e-100

    def _merge(self, executor: Executor) -> None:
        count, room, pace = len(self.pieces), self._room, self.pace
        gauge = Gauge(
            self.problem, self.scales, math.inf if self.has_escaped else pace.closeness, pace.inner
        )
        states, place = [state for _, state in self.pieces], self._where(executor, 10 * count)
        merge = merged(gauge, states, most := pace.most_tiles(count, room), place)
        must = self.has_escaped or count > _NEARLY_ALL * self.fineness.most_pieces
        is_taken = pace.accepts(count, room, len(merge.tiles), merge.excess, must)
        work = self.account.charge(merge.deeds, is_usual=is_taken)
        self.next_try = self.account.spent + (0.0 if is_taken else _PAUSE * work)
        if is_taken:
            merge = fitted(gauge, self.step, merge, most)
            lean, first = lean_of(self.problem), self.last_number + 1
            hulls = filter(None, place.map(enclosed, [(self.problem, t) for t in merge.tiles]))
            self.pieces = [Numbered(k, lean.born(self.step, h)) for k, h in enumerate(hulls, first)]
            visits = merge.deeds.visits + 2 * sum(len(tile.parts.lower) for tile in merge.tiles)
            self.account.charge(Deeds(visits=visits, tiles=len(merge.tiles)))
            self.last_number += len(self.pieces)
