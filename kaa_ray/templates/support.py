"""Objectives whose support points are spread over a bundle's vertices."""

from typing import Annotated

import numpy as np

from kaa_ray.numerics.arrays import Directions, Templates
from kaa_ray.numerics.jit import Floats, kernel

# Far above rounding, so that it picks the vertex, and small enough to stay on the facet.
_TILT = 1e-5


@kernel
def spread_objectives(
    directions: Directions, radii: Annotated[Floats, "m"], templates: Templates
) -> Annotated[Floats, "2*template*n n"]:
    """Each direction of each template, both ways, tilted a little toward the template's others.

    A direction is maximal on a whole facet, so without the tilt rounding would pick the vertex.
    The signs follow a fixed pattern that gives a box 2n corners which span it.
    """
    count, n = templates.shape
    objectives = np.empty((2 * count * n, n))
    for p in range(count):
        for i in range(n):
            row = 2 * (p * n + i)
            for j in range(n):
                objectives[row, j] = 0.0
            for k in range(n):
                tilt = 1.0 if k == i else -_TILT if k < i else _TILT
                weight = tilt / radii[templates[p, k]]
                for j in range(n):
                    objectives[row, j] += weight * directions[templates[p, k], j]
            for j in range(n):
                objectives[row + 1, j] = -objectives[row, j]
    return objectives
