"""Where work happens. No executor may change a bit of any result."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from kaa_ray.step.image import Solver, solve

Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor(Protocol):
    @property
    def width(self) -> int:
        """How many items are worth handing to ``map`` at once."""

    @property
    def solver(self) -> Solver:
        """Bounds the (parallelotope, direction) pairs of one step."""

    @property
    def by_pair(self) -> bool:
        """Whether every pair goes to the ``solver``, however cheap it is."""

    def map(
        self, task: Callable[[Item, "Executor"], Result], items: Sequence[Item]
    ) -> list[Result]:
        """Each task gets an executor for its own work. A lone one gets all of this one."""


class InProcess:
    width, by_pair = 1, False

    @property
    def solver(self) -> Solver:
        return solve

    def map(self, task: Callable[[Item, Executor], Result], items: Sequence[Item]) -> list[Result]:
        return [task(item, self) for item in items]
