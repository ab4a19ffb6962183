"""The field over boxes: first-order enclosures, which need no smoothness.

They hold for every solution in Filippov's sense, because each is shown to stay strictly inside a
box over which the field is bounded.
"""

from kaa_ray.model.evaluate import enclose_nodes
from kaa_ray.model.tape import FIRST_VARIABLE, NodeRanges, Tape
from kaa_ray.numerics.arrays import LOWER, UPPER, Intervals
from kaa_ray.numerics.jit import Flags, Floats, routine
from kaa_ray.numerics.rounding import INF, add_down, add_up, mul_down, mul_up, next_up

_PICARD_TRIES = 16  # A root of a flat set needs many.
_PADDING, _LEAST_PAD = 0.1, 1e-140  # A guess is padded by this share of its move, and this size.
_ROUNDINGS = 4e-16
INFLATED, NOT_CONTAINED = -1, -3


@routine
def range_over(tape: Tape, box: Intervals, ranges: NodeRanges) -> int:
    """``box`` has a row for each variable of the tape. Returns what ``enclose_nodes`` does."""
    for node in range(len(tape.code)):
        j = node - FIRST_VARIABLE
        is_given = 0 <= j < len(box)
        ranges[node, LOWER] = box[j, LOWER] if is_given else -INF
        ranges[node, UPPER] = box[j, UPPER] if is_given else INF
    return enclose_nodes(tape, ranges)


@routine
def begin_guess(start: Intervals, h: float, guess: Intervals) -> None:
    """The start, with the time of the whole substep."""
    for j in range(len(start)):
        guess[j, LOWER], guess[j, UPPER] = start[j, LOWER], start[j, UPPER]
    guess[-1, UPPER] = add_up(start[-1, UPPER], h)


@routine
def must_widen(start: Intervals, j: int, low: float, high: float, guess: Intervals) -> bool:
    """Whether row j of the guess did not hold [low, high] strictly. If so, it does now."""
    if guess[j, LOWER] < low and high < guess[j, UPPER]:
        return False
    move = (start[j, LOWER] - low) + (high - start[j, UPPER])
    pad = _PADDING * move + _ROUNDINGS * max(abs(low), abs(high)) + _LEAST_PAD
    guess[j, LOWER] = min(guess[j, LOWER], -next_up(pad - low))
    guess[j, UPPER] = max(guess[j, UPPER], next_up(high + pad))
    return True


@routine
def picard_box(
    tape: Tape, moves: Flags, start: Intervals, h: float, guess: Intervals, ranges: NodeRanges
) -> int:
    """A box B with start + [0, h]·f(B) inside it. Returns INFLATED, with the ``ranges`` over B;
    or else NOT_CONTAINED, or the node that may be undefined."""
    begin_guess(start, h, guess)
    for _ in range(_PICARD_TRIES + len(tape.outputs)):
        failed = range_over(tape, guess, ranges)
        if failed != -1:
            return failed
        is_inside = True
        for j in range(len(tape.outputs)):
            node = tape.outputs[j]
            low = add_down(start[j, LOWER], mul_down(h, min(0.0, ranges[node, LOWER])))
            high = add_up(start[j, UPPER], mul_up(h, max(0.0, ranges[node, UPPER])))
            if moves[FIRST_VARIABLE + j] and must_widen(start, j, low, high, guess):
                is_inside = False
        if is_inside:
            return INFLATED
    return NOT_CONTAINED


@routine
def _speed_beyond(
    tape: Tape, box: Intervals, j: int, end: int, face: float, ranges: NodeRanges
) -> float:
    """The most that variable j can move outward at this end, where it is at or past ``face``."""
    other, sign = 1 - end, 1.0 if end == UPPER else -1.0
    kept = box[j, other]
    box[j, other] = sign * max(sign * kept, sign * face)
    is_defined = range_over(tape, box, ranges) == -1
    box[j, other] = kept
    return sign * ranges[tape.outputs[j], end] if is_defined else INF


@routine
def follow_faces(
    tape: Tape,
    start: Intervals,
    enclosure: Intervals,
    slopes: Intervals,
    h: float,
    is_rough: bool,
    ranges: NodeRanges,
    reaches: Floats,
) -> None:
    """Differential inequalities: ``reaches[0]`` holds the states all the way, and ``reaches[1]`` at
    the end. ``slopes`` is the field over the enclosure, and ``ranges`` is scratch.

    If x' <= m wherever x is past the line u + t·m, then x stays below that line. So a face that the
    field does not cross stays exactly where it is, and one that it leaves moves in.
    """
    for j in range(len(tape.outputs)):
        for end in range(2):
            sign = 1.0 if end == UPPER else -1.0
            face, speed = sign * start[j, end], sign * slopes[j, end]
            if speed > 0.0 > sign * slopes[j, 1 - end] or speed > 0.0 == slopes[j, 1 - end]:
                speed = min(
                    speed, max(0.0, _speed_beyond(tape, enclosure, j, end, start[j, end], ranges))
                )
            reaches[0, j, end] = sign * add_up(face, mul_up(h, max(0.0, speed)))
            if is_rough:
                least = min(0.0, sign * slopes[j, 1 - end])
                inner = sign * add_down(face, mul_down(h, least))
                speed = min(
                    speed, max(least, _speed_beyond(tape, enclosure, j, end, inner, ranges))
                )
            reaches[1, j, end] = sign * add_up(face, mul_up(h, speed))
