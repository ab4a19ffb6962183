"""The generator form of parallelotopes, enclosed rigorously."""

import numpy as np

from kaa_ray.numerics.jit import Floats, Ints, kernel
from kaa_ray.numerics.linear import invert_rows
from kaa_ray.numerics.rounding import GROW, INF, midpoint_radius, roundoff

CENTRE, RADIUS, FIRST_GENERATOR = 0, 1, 2


@kernel
def generator_forms(directions: Floats, lower: Floats, upper: Floats, templates: Ints) -> Floats:
    """For each template, rows (c, e, G) such that every x in the bundle is ``c + Gξ ± e`` for
    some ξ in [-1, 1]^n.

    With R ≈ T⁻¹, ``x - c = R(Tx - Tc) + (I - RT)(x - c)``. The first term gives G. The axis box
    bounds the second, so flat sets and poor inverses need no special case. A template that is
    singular to working precision is replaced by the box.
    """
    n = directions.shape[1]
    forms = np.empty((len(templates), n, FIRST_GENERATOR + n))
    inverse, work, vectors = np.empty((n, n)), np.empty((n, n)), np.empty((4, n))
    middles, radii, reach, residual = vectors[0], vectors[1], vectors[2], vectors[3]
    for p in range(len(templates)):
        rows, form = templates[p], forms[p]
        usable = invert_rows(directions, rows, inverse, work)
        for k in range(n):
            middles[k], radii[k] = midpoint_radius(lower[rows[k]], upper[rows[k]])
        for j in range(n):
            centre = 0.0
            for k in range(n):
                centre += inverse[j, k] * middles[k]
            form[j, CENTRE], reach[j] = centre, max(abs(upper[j] - centre), abs(centre - lower[j]))
        for k in range(n):
            value, magnitude, spread, terms = 0.0, 0.0, 0.0, 0
            for j in range(n):
                entry = directions[rows[k], j]
                if entry != 0.0:
                    value += entry * form[j, CENTRE]
                    magnitude += abs(entry * form[j, CENTRE])
                    spread += abs(entry) * reach[j]
                    terms += 1
            rounding = 0.0 if rows[k] < n else roundoff(terms, magnitude)
            radii[k] = (radii[k] + abs(middles[k] - value) + rounding) * (1.0 + 2.0**-50)
            middles[k] = spread  # From here on: |T| |x - c|, for the rounding of RT.
        for j in range(n):
            magnitude, error = reach[j], 0.0
            for i in range(n):
                residual[i] = 1.0 if i == j else 0.0
            for k in range(n):
                form[j, FIRST_GENERATOR + k] = inverse[j, k] * radii[k]
                if inverse[j, k] != 0.0:
                    magnitude += abs(inverse[j, k]) * (middles[k] + radii[k])
                    for i in range(n):
                        residual[i] -= inverse[j, k] * directions[rows[k], i]
            for i in range(n):
                error += abs(residual[i]) * reach[i]
            form[j, RADIUS] = GROW * (error + roundoff(n + 1, magnitude))
            usable = usable and form[j, RADIUS] + abs(form[j, CENTRE]) < INF
        if not usable:
            for j in range(n):
                for k in range(FIRST_GENERATOR + n):
                    form[j, k] = 0.0
                form[j, CENTRE], form[j, FIRST_GENERATOR + j] = midpoint_radius(lower[j], upper[j])
    return forms
