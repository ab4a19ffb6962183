"""How far inputs that vary within a substep can lead from inputs that are held.

Let y solve the ODE with the input held at its mean, which lies in the input's box, and let δ be the
rest of the input. The difference e obeys e' = A(t)·e + B(t)·δ, where A and B are Jacobians
somewhere in the enclosure. Since δ has the integral 0, the middle of B moves e only for a while.
"""

from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.model.derivatives import Extended
from kaa_ray.model.tape import FIRST_VARIABLE, NodeRanges
from kaa_ray.numerics.arrays import LOWER, UPPER, Square, Vector
from kaa_ray.numerics.jit import Floats, allocating_routine, routine
from kaa_ray.numerics.rounding import GROW, INF, TINY, midpoint_radius
from kaa_ray.optimize.basis import Basis
from kaa_ray.optimize.taylor import ERROR, set_constant
from kaa_ray.step.ode.series import Series, fill_nodes, weigh

_EXTRA_ITERATIONS, _SPARE = 8, 1.05
_UNDER_A_SIXTH = 0.166


class Drift(NamedTuple):
    """|e| is at most ``during`` all the way, and ``after`` at the end. The rest is scratch."""

    during: Vector
    after: Vector
    coupling: Square  # |A|
    pushes: Annotated[Floats, "n 2"]  # Σ |B|·r for the inputs' radii r: from B's middle and radius


@allocating_routine
def new_drift(n: int) -> Drift:
    drift = Drift(np.empty(n), np.empty(n), np.empty((n, n)), np.empty((n, 2)))
    for j in range(n):
        drift.during[j], drift.after[j] = 0.0, 0.0
    return drift


@routine
def measure_jacobians(
    field: Extended, basis: Basis, ranges: NodeRanges, series: Series, drift: Drift
) -> float:
    """Over the ``ranges``, with which the series has begun. Returns about the fastest rate of A."""
    outputs, variables, n = field.tape.outputs, len(field.tape.curved), len(drift.during)
    for j in range(n):
        drift.pushes[j, 0], drift.pushes[j, 1] = 0.0, 0.0
    for seed in range(variables - 1):
        node = FIRST_VARIABLE + seed
        for j in range(variables):
            row, is_seed = series.stride + FIRST_VARIABLE + j, j == seed and field.moves[node]
            set_constant(series.terms, series.bounds, row, 1.0 if is_seed else 0.0, 0.0)
            weigh(series, basis.monomials, row)
        fill_nodes(field, basis, ranges, series, 1)
        radius = midpoint_radius(ranges[node, LOWER], ranges[node, UPPER])[1]
        for j in range(n):
            row = series.stride + outputs[j]
            middle, error = abs(series.terms[row, 0]), series.bounds[row, ERROR]
            if seed < n:
                drift.coupling[j, seed] = middle + error
            else:
                drift.pushes[j, 0] += middle * radius
                drift.pushes[j, 1] += error * radius
    fastest = 0.0
    for j in range(n):
        loops = 0.0  # Products around a loop do not depend on the variables' units.
        for i in range(n):
            loops += drift.coupling[j, i] * drift.coupling[i, j]
        fastest = max(fastest, loops) if loops < INF else INF
    return float(fastest**0.5)


@routine
def _coupled(drift: Drift, j: int, sizes: Vector) -> float:
    total = 0.0
    for i in range(len(sizes)):
        total += drift.coupling[j, i] * sizes[i]
    return total


@routine
def bound_drift(drift: Drift, h: float) -> bool:
    """False if h is too long.

    With |∫δ| <= 2r·t(h - t)/h and ∫|δ| <= r·h, any E with |B|·r·h/2 + rad(B)·r·h + h·|A|·E < E
    bounds |e|. At the end the first term is gone, and on average it is two thirds of its peak.
    """
    during, after, pushes, n = drift.during, drift.after, drift.pushes, len(drift.during)
    for j in range(n):
        during[j] = 0.0
    for _ in range(n + _EXTRA_ITERATIONS):
        is_bound = True
        for j in range(n):
            after[j] = GROW * h * (0.5 * pushes[j, 0] + pushes[j, 1] + _coupled(drift, j, during))
            is_bound = is_bound and after[j] < during[j]
        if is_bound:
            for j in range(n):
                after[j] = during[j] - _UNDER_A_SIXTH * h * pushes[j, 0]
            for j in range(n):
                pushes[j, 1] = GROW * h * (pushes[j, 1] + _coupled(drift, j, after))
            for j in range(n):
                after[j] = pushes[j, 1]
            return True
        for j in range(n):
            during[j] = _SPARE * after[j] + TINY
    return False
