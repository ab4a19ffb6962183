"""The result of a run: one set for each step."""

import operator
import os
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any, overload

from kaa_ray.errors import InputError, shorten
from kaa_ray.numerics.jit import Floats
from kaa_ray.results.keywords import with_keywords
from kaa_ray.results.notebook import facts_as_html
from kaa_ray.runs.outcome import Outcome
from kaa_ray.sets.bundle import Bundle


class _NoStep(InputError, TypeError):
    """Also the TypeError that Python's sequences raise."""


class ReachSet:
    """Contains every state reachable at one step: the union of ``bundles``, one for each piece."""

    def __init__(self, outcome: Outcome, step: int) -> None:
        self._outcome, self.step = outcome, step

    @cached_property
    def bundles(self) -> list[Bundle]:
        return self._outcome.bundles_at(self.step)

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        """The bounds on each variable, by name."""
        names, bounds = self._outcome.model.variables, self._outcome.bounds[self.step].tolist()
        return {name: (low, high) for name, (low, high) in zip(names, bounds, strict=True)}

    @property
    def volume(self) -> float:
        """For several pieces, an upper bound on that of their union."""
        return float(self._outcome.volumes[self.step])

    def contains(self, point: Sequence[float | Fraction] | Mapping[str, float | Fraction]) -> bool:
        """Decided in exact arithmetic. The ``point`` is given in order, or by name."""
        if isinstance(point, Mapping):
            names = self._outcome.model.variables
            if set(point) != set(names):
                raise InputError(f"the point needs exactly {', '.join(names)}.")
            point = [point[name] for name in names]
        return any(bundle.contains(point) for bundle in self.bundles)

    __contains__ = contains

    def __repr__(self) -> str:
        box = ", ".join(f"{name} in [{low!r}, {high!r}]" for name, (low, high) in self.box.items())
        return f"<ReachSet at step {self.step}: {box}>"


class Flowpipe(Sequence[ReachSet]):
    """``flowpipe[k]`` contains every state reachable in exactly k steps, for k up to ``steps``.

    ``status`` is "completed", or says why it ends early: "diverged", "domain-error", "empty" or
    "timed-out"; ``message`` then suggests a remedy. For every variable, the widths summed over the
    steps are proved to be within a factor ``1 + gap`` of the true ones. ``version`` computed it,
    and ``faults`` describes each fault of that version that could have touched it.

    ``reach`` and ``open_results`` make flowpipes, each from a run's ``outcome``.
    """

    def __init__(self, outcome: Outcome) -> None:
        self.outcome, model, summary = outcome, outcome.model, outcome.summary
        self.model, self.settings = model, dict(outcome.settings)
        self.run, self.variables, self.pieces = summary.run, model.variables, summary.pieces
        self.status, self.steps = summary.status, summary.steps
        self.message = with_keywords(summary.message)
        self.total_volume, self.cumulative_volume = summary.total_volume, summary.cumulative_volume
        self.volume_kind, self.gap, self.seconds = summary.volume_kind, summary.gap, summary.seconds
        self.complete, self.version, self.faults = summary.complete, summary.version, summary.faults
        self.ray_tasks = outcome.ray_tasks

    def __len__(self) -> int:
        return self.steps + 1

    @overload
    def __getitem__(self, step: int) -> ReachSet: ...
    @overload
    def __getitem__(self, step: slice) -> list[ReachSet]: ...
    def __getitem__(self, step: int | slice) -> ReachSet | list[ReachSet]:
        if isinstance(step, slice):
            return [ReachSet(self.outcome, k) for k in range(len(self))[step]]
        if not hasattr(step, "__index__"):
            name = repr(shorten(step)) if isinstance(step, str) else "name"
            raise _NoStep(
                f"a flowpipe is indexed by step, as in flowpipe[10], not by {shorten(repr(step))}. "
                f"For a variable or an expression at every step, use flowpipe.range_of({name})."
            )
        step = operator.index(step)
        if not -len(self) <= step < len(self):
            raise IndexError(
                f"the flowpipe has steps 0 to {self.steps} ({self.status}), not {step}."
            )
        return ReachSet(self.outcome, range(len(self))[step])

    @property
    def bounds(self) -> Floats:
        """``bounds[step, variable]`` is (lower, upper)."""
        return self.outcome.bounds

    @property
    def tube(self) -> Floats | None:
        """For a validated model, ``tube[step, variable]`` is (lower, upper) at all times from the
        step before to this one. None for a map."""
        return self.outcome.tube

    def range_of(self, output: Any) -> Floats:
        """Rigorous bounds on an ``output``, a name or an expression: ``result[step]`` is (lower,
        upper).

        It may read variables, parameters, constants, definitions and ``t``, and inputs, which
        range over their whole set at each step. At a step where it may be undefined, the bounds
        are infinite, and a warning is logged.
        """
        from kaa_ray.runs.outputs import output_bounds

        return output_bounds(self.outcome, output)

    @property
    def volumes(self) -> Floats:
        """The volume at each step; for several pieces, an upper bound on that of their union."""
        return self.outcome.volumes

    def to_json(self) -> dict[str, Any]:
        """What ``kaa-ray run --json`` prints."""
        return self.outcome.summary.to_json()

    def to_arrow(self) -> Any:
        """The rows of the ``bundles`` table, as a ``pyarrow.Table``."""
        from kaa_ray.store.tables import flowpipe_table

        return flowpipe_table(self.outcome)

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

        Args:
            x: A variable, a definition or an expression. Default: the first variable that moves.
            y: The same, for a portrait. Default: none if ``x`` is given, and otherwise the second.
            ax: The matplotlib Axes to draw on, which are returned. Default: new ones.
            trajectories: How many simulated ones to draw on top. Default: 12.
            style: ``color`` and ``label``, which help to overlay several runs.
        """
        from kaa_ray.report.figures import plot_flowpipe, view_on

        return plot_flowpipe(view_on(ax, self.outcome, trajectories), x, y, ax, **style)

    def animate(
        self, path: str | os.PathLike[str], x: str | None = None, y: str | None = None
    ) -> None:
        """Write a GIF to ``path``, of the parallelotopes as the templates evolve. ``x`` and ``y``
        are the variables on its axes: by default the first two that move."""
        from kaa_ray.report.animation import animate

        animate(self.outcome, path, x, y)

    def __repr__(self) -> str:
        return (
            f"<Flowpipe of {self.model.name!r}: {self.status}, steps 0 to {self.steps}, "
            f"total volume {self.total_volume:.6g}{', flagged: see faults' * bool(self.faults)}>"
        )

    def _repr_html_(self) -> str:
        facts = [*self.outcome.summary.facts(), *(("flagged", fault) for fault in self.faults)]
        return facts_as_html(facts, self.message, self.model.discretisation)
