"""Checks a certificate. It trusts the bounds of a step, and nothing that the search did.

Suppose that the union U of the bundles holds the states at the certificate's step, and that from
each bundle every state meets the spec until it is back in U, some steps later. Then by induction
every trajectory returns to U again and again, and meets the spec at all steps between.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kaa_ray.invariants.certificate import Certificate
from kaa_ray.invariants.future import Future, future_of
from kaa_ray.numerics.arrays import LOWER, UPPER
from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.executor import Executor
from kaa_ray.pieces.rows import Rows
from kaa_ray.readers.model import Model
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.thinning import Slabs, tighten
from kaa_ray.specs.invariant import invariant_of
from kaa_ray.step.lean import LeanState
from kaa_ray.step.lean_parts import lean_around, own_scales, part_in, straighter_halves
from kaa_ray.step.onward import no_limits, onward

MOST_HALVINGS = 6  # A curved image is halved at most this often, to fit in the union.


class Checked(NamedTuple):
    """Either a ``margin`` that holds for ever, or the ``flaw`` that was found."""

    margin: float = -np.inf
    flaw: str = ""


class _Union(NamedTuple):
    bundles: list[Bundle]
    lower: Floats  # Their boxes.
    upper: Floats


def _is_within(part: Slabs, bundle: Bundle) -> bool:
    bounds = Bundle(*part, bundle.templates).ranges(bundle.directions)
    same = (part.directions == bundle.directions).all(axis=1)  # These need no rounding.
    above = (bounds[:, LOWER] >= bundle.lower) | (same & (part.lower >= bundle.lower))
    below = (bounds[:, UPPER] <= bundle.upper) | (same & (part.upper <= bundle.upper))
    return bool((above & below).all())


def _is_covered(whole: Slabs, union: _Union) -> bool:
    """A part that lies in no one bundle is cut along a face of their boxes that passes through it:
    the face that passes through the fewest of those boxes."""
    n, waiting = union.lower.shape[1], [whole]
    while waiting:
        part = waiting.pop()
        if not tighten(*part, n):
            continue
        low, high = part.lower[:n], part.upper[:n]
        around = np.flatnonzero(((union.lower <= low) & (high <= union.upper)).all(axis=1))
        if any(_is_within(part, union.bundles[k]) for k in around):
            continue
        near = ((union.lower <= high) & (low <= union.upper)).all(axis=1)
        lower, upper = union.lower[near], union.upper[near]
        faces = np.concatenate([lower, upper])
        crossed = ((lower[:, None] < faces) & (faces < upper[:, None])).sum(axis=0)
        costs = np.where((low < faces) & (faces < high), crossed, np.inf)
        if not costs.min(initial=np.inf) < np.inf:
            return False
        face, axis = np.unravel_index(costs.argmin(), costs.shape)
        for end in (LOWER, UPPER):
            bounds = [part.lower.copy(), part.upper.copy()]
            bounds[end][axis] = faces[face, axis]
            waiting.append(Slabs(part.directions, *bounds))
    return True


def _has_returned(future: Future, piece: LeanState, union: _Union) -> bool:
    waiting, scales = [(piece.flow.terms, 0)], own_scales(piece)
    while waiting:
        terms, depth = waiting.pop()
        part = part_in(future.lean, piece, terms, scales)
        if part is not None and not _is_covered(part, union):
            if depth == MOST_HALVINGS or not (halves := straighter_halves(piece, terms)):
                return False
            waiting += [(half, depth + 1) for half in halves]
    return True


def _check_bundle(task: tuple[Future, _Union, int, int], executor: Executor) -> Checked:
    future, union, k, steps = task
    bundle, lean = union.bundles[k], future.lean
    start = Slabs(bundle.directions, bundle.lower, bundle.upper)
    image = onward(lean, [future.piece(start)], steps, no_limits(lean))
    if image.steps < steps:
        return Checked(flaw=f"the steps from bundle {k} cannot be bounded")
    if not (margin := min(future.margin_at(start), future.margin_along(image.strides))) > 0:
        return Checked(flaw=f"the spec is not proved on the way from bundle {k}")
    if not all(_has_returned(future, piece, union) for piece in image.pieces):
        return Checked(flaw=f"states from bundle {k} may not return to the certificate")
    return Checked(margin)


def _is_well_formed(future: Future, bundle: Bundle, steps: int) -> bool:
    fixed, rows = future.lean.problem.fixed_directions, future.lean.rows
    return (
        bundle.directions.shape == (rows, fixed.shape[1])
        and bundle.lower.shape == bundle.upper.shape == (rows,)
        and np.array_equal(bundle.directions[: len(fixed)], fixed)
        and all(np.isfinite(part).all() for part in (bundle.directions, bundle.lower, bundle.upper))
        and bool((bundle.lower <= bundle.upper).all())
        and steps >= 1
    )


def check_induction(
    model: Model, certificate: Certificate, reached: Iterable[Bundle], executor: Executor
) -> Checked:
    """That the spec holds from the certificate's step on, if the states are ``reached`` then."""
    future, bundles = future_of(model, certificate.step), certificate.bundles
    if not all(map(_is_well_formed, [future] * len(bundles), bundles, certificate.returns)):
        return Checked(flaw="its bundles do not fit the model")
    n = len(model.variables)
    boxes = np.array([(bundle.lower[:n], bundle.upper[:n]) for bundle in bundles]).reshape(-1, 2, n)
    union = _Union(bundles, boxes[:, LOWER], boxes[:, UPPER])
    for slabs in filter(None, (lean_around(future.lean, bundle) for bundle in reached)):
        if not _is_covered(slabs, union):
            return Checked(flaw=f"it may not hold the states of step {certificate.step}")
    tasks = [(future, union, k, steps) for k, steps in enumerate(certificate.returns)]
    return min(executor.map(_check_bundle, tasks), default=Checked(np.inf))


def check_proof(
    model: Model, certificate: Certificate, flowpipe: Iterable[Rows], executor: Executor
) -> Checked:
    """The whole proof, given the rows of a flowpipe up to the certificate's step."""
    invariant, margin, reached = invariant_of(model.system), np.inf, []
    for rows in flowpipe:
        if (proved := invariant.over(rows)).failed_step is not None:
            return Checked(flaw=f"the spec is not proved at step {proved.failed_step}")
        margin = min(margin, proved.margin)
        reached += [rows.bundle(certificate.step)] if certificate.step in rows.steps else []
    return min(Checked(margin), check_induction(model, certificate, reached, executor))
