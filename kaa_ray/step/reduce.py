"""The ends of TransformBundle: the pairs' objectives, and their reduction by min and max."""

import numpy as np

from kaa_ray.numerics.jit import Floats, Ints, kernel
from kaa_ray.numerics.rounding import GROW, INF, add_down, add_up, roundoff

BOUNDED, EMPTY, UNBOUNDED = range(3)


@kernel
def split_objectives(directions: Floats, linear_map: Floats) -> tuple[Floats, Floats]:
    """Rows (d, -w) for the pairs and rows w for the linear programs, where w ≈ dᵀA.

    ``d·f(x) = w·x + (d·f(x) - w·x)`` holds exactly for the rounded w.
    """
    (m, outputs), n = directions.shape, linear_map.shape[1]
    weights, slopes = np.empty((m, outputs + n)), np.empty((m, n))
    for d in range(m):
        for j in range(n):
            slopes[d, j] = 0.0
        for i in range(outputs):
            weights[d, i] = directions[d, i]
            for j in range(n):
                slopes[d, j] += directions[d, i] * linear_map[i, j]
        for j in range(n):
            weights[d, outputs + j] = -slopes[d, j]
    return weights, slopes


@kernel
def reduce_pairs(
    outputs: Ints,
    ranges: Floats,
    directions: Floats,
    pairs: Floats,
    supports: Floats,
    carried: Floats,
    limit: float,
) -> tuple[Floats, Floats, int]:
    """The best bounds for each direction, and whether they are BOUNDED, EMPTY or UNBOUNDED.

    The first directions are the axes. ``supports`` bounds each ``w·x`` over the bundle and
    ``carried`` is from the flow; both are empty in the published algorithm. That one takes plain
    interval bounds only where they show a coordinate to be flat, or nothing else is finite.
    """
    m, n = directions.shape
    lower, upper, status = np.empty(m), np.empty(m), BOUNDED
    for d in range(m):
        low, high = (carried[d, 0], carried[d, 1]) if len(carried) else (-INF, INF)
        for p in range(len(pairs)):
            low, high = max(low, pairs[p, d, 0, 0]), min(high, pairs[p, d, 0, 1])
            if len(supports):
                if supports[d, 0] > supports[d, 1] or pairs[p, d, 1, 0] > pairs[p, d, 1, 1]:
                    status = EMPTY
                    continue
                low = max(low, add_down(supports[d, 0], pairs[p, d, 1, 0]))
                high = min(high, add_up(supports[d, 1], pairs[p, d, 1, 1]))
        finite = low > -INF and high < INF
        if d < n:
            below, above = ranges[outputs[d], 0], ranges[outputs[d], 1]
            if len(supports) or below == above or not finite:
                low, high = max(low, below), min(high, above)
            if status == BOUNDED and not (-limit <= low and high <= limit):
                status = UNBOUNDED
        elif not finite:
            reach = 0.0
            for j in range(n):
                reach += abs(directions[d, j]) * max(abs(lower[j]), abs(upper[j]))
            reach = GROW * reach + roundoff(0, 0.0)
            low, high = max(low, -reach), min(high, reach)
        lower[d], upper[d] = low, high
        if low > high:
            status = EMPTY
    return lower, upper, status
