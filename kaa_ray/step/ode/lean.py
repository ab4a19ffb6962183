"""The validated step of a piece that is one of many."""

import numpy as np

from kaa_ray.sets.bundle import Bundle
from kaa_ray.sets.thinning import Slabs
from kaa_ray.step.flow_parts import flow_shape
from kaa_ray.step.image import NOTHING
from kaa_ray.step.lean import (
    BENT,
    DONE,
    SPENT,
    STRAINED,
    Lean,
    LeanState,
    Limits,
    Stride,
    plan_directions,
)
from kaa_ray.step.ode.validated import flow_through, swept
from kaa_ray.step.strain import scales_of, strained
from kaa_ray.step.transform import Stop

_NO_STEPS = Slabs(np.empty((0, 0, 0)), np.empty((0, 0)), np.empty((0, 0)))


def validated_lean_step(lean: Lean, state: LeanState, limits: Limits) -> Stride:
    problem, step, bundle, flow = lean.problem, state.step, state.bundle, state.flow
    scales = scales_of(bundle.lower, bundle.upper, limits.scales)
    if flow_shape(flow.basis, flow.terms, scales).bends.sum() > limits.bend:
        return Stride(state, _NO_STEPS, BENT)
    if isinstance(ranges := lean.ranges(state), Stop):
        return Stride(state, _NO_STEPS, ranges)
    if isinstance(flowed := flow_through(problem, step, bundle, flow, ranges), Stop):
        return Stride(state, _NO_STEPS, flowed)
    strain, size = strained(state.strain, flowed.linearised, scales)
    if size > limits.strain:
        return Stride(state, _NO_STEPS, STRAINED)
    now = Slabs(bundle.directions, bundle.lower, bundle.upper)
    directions, carried, _ = plan_directions(
        problem.fixed_directions, state.carried, now, bundle.frame.generators, flowed.linearised
    )
    aimed = Bundle(directions, NOTHING, NOTHING, lean.templates)
    found = swept(problem, step, bundle, flow, ranges, flowed, aimed, problem.dimension)
    if isinstance(found, Stop):
        return Stride(state, _NO_STEPS, found)
    after = LeanState(
        step + 1, found.bundle, flow._replace(terms=flowed.terms), carried, strain, NOTHING, False
    )
    block = Slabs(directions[None], found.bundle.lower[None], found.bundle.upper[None])
    return Stride(after, block, SPENT if found.is_spent else DONE, found.dropped, found.tube[None])
