"""Algorithm 1's templates, which stay the same at every step."""

import itertools
import random
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from kaa_ray import limits
from kaa_ray.readers.document import whole_number
from kaa_ray.readers.scope import entry
from kaa_ray.sets.polytope import Vector, axis, independent_rows

Template = Sequence[Vector]


def check_count(name: str, value: int, least: int = 0) -> None:
    with entry("", name):
        whole_number(value, least, limits.TEMPLATES)


def _diagonal(i: int, j: int, sign: int, n: int) -> Vector:
    return tuple(a + sign * b for a, b in zip(axis(j, n), axis(i, n), strict=True))


def diagonal_templates(n: int) -> list[Template]:
    """In the plane, every pair of x, y, y - x and x + y. Above it, for each two neighbouring
    coordinates, the box with their axes replaced by their difference and their sum."""
    axes = [axis(j, n) for j in range(n)]
    if n == 2:
        return list(
            itertools.combinations([*axes, _diagonal(0, 1, -1, 2), _diagonal(0, 1, 1, 2)], 2)
        )
    return [
        [*axes[:i], _diagonal(i, i + 1, -1, n), _diagonal(i, i + 1, 1, n), *axes[i + 2 :]]
        for i in range(n - 1)
    ]


class FixedTemplates(ABC):
    @abstractmethod
    def choose(self, n: int, given: Sequence[Template]) -> Sequence[Template]:
        """Those beside the axis box in ``n`` dimensions, exactly. ``given`` are the model's."""


@dataclass(frozen=True)
class Static(FixedTemplates):
    """The model's own templates, or diagonal ones if it has none."""

    def choose(self, n: int, given: Sequence[Template]) -> Sequence[Template]:
        return given or diagonal_templates(n)


@dataclass(frozen=True)
class Random(FixedTemplates):
    """``count`` templates drawn from the sphere or, if ``diagonal``, from the axes and the sums
    and differences of two axes. The same ``seed`` gives the same ones. By default they come from
    the sphere, with the seed 0."""

    count: int
    diagonal: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("count", self.count, least=1)

    def choose(self, n: int, given: Sequence[Template]) -> Sequence[Template]:
        draw = random.Random(self.seed)
        if not self.diagonal:
            return [[self._on_sphere(draw, n) for _ in range(n)] for _ in range(self.count)]
        axes = [axis(j, n) for j in range(n)]
        pairs = itertools.combinations(range(n), 2)
        pool = axes + [_diagonal(i, j, sign, n) for i, j in pairs for sign in (-1, 1)]
        found = {frozenset(axes): axes}
        # In few dimensions there may be fewer distinct templates than were asked for.
        for _ in range(50 * self.count):
            draw.shuffle(pool)
            template = [pool[i] for i in independent_rows(pool)]
            found.setdefault(frozenset(template), template)
            if len(found) > self.count:
                break
        return list(found.values())[1:]

    @staticmethod
    def _on_sphere(draw: random.Random, n: int) -> Vector:
        entries = [draw.gauss() for _ in range(n)]
        length = sum(x * x for x in entries) ** 0.5
        return tuple(Fraction(x / length) for x in entries)
