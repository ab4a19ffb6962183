"""When a population merges, how far it goes between decisions, and how much error it accepts."""

import math
from dataclasses import dataclass

_LONGEST_EPOCH = 40
# Over an epoch, the count may grow by the first factor and the epoch still be doubled. Past the
# second it is halved, as it is if more than the share of pieces ran out of cuts.
_CALM, _HECTIC, _CROWDED_SHARE = 1.2, 1.5, 0.1
# A merge is due when the count has grown by the first factor, or the pieces' summed lengths by the
# second. With fewer pieces than _FEW, only time makes one due.
_MOST_GROWTH, _MOST_STRETCH, _FEW = 2.0, 3.0, 6
_FIRST_WAIT = 100  # steps; it doubles whenever a merge fails
# A merge must leave this share of the pieces. Where the set stretches by _RAPID in a step, pieces
# overlap again at once, so it may leave more than there were, and must be twice as close.
_KEPT_SHARE, _RAPID, _RAPID_SHARE = 0.6, 1.2, 4.0
_RAPID_INNER = 0.4  # There the set has gaps at every scale, so filling one counts this much.
_FLATNESS = 1.5  # The bend of a flat piece, and the excess that a merge aims at, in tolerances.
# Cuts much finer than a merge's excess are wasted, so the tolerance follows it by this factor. It
# stops where pieces would run away between merges.
_PAST_EXCESS, _MOST_TOLERANCE = 3.0, 0.04
# A full population accepts a merge with this many times the usual excess, and at this many times
# its room accepts any. A merge refused above the last share of the room doubles the tolerance.
_LOSSY, _OVERFULL, _TIGHT_SHARE = 2.0, 1.5, 0.3
_ROOMY_SHARE, _RECOVERY = 1 / 6, 1.5  # Below this share of the room, the tolerance falls again.


@dataclass
class Pace:
    """An ``epoch`` is the steps that all pieces take on their own."""

    least_tolerance: float
    tolerance: float
    epoch: int = 2
    settled: int = 2  # The count an epoch after the last merge.
    inflation: float = 1.0  # What that epoch multiplied it by.
    stretch: float = 1.0  # Of the pieces' summed lengths, since the last merge.
    is_rapid: bool = False
    since_merge: int = 0
    wait: int = _FIRST_WAIT
    just_merged: bool = False

    @property
    def flatness(self) -> float:
        return _FLATNESS * self.tolerance / (1 + self.is_rapid)

    @property
    def closeness(self) -> float:
        """The excess that a merge aims at."""
        return _FLATNESS * self.least_tolerance / (1 + self.is_rapid)

    @property
    def inner(self) -> float:
        return _RAPID_INNER if self.is_rapid else 1.0

    def note_epoch(self, steps: int, before: int, after: int, crowded: int, stretch: float) -> None:
        growth = after / before
        self.stretch, self.since_merge = self.stretch * stretch, self.since_merge + steps
        self.is_rapid |= after >= _FEW and stretch > _RAPID**steps
        if self.just_merged:
            self.settled, self.inflation, self.just_merged = after, growth, False
            self.epoch = max(1, self.epoch // (2 if growth > _MOST_GROWTH else 1))
        elif growth > _HECTIC or crowded > _CROWDED_SHARE * before:
            self.epoch = max(1, self.epoch // 2)
        elif growth < _CALM:
            self.epoch = min(_LONGEST_EPOCH, 2 * self.epoch)
        if stretch > 1 and after > 1:
            self.epoch = max(1, int(min(self.epoch, steps * math.log(_MOST_STRETCH, stretch))))

    def is_due(self, count: int, room: int) -> bool:
        has_grown = count >= _MOST_GROWTH * self.settled or self.stretch > _MOST_STRETCH
        return count > 1 and (
            count >= room or self.since_merge >= self.wait or (count >= _FEW and has_grown)
        )

    def most_tiles(self, count: int, room: int) -> int:
        most = _KEPT_SHARE * room
        if count < room:
            share = _RAPID_SHARE if self.is_rapid else _KEPT_SHARE
            most = min(most, share * count / min(max(self.inflation, 1.0), _MOST_GROWTH))
        return max(1, int(most))

    def accepts(self, count: int, room: int, tiles: int, excess: float, must: bool) -> bool:
        """Whether to take a merge. Either way, it learns from it."""
        self.since_merge, self.stretch = 0, 1.0
        usual = max(self.closeness, self.tolerance / _PAST_EXCESS)
        bearable = usual * (_LOSSY if count >= room else 1.0)
        if not (excess <= bearable or must or count >= _OVERFULL * room):
            self.settled, self.wait = count, 2 * self.wait
            self._set_tolerance(self.tolerance * (2 if count > _TIGHT_SHARE * room else 1))
            return False
        self.just_merged, self.wait = True, _FIRST_WAIT
        if excess > self.closeness:
            self._set_tolerance(max(self.tolerance / _RECOVERY, _PAST_EXCESS * excess))
        elif tiles < _ROOMY_SHARE * room:
            self._set_tolerance(self.tolerance / _RECOVERY)
        return True

    def _set_tolerance(self, wanted: float) -> None:
        self.tolerance = max(self.least_tolerance, min(_MOST_TOLERANCE, wanted))
