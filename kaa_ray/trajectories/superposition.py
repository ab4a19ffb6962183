"""Inner bounds of an affine system, which are exact but for rounding.

Its state is that of a base trajectory, plus a response to each change of the start and of each
step's input. The changes are chosen apart, so the best of each add up. The response to an input j
steps ago is the same at every step, so a few replayed trajectories give them all.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.arrays import LOWER, UPPER
from kaa_ray.numerics.jit import Floats
from kaa_ray.sets.region import Member, Region
from kaa_ray.step.problem import Problem
from kaa_ray.trajectories.affine_replay import AffineReplay
from kaa_ray.trajectories.replay import BLOCK, Replay, enclosing_box
from kaa_ray.trajectories.samples import Sampler, Witness

_VERTICES = 32  # of a polytope that is no box
_CHEAP_DIMENSION = 10  # Up to here zonotopes help too. They are better where the states explode.
_BLOCK_VALUES = 200_000  # Replayed at once, which bounds memory.
_SHORT_OF = 1 - 1e-9  # Covers the rounding of sums of up to a million terms of one sign.
_INSIDE = 1 - Fraction(1, 10**15)  # Far more than an ellipsoid and its radii are rounded outward.


class _Choices(NamedTuple):
    """Points that may replace the base's. If ``apart``, each changes a coordinate of its own in a
    box, so any of them may be combined. The first ones may instead be ends of an ellipsoid's
    conjugate radii, from a base at its centre: ``balls`` counts them for each ellipsoid."""

    members: list[Member]
    apart: bool
    balls: tuple[int, ...] = ()

    def gain(self, gains: Floats) -> Floats:
        """The most that they can add, from what each does on the first axis."""
        if not self.apart:
            return np.asarray(gains.max(axis=0, initial=0.0))
        *rounds, sides = np.split(gains, np.cumsum(self.balls, dtype=int))
        # A radius may be followed either way.
        lengths = [np.hypot.reduce(own.max(axis=-1, keepdims=True), axis=0) for own in rounds]
        return np.asarray(sum(lengths, sides.sum(axis=0)))


def is_affine(problem: Problem) -> bool:
    """Whether superposition applies. It does not to a part of an ellipsoid."""
    regions = problem.system.start, problem.system.input_set
    if any(region.ellipsoids and not region.whole_ellipsoids for region in regions):
        return False
    return problem.affine is not None and not problem.assumptions


def _centred(region: Region, member: Member) -> Member:
    centres = {j: e.centre[j] for e in region.ellipsoids for j in e.coordinates}
    return tuple((centres[j],) * 2 if j in centres else ends for j, ends in enumerate(member))


def _radii(region: Region, base: Member) -> list[Member]:
    """The ends of each ellipsoid's conjugate radii, a little inside it."""
    return [
        tuple(
            (low + _INSIDE * a, high + _INSIDE * a)
            for (low, high), a in zip(base, move, strict=True)
        )
        for ellipsoid in region.ellipsoids
        for move in ellipsoid.semi_axes
    ]


def _choices(region: Region, base: Member, others: list[Member]) -> _Choices:
    """In a box, the first of the others is the corner opposite the base."""
    if (region.outer.oblique and not region.ellipsoids) or not others:
        return _Choices(list(dict.fromkeys(others)), apart=False)
    opposite = _centred(region, others[0])
    sides = [(*base[:j], end, *base[j + 1 :]) for j, end in enumerate(opposite) if end != base[j]]
    balls = tuple(len(ellipsoid.rows) for ellipsoid in region.ellipsoids)
    return _Choices(_radii(region, base) + sides, True, balls)


def _corners(sampler: Sampler) -> list[Witness]:
    """The lowest corner, the highest, and vertices of whichever set is no box."""
    grid, cell, n = sampler.grid, sampler.cell, sampler.grid.problem.dimension
    starts, inputs = grid.vertices(cell, _VERTICES), grid.input_vertices(cell, _VERTICES)
    ones, by_input = (
        np.ones((len(starts), 1)),
        np.concatenate([np.zeros((n, inputs.shape[1])), inputs]),
    )
    columns = sampler.held(np.concatenate([-ones, ones, starts, by_input], axis=1))
    return list(filter(None, map(sampler.witness, columns.T)))


def affine_boxes(sampler: Sampler, steps: int) -> Iterator[Floats] | None:
    """As ``inner_boxes`` gives them. None if the model has no matrix, or shows no real point."""
    affine = sampler.grid.problem.affine
    if affine is None or not (witnesses := _corners(sampler)):
        return None
    system, (start, (held, *_)), others = sampler.grid.problem.system, witnesses[0], witnesses[1:]
    start, held = _centred(system.start, start), _centred(system.input_set, held)
    starts = _choices(system.start, start, [other.start for other in others])
    pushes = _choices(system.input_set, held, [other.inputs[0] for other in others])
    firsts = [start, *starts.members, *[start] * len(pushes.members)]
    inputs = [held] * (1 + len(starts.members)) + pushes.members
    first_boxes = np.array(list(map(enclosing_box, firsts)))
    input_boxes = np.array(list(map(enclosing_box, inputs))).reshape(len(inputs), 1, -1, 2)
    tape = sampler.grid.problem.function.tape
    replays: list[AffineReplay | Replay] = [AffineReplay(affine, first_boxes, input_boxes[:, 0])]
    if len(start) <= _CHEAP_DIMENSION:
        replays.append(Replay(tape, first_boxes, input_boxes))
    block = max(1, min(BLOCK, _BLOCK_VALUES // first_boxes.size))
    return _superposed(replays, starts, pushes, steps, block)


def _superposed(
    replays: list[AffineReplay | Replay], starts: _Choices, pushes: _Choices, steps: int, block: int
) -> Iterator[Floats]:
    """A replay has the base, then the other starts, and then the inputs that last one step."""
    done, pushed = 0, np.zeros(1)
    while not done or done < steps:
        count = min(block if done else 1, steps - done)
        both = np.array([replay.advance(count)[:, min(done, 1) :] for replay in replays])
        boxes = np.stack([both[..., LOWER].max(axis=0), both[..., UPPER].min(axis=0)], axis=-1)
        for replay in replays:
            replay.follow_inputs_of(0)
        done += max(count, 1)
        base, others = boxes[0], boxes[1:]
        with np.errstate(all="ignore"):
            falls, rises = (
                base[..., LOWER] - others[..., UPPER],
                others[..., LOWER] - base[..., UPPER],
            )
            gains = np.fmax(np.stack([falls, rises], axis=-1), 0.0)
            pushed = np.cumsum(pushes.gain(gains[len(starts.members) :]), axis=0) + pushed[-1]
            reach = _SHORT_OF * (starts.gain(gains[: len(starts.members)]) + pushed)
            lowest = np.nextafter(base[..., UPPER] - reach[..., LOWER], np.inf)
            highest = np.nextafter(base[..., LOWER] + reach[..., UPPER], -np.inf)
        found = np.stack([lowest, highest], axis=2)
        yield np.where(np.isfinite(found), found, [np.inf, -np.inf])
