"""Bounds that hold between the ends of a substep.

A solution differs from its chord by Σ x[k]·(sᵏ - s), for s from 0 to 1. So a direction is at most
φ(s) = (1 - s)·U₀ + s·U₁ + Σ c[k]·(s - sᵏ), where U bounds it at the two ends, and c[k] bounds its
coefficient k, negated. Between two values of s, φ passes their chord by at most (Δs)²/8 times -φ''.
"""

from typing import Annotated

import numpy as np

from kaa_ray.numerics.arrays import LOWER, UPPER, Directions, Intervals, Vector
from kaa_ray.numerics.jit import Floats, routine
from kaa_ray.numerics.rounding import GROW, INF, roundoff

# A step has some slices of time. Cell 2i is slice i, and cell 2i + 1 is the instant at its end; but
# the last instant is the step's own bundle. The rows are the bundle's first directions.
Tube = Annotated[Floats, "cell row end"]
_PARTS = 8.0  # A substep is looked at in at least so many.
_OVER_AN_EIGHTH = 0.126
# The bounds take each coefficient at its worst. That may cost this share of a variable's width and
# motion, unless the substep would then be shorter than the second share of a step.
_LOOSENESS, _SHORTEST_FOR_A_TUBE = 0.02, 2.0**-6


@routine
def length_for_tube(curves: Floats, order: int, start: Intervals, h: float) -> float:
    """About the longest substep whose tube is tight, judged by the ``curves`` of one of length
    h."""
    worst = 1e-6
    for j in range(curves.shape[1]):
        loose, motion = 0.0, max(-curves[1, j, LOWER], curves[1, j, UPPER])
        for k in range(2, order + 1):  # The factor is about the greatest s - sᵏ.
            loose += (1.0 - 1.5 / k) * 0.5 * (curves[k, j, UPPER] - curves[k, j, LOWER])
        size = start[j, UPPER] - start[j, LOWER] + motion + 1e-9 * abs(start[j, UPPER]) + 1e-100
        worst = max(worst, loose / (_LOOSENESS * size))
    return max(_SHORTEST_FOR_A_TUBE, h / np.sqrt(worst))


@routine
def _negated_top(direction: Vector, curve: Intervals, sign: float) -> float:
    """An upper bound on -sign times the direction, over a box."""
    total, magnitude = 0.0, 0.0
    for j in range(len(direction)):
        if direction[j] != 0.0:
            weight = -sign * direction[j]
            term = weight * (curve[j, UPPER] if weight > 0.0 else curve[j, LOWER])
            total, magnitude = total + term, magnitude + abs(term)
    return total + roundoff(len(direction) + 1, magnitude)


@routine
def _bound_at(c: Vector, order: int, first: float, last: float, s: float) -> float:
    value, power = (1.0 - s) * first + s * last, s
    for k in range(2, order + 1):
        power *= s
        value += c[k] * (s - power)
    return value


@routine
def enter_substep(
    tube: Tube,
    probes: Directions,
    before: Intervals,
    after: Intervals,
    curves: Floats,
    order: int,
    reach: Intervals,
    when: tuple[float, float],
    c: Vector,
) -> None:
    """Widen the cells that a substep meets. It begins and ends ``when``, in the step. The states
    stay within ``reach`` throughout, and ``c`` is scratch."""
    slices, (begin, finish) = (len(tube) + 1) // 2, when
    for row in range(len(probes)):
        for end in range(2):
            sign = 1.0 if end == UPPER else -1.0
            first, last, curvature = sign * before[row, end], sign * after[row, end], 0.0
            magnitude = abs(first) + abs(last)
            for k in range(2, order + 1):
                c[k] = _negated_top(probes[row], curves[k], sign)
                curvature += k * (k - 1) * max(0.0, c[k])
                magnitude += (k + 1) * abs(c[k])
            stray = GROW * _negated_top(probes[row], curves[0], sign) + roundoff(
                order + 12, magnitude
            )
            cap = sign * reach[row, end] if row < len(reach) else INF
            s, value = 0.0, first
            for i in range(int(begin * slices), int(np.ceil(finish * slices))):
                goal, peak = min(1.0, ((i + 1) / slices - begin) / (finish - begin)), value
                parts = np.ceil((goal - s) * _PARTS)
                gap = (goal - s) / max(1.0, parts)
                for part in range(int(parts) - 1, -1, -1):
                    value = _bound_at(c, order, first, last, goal - part * gap)
                    peak = max(peak, value)
                peak += GROW * (_OVER_AN_EIGHTH * gap * gap * curvature + stray)
                s, is_finite = goal, magnitude + stray < INF
                peak, instant = (peak, value + GROW * stray) if is_finite else (INF, INF)
                tube[2 * i, row, end] = sign * max(sign * tube[2 * i, row, end], min(peak, cap))
                if i + 1 < slices and (i + 1) / slices <= finish:
                    tube[2 * i + 1, row, end] = sign * min(instant, cap)
