"""Two ways to keep a zonotope's generators few. Each leaves the rest in a box of ``errors``."""

from typing import Annotated

from kaa_ray.numerics.arrays import Vector
from kaa_ray.numerics.jit import Floats, inlined, routine
from kaa_ray.numerics.rounding import roundoff

Generators = Annotated[Floats, "n generator"]
# Girard ranks a generator by ‖g‖₁ - ‖g‖∞. A weight below 1 also tells long generators from short
# ones when they lie near an axis.
_LARGEST_ENTRY_WEIGHT = 0.9
_PARALLEL = 0.8  # From this squared cosine, folding is better than a box.


@inlined
def _set_scales(generators: Generators, errors: Vector, scales: Vector) -> None:
    """The reciprocal of each coordinate's radius, so that units do not matter."""
    n, count = generators.shape
    for j in range(n):
        radius = errors[j]
        for g in range(count):
            radius += abs(generators[j, g])
        scales[j] = 1.0 / radius


@routine
def reduce_order(
    generators: Generators, keep: int, errors: Vector, scales: Vector, costs: Floats
) -> None:
    """Girard's reduction, in the zonotope's own scale: add the generators that a box hurts least
    to the box ``errors``, and move the other ``keep`` to the front. The last two are scratch."""
    n, count = generators.shape
    _set_scales(generators, errors, scales)
    for g in range(count):
        total, largest = 0.0, 0.0
        for j in range(n):
            entry = abs(generators[j, g]) * scales[j]
            total, largest = total + entry, max(largest, entry)
        costs[g] = total - _LARGEST_ENTRY_WEIGHT * largest
    while count > keep:
        least = 0
        for g in range(count):
            least = g if costs[g] < costs[least] else least
        count -= 1
        costs[least] = costs[count]
        for j in range(n):
            errors[j] += abs(generators[j, least])
            generators[j, least] = generators[j, count]


@routine
def fold(generators: Generators, keep: int, errors: Vector, scales: Vector, costs: Floats) -> None:
    """Leave ``keep`` generators. The shortest g goes into the one G that is most nearly parallel:
    with g = μ·G + d, G grows by |μ|, and only d joins the box of errors.

    Where steps are many and turn the set little, boxing g whole would wrap it again and again.
    ``scales`` and the two rows of ``costs`` are scratch.
    """
    (n, count), squares, overlaps = generators.shape, costs[0], costs[1]
    for g in range(count):
        squares[g] = 0.0
    _set_scales(generators, errors, scales)
    for j in range(n):
        for g in range(count):
            squares[g] += (generators[j, g] * scales[j]) ** 2
    while count > keep:
        least, host, nearest = 0, 0, 0.0
        for g in range(count):
            least, overlaps[g] = g if squares[g] < squares[least] else least, 0.0
        for j in range(n if squares[least] > 0.0 else 0):
            weight = generators[j, least] * scales[j] * scales[j]
            for g in range(count):
                overlaps[g] += weight * generators[j, g]
        for g in range(count):
            if g != least and overlaps[g] ** 2 > nearest * squares[g] and squares[g] > 0.0:
                host, nearest = g, overlaps[g] ** 2 / squares[g]
        share = overlaps[host] / squares[host] if nearest > _PARALLEL * squares[least] else 0.0
        count -= 1
        for j in range(n):
            entry, other = generators[j, least], generators[j, host]
            if share != 0.0:
                rounding = roundoff(4, abs(entry) + (1.0 + abs(share)) * abs(other))
                entry, generators[j, host] = (
                    abs(entry - share * other) + rounding,
                    (1.0 + abs(share)) * other,
                )
            errors[j] += abs(entry)
            generators[j, least] = generators[j, count]
        squares[host] *= (1.0 + abs(share)) ** 2
        squares[least] = squares[count]
