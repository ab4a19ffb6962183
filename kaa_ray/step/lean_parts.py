"""Lean bundles around a part of a piece, or around a bundle of another layout."""

import numpy as np

from kaa_ray.numerics.arrays import LOWER, UPPER, Vector
from kaa_ray.numerics.jit import Floats, kernel
from kaa_ray.numerics.rounding import INF
from kaa_ray.optimize.basis import Basis
from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.thinning import Slabs, tight_and_thin
from kaa_ray.step.flow import FlowTerms, flow_bounds
from kaa_ray.step.flow_parts import flow_shape, half_flow, with_flow_directions
from kaa_ray.step.lean import TEMPLATES, Lean, LeanState, slabs_of
from kaa_ray.step.strain import scales_of


@kernel
def bundle_of_part(
    whole: Slabs, fixed: int, basis: Basis, terms: FlowTerms, scales: Vector
) -> Slabs:
    """Lean rows around the states of a bundle that are in a flow. None are left if no state is."""
    directions = with_flow_directions(whole.directions, basis, terms, scales)
    bounds, m, is_finite = flow_bounds(basis, terms, directions), len(whole.lower), True
    lower, upper = np.empty(len(bounds)), np.empty(len(bounds))
    for d in range(len(bounds)):
        lower[d], upper[d] = bounds[d, LOWER], bounds[d, UPPER]
        is_finite = is_finite and upper[d] - lower[d] < INF
    for d in range(m):
        lower[d], upper[d] = max(lower[d], whole.lower[d]), min(upper[d], whole.upper[d])
    count = len(bounds) if is_finite else m
    return tight_and_thin(directions[:count], lower[:count], upper[:count], fixed, TEMPLATES)


def part_in(lean: Lean, state: LeanState, terms: FlowTerms, scales: Floats) -> Slabs | None:
    """A bundle around the piece's states that are in a part of its flow, unless there are none."""
    slabs = bundle_of_part(slabs_of(state.bundle), lean.fixed, state.flow.basis, terms, scales)
    return slabs if len(slabs.lower) else None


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
