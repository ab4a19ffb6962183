"""The range of one polynomial over [-1, 1]^q, in two ways.

Both leave out the constant term and ignore rounding; ``model_range`` accounts for the two.
``c`` holds the coefficients on the monomials, and then those of any first-order variables.
"""

from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Floats, Ints, allocating_routine, inlined, routine
from kaa_ray.numerics.rounding import GROW, INF, roundoff
from kaa_ray.optimize.basis import DEGREE, EVEN, PARENT, POWER, VARIABLE, Basis

# The rows of Workspace.reals. By variable:
CURVATURE = 0  # a bound on what the nonlinear terms add to the partial derivative
SIGN = 1  # the sign of that derivative, or 0 if it may change: the variable is then free
_UP_LINEAR, _UP_SQUARE, _DOWN_LINEAR, _DOWN_SQUARE = 2, 3, 4, 5  # its parabola in p, and in -p
# By monomial:
_SHARE = 6  # the weight of the nonlinear terms that descend from it, itself included
_UP, _DOWN = 7, 8  # the product of its fixed variables, where p is greatest and where least
_FIBRE = 9  # by power: a copy of one line of the tensor
_REAL_ROWS = 10

# The rows of Workspace.integers:
_FREE, _FREE_DEGREE = 0, 1  # by monomial: its one free variable, and its degree in free variables
_AXIS_DEGREE, _STRIDE = 2, 3  # by variable: its axis of the tensor
_PLACE = 4  # by monomial: its position in the tensor
_INTEGER_ROWS = 5
_NONE, _SEVERAL = -1, -2  # in place of a free variable

HUGE = 1e300  # Below this, a few sums of coefficients cannot overflow.
# The share of the range that the termwise excess must reach before Bernstein coefficients are
# tried. Less is tighter, and fills more tensors.
_WORTH_A_TENSOR = 1e-3


class Workspace(NamedTuple):
    """Scratch space. CURVATURE and SIGN outlast a call, and tell a caller where to cut."""

    reals: Annotated[Floats, "row monomial"]
    integers: Annotated[Ints, "row monomial"]
    tensor: Annotated[Floats, "entry"]


@allocating_routine
def new_workspace(basis: Basis, q: int, tensor_limit: int) -> Workspace:
    entries, columns = 1, max(basis.sizes[q], len(basis.bernstein))
    for _ in range(q):
        entries = min(entries * len(basis.bernstein), tensor_limit)
    reals, integers = np.empty((_REAL_ROWS, columns)), np.empty((_INTEGER_ROWS, columns), np.int64)
    return Workspace(reals, integers, np.empty(entries))


@inlined
def _curvatures(basis: Basis, q: int, c: Floats, reals: Floats) -> None:
    """For each variable, bound what the nonlinear terms add to its partial derivative."""
    monomials = basis.monomials
    for k in range(basis.sizes[q]):
        reals[CURVATURE, k] = 0.0
        reals[_SHARE, k] = abs(c[k]) if monomials[k, DEGREE] > 1 else 0.0
    for k in range(basis.sizes[q] - 1, 0, -1):
        reals[CURVATURE, np.uint64(monomials[k, VARIABLE])] += reals[_SHARE, k]
        reals[_SHARE, np.uint64(monomials[k, PARENT])] += reals[_SHARE, k]


@routine
def _parabola_peak(linear: float, square: float) -> float:
    """The maximum of ``linear·t + square·t²`` on [-1, 1]."""
    if abs(linear) < -2.0 * square:
        return linear * (linear / (-4.0 * square))
    return abs(linear) + square


@inlined
def termwise_range(basis: Basis, q: int, c: Floats, work: Workspace) -> tuple[float, float, float]:
    """Bounds at a cost linear in the number of terms, and how much of them may be excess.

    Variables in which the polynomial is monotone are fixed at their better end. In each other
    variable the linear and square terms are maximised exactly, and what is left term by term.
    """
    monomials, reals, integers = basis.monomials, work.reals, work.integers
    for v in range(q):
        slope = c[basis.sizes[v]]
        monotone = abs(slope) >= GROW * reals[CURVATURE, v]
        reals[SIGN, v] = (1.0 if slope > 0.0 else -1.0) if monotone else 0.0
        for row in range(_UP_LINEAR, _DOWN_SQUARE + 1):
            reals[row, v] = 0.0
    reals[_UP, 0], reals[_DOWN, 0] = 1.0, 1.0
    integers[_FREE, 0], integers[_FREE_DEGREE, 0] = _NONE, 0
    low, high, loose = 0.0, 0.0, 0.0
    for k in range(1, basis.sizes[q]):
        parent, v = np.uint64(monomials[k, PARENT]), monomials[k, VARIABLE]
        up, down = reals[_UP, parent], reals[_DOWN, parent]
        variable, power = integers[_FREE, parent], integers[_FREE_DEGREE, parent]
        sign = reals[SIGN, np.uint64(v)]
        if sign != 0.0:
            up, down = up * sign, -down * sign
        else:
            variable, power = (v if variable in (_NONE, v) else _SEVERAL), power + 1
        reals[_UP, k], reals[_DOWN, k] = up, down
        integers[_FREE, k], integers[_FREE_DEGREE, k] = variable, power
        if variable == _NONE:
            low, high = low + down * c[k], high + up * c[k]
        elif variable != _SEVERAL and power <= 2:
            reals[_UP_LINEAR + power - 1, variable] += up * c[k]
            reals[_DOWN_LINEAR + power - 1, variable] -= down * c[k]
        else:
            loose += abs(c[k])
            even = monomials[k, EVEN] == 1
            low += min(c[k], 0.0) if even else -abs(c[k])
            high += max(c[k], 0.0) if even else abs(c[k])
    for v in range(q):
        if reals[SIGN, v] == 0.0:
            high += _parabola_peak(reals[_UP_LINEAR, v], reals[_UP_SQUARE, v])
            low -= _parabola_peak(reals[_DOWN_LINEAR, v], reals[_DOWN_SQUARE, v])
    return low, high, 2.0 * loose


@inlined
def _to_bernstein(table: Floats, d: int, stride: int, entries: int, work: Workspace) -> None:
    """Change one axis of the tensor, of degree d, from powers to the Bernstein basis."""
    reals, tensor = work.reals, work.tensor
    for block in range(0, entries, stride * (d + 1)):
        for first in range(block, block + stride):
            if d == 1:
                constant, slope = tensor[first], tensor[first + stride]
                tensor[first], tensor[first + stride] = constant - slope, constant + slope
                continue
            for k in range(d + 1):
                reals[_FIBRE, k] = tensor[np.uint64(first + k * stride)]
            for j in range(d + 1):
                total = 0.0
                for k in range(d + 1):
                    total += table[d, j, k] * reals[_FIBRE, k]
                tensor[np.uint64(first + j * stride)] = total


@inlined
def bernstein_range(basis: Basis, q: int, c: Floats, work: Workspace) -> tuple[float, float]:
    """The least and greatest Bernstein coefficient; infinite if the tensor would not fit.

    The Bernstein polynomials are non-negative and sum to 1, so the coefficients enclose the range
    (Garloff; Dang, Dreossi and Piazza use this on parallelotopes). A variable that occurs in no
    nonlinear term needs no axis of the tensor, and is bounded separately.
    """
    monomials, reals, tensor, size = basis.monomials, work.reals, work.tensor, basis.sizes[q]
    degrees, strides = work.integers[_AXIS_DEGREE], work.integers[_STRIDE]
    places = work.integers[_PLACE]
    # Lay out the tensor.
    for v in range(q):
        degrees[v] = 0
    for k in range(1, size):
        if reals[_SHARE, k] != 0.0:
            v = monomials[k, VARIABLE]
            degrees[v] = max(degrees[v], monomials[k, POWER])
    entries, separate = 1, 0.0
    for v in range(q):
        strides[v] = entries
        entries *= degrees[v] + 1
        if entries > len(tensor):
            return -INF, INF
    # Fill it with the coefficients of the powers.
    for e in range(entries):
        tensor[e] = 0.0
    places[0] = 0
    for k in range(1, size):
        v = monomials[k, VARIABLE]
        places[k] = places[monomials[k, PARENT]] + strides[v]
        if degrees[v] == 0:
            separate += abs(c[k])
        elif c[k] != 0.0:
            tensor[places[k]] = c[k]
    for v in range(q):
        if degrees[v]:
            _to_bernstein(basis.bernstein, degrees[v], strides[v], entries, work)
    low, high = INF, -INF
    for e in range(entries):
        low, high = min(low, tensor[e]), max(high, tensor[e])
    return low - separate, high + separate


@inlined
def model_range(
    basis: Basis, q: int, c: Floats, error: float, plain: bool, scale: float, work: Workspace
) -> tuple[float, float, float]:
    """Rigorous bounds on a Taylor model, and an estimate of how far each is from a true value.

    ``plain`` takes the Bernstein bounds alone where their tensor fits. Otherwise they are tried
    only if the termwise excess matters beside the model's own range and ``scale``.
    """
    size, spread, linear = basis.sizes[q], 0.0, 0.0
    for k in range(1, size):
        spread += abs(c[k])
    for k in range(size, len(c)):
        linear += abs(c[k])
    if not abs(c[0]) + spread + linear + error < HUGE:
        return -INF, INF, INF
    _curvatures(basis, q, c, work.reals)
    low, high, loose = -INF, INF, 0.0
    if plain:
        low, high = bernstein_range(basis, q, c, work)
    if high == INF:
        low, high, loose = termwise_range(basis, q, c, work)
        if not plain and loose > _WORTH_A_TENSOR * (high - low + linear + error + scale):
            below, above = bernstein_range(basis, q, c, work)
            low, high = max(low, below), min(high, above)
    # Every sum above has entries of size at most 1 times the coefficients.
    operations = len(c) + (q + 1) * (len(basis.bernstein) + 2)
    margin = GROW * error + roundoff(operations, spread + linear) + roundoff(2, abs(c[0]))
    return c[0] + (low - linear - margin), c[0] + (high + linear + margin), loose + 2.0 * error
