"""The generator form of parallelotopes, enclosed rigorously."""

from typing import Annotated

import numpy as np

from kaa_ray.numerics.arrays import Directions, Offsets, Square, Templates
from kaa_ray.numerics.jit import Floats, Ints, inlined, kernel
from kaa_ray.numerics.linear import invert_rows
from kaa_ray.numerics.rounding import GROW, INF, midpoint_radius, roundoff

# The set c + Gξ ± e for ξ in [-1, 1]^n. Row j is c[j], e[j] and then G[j].
Form = Annotated[Floats, "n 2+n"]
Forms = Annotated[Floats, "parallelotope n 2+n"]
CENTRE, RADIUS, FIRST_GENERATOR = range(3)

# An entry of G below this share of the centre, plus this size, is rounding and gets no variable of
# a polynomial. More saves variables on flat sets, but keeps real widths to first order only.
FLAT_SHARE, FLAT_SIZE = 1e-13, 1e-100

# The rows of the scratch space, for a template T and a centre c:
_MIDDLE = 0  # the middle of the bounds on Tx
_HALF = 1  # a bound on |Tx - Tc|
_REACH = 2  # a bound on |x - c|, from the axis box
_SPREAD = 3  # |T| times that, for the rounding of RT
_RESIDUAL = 4  # one row of I - RT
_Scratch = Annotated[Floats, "5 n"]
_FEW_ROUNDINGS = 1.0 + 2.0**-50  # Rounds up a sum of three terms, more finely than GROW.


@inlined
def _centre(
    lower: Offsets, upper: Offsets, rows: Ints, inverse: Square, form: Form, scratch: _Scratch
) -> None:
    """c is R times the middle of the template's bounds."""
    n = len(rows)
    for k in range(n):
        scratch[_MIDDLE, k], scratch[_HALF, k] = midpoint_radius(lower[rows[k]], upper[rows[k]])
    for j in range(n):
        centre = 0.0
        for k in range(n):
            centre += inverse[j, k] * scratch[_MIDDLE, k]
        form[j, CENTRE] = centre
        scratch[_REACH, j] = max(abs(upper[j] - centre), abs(centre - lower[j]))


@inlined
def _recentre_rows(directions: Directions, rows: Ints, form: Form, scratch: _Scratch) -> None:
    """Widen each row's half width by the distance of Tc from the row's middle."""
    n = len(rows)
    for k in range(n):
        value, magnitude, spread, terms = 0.0, 0.0, 0.0, 0
        for j in range(n):
            entry = directions[rows[k], j]
            if entry != 0.0:
                value += entry * form[j, CENTRE]
                magnitude += abs(entry * form[j, CENTRE])
                spread += abs(entry) * scratch[_REACH, j]
                terms += 1
        rounding = 0.0 if rows[k] < n else roundoff(terms, magnitude)  # An axis is exact.
        half = scratch[_HALF, k] + abs(scratch[_MIDDLE, k] - value) + rounding
        scratch[_HALF, k], scratch[_SPREAD, k] = half * _FEW_ROUNDINGS, spread


@inlined
def _generators(
    directions: Directions, rows: Ints, inverse: Square, form: Form, scratch: _Scratch
) -> bool:
    """G is R times the half widths, and e bounds (I - RT)(x - c). False if that overflows."""
    n, finite = len(rows), True
    for j in range(n):
        magnitude, error = scratch[_REACH, j], 0.0
        for i in range(n):
            scratch[_RESIDUAL, i] = 1.0 if i == j else 0.0
        for k in range(n):
            entry = inverse[j, k]
            form[j, FIRST_GENERATOR + k] = entry * scratch[_HALF, k]
            if entry != 0.0:
                magnitude += abs(entry) * (scratch[_SPREAD, k] + scratch[_HALF, k])
                for i in range(n):
                    scratch[_RESIDUAL, i] -= entry * directions[rows[k], i]
        for i in range(n):
            error += abs(scratch[_RESIDUAL, i]) * scratch[_REACH, i]
        form[j, RADIUS] = GROW * (error + roundoff(n + 1, magnitude))
        finite = finite and form[j, RADIUS] + abs(form[j, CENTRE]) < INF
    return finite


@inlined
def _box_form(lower: Offsets, upper: Offsets, form: Form) -> None:
    for j in range(len(form)):
        for k in range(form.shape[1]):
            form[j, k] = 0.0
        form[j, CENTRE], form[j, FIRST_GENERATOR + j] = midpoint_radius(lower[j], upper[j])


@kernel
def generator_forms(
    directions: Directions, lower: Offsets, upper: Offsets, templates: Templates
) -> Forms:
    """For each template T, a form that contains every x in the bundle.

    With R ≈ T⁻¹, ``x - c = R(Tx - Tc) + (I - RT)(x - c)``, as in Krawczyk's operator (see Rump,
    "Verification methods"). The first term gives G. The axis box bounds the second, so flat sets
    and poor inverses need no special case. A template that is singular to working precision is
    replaced by the box.
    """
    n = directions.shape[1]
    forms = np.empty((len(templates), n, FIRST_GENERATOR + n))
    inverse, work, scratch = np.empty((n, n)), np.empty((n, n)), np.empty((5, n))
    for p in range(len(templates)):
        rows, form = templates[p], forms[p]
        usable = invert_rows(directions, rows, inverse, work)
        if usable:
            _centre(lower, upper, rows, inverse, form, scratch)
            _recentre_rows(directions, rows, form, scratch)
            usable = _generators(directions, rows, inverse, form, scratch)
        if not usable:
            _box_form(lower, upper, form)
    return forms
