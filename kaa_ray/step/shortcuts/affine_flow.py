"""The flow of an affine map: c_k + A^k·G·ξ + Σ A^j·B·υ_j over j < k, with ξ and each υ_j in cubes.

The sum only gains terms, and is never mapped, so making it coarser loses nothing at later steps
(Girard, Le Guernic and Maler). In directions that stay fixed it is kept as a running sum.
"""

from typing import NamedTuple

import numpy as np

from kaa_ray.numerics.arrays import Directions, Intervals, Vector
from kaa_ray.numerics.jit import Floats
from kaa_ray.numerics.rounding import GROW, TINY, UNIT
from kaa_ray.sets.generators import CENTRE, FIRST_GENERATOR, RADIUS, Form
from kaa_ray.step.flow import FlowBounds
from kaa_ray.step.shortcuts.matrix import AffineMap, Columns, Drift, Sizes, drifted, matrix_product

# Past this many responses to inputs, half of them are boxed. More is tighter in the directions that
# change, and slower.
_MOST_RESPONSES = 1024
_ONE_ROUNDING = 1.0 + 2.0**-51  # Rounds a sum up. GROW would compound over millions of steps.


class Pushes(NamedTuple):
    """What all the inputs so far can add: the zonotope of ``responses`` and a box of radii
    ``boxed``. Its exact radius in each fixed direction, of which the axes are first, is ``sums``,
    but for the rounding of the directions' products."""

    responses: Floats
    boxed: Vector
    sums: Floats

    def plus(self, newest: Floats, fixed: Directions) -> "Pushes":
        if not newest.size:
            return self
        sums = _ONE_ROUNDING * (self.sums + _radii(matrix_product(fixed, newest.copy())))
        responses, boxed = np.concatenate([self.responses, newest], axis=1), self.boxed
        if responses.shape[1] > _MOST_RESPONSES:
            # Girard's choice, in the zonotope's own scale: those that a box hurts least.
            shares = np.abs(responses) / (sums[: len(boxed), None] + TINY)
            order = np.argsort(shares.sum(axis=0) - shares.max(axis=0), kind="stable")
            least, kept = np.split(order, [len(order) - _MOST_RESPONSES // 2])
            boxed = _ONE_ROUNDING * (boxed + _radii(responses[:, least]))
            responses = np.ascontiguousarray(responses[:, kept])
        return Pushes(responses, boxed, sums)


def _radii(generators: Floats) -> Floats:
    return np.asarray(GROW * np.abs(generators).sum(axis=1))


class AffineFlow(NamedTuple):
    """The ``columns`` are the centre, the n generators of the start, and the latest response to
    each input. A state and its inputs are at most ``sizes``, but for the ``drift`` and, before the
    first step, the ``doubts``."""

    columns: Columns
    sizes: Sizes
    doubts: Sizes
    pushes: Pushes
    drift: Drift

    @classmethod
    def start(cls, form: Form, input_box: Intervals, fixed: Directions) -> "AffineFlow":
        """The identity on a parallelotope."""
        n, r, (low, high) = len(form), len(input_box), input_box.T
        columns, doubts = np.zeros((n + r + 1, 1 + n + r)), np.zeros(n + r + 1)
        middle = 0.5 * low + 0.5 * high
        columns[:, 0] = [*form[:, CENTRE], *middle, 1.0]
        columns[:n, 1 : 1 + n], doubts[:n] = form[:, FIRST_GENERATOR:], form[:, RADIUS]
        columns[n:-1, 1 + n :] = np.diag(_ONE_ROUNDING * np.maximum(high - middle, middle - low))
        pushes = Pushes(np.empty((n, 0)), np.zeros(n), np.zeros(len(fixed)))
        return cls(columns, _radii(columns), doubts, pushes, Drift.none(n))

    @np.errstate(all="ignore")
    def advanced(self, affine: AffineMap, fixed: Directions) -> "AffineFlow":
        n, columns, sizes = len(affine.matrix), self.columns.copy(), self.sizes.copy()
        columns[:n] = matrix_product(affine.matrix, self.columns)
        columns[n:, 1:] = 0.0  # A response is that to one step's input alone.
        pushes = self.pushes.plus(columns[:n, 1 + n :], fixed)
        sizes[:n] = _radii(columns[:n, : 1 + n]) + GROW * pushes.sums[:n]
        drift = drifted(affine, self.drift, self.sizes, self.doubts)
        return AffineFlow(columns, sizes, np.zeros(len(sizes)), pushes, drift)

    @np.errstate(all="ignore")
    def bounds(self, directions: Directions) -> FlowBounds:
        """After a step. The first directions are the fixed ones."""
        n, (responses, boxed, sums) = directions.shape[1], self.pushes
        start = matrix_product(directions, self.columns[:n, : 1 + n].copy())
        errors = self.drift.errors + (n + 2) * UNIT * self.sizes[:n]
        excess, lost = matrix_product(np.abs(directions), np.column_stack([errors, boxed])).T
        excess[len(sums) :] += lost[len(sums) :]
        pushed = np.concatenate([sums, _radii(matrix_product(directions[len(sums) :], responses))])
        centre, radius = start[:, 0], GROW * (_radii(start[:, 1:]) + pushed + excess + TINY)
        # The errors have a term to spare, for the rounding of these two sums.
        found = np.column_stack([centre - radius, centre + radius, 2.0 * excess])
        found[~(np.abs(centre) + radius < np.inf)] = -np.inf, np.inf, np.inf
        return found
