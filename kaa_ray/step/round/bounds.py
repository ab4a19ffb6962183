"""Bounds on a polynomial over the part of [-1, 1]^q that lies in some balls.

About a point ξ*, a polynomial is below a sum of parabolas in one variable each. Adding μ times a
ball's slack, for any μ >= 0, keeps it such a sum (Lagrange), whose peak over the box is plain to
see. With ξ* and μ at the true maximum the bound is exact, unless the polynomial bends more than
the ball does.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.numerics.arrays import LOWER, UPPER, Directions
from kaa_ray.numerics.jit import Floats, Ints, kernel, routine
from kaa_ray.numerics.rounding import GROW, INF, TINY, roundoff
from kaa_ray.optimize.basis import DEGREE, EVEN, PARENT, POWER, VARIABLE, Basis
from kaa_ray.optimize.polynomial import HUGE
from kaa_ray.step.flow import FlowTerms

# [k, :, :widths[k]] maps the unit ball to ellipsoid k.
Ellipsoids = Annotated[Floats, "ellipsoid n column"]

_LINEAR_MOVES = 3  # To find ξ*. Each maximises the polynomial's tangent plane.
_MU_RANGE, _HALVINGS = 2.0**36, 26  # μ is sought this far either side of the coefficients' size.
# The rows of the scratch space. By variable:
_POINT, _BEST, _LINEAR, _SQUARE = range(4)
# By monomial:
_VALUE, _SHARE = 4, 5
_ROWS = 6


class Balls(NamedTuple):
    """Ball b holds Σ (slopes[v]·ξ[v] + offsets[v])² <= squares[b], over the v with owners[v] = b.

    A variable in no ball has the owner -1.
    """

    owners: Ints
    slopes: Floats
    offsets: Floats
    squares: Floats


@routine
def _parabolas(basis: Basis, c: Floats, degree: int, work: Floats) -> float:
    """Sets _LINEAR and _SQUARE, and returns the constant, of parabolas above the polynomial.

    Terms up to ``degree`` are expanded about _POINT, with Gershgorin's bound on their Hessian.
    A higher ξ^α is at most Σ α[v]/|α|·ξ[v]² in size.
    """
    monomials, q, size = basis.monomials, len(basis.sizes) - 1, basis.sizes[-1]
    for v in range(q):
        work[_LINEAR, v], work[_SQUARE, v] = 0.0, 0.0
    work[_VALUE, 0], constant = 1.0, c[0]
    for k in range(1, size):
        v, total = monomials[k, VARIABLE], monomials[k, DEGREE]
        work[_VALUE, k] = work[_VALUE, monomials[k, PARENT]] * work[_POINT, v]
        work[_SHARE, k] = c[k] if total <= degree else 0.0
        constant += work[_SHARE, k] * work[_VALUE, k]
        if monomials[k, POWER] == total == 2:
            work[_SQUARE, v] += work[_SHARE, k]
        elif total <= degree:
            factor = k
            while factor:
                work[_SQUARE, monomials[factor, VARIABLE]] += 0.5 * (total - 1) * abs(c[k])
                factor = monomials[factor, PARENT]
    for k in range(size - 1, 0, -1):
        v, parent = monomials[k, VARIABLE], monomials[k, PARENT]
        work[_LINEAR, v] += work[_SHARE, k] * work[_VALUE, parent]
        work[_SHARE, parent] += work[_SHARE, k] * work[_POINT, v]
    for v in range(q):  # From powers of ξ - ξ* to powers of ξ.
        x = work[_POINT, v]
        constant += (work[_SQUARE, v] * x - work[_LINEAR, v]) * x
        work[_LINEAR, v] -= 2.0 * work[_SQUARE, v] * x
    for k in range(1, size):
        total, factor = monomials[k, DEGREE], k
        if total > degree and not (monomials[k, EVEN] and c[k] < 0.0):
            while factor:
                work[_SQUARE, monomials[factor, VARIABLE]] += abs(c[k]) / total
                factor = monomials[factor, PARENT]
    return float(constant)


@routine
def _peak(balls: Balls, b: int, mu: float, work: Floats) -> tuple[float, float]:
    """The greatest value of ball b's parabolas plus μ times its slack, and the slack there.

    The place is left in _BEST.
    """
    value, slack = 0.0, balls.squares[b] if b >= 0 else 0.0
    for v in range(len(balls.owners)):
        if balls.owners[v] == b:
            s, o = balls.slopes[v], balls.offsets[v]
            linear, square = work[_LINEAR, v] - 2.0 * mu * s * o, work[_SQUARE, v] - mu * s * s
            x = math.copysign(1.0, linear)
            if abs(linear) < -2.0 * square:
                x = linear / (-2.0 * square)
            work[_BEST, v] = x
            value += (work[_LINEAR, v] + work[_SQUARE, v] * x) * x
            slack -= (s * x + o) ** 2
    return value + mu * slack, slack


@routine
def _maximum(balls: Balls, work: Floats) -> tuple[float, float]:
    """A bound on the parabolas over the balls, and the size of the terms that μ added to it."""
    total, magnitude = _peak(balls, -1, 0.0, work)[0], 0.0
    for b in range(len(balls.squares)):
        size, reach = TINY, abs(balls.squares[b])
        for v in range(len(balls.owners)):
            if balls.owners[v] == b:
                size += abs(work[_LINEAR, v]) + abs(work[_SQUARE, v])
                reach += (abs(balls.slopes[v]) + abs(balls.offsets[v])) ** 2
        low, high = 1.0 / _MU_RANGE, _MU_RANGE
        if _peak(balls, b, 0.0, work)[1] >= 0.0:
            high = 0.0
        for _ in range(_HALVINGS if high else 0):
            middle = math.sqrt(low * high)
            if _peak(balls, b, middle * size, work)[1] < 0.0:
                low = middle
            else:
                high = middle
        total += _peak(balls, b, high * size, work)[0]
        magnitude += high * size * reach
    return total, magnitude


@routine
def _upper_bound(basis: Basis, c: Floats, balls: Balls, work: Floats) -> float:
    q, size, most = len(basis.sizes) - 1, basis.sizes[-1], len(basis.bernstein) - 1
    spread = 0.0
    for k in range(1, size):
        spread += abs(c[k])
    if not spread + abs(c[0]) < HUGE / _MU_RANGE**2:
        return INF
    for v in range(q):
        work[_POINT, v] = 0.0
    for _ in range(_LINEAR_MOVES if most > 1 else 0):
        _parabolas(basis, c, most, work)
        for v in range(q):
            work[_LINEAR, v] += 2.0 * work[_SQUARE, v] * work[_POINT, v]
            work[_SQUARE, v] = 0.0
        _maximum(balls, work)
        for v in range(q):
            work[_POINT, v] = work[_BEST, v]
    best, centre, c[0] = INF, c[0], 0.0
    for degree in range(most, 0, -1):
        if degree <= 3 or degree == most:
            for v in range(q if degree == 1 else 0):
                work[_POINT, v] = 0.0
            constant = _parabolas(basis, c, degree, work)
            peak, magnitude = _maximum(balls, work)
            # A coefficient enters the parabolas with weights that sum to less than 4·most².
            margin = roundoff(2 * size + 8 * (q + most + 2), 4.0 * most**2 * spread + magnitude)
            best = min(best, constant + peak + margin)
    c[0] = centre
    return float(centre + (best + roundoff(3, abs(centre) + abs(best))))


@kernel
def round_bounds(
    basis: Basis,
    terms: FlowTerms,
    balls: Balls,
    ellipsoids: Ellipsoids,
    widths: Ints,
    directions: Directions,
) -> Annotated[Floats, "m 2"]:
    """Rigorous bounds on each direction over the polynomial, its zonotope and the ellipsoids.

    They may cross if no point of the box is in the balls.
    """
    (n, columns), size = terms.shape, basis.sizes[-1]
    result, c, work = np.empty((len(directions), 2)), np.empty(columns), np.empty((_ROWS, size))
    norms, image = np.empty(n), np.empty(n)
    for j in range(n):
        norms[j] = 0.0
        for k in range(columns):
            norms[j] += abs(terms[j, k])
        for e in range(len(widths)):
            for k in range(widths[e]):
                norms[j] += abs(ellipsoids[e, j, k])
    for d in range(len(directions)):
        radius, magnitude = 0.0, 0.0
        for k in range(columns):
            c[k] = 0.0
        for j in range(n):
            magnitude += abs(directions[d, j]) * norms[j]
            for k in range(columns):
                c[k] += directions[d, j] * terms[j, k]
        for k in range(size, columns):
            radius += abs(c[k])
        for e in range(len(widths)):
            for k in range(widths[e]):
                image[k] = 0.0
            for j in range(n):
                for k in range(widths[e]):
                    image[k] += directions[d, j] * ellipsoids[e, j, k]
            square = TINY * TINY
            for k in range(widths[e]):
                square += image[k] * image[k]
            radius += math.sqrt(square)
        radius = GROW * radius + roundoff(n + 2, magnitude)
        for end in (UPPER, LOWER):
            bound = _upper_bound(basis, c, balls, work) + radius
            bound = bound if bound < INF else INF
            result[d, end] = bound if end == UPPER else -bound
            for k in range(size):
                c[k] = -c[k]
    return result
