"""The default templates: one rule for every model, with nothing to tune."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.arrays import Offsets, Square
from kaa_ray.numerics.jit import Flags, Floats, kernel
from kaa_ray.numerics.linear import copy_rows
from kaa_ray.sets.bundle import HULL_DIMENSIONS
from kaa_ray.sets.frame import Frame
from kaa_ray.templates.directions import (
    Matrices,
    axis_scales,
    carry_templates,
    corner_directions,
    mapped_generators,
    principal_directions,
)
from kaa_ray.templates.strategy import Context, TemplateStrategy

# Condition numbers of about 7 and 1000. Oscillators want the first and slow shears the second,
# and a bundle can have both.
_STURDY, _FAITHFUL = 2 / 7, 2 / 1000
_MOST_INITIAL_TEMPLATES = 8  # Each keeps more faces of the initial set, and costs at every step.
_CLEARLY_INSIDE = 1 - 1e-6  # A face that only touches the frame is not worth a template.
# Above this only the box is kept. At 200, the templates of 1,000 steps would take a gigabyte.
_MOST_DIMENSIONS = 100


class Carried(NamedTuple):
    templates: Matrices  # the sturdy one, the faithful one, and those of the initial faces
    least_sines: Floats  # for each, the sine below which it is orthogonalised
    recent: Matrices  # the last step's templates that live for one more


def cutting_rows(frame: Frame) -> Flags:
    """Which of a bundle's rows cut its frame. With none, the set is that parallelotope."""
    reach = np.abs(frame.slopes).sum(axis=0) * _CLEARLY_INSIDE - frame.noise
    cuts_frame: Flags = np.minimum(frame.upper, -frame.lower) < reach
    cuts_frame[frame.rows] = False
    return cuts_frame


def template_count(state: Carried) -> int:
    """How many ``next_templates`` will give."""
    count, n, _ = state.templates.shape
    fresh = count + (2 if n <= HULL_DIMENSIONS else 1)
    return fresh + len(state.recent) if 1 < n <= _MOST_DIMENSIONS else 0


@kernel
def next_templates(
    state: Carried, lower: Offsets, upper: Offsets, generators: Square, jacobian: Square
) -> tuple[Carried, Matrices]:
    """For a bundle whose frame has these generators: the carried templates, the PCA one, the one
    for the corners, and the recent ones."""
    n, count = len(jacobian), len(state.templates)
    if not 1 < n <= _MOST_DIMENSIONS:
        return state, np.empty((0, n, n))
    scales, shape = axis_scales(lower, upper, n), mapped_generators(generators, jacobian)
    carried = carry_templates(state.templates, state.least_sines, jacobian, shape, scales)
    fresh = count + (2 if n <= HULL_DIMENSIONS else 1)
    chosen = np.empty((fresh + len(state.recent), n, n))
    for p in range(count):
        copy_rows(carried[p], chosen[p])
    copy_rows(principal_directions(shape, scales), chosen[count])
    if n <= HULL_DIMENSIONS:
        copy_rows(corner_directions(carried[1], shape), chosen[count + 1])
    for p in range(len(state.recent)):
        copy_rows(state.recent[p], chosen[fresh + p])
    recent = np.empty((2 if n == 2 else 0, n, n))
    if n == 2:
        copy_rows(carried[0], recent[0])
        copy_rows(chosen[count], recent[1])
    return Carried(carried, state.least_sines, recent), chosen


@dataclass(frozen=True)
class Automatic(TemplateStrategy):
    """Two linear-approximation templates, one kept well conditioned and one left to shear, and a
    PCA template. Up to dimension 3, where it shows in volumes and pictures, one more cuts the
    sheared template's corners. In the plane, where they are cheap, the sturdy and PCA templates
    live for two steps. The faces of an initial polytope are carried along too.
    """

    def init(self, context: Context) -> Carried:
        bundle, frame = context.bundle, context.bundle.frame
        cuts_frame = cutting_rows(frame)
        faces = [rows for rows in bundle.templates if cuts_frame[rows].any()]
        chosen = np.array([frame.rows, frame.rows, *faces[:_MOST_INITIAL_TEMPLATES]])
        sines = np.array([_STURDY] + [_FAITHFUL] * (len(chosen) - 1))
        return Carried(bundle.directions[chosen], sines, np.empty((0, *frame.generators.shape)))

    def step(self, state: Carried, context: Context) -> tuple[Carried, list[Floats]]:
        bundle = context.bundle
        state, chosen = next_templates(
            state, bundle.lower, bundle.upper, bundle.frame.generators, context.jacobian
        )
        return state, list(chosen)
