"""When the pairs and the linear programs may rest, and the carried flow bounds a step alone.

No bound depends on this for its soundness. They rest while the flow's excess is small. Otherwise
they rest for a few steps after one at which they improved nothing, unless the excess grows.
"""

from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.arrays import LOWER, UPPER, Offsets
from kaa_ray.numerics.jit import Floats, inlined, kernel
from kaa_ray.numerics.rounding import INF
from kaa_ray.sets.bundle import Bundle
from kaa_ray.step.flow import EXCESS, FlowBounds

# All are shares of a direction's width. Less is tighter, and rests less.
_SMALL_EXCESS = 1e-3
_NO_GAIN = 1e-6  # With a large excess, each step's gain may add to the last one's.
_SMALL_IN_TEMPLATE = 5e-3  # either of them, in the directions that a strategy chose
_ROUNDING_SHARE, _ROUNDING_SIZE = 1e-11, 1e-100  # of a bound: neither an excess nor a gain
_LONGEST = 16  # steps


class Rest(NamedTuple):
    """The latest rest is ``length`` steps long, and ends before step ``until``. As it began, each
    fixed direction had the share ``excess``. Unless ``heeds_templates``, only those count."""

    heeds_templates: bool
    excess: Floats
    length: int = 0
    until: int = 0

    def after(self, step: int, carried: FlowBounds, alone: Bundle, found: Bundle) -> "Rest":
        """After a step whose pairs ``found`` a bundle in place of the flow's ``alone``."""
        excess = np.empty(len(self.excess))
        bounds = alone.lower, alone.upper, found.lower, found.upper
        is_idle = _is_idle(carried, *bounds, self.heeds_templates, excess)
        length = min(_LONGEST, max(1, 2 * self.length)) if is_idle else 0
        return Rest(self.heeds_templates, excess, length, step + 1 + length)


@inlined
def _share(amount: float, low: float, high: float) -> float:
    """Of the width, beyond rounding."""
    if not high - low < INF:
        return INF
    beyond = amount - _ROUNDING_SHARE * max(-low, high) - _ROUNDING_SIZE
    return 0.0 if beyond <= 0.0 else beyond / (high - low)


@kernel
def may_rest(rest: Rest, step: int, carried: FlowBounds) -> bool:
    fixed, is_resting = len(rest.excess), step < rest.until
    for d in range(len(carried) if rest.heeds_templates and not is_resting else fixed):
        excess = _share(carried[d, EXCESS], carried[d, LOWER], carried[d, UPPER])
        growth = excess - rest.excess[d] if is_resting else excess
        if not growth <= (_SMALL_EXCESS if d < fixed else _SMALL_IN_TEMPLATE):
            return False
    return True


@kernel
def _is_idle(
    carried: FlowBounds,
    low: Offsets,
    high: Offsets,
    lower: Offsets,
    upper: Offsets,
    heeds_templates: bool,
    excess: Floats,
) -> bool:
    """Whether [lower, upper] gained nothing on [low, high]. Fills ``excess`` with its shares."""
    is_idle = True
    for d in range(len(carried) if heeds_templates else len(excess)):
        gain = _share((lower[d] - low[d]) + (high[d] - upper[d]), low[d], high[d])
        allowed = _SMALL_IN_TEMPLATE
        if d < len(excess):
            excess[d] = _share(carried[d, EXCESS], carried[d, LOWER], carried[d, UPPER])
            allowed = _SMALL_EXCESS if excess[d] <= _SMALL_EXCESS else _NO_GAIN
        is_idle = is_idle and gain <= allowed
    return is_idle
