"""The ends of TransformBundle: the pairs' objectives, and their reduction by min and max."""

from typing import Annotated

import numpy as np

from kaa_ray.model.tape import NodeRanges
from kaa_ray.numerics.arrays import LOWER, UPPER, Directions, Intervals, Offsets
from kaa_ray.numerics.jit import Floats, Ints, inlined, kernel
from kaa_ray.numerics.rounding import GROW, INF, add_down, add_up, roundoff
from kaa_ray.optimize.pairs import IMAGE, REMAINDER, PairBounds, Weights
from kaa_ray.step.flow import FlowBounds

BOUNDED, EMPTY, UNBOUNDED = range(3)


@kernel
def split_objectives(
    directions: Annotated[Floats, "m output"], linear_map: Annotated[Floats, "output n"]
) -> tuple[Weights, Directions]:
    """Rows (d, -w) for the pairs and rows w for the linear programs, where w ≈ dᵀA.

    ``d·f(x) = w·x + (d·f(x) - w·x)`` holds exactly for the rounded w. The first term is
    bounded over the whole bundle, so only the small remainder pays for a parallelotope's excess.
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


@inlined
def _best_of_pairs(
    pairs: PairBounds, supports: Intervals, d: int, low: float, high: float
) -> tuple[float, float, bool]:
    """[low, high] narrowed by each parallelotope's bounds on direction d, whole and split, and
    whether a split one shows the set to be empty."""
    empty = False
    for p in range(len(pairs)):
        low, high = max(low, pairs[p, d, IMAGE, LOWER]), min(high, pairs[p, d, IMAGE, UPPER])
        if len(supports):
            below, above = pairs[p, d, REMAINDER, LOWER], pairs[p, d, REMAINDER, UPPER]
            if supports[d, LOWER] > supports[d, UPPER] or below > above:
                empty = True
            else:
                low = max(low, add_down(supports[d, LOWER], below))
                high = min(high, add_up(supports[d, UPPER], above))
    return low, high, empty


@kernel
def reduce_pairs(
    outputs: Ints,
    ranges: NodeRanges,
    directions: Directions,
    pairs: PairBounds,
    supports: Intervals,
    carried: FlowBounds,
    limit: float,
) -> tuple[Offsets, Offsets, int]:
    """The best bounds for each direction, and whether they are BOUNDED, EMPTY or UNBOUNDED.

    The first directions are the axes. ``supports`` bounds each ``w·x`` over the bundle and
    ``carried`` is from the flow; both are empty in the published algorithm. That one takes plain
    interval bounds only where they show a coordinate to be flat, or nothing else is finite.
    """
    m, n = directions.shape
    lower, upper, status = np.empty(m), np.empty(m), BOUNDED
    for d in range(m):
        low, high = (carried[d, LOWER], carried[d, UPPER]) if len(carried) else (-INF, INF)
        low, high, empty = _best_of_pairs(pairs, supports, d, low, high)
        if empty:
            status = EMPTY
        finite = low > -INF and high < INF
        if d < n:
            below, above = ranges[outputs[d], LOWER], ranges[outputs[d], UPPER]
            if len(supports) or below == above or not finite:
                low, high = max(low, below), min(high, above)
            if status == BOUNDED and not (-limit <= low and high <= limit):
                status = UNBOUNDED
        elif not finite:  # The new box still bounds it.
            reach = 0.0
            for j in range(n):
                reach += abs(directions[d, j]) * max(abs(lower[j]), abs(upper[j]))
            reach = GROW * reach + roundoff(0, 0.0)
            low, high = max(low, -reach), min(high, reach)
        lower[d], upper[d] = low, high
        if low > high:
            status = EMPTY
    return lower, upper, status
