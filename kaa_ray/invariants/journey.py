"""Follows one bundle for as long as that pays, and says where its states land."""

from typing import NamedTuple

import numpy as np

from kaa_ray.invariants.check import MOST_HALVINGS
from kaa_ray.invariants.future import Future
from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.executor import Executor
from kaa_ray.pieces.merge.fragments import Fragments
from kaa_ray.pieces.merge.tiling import fragments_of
from kaa_ray.sets.thinning import Slabs
from kaa_ray.step.flow_parts import flow_shape
from kaa_ray.step.lean import DONE, LeanState, Limits
from kaa_ray.step.lean_parts import own_scales, part_in, straighter_halves
from kaa_ray.step.onward import no_limits, onward
from kaa_ray.step.transform import Stop

# In the size of a cell: the most strain and bend on the way, and the bend of a fragment at the end.
_STRAIN, _BEND, _FLAT = 0.08, 0.6, 0.02
_STRETCH = 4.0  # The image may grow this many cells long.
_SHORT = 0.25  # A stage of this share of the way so far is not worth halving.
# The image has settled if its box moved by at most this share in the second half of the way.
_SETTLED = 0.05


class Route(NamedTuple):
    """A cell is about ``size`` large. A journey takes at most ``most_steps``, summed over its
    pieces."""

    future: Future
    size: Floats
    most_steps: int


class Journey(NamedTuple):
    """After ``steps``, the states lie in the ``fragments``, if any are left. ``obstacle`` says why
    that proves nothing, if it does not."""

    steps: int = 0
    fragments: Fragments | None = None
    obstacle: str = ""


def _box(pieces: list[LeanState], n: int) -> Floats:
    boxes = np.array([(state.bundle.lower[:n], state.bundle.upper[:n]) for state in pieces])
    return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])


def _flat_parts(route: Route, piece: LeanState) -> list[Slabs]:
    """It halves as the check does, so that the check finds the same parts at the latest."""
    found, waiting, scales = [], [(piece.flow.terms, 0)], own_scales(piece)
    while waiting:
        terms, depth = waiting.pop()
        bend = flow_shape(piece.flow.basis, terms, route.size).bends.sum()
        if depth < MOST_HALVINGS and bend > _FLAT and (halves := straighter_halves(piece, terms)):
            waiting += [(half, depth + 1) for half in halves]
        elif (part := part_in(route.future.lean, piece, terms, scales)) is not None:
            found.append(part)
    return found


def journey(task: tuple[Route, Slabs], executor: Executor) -> Journey:
    """Each return to the cells loses a little, so it goes on, in ever longer stages, until the
    image has settled, or is strained or bent. A stage that is too much is halved."""
    (future, size, most), start = task
    lean, n = future.lean, len(size)
    pieces, steps, strides, ending = onward(lean, [future.piece(start)], 1, no_limits(lean))
    if isinstance(ending, Stop):
        return Journey(obstacle=f"cannot be bounded ({ending.cause or 'it diverges'})")
    if not min(future.margin_at(start), future.margin_along(strides)) > 0:
        return Journey(obstacle="does not meet the spec")
    # An unknown time counts as an error, which no fresh start would help.
    limits = Limits(size, np.inf if future.reads_time else _STRAIN, _BEND)
    first, spent, longest = np.array([start.lower[:n], start.upper[:n]]), 1, most
    while pieces and ending == DONE:
        if not (count := min(steps, longest, (most - spent) // len(pieces))) > 0:
            break
        stage, before = onward(lean, pieces, count, limits), _box(pieces, n)
        spent += stage.work
        box = _box(stage.pieces or pieces, n)
        if (box[1] - box[0] > _STRETCH * size).any() or not future.margin_along(stage.strides) > 0:
            longest = stage.steps // 2 if stage.steps > _SHORT * steps else 0
            continue
        pieces, steps, ending = stage.pieces, steps + stage.steps, stage.ending
        moved, earlier = (abs(box - before) / size).max(), (abs(before - first) / size).max()
        if 2 * count == steps and moved <= _SETTLED * earlier:
            break
    parts = [part for piece in pieces for part in _flat_parts(task[0], piece)]
    return Journey(steps, fragments_of(lean, parts) if parts else None)
