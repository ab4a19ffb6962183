"""How each attempt at a certificate is laid out, from what simulation says."""

from collections.abc import Sequence

import numpy as np

from kaa_ray.invariants.closure import Closure
from kaa_ray.invariants.future import future_of
from kaa_ray.invariants.outlook import Outlook
from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.merge.fragments import Fragments
from kaa_ray.pieces.merge.tiling import fragments_of
from kaa_ray.readers.model import Model
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.thinning import Slabs
from kaa_ray.step.lean import Lean
from kaa_ray.step.lean_parts import lean_around

# The size of a cell in each attempt, in the widths of the late states. The first is a single one.
_SIZES = (3.0, 0.4, 0.2, 0.1, 0.05, 0.025, 0.012, 0.006)
ATTEMPTS = len(_SIZES)
_STEPS, _MORE_STEPS = 8_000, 1.6  # for the journeys of all cells, and its growth by attempt
_LEAST_FIRST_STEPS, MOST_FIRST_STEPS = 4, 20_000
# Late states that are narrower than this share of their whole range, or of their size, count as so
# wide. A variable that is always zero has the last width.
_OF_RANGE, _OF_SIZE, _NO_WIDTH = 0.02, 1e-9, 1e-100
_ESCAPE = 4.0  # Hulls may pass the simulated states by this many widths.


def first_steps(outlook: Outlook, attempt: int, reads_time: bool) -> int:
    """The length of the flowpipe before the certificate. It doubles every third attempt, or in
    each if the time is read, which is known only that far."""
    steps = max(_LEAST_FIRST_STEPS, outlook.settling) * 2 ** (attempt // (1 if reads_time else 3))
    return int(min(MOST_FIRST_STEPS, steps))


def _around_points(lean: Lean, points: Floats) -> Fragments | None:
    fixed, n = lean.problem.fixed_directions, points.shape[1]
    rows = np.concatenate([fixed, np.tile(np.eye(n), ((lean.rows - len(fixed)) // n, 1))])
    values = (points[:, None] * rows).sum(axis=2)
    # Oblique rows are rounded, so they get a little room.
    room = _OF_SIZE * abs(points[:, None] * rows).sum(axis=2) * ((rows != 0).sum(axis=1) > 1)
    parts = list(map(Slabs, [rows] * len(points), values - room, values + room))
    return fragments_of(lean, parts) if parts else None


def closure_for(
    model: Model, step: int, reached: Sequence[Bundle], outlook: Outlook, attempt: int, most: int
) -> Closure:
    """One of at most ``most`` cells, around the states that are ``reached`` at a step."""
    future, n = future_of(model, step), len(model.variables)
    seeds = list(filter(None, (lean_around(future.lean, bundle) for bundle in reached)))
    corners = [ends[:n] for slabs in seeds for ends in slabs[1:]]
    late, whole = (np.array([*corners, *ends]) for ends in (outlook.late, outlook.whole))
    low, high = np.fmin.reduce(whole, axis=0), np.fmax.reduce(whole, axis=0)
    widths = np.fmax(np.fmax.reduce(late, axis=0) - np.fmin.reduce(late, axis=0), _NO_WIDTH)
    widths = np.fmax.reduce([widths, _OF_RANGE * (high - low), _OF_SIZE * abs(high)])
    reach = _ESCAPE * np.fmax(widths, high - low)
    steps, bounds = int(_STEPS * _MORE_STEPS**attempt), np.array([low - reach, high + reach])
    closure = Closure(future, _SIZES[attempt] * widths, bounds, steps, most)
    if seeds:
        closure.begin(fragments_of(future.lean, seeds), _around_points(future.lean, outlook.hints))
    return closure
