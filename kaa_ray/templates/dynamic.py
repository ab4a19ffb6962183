"""Algorithm 2 of Kim, Bak and Duggirala: PCA and linear-approximation templates, each kept for
its lifespan."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Floats
from kaa_ray.numerics.linear import decompose, least_squares, product
from kaa_ray.templates.directions import (
    LARGEST_COORDINATE,
    axis_scales,
    carry_templates,
    principal_directions,
)
from kaa_ray.templates.static import check_count
from kaa_ray.templates.strategy import Context, TemplateStrategy

# Where the carried template is orthogonalised. Less follows a shear longer, with longer corners.
_LEAST_SINE = np.array([0.1])
_SINGULAR = 1e-14  # A relative singular value below this is rounding.
# Along a direction in which the points spread less than this share, the Jacobian is kept. Less
# trusts the fit further, and lets curvature pass for slope.
_THIN = 1e-2


class History(NamedTuple):
    """The template that is being carried, and the living ones of each kind, newest first."""

    carried: Floats
    pca: tuple[Floats, ...]
    linear: tuple[Floats, ...]


@dataclass(frozen=True)
class Dynamic(TemplateStrategy):
    """The latest ``pca`` PCA templates and the latest ``linear`` linear-approximation templates,
    beside the axis box. Each count is 0 by default."""

    pca: int = 0
    linear: int = 0

    def __post_init__(self) -> None:
        check_count("pca", self.pca)
        check_count("linear", self.linear)

    def init(self, context: Context) -> History:
        return History(context.bundle.directions[context.bundle.frame.rows], (), ())

    def step(self, state: History, context: Context) -> tuple[History, list[Floats]]:
        if not self.pca and not self.linear:
            return state, []
        points = context.support_points
        images = context.image(points)
        # A vertex can lie just outside the domain of f through rounding.
        defined = (np.abs(images) < LARGEST_COORDINATE).all(axis=1)
        if defined.any():
            aim = _refined if context.tight else _as_published
            carried, principal = aim(state.carried, points[defined], images[defined], context)
            pca, linear = (principal, *state.pca), (carried, *state.linear)
            state = History(carried, pca[: self.pca], linear[: self.linear])
        return state, [*state.pca, *state.linear]


def _as_published(
    template: Floats, points: Floats, images: Floats, context: Context
) -> tuple[Floats, Floats]:
    """A is the least-squares linear map, with no offset, and the PCA is in the model's units."""
    transposed = least_squares(points, images, _SINGULAR)
    rows = least_squares(transposed, template.T, _SINGULAR).T
    lengths = np.abs(rows).max(axis=1, keepdims=True)
    if 0 < lengths.min() <= lengths.max() < np.inf:
        sizes = decompose(rows / lengths)[1]
        template = np.ascontiguousarray(rows / lengths) if sizes.min() > _SINGULAR else template
    return template, principal_directions(images - images.mean(axis=0), np.ones(len(template)))


def _refined(
    template: Floats, points: Floats, images: Floats, context: Context
) -> tuple[Floats, Floats]:
    """A is fitted with an offset, in the set's own scale, as a correction to the Jacobian. So it
    is right along flat directions too, where the points say nothing."""
    scales = axis_scales(context.bundle.lower, context.bundle.upper, len(template))
    before, after = points - points.mean(axis=0), images - images.mean(axis=0)
    misfit = after - product(before, context.jacobian.T)
    correction = least_squares(before / scales, misfit, _THIN).T / scales
    linear_map = np.ascontiguousarray(context.jacobian + correction)
    carried = carry_templates(template[None], _LEAST_SINE, linear_map, after, scales)[0]
    return carried, principal_directions(after, scales)
