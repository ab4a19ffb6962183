"""Specs that speak of every real time.

Time is divided into cells: the instant 0, a slice of time, the instant at its end, the next slice,
and so on. A margin is bounded over each cell. A window from any time in a cell surely meets some
cells, and may meet a few more.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np

from kaa_ray.model.evaluate import output_intervals
from kaa_ray.model.expression import Expr, apply, linear_form, number, substitute, symbol
from kaa_ray.model.formula import Connective, Formula
from kaa_ray.model.lowering import lower
from kaa_ray.model.system import CLOCK, System
from kaa_ray.model.tape import Tape
from kaa_ray.numerics.arrays import LOWER, UPPER
from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.rows import Rows
from kaa_ray.specs.semantics import Semantics, eventually, until


def _cell(slices: Fraction) -> int:
    """The one that holds a time."""
    return math.floor(slices) + math.ceil(slices)


class DenseSemantics(Semantics):
    """Margins come as ``[cell, comparison, case]``. A unit of the spec's windows is ``unit``
    slices, and the run ends after ``end`` slices."""

    def __init__(self, formula: Formula, unit: Fraction, end: Fraction) -> None:
        super().__init__(formula)
        self._unit, self._end = unit, end

    def _awaited(
        self, formula: Connective, holds: Floats | None, goal: Floats, is_lower: bool
    ) -> Floats:
        goal = goal.copy()
        if holds is not None and is_lower:  # A goal within a slice has some of the slice before it.
            goal[1::2] = np.minimum(goal[1::2], holds[1::2])
        if formula.span is None:
            goal[_cell(self._end - formula.reach * self._unit) + 1 :] = -np.inf
            return eventually(goal, None) if holds is None else until(holds, goal, None)
        first, last = (end * self._unit for end in formula.span)
        sure, possible = (
            (2 * math.ceil(first), 2 * math.floor(last)),
            (2 * math.floor(first), 2 * math.ceil(last)),
        )
        result = _within(holds, goal, (_cell(first), _cell(last)))
        if not is_lower or sure[0] <= sure[1]:
            result[1::2] = _within(holds, goal, sure if is_lower else possible)[1::2]
        else:  # The window meets one of the possible cells, but which one depends on the time.
            result[1::2] = -_within(None, -goal, possible)[1::2]
            if holds is not None:
                result[1::2] = np.minimum(result, -_within(None, -holds, (0, possible[1])))[1::2]
        return result


def _within(holds: Floats | None, goal: Floats, cells: tuple[int, int]) -> Floats:
    """For every cell. There is no goal past the last one."""
    past = np.full((cells[1], *goal.shape[1:]), -np.inf)
    goal = np.concatenate([goal, past])
    found = (
        eventually(goal, cells)
        if holds is None
        else until(np.concatenate([holds, past]), goal, cells)
    )
    return np.array(found)


def _by_rows(margin: Expr, system: System, rows: Sequence[Sequence[float]]) -> Expr:
    """A linear margin with as much of it as possible written in the best oblique row."""
    form, names = linear_form(margin) or {}, system.variables
    direction = [form.get(name, Fraction(0)) for name in names]
    for place, row in enumerate(rows[len(names) :], len(names)):
        exact = list(map(Fraction, row))
        j = next(j for j, a in enumerate(exact) if a)
        factor = direction[j] / exact[j]
        if factor and all(
            abs(a - factor * b) <= abs(a) / 10**9 for a, b in zip(direction, exact, strict=True)
        ):
            for name, a in [(f"row {place}", Fraction(-1)), *zip(names, exact, strict=True)]:
                margin = apply("-", margin, apply("*", number(factor * a), symbol(name)))
            break
    return margin


@lru_cache(maxsize=32)
def _cell_tape(margin: Expr, system: System, rows: tuple[tuple[float, ...], ...]) -> Tape:
    """Its variables are the rows, and then the time in steps."""
    names = (
        *system.variables,
        *(f"row {place}" for place in range(len(system.variables), len(rows))),
    )
    timed = substitute([margin, _by_rows(margin, system, rows)], system.time_at(symbol(CLOCK)))
    return lower(timed, (*names, CLOCK)).tape


def margin_over_cells(
    margin: Expr, system: System, rows: Floats, bounds: Floats, times: Floats
) -> Floats:
    """``result[cell]`` is (lower, upper), where ``bounds[cell]`` are those of the ``rows``, which
    begin with the axes, and the time in steps is within ``times[cell]``."""
    tape = _cell_tape(margin, system, tuple(map(tuple, rows.tolist())))
    both = output_intervals(tape, np.concatenate([bounds, times[:, None]], axis=1))
    lower_ends, upper_ends = both[..., LOWER].max(axis=1), both[..., UPPER].min(axis=1)
    return np.column_stack([np.minimum(lower_ends, upper_ends), upper_ends])


def cell_times(cells: Floats, slices: int) -> Floats:
    """``result[cell]`` is its first and its last time, in steps."""
    return np.column_stack([cells // 2, (cells + 1) // 2]) / slices


def margin_over_tubes(margin: Expr, system: System, rows: Rows, since: int | None = None) -> Floats:
    """``result[step, cell]`` for the cells before each step. With ``since``, at any later time."""
    assert rows.tubes is not None
    steps, cells, count, _ = rows.tubes.shape
    places = (cells + 1) * (np.array(rows.steps)[:, None] - 1) + np.arange(1, cells + 1)
    times = cell_times(places.clip(0).ravel(), (cells + 1) // 2)
    if since is not None:
        times[:] = since, np.inf
    found = margin_over_cells(
        margin, system, rows.directions[0, :count], rows.tubes.reshape(-1, count, 2), times
    )
    return found.reshape(steps, cells, 2)
