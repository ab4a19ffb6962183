"""The default templates: one rule for every model, with nothing to tune."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Flags, Floats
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
    recent: tuple[Floats, ...]  # the last step's templates that live for one more


def cutting_rows(frame: Frame) -> Flags:
    """Which of a bundle's rows cut its frame. With none, the set is that parallelotope."""
    reach = np.abs(frame.slopes).sum(axis=0) * _CLEARLY_INSIDE - frame.noise
    cuts_frame: Flags = np.minimum(frame.upper, -frame.lower) < reach
    cuts_frame[frame.rows] = False
    return cuts_frame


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
        return Carried(bundle.directions[chosen], sines, ())

    def step(self, state: Carried, context: Context) -> tuple[Carried, list[Floats]]:
        bundle, n = context.bundle, context.bundle.dimension
        if not 1 < n <= _MOST_DIMENSIONS:
            return state, []
        scales = axis_scales(bundle.lower, bundle.upper, n)
        shape = mapped_generators(bundle.frame.generators, context.jacobian)
        carried = carry_templates(
            state.templates, state.least_sines, context.jacobian, shape, scales
        )
        principal = principal_directions(shape, scales)
        sturdy, faithful = carried[0], carried[1]
        chosen = [*carried, principal]
        if n <= HULL_DIMENSIONS:
            chosen.append(corner_directions(faithful, shape))
        recent = (sturdy, principal) if n == 2 else ()
        return Carried(carried, state.least_sines, recent), [*chosen, *state.recent]
