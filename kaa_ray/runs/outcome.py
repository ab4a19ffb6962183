"""A finished run, fresh or stored: its summary, and a way to read its rows."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.rows import Rows
from kaa_ray.pieces.union import HULL_STEPS, Union, widen
from kaa_ray.readers.model import Model
from kaa_ray.runs.request import Columns
from kaa_ray.runs.summary import Summary
from kaa_ray.sets.bundle import Bundle, uses_hull
from kaa_ray.sets.volume import hull_volume

# Rows are filed by windows of this many steps, so that finding a step reads few of them.
_WINDOW = 64


@dataclass(eq=False)
class Outcome:
    model: Model
    summary: Summary
    settings: Columns
    read_rows: Callable[[], Iterable[Rows]]
    ray_tasks: int = 0

    def rows(self) -> Iterator[Rows]:
        """Those up to the last step that every piece reached."""
        for rows in self.read_rows():
            if rows.first_step <= self.summary.steps:
                yield rows.up_to(self.summary.steps)

    @cached_property
    def _by_window(self) -> dict[int, list[Rows]]:
        windows: dict[int, list[Rows]] = {}
        for rows in self.rows():
            for window in range(rows.first_step // _WINDOW, rows.steps[-1] // _WINDOW + 1):
                windows.setdefault(window, []).append(rows)
        return windows

    def bundles_at(self, step: int) -> list[Bundle]:
        return [
            rows.bundle(step) for rows in self._by_window[step // _WINDOW] if step in rows.steps
        ]

    def _union(self, hulls: bool) -> Union:
        union = Union(len(self.model.variables), self.summary.steps)
        for rows in self.rows():
            if hulls:
                vertices = [hull_volume(bundle.frame)[1].copy() for bundle in rows.bundles()]
                rows = rows._replace(vertices=vertices)
            union.add(rows)
        return union

    @cached_property
    def bounds(self) -> Floats:
        """``bounds[step, variable]`` is (lower, upper)."""
        return self._union(hulls=False).boxes

    @cached_property
    def tube(self) -> Floats | None:
        """For a validated model, the same for all times since the step before."""
        if self.model.system.field is None:
            return None
        n, boxes = len(self.model.variables), self.bounds.copy()
        for rows in self.rows():
            assert rows.tubes is not None
            widen(boxes[rows.steps.start : rows.steps.stop], rows.tubes[:, 0, :n])
        return boxes

    @cached_property
    def volumes(self) -> Floats:
        """The volume at each step; for several pieces, an upper bound on that of their union."""
        small = uses_hull(len(self.model.variables)) and self.model.steps <= HULL_STEPS
        # Pieces that are cut on the way are many and change, so only initial cells get a hull.
        is_split = (
            small and self.summary.pieces > 1 and sum(not r.first_step for r in self.rows()) > 1
        )
        return self._union(hulls=is_split).volumes(self.summary.steps)

    def index_of(self, variable: str) -> int:
        variables = self.model.variables
        if variable not in variables:
            hint = suggest(str(variable), variables)
            raise InputError(f"'{shorten(str(variable))}' is not a variable of this model. {hint}")
        return variables.index(variable)
