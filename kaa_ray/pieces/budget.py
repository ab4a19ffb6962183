"""How much work a population may do. Work is counted, never timed, so no clock changes a result.

Its unit is roughly a microsecond of one core, as estimated from the model's sizes alone.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kaa_ray.model.tape import OPERATION, PRODUCT, SQUARE, Tape
from kaa_ray.numerics.elementary import FUNCTION_COUNT
from kaa_ray.step.flow import flow_degree
from kaa_ray.step.lean import TEMPLATES
from kaa_ray.step.ode.pilot import usual_substeps
from kaa_ray.step.problem import Problem

_TOLERANCE, _WORK = 2e-3, 5.5e6  # at a fineness of 1
_WORK_POWER = 1.25  # The work grows as this power of the fineness.
# A longer run gets as much work for each step as one of this length.
_FUNDED_STEPS = 2_500
# Trouble comes in bursts, so the first share of the work may be spent at any time, and the second
# comes in step by step.
_ADVANCE, _INCOME = 0.7, 0.45
# Savings and debts are spread over this share of the steps, but no debt takes more than the second
# share of a step's income.
_WINDOW, _MOST_REPAID = 0.15, 0.4
# Whatever the debt, there is room for the pieces whose bare steps the work pays for, within these.
_LEAST_ROOMS = 8, 24
# Too few pieces let the bounds escape, which wastes all the work. So up to this many may cost this
# many times a step's income.
_SAFE_ROOM, _OVERDRAFT = 100, 3.0
# A validated step costs the first, and each of its substeps the second, beside the products of
# their series, which have about this many terms.
_VALIDATED_STEP, _SUBSTEP, _SERIES_TERMS = 120, 25, 20.0
_MOST_OVERHEAD = 6.0  # A piece counts as at most this many times the cost of its bare steps.
_OVERDRAWN = 3.5  # times the work that was granted


class Fineness(NamedTuple):
    """How closely a population follows its set: errors fall with the ``factor``, and work rises.

    Simulation shows the variables to stay within ``envelope`` of zero.
    """

    factor: float
    most_pieces: int
    envelope: tuple[float, ...]

    @property
    def tolerance(self) -> float:
        """The strain at which a piece is cut, as a share of the whole set's widths."""
        return _TOLERANCE / self.factor


def work_at(factor: float) -> float:
    """What a population of this fineness may spend."""
    return float(_WORK * factor**_WORK_POWER)


class Deeds(NamedTuple):
    """What was done. A ``block`` is a piece's rows in one epoch, and a ``visit`` is one look at a
    fragment while a merge makes its ``tiles``."""

    steps: int = 0
    cuts: int = 0
    blocks: int = 0
    fragments: int = 0
    visits: int = 0
    tiles: int = 0

    def work(self, geometry: float, expansion: float) -> float:
        step = geometry + expansion
        prices = step, 150 + 2 * step, 100, 50 + 1.5 * geometry, 0.1 * geometry, 120 + 2 * geometry
        return sum(count * price for count, price in zip(self, prices, strict=True))


def _expansion_cost(tape: Tape, q: int, degree: int, terms: float = 1.0) -> float:
    """Of a tape's Taylor models, where each product is a sum of so many ``terms``."""
    operations = tape.code[:, OPERATION]
    functions = (operations < FUNCTION_COUNT).sum()
    products = terms * np.isin(operations, (PRODUCT, SQUARE)).sum() + max(terms, degree) * functions
    multiplications = products * math.comb(2 * q + degree, degree)
    return float(1.5e-3 * multiplications + 8 * functions + 0.4 * terms**0.5 * len(operations))


@lru_cache(maxsize=8)
def step_costs(problem: Problem) -> tuple[float, float]:
    """The work of one piece's step: on its linear programs and volume, and on its polynomials."""
    n, q = problem.dimension, int(problem.bending.sum())
    rows, degree = len(problem.fixed_directions) + TEMPLATES * n, flow_degree(q, problem.nodes)
    expansion, volume = _expansion_cost(problem.function.tape, q, degree), 25 if n == 3 else 0
    if problem.ode is not None:
        substep = _SUBSTEP + _expansion_cost(
            problem.ode.field.smooth.tape, q, degree, _SERIES_TERMS
        )
        expansion += _VALIDATED_STEP + usual_substeps(problem) * substep
    return 22 + 0.065 * n * rows**2 + volume, expansion


@dataclass
class Account:
    """Each step brings an ``income``. ``recent`` is the work and the steps of pieces of late, whose
    ratio is what a piece really costs, with its cuts and merges."""

    costs: tuple[float, float]
    income: float
    credit: float
    window: float
    recent: tuple[float, float]
    least_room: int
    safe_room: float
    spent: float = 0.0

    @classmethod
    def open(cls, problem: Problem, fineness: Fineness) -> "Account":
        steps, costs = min(problem.system.steps, _FUNDED_STEPS), step_costs(problem)
        work = work_at(fineness.factor)
        income, advance = _INCOME * work / steps, _ADVANCE * work
        least = int(np.clip(work / steps / sum(costs), *_LEAST_ROOMS))
        recent = advance, advance / sum(costs) / 2
        safe = _SAFE_ROOM * work / _WORK
        return cls(costs, income, advance, _WINDOW * steps, recent, least, safe)

    @property
    def room(self) -> int:
        """How many pieces it can afford."""
        allowed = self.income + max(self.credit / self.window, -_MOST_REPAID * self.income)
        each = self.recent[0] / (self.recent[1] or 1.0)
        safe = min(self.safe_room, _OVERDRAFT * self.income / each)
        affordable = allowed / min(each, _MOST_OVERHEAD * sum(self.costs))
        return int(max(self.least_room, safe, affordable))

    @property
    def is_overdrawn(self) -> bool:
        """In many dimensions, even the least room may cost far more than was granted."""
        return self.spent > _OVERDRAWN * (self.spent + self.credit)

    def charge(self, deeds: Deeds, is_usual: bool = True) -> float:
        """Returns the work. Only what ``is_usual`` counts toward the cost of a piece."""
        work = deeds.work(*self.costs)
        self.credit, self.spent = self.credit - work, self.spent + work
        self.recent = self.recent[0] + work * is_usual, self.recent[1]
        return work

    def earn(self, steps: int, pieces: int) -> None:
        self.credit += steps * self.income
        kept = 0.5 ** (2 * steps / self.window)
        self.recent = kept * self.recent[0] + 1.0, kept * (self.recent[1] + steps * pieces)
