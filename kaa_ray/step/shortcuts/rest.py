"""When the pairs and the linear programs may rest, and the carried flow bounds a step alone.

No bound depends on this for its soundness. They rest only while the flow's excess is small in the
fixed directions. Where the templates count too, theirs must be small as well, or else the pairs
must have improved nothing a few steps ago.
"""

from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.numerics.arrays import LOWER, UPPER, Directions, Offsets
from kaa_ray.numerics.jit import Floats, inlined, kernel
from kaa_ray.numerics.linear import multiply
from kaa_ray.numerics.rounding import INF
from kaa_ray.step.flow import EXCESS, FlowBounds, Linearised

# The generators of the initial set that a flow keeps in its zonotope, as they are now. Approximate.
Own = Annotated[Floats, "n generator"]

# Shares of a direction's width. Less is tighter, and rests less.
_SMALL, _SMALL_IN_TEMPLATE = 1e-3, 5e-3
_ROUNDING_SHARE, _ROUNDING_SIZE = 1e-11, 1e-100  # of a bound: neither an excess nor a gain
_LONGEST = 16  # steps


class Rest(NamedTuple):
    """The first directions are ``fixed``. The templates' excess is overlooked for ``length``
    steps, which end before step ``until``."""

    fixed: int
    heeds_templates: bool
    own: Own
    length: int = 0
    until: int = 0


@kernel
def discount_own(
    rest: Rest, linearised: Linearised, directions: Directions, carried: FlowBounds
) -> Rest:
    """Move the initial set's own generators on, and take them out of the excess, in place."""
    n, count = rest.own.shape
    own, spans = np.empty((n, count)), np.empty((len(directions), count))
    multiply(linearised, rest.own, own)
    multiply(directions, own, spans)
    for d in range(len(directions)):
        for g in range(count):
            carried[d, EXCESS] -= 2.0 * abs(spans[d, g])
    return Rest(rest.fixed, rest.heeds_templates, own, rest.length, rest.until)


@inlined
def _is_small(amount: float, share: float, carried: FlowBounds, d: int) -> bool:
    low, high = carried[d, LOWER], carried[d, UPPER]
    rounding = _ROUNDING_SHARE * max(-low, high) + _ROUNDING_SIZE
    return bool(amount <= share * (high - low) + rounding < INF)


@kernel
def may_rest(rest: Rest, step: int, carried: FlowBounds) -> bool:
    for d in range(len(carried) if rest.heeds_templates and step >= rest.until else rest.fixed):
        share = _SMALL if d < rest.fixed else _SMALL_IN_TEMPLATE
        if not _is_small(carried[d, EXCESS], share, carried, d):
            return False
    return True


@inlined
def _is_idle(rest: Rest, carried: FlowBounds, lower: Offsets, upper: Offsets) -> bool:
    """Whether only the templates' excess woke the pairs, and they gained nothing there."""
    is_idle = True
    for d in range(len(carried)):
        if d < rest.fixed:
            is_idle &= _is_small(carried[d, EXCESS], _SMALL, carried, d)
        else:
            gain = (lower[d] - carried[d, LOWER]) + (carried[d, UPPER] - upper[d])
            is_idle &= _is_small(gain, _SMALL_IN_TEMPLATE, carried, d)
    return is_idle


@kernel
def after_work(rest: Rest, step: int, carried: FlowBounds, lower: Offsets, upper: Offsets) -> Rest:
    """After a step at which the pairs worked, and found these bounds."""
    length = min(_LONGEST, max(1, 2 * rest.length)) if _is_idle(rest, carried, lower, upper) else 0
    return Rest(rest.fixed, rest.heeds_templates, rest.own, length, step + 1 + length)
