"""The result of a run: one set for each step."""

import bisect
import html
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any, overload

from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.rows import Rows
from kaa_ray.pieces.union import HULL_STEPS, Union
from kaa_ray.readers.model import Model
from kaa_ray.runs.summary import Summary
from kaa_ray.sets.bundle import Bundle, uses_hull
from kaa_ray.sets.volume import hull_volume


class ReachSet:
    """Contains every state reachable at one step: the union of ``bundles``, one for each piece."""

    def __init__(self, flowpipe: "Flowpipe", step: int) -> None:
        self._flowpipe, self.step = flowpipe, step

    @cached_property
    def bundles(self) -> list[Bundle]:
        return [rows.bundle(self.step) for rows in self._flowpipe._rows_at(self.step)]

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        """The bounds on each variable, by name."""
        pairs = zip(
            self._flowpipe.variables, self._flowpipe.bounds[self.step].tolist(), strict=True
        )
        return {name: (low, high) for name, (low, high) in pairs}

    @property
    def volume(self) -> float:
        return float(self._flowpipe.volumes[self.step])

    def contains(self, point: Sequence[float | Fraction] | Mapping[str, float | Fraction]) -> bool:
        """Decided in exact arithmetic. The point is given in order, or by name."""
        if isinstance(point, Mapping):
            if set(point) != set(self._flowpipe.variables):
                raise InputError(f"the point needs exactly {', '.join(self._flowpipe.variables)}.")
            point = [point[name] for name in self._flowpipe.variables]
        return any(bundle.contains(point) for bundle in self.bundles)

    __contains__ = contains

    def __repr__(self) -> str:
        box = ", ".join(f"{name} in [{low!r}, {high!r}]" for name, (low, high) in self.box.items())
        return f"<ReachSet at step {self.step}: {box}>"


class Flowpipe(Sequence[ReachSet]):
    """``flowpipe[k]`` contains every state reachable in exactly k steps, for k up to ``steps``.

    ``status`` is "completed", or says why it ends early: "diverged", "domain-error" or "empty";
    ``message`` then suggests a remedy. For every variable, the widths summed over the steps are
    proved to be within a factor ``1 + gap`` of the true ones. ``version`` computed it, and
    ``faults`` describes each fault of that version that could have touched it.
    """

    def __init__(
        self,
        model: Model,
        summary: Summary,
        settings: Mapping[str, Any],
        rows: Callable[[], Iterable[Rows]],
    ) -> None:
        self.model, self.settings = model, dict(settings)
        self._summary, self._read_rows = summary, rows
        self.run, self.variables, self.pieces = summary.run, model.variables, summary.pieces
        self.status, self.message, self.steps = summary.status, summary.message, summary.steps
        self.total_volume, self.cumulative_volume = summary.total_volume, summary.cumulative_volume
        self.volume_kind, self.gap, self.seconds = summary.volume_kind, summary.gap, summary.seconds
        self.complete, self.version, self.faults = summary.complete, summary.version, summary.faults
        self.ray_tasks = 0

    def __len__(self) -> int:
        return self.steps + 1

    @overload
    def __getitem__(self, step: int) -> ReachSet: ...
    @overload
    def __getitem__(self, step: slice) -> list[ReachSet]: ...
    def __getitem__(self, step: int | slice) -> ReachSet | list[ReachSet]:
        if isinstance(step, slice):
            return [ReachSet(self, k) for k in range(len(self))[step]]
        if not -len(self) <= step < len(self):
            raise IndexError(
                f"the flowpipe has steps 0 to {self.steps} ({self.status}), not {step}."
            )
        return ReachSet(self, range(len(self))[step])

    def _rows(self) -> Iterator[Rows]:
        for rows in self._read_rows():
            if rows.first_step <= self.steps:
                yield rows.up_to(self.steps)

    @cached_property
    def _by_piece(self) -> dict[int, list[Rows]]:
        pieces: dict[int, list[Rows]] = {}
        for rows in self._rows():
            pieces.setdefault(rows.piece, []).append(rows)
        return pieces

    def _rows_at(self, step: int) -> Iterator[Rows]:
        for blocks in self._by_piece.values():
            rows = blocks[bisect.bisect_right(blocks, step, key=lambda b: b.first_step) - 1]
            if step in rows.steps:
                yield rows

    def _gather(self, hulls: bool) -> Union:
        union = Union(len(self.variables), self.steps)
        for rows in self._rows():
            if hulls:
                rows = rows._replace(
                    vertices=[hull_volume(b.frame)[1].copy() for b in rows.bundles()]
                )
            union.add(rows)
        return union

    @cached_property
    def bounds(self) -> Floats:
        """``bounds[step, variable]`` is (lower, upper)."""
        return self._gather(hulls=False).boxes

    @cached_property
    def volumes(self) -> Floats:
        """The volume at each step; for several pieces, an upper bound on that of their union."""
        small = uses_hull(len(self.variables)) and self.model.steps <= HULL_STEPS
        return self._gather(hulls=small and self.pieces > 1).volumes(self.steps)

    def _index_of(self, variable: str) -> int:
        if variable not in self.variables:
            hint = suggest(str(variable), self.variables)
            raise InputError(f"'{shorten(str(variable))}' is not a variable of this model. {hint}")
        return self.variables.index(variable)

    def to_json(self) -> dict[str, Any]:
        """What ``kaa-ray run --json`` prints."""
        return self._summary.to_json()

    def to_arrow(self) -> Any:
        """The rows of the ``bundles`` table, as a ``pyarrow.Table``."""
        from kaa_ray.store.tables import flowpipe_table

        return flowpipe_table(self)

    def plot(
        self,
        x: str | None = None,
        y: str | None = None,
        ax: Any = None,
        *,
        trajectories: int = 12,
        **style: Any,
    ) -> Any:
        """The phase portrait of two variables, or one variable's bounds over time.

        Takes and returns matplotlib Axes. ``color`` and ``label`` help to overlay several runs.
        """
        from kaa_ray.report.figures import plot_flowpipe

        return plot_flowpipe(self, x, y, ax, trajectories, **style)

    def animate(
        self, path: str | os.PathLike[str], x: str | None = None, y: str | None = None
    ) -> None:
        """Write a GIF of the parallelotopes as the templates evolve."""
        from kaa_ray.report.animation import animate

        animate(self, path, x, y)

    def __repr__(self) -> str:
        return (
            f"<Flowpipe of {self.model.name!r}: {self.status}, steps 0 to {self.steps}, "
            f"total volume {self.total_volume:.6g}{', flagged: see faults' * bool(self.faults)}>"
        )

    def _repr_html_(self) -> str:
        facts = [*self._summary.facts(), *(("flagged", fault) for fault in self.faults)]
        return facts_as_html(facts, self.message, self.model.discretisation)


def facts_as_html(facts: Iterable[tuple[str, str]], *notes: str | None) -> str:
    cells = (
        f'<tr><th>{html.escape(k)}</th><td style="text-align:left">{html.escape(v)}</td></tr>'
        for k, v in facts
    )
    paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes if note)
    return (
        '<div class="tex2jax_ignore '
        f'mathjax_ignore"><table>{"".join(cells)}</table>{paragraphs}</div>'
    )
