"""The ranges of polynomials over [-1, 1]^q, in two ways, with one polynomial in each lane.

Both leave out the constant term and ignore rounding; ``ranges.py`` accounts for the two. A truth is
a lane of 0 or 1.
"""

from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Ints, allocating_routine, inlined, routine
from kaa_ray.numerics.lanes import (
    LANES,
    Lanes,
    Sheet,
    any_lane,
    every,
    greater,
    if_below,
    lesser,
    load,
    store,
)
from kaa_ray.numerics.rounding import GROW, INF
from kaa_ray.optimize.basis import (
    DEGREE,
    EVEN,
    FACTOR,
    FIRST_PRODUCT,
    PARENT,
    POWER,
    RESULT,
    VARIABLE,
    Basis,
)

HUGE = 1e300  # Below this, a few sums of coefficients cannot overflow.

# The rows of Workspace.summary: a model's error and norm, the width beside which its excess counts,
# its bounds and their estimated excess, and whether it still wants Bernstein coefficients.
LANE_ERROR, LANE_NORM, SCALE, LOW, HIGH, LOOSE, WANTS_TENSOR = range(7)
_AXIS_DEGREE, _STRIDE, _PLACE = range(3)  # Workspace.layout: by variable twice, then by monomial


class Workspace(NamedTuple):
    """``terms`` has the coefficients on the monomials, and then on any first-order variables.

    By variable: ``curvature`` bounds what the nonlinear terms add to the partial derivative, and
    ``signs`` is that derivative's sign, or 0 if it may change: the variable is then free. By
    monomial: ``shares`` is the weight of the nonlinear terms that descend from it, and ``corner``
    its value at the ``signs``. The rest is scratch space.
    """

    terms: Sheet
    summary: Sheet
    curvature: Sheet
    signs: Sheet
    shares: Sheet
    corner: Sheet
    spare: Sheet
    tensor: Sheet
    layout: Annotated[Ints, "3 monomial"]


@allocating_routine
def new_workspace(basis: Basis, q: int, columns: int, tensor_limit: int) -> Workspace:
    entries, size = 1, max(basis.sizes[q], len(basis.bernstein))
    for _ in range(q):
        entries = min(entries * len(basis.bernstein), tensor_limit)
    sheets = np.empty((5, size, LANES))
    return Workspace(
        np.empty((columns, LANES)),
        np.empty((WANTS_TENSOR + 1, LANES)),
        sheets[0],
        sheets[1],
        sheets[2],
        sheets[3],
        sheets[4],
        np.empty((entries, LANES)),
        np.empty((3, size), np.int64),
    )


@inlined
def weigh_curvatures(basis: Basis, q: int, work: Workspace) -> None:
    monomials, shares, curvature = basis.monomials, work.shares, work.curvature
    for v in range(q):
        store(curvature, v, 0.0)
    for k in range(basis.sizes[q]):
        store(shares, k, abs(load(work.terms, k)) if monomials[k, DEGREE] > 1 else every(0.0))
    for k in range(basis.sizes[q] - 1, 0, -1):
        share, v, parent = load(shares, k), monomials[k, VARIABLE], monomials[k, PARENT]
        store(curvature, v, load(curvature, v) + share)
        store(shares, parent, load(shares, parent) + share)


@inlined
def _parabola_peak(linear: Lanes, square: Lanes) -> Lanes:
    """The maximum of ``linear·t + square·t²`` on [-1, 1]."""
    inside = linear * (linear / (-4.0 * square))
    return if_below(abs(linear), -2.0 * square, inside, abs(linear) + square)


@inlined
def _take_multiples(
    basis: Basis, size: int, monomial: int, is_free: Lanes, work: Workspace
) -> tuple[Lanes, Lanes]:
    """A power of a free variable's coefficient, once the monotone ones are fixed at their upper
    corner and at their lower. Its terms are taken out of ``work.spare``."""
    monomials, products, up, down = basis.monomials, basis.products, every(0.0), every(0.0)
    for t in range(monomials[monomial, FIRST_PRODUCT], monomials[monomial + 1, FIRST_PRODUCT]):
        factor, result = products[t, FACTOR], products[t, RESULT]
        if factor >= size:
            break
        sign, term = is_free * load(work.corner, factor), load(work.spare, result)
        store(work.spare, result, term - abs(sign) * term)
        up += sign * term
        down += (-1.0 if monomials[factor, DEGREE] & 1 else 1.0) * (sign * term)
    return up, down


@inlined
def _square_of(basis: Basis, variable: int) -> int:
    """Its monomial, in a basis of degree 2 or more."""
    own = basis.sizes[variable]
    t = basis.monomials[own, FIRST_PRODUCT]
    while basis.products[t, FACTOR] != own:
        t += 1
    return int(basis.products[t, RESULT])


@inlined
def termwise_range(basis: Basis, q: int, work: Workspace) -> tuple[Lanes, Lanes, Lanes]:
    """Cheap bounds, and how much of them may be excess.

    Variables in which the polynomial is monotone are fixed at their better end. In each other
    variable the linear and square terms are maximised exactly, and what is left term by term.
    """
    monomials, size, corner = basis.monomials, basis.sizes[q], work.corner
    low, high, loose, any_free = every(0.0), every(0.0), every(0.0), False
    for v in range(q):
        slope = load(work.terms, basis.sizes[v])
        sign = if_below(0.0, slope, 1.0, -1.0)
        store(work.signs, v, if_below(abs(slope), GROW * load(work.curvature, v), 0.0, sign))
    store(corner, 0, 1.0)
    for k in range(1, size):
        sign = load(corner, monomials[k, PARENT]) * load(work.signs, monomials[k, VARIABLE])
        term = load(work.terms, k)
        store(corner, k, sign)
        store(work.spare, k, term - abs(sign) * term)
        high += sign * term
        low += (-1.0 if monomials[k, DEGREE] & 1 else 1.0) * (sign * term)
    for v in range(q if len(basis.bernstein) > 2 else 0):
        is_free = 1.0 - abs(load(work.signs, v))
        if any_lane(is_free):
            up, down = _take_multiples(basis, size, basis.sizes[v], is_free, work)
            up_square, down_square = _take_multiples(
                basis, size, _square_of(basis, v), is_free, work
            )
            high += _parabola_peak(up, up_square)
            low -= _parabola_peak(down, -down_square)
            any_free = True
    for k in range(1, size if any_free else 0):
        term, is_even = load(work.spare, k), monomials[k, EVEN] == 1
        loose += abs(term)
        low += lesser(term, 0.0) if is_even else -abs(term)
        high += greater(term, 0.0) if is_even else abs(term)
    return low, high, 2.0 * loose


@inlined
def _to_bernstein(basis: Basis, d: int, stride: int, entries: int, work: Workspace) -> None:
    """Change one axis of the tensor, of degree d, from powers to the Bernstein basis."""
    table, fibre, tensor = basis.bernstein[d], work.spare, work.tensor
    for block in range(0, entries, stride * (d + 1)):
        for first in range(block, block + stride):
            for k in range(d + 1):
                store(fibre, k, load(tensor, first + k * stride))
            # Coefficients j and d - j differ only in the sign of the odd powers.
            for j in range(d // 2 + 1):
                even, odd = every(0.0), every(0.0)
                for k in range(0, d + 1, 2):
                    even += table[j, k] * load(fibre, k)
                for k in range(1, d + 1, 2):
                    odd += table[j, k] * load(fibre, k)
                store(tensor, first + (d - j) * stride, even - odd)
                store(tensor, first + j * stride, even + odd)


@inlined
def _tensor_range(basis: Basis, q: int, work: Workspace) -> tuple[Lanes, Lanes]:
    """For the lanes whose degrees are those of the layout."""
    monomials, layout, tensor = basis.monomials, work.layout, work.tensor
    entries, separate = 1, every(0.0)
    for v in range(q):
        layout[_STRIDE, v] = entries
        entries *= layout[_AXIS_DEGREE, v] + 1
        if layout[_AXIS_DEGREE, v] == 0:
            separate += abs(load(work.terms, basis.sizes[v]))
    for e in range(entries):
        store(tensor, e, 0.0)
    layout[_PLACE, 0] = 0
    for k in range(1, basis.sizes[q]):
        v, before = monomials[k, VARIABLE], layout[_PLACE, monomials[k, PARENT]]
        layout[_PLACE, k] = -1
        if before >= 0 and monomials[k, POWER] <= layout[_AXIS_DEGREE, v]:
            layout[_PLACE, k] = before + layout[_STRIDE, v]
            store(tensor, layout[_PLACE, k], load(work.terms, k))
    for v in range(q):
        if layout[_AXIS_DEGREE, v]:
            _to_bernstein(basis, layout[_AXIS_DEGREE, v], layout[_STRIDE, v], entries, work)
    low, high = every(INF), every(-INF)
    for e in range(entries):
        low, high = lesser(low, load(tensor, e)), greater(high, load(tensor, e))
    return low - separate, high + separate


@routine
def narrow_by_bernstein(basis: Basis, q: int, replaces: bool, work: Workspace) -> None:
    """Narrow LOW and HIGH, or replace them, in each lane that wants a tensor and whose tensor fits.

    The Bernstein polynomials are non-negative and sum to 1, so their coefficients enclose the range
    (Garloff; Dang, Dreossi and Piazza use this on parallelotopes). A variable that occurs in no
    nonlinear term needs no axis of the tensor. Lanes with the same degrees share one.
    """
    monomials, summary, degrees, entries = basis.monomials, work.summary, work.corner, every(1.0)
    for v in range(q):
        degree = every(0.0)
        for k in range(basis.sizes[v], basis.sizes[v + 1]):
            power = if_below(0.0, load(work.shares, k), float(monomials[k, POWER]), 0.0)
            degree = greater(degree, power)
        store(degrees, v, degree)
        entries *= degree + 1.0
    fits = if_below(float(len(work.tensor)), entries, 0.0, 1.0)
    store(summary, WANTS_TENSOR, fits * load(summary, WANTS_TENSOR))
    for lane in range(LANES):
        if summary[WANTS_TENSOR, lane]:
            alike = load(summary, WANTS_TENSOR)
            for v in range(q):
                work.layout[_AXIS_DEGREE, v] = int(degrees[v, lane])
                alike = if_below(0.0, abs(load(degrees, v) - degrees[v, lane]), 0.0, alike)
            low, high = _tensor_range(basis, q, work)
            below, above = load(summary, LOW), load(summary, HIGH)
            if replaces:
                store(summary, LOOSE, if_below(0.0, alike, 0.0, load(summary, LOOSE)))
            else:
                low, high = greater(low, below), lesser(high, above)
            store(summary, LOW, if_below(0.0, alike, low, below))
            store(summary, HIGH, if_below(0.0, alike, high, above))
            store(summary, WANTS_TENSOR, load(summary, WANTS_TENSOR) - alike)
