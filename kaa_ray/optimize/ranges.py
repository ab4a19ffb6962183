"""Rigorous ranges of linear combinations of Taylor models, a few at a time.

Each has a lane of its own, so no result depends on which others stand beside it.
"""

from typing import Annotated

from kaa_ray.numerics.jit import Floats, Ints, routine
from kaa_ray.numerics.lanes import LANES, any_lane, every, if_below, load, store
from kaa_ray.numerics.rounding import GROW, INF, TINY, UNIT
from kaa_ray.optimize.basis import Basis
from kaa_ray.optimize.polynomial import (
    HIGH,
    HUGE,
    LANE_ERROR,
    LANE_NORM,
    LOOSE,
    LOW,
    SCALE,
    WANTS_TENSOR,
    Workspace,
    narrow_by_bernstein,
    termwise_range,
    weigh_curvatures,
)
from kaa_ray.optimize.taylor import ERROR, NORM, Bounds, Terms

# The share of the range that the termwise excess must reach before Bernstein coefficients are
# tried. Less is tighter, and fills more tensors.
_WORTH_A_TENSOR = 1e-3


@routine
def combine(
    terms: Terms,
    bounds: Bounds,
    rows: Ints,
    weights: Annotated[Floats, "combination row"],
    first: int,
    work: Workspace,
) -> None:
    """Lane l becomes Σ ``weights[first + l, i]`` times model ``rows[i]``, with a SCALE of 0."""
    summary, error, norm, count = work.summary, every(0.0), every(0.0), every(1.0)
    for k in range(terms.shape[1]):
        store(work.terms, k, 0.0)
    for i in range(len(rows)):
        for lane in range(LANES):
            summary[SCALE, lane] = weights[first + lane, i] if first + lane < len(weights) else 0.0
        weight, row = load(summary, SCALE), rows[i]
        if not any_lane(weight):
            continue
        if not bounds[row, NORM] + bounds[row, ERROR] < INF:
            error += if_below(0.0, abs(weight), INF, 0.0)
            continue
        for k in range(terms.shape[1]):
            store(work.terms, k, load(work.terms, k) + weight * terms[row, k])
        error += abs(weight) * bounds[row, ERROR]
        norm += abs(weight) * bounds[row, NORM]
        count += if_below(0.0, abs(weight), 1.0, 0.0)
    store(summary, LANE_ERROR, GROW * (error + count * (UNIT * norm + TINY)))
    store(summary, LANE_NORM, norm)
    store(summary, SCALE, 0.0)


@routine
def bound_lanes(basis: Basis, q: int, plain: bool, work: Workspace) -> None:
    """Fill in LOW and HIGH, and LOOSE: an estimate of how far each is from a true value.

    ``plain`` takes the Bernstein bounds alone where their tensor fits. Otherwise they are tried
    only if the termwise excess matters beside the model's own range and its SCALE.
    """
    terms, summary, size = work.terms, work.summary, basis.sizes[q]
    constant, error, spread, linear = (
        load(terms, 0),
        load(summary, LANE_ERROR),
        every(0.0),
        every(0.0),
    )
    for k in range(1, size):
        spread += abs(load(terms, k))
    for k in range(size, len(terms)):
        linear += abs(load(terms, k))
    total = abs(constant) + spread + linear + error
    weigh_curvatures(basis, q, work)
    low, high, loose = termwise_range(basis, q, work)
    worth = _WORTH_A_TENSOR * (high - low + linear + error + load(summary, SCALE))
    wants = if_below(total, HUGE, every(1.0) if plain else if_below(worth, loose, 1.0, 0.0), 0.0)
    store(summary, LOW, low)
    store(summary, HIGH, high)
    store(summary, LOOSE, loose)
    if any_lane(wants):
        store(summary, WANTS_TENSOR, wants)
        narrow_by_bernstein(basis, q, plain, work)
    # Every sum above has entries of size at most 1 times the coefficients.
    operations = len(terms) + (q + 1) * (len(basis.bernstein) + 2)
    rounding = UNIT * (float(operations) * (spread + linear) + 2.0 * abs(constant)) + 2.0 * TINY
    margin = GROW * error + rounding
    low, high = load(summary, LOW) - linear - margin, load(summary, HIGH) + linear + margin
    store(summary, LOW, if_below(total, HUGE, constant + low, -INF))
    store(summary, HIGH, if_below(total, HUGE, constant + high, INF))
    store(summary, LOOSE, if_below(total, HUGE, load(summary, LOOSE) + 2.0 * error, INF))
