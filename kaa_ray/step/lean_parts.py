"""Lean bundles around a part of a piece, or around a bundle of another layout."""

import numpy as np

from kaa_ray.numerics.arrays import LOWER, UPPER
from kaa_ray.numerics.jit import Floats
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.thinning import Slabs
from kaa_ray.step.flow import FlowTerms, flow_bounds
from kaa_ray.step.flow_parts import flow_shape, half_flow, with_flow_directions
from kaa_ray.step.lean import Lean, LeanState
from kaa_ray.step.strain import scales_of


def part_in(lean: Lean, state: LeanState, terms: FlowTerms, scales: Floats) -> Slabs | None:
    """A bundle around the piece's states that are in a part of its flow, unless there are none."""
    bundle, basis = state.bundle, state.flow.basis
    directions = with_flow_directions(bundle.directions, basis, terms, scales)
    bounds, m = flow_bounds(basis, terms, directions), len(bundle.lower)
    if not np.isfinite(bounds).all():
        return lean.thinned(bundle.directions, bundle.lower.copy(), bundle.upper.copy())
    lower, upper = bounds[:, LOWER].copy(), bounds[:, UPPER].copy()
    np.maximum(lower[:m], bundle.lower, out=lower[:m])
    np.minimum(upper[:m], bundle.upper, out=upper[:m])
    return lean.thinned(directions, lower, upper)


def halves_of(state: LeanState, terms: FlowTerms, variable: int) -> list[FlowTerms]:
    return [half_flow(state.flow.basis, terms, variable, side) for side in (-1.0, 1.0)]


def own_scales(state: LeanState) -> Floats:
    bundle = state.bundle
    return scales_of(bundle.lower, bundle.upper, np.zeros(bundle.dimension))


def straighter_halves(state: LeanState, terms: FlowTerms) -> list[FlowTerms]:
    """In the variable that bends this part of the flow most. None, if it does not bend."""
    bends = flow_shape(state.flow.basis, terms, own_scales(state)).bends
    return halves_of(state, terms, int(bends.argmax())) if bends.any() else []


def lean_around(lean: Lean, bundle: Bundle) -> Slabs | None:
    """None if the bundle is proved empty."""
    fixed = lean.problem.fixed_directions
    bounds = bundle.ranges(fixed)
    for row, own in np.argwhere((fixed[:, None] == bundle.directions).all(axis=2)).tolist():
        bounds[row, LOWER] = max(bounds[row, LOWER], bundle.lower[own])
        bounds[row, UPPER] = min(bounds[row, UPPER], bundle.upper[own])
    return lean.thinned(
        np.concatenate([fixed, bundle.directions]),
        np.concatenate([bounds[:, LOWER], bundle.lower]),
        np.concatenate([bounds[:, UPPER], bundle.upper]),
    )
