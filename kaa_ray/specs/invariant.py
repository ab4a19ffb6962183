"""A spec ``always p`` that is to hold without end: p, checked on each bundle by itself."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kaa_ray.model.formula import condition_of
from kaa_ray.model.system import System
from kaa_ray.numerics.arrays import LOWER, UPPER
from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.rows import Rows
from kaa_ray.specs.dense import margin_over_tubes
from kaa_ray.specs.margin import Margin, watched_by
from kaa_ray.specs.semantics import Semantics
from kaa_ray.specs.spec import check_sizes


class Proved(NamedTuple):
    """A lower bound on the margin, which is positive unless p is not proved at ``failed_step``."""

    margin: float
    failed_step: int | None = None


class Invariant:
    """With ``since``, what it proves holds at any step from that one on."""

    def __init__(self, system: System, since: int | None = None) -> None:
        assert system.formula is not None
        self.logic = Semantics(condition_of(system.formula))
        for comparison in self.logic.comparisons:
            check_sizes(comparison.margin)
        self.margins = [Margin(c.margin, system, since) for c in self.logic.comparisons]
        self._system, self._since = system, since
        self.watched = watched_by(self.margins)

    def _combined(self, bounds: list[Floats]) -> Floats:
        stacked = np.array(bounds)[None]
        return self.logic.at_least(stacked[..., LOWER], stacked[..., UPPER])

    def _between(self, rows: Rows) -> Floats:
        """For each step, a margin that holds since the one before."""
        margins = np.full(len(rows.lower), np.inf)
        if rows.tubes is not None and len((later := rows.after(0)).lower):
            bounds = [
                margin_over_tubes(c.margin, self._system, later, self._since).reshape(-1, 2)
                for c in self.logic.comparisons
            ]
            margins[-len(later.lower) :] = (
                self._combined(bounds).reshape(len(later.lower), -1).min(axis=1)
            )
        return margins

    def over(self, rows: Rows) -> Proved:
        """A bundle is looked at more closely only where its box is not enough."""
        margins = self._combined([margin.over_boxes(rows) for margin in self.margins])
        between = self._between(rows)
        nothing = np.array([[np.inf, -np.inf]])
        margins = np.minimum(margins, between)
        for k in np.flatnonzero(~(margins > 0)).tolist():
            row = rows.at(rows.steps[k])
            (margins[k],) = self._combined([margin.over(row, nothing) for margin in self.margins])
            margins[k] = min(margins[k], between[k])
            if not margins[k] > 0:
                return Proved(float(margins[k]), rows.steps[k])
        return Proved(float(margins.min(initial=np.inf)))


invariant_of = lru_cache(maxsize=8)(Invariant)
