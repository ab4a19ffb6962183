"""Directions that every piece of a population bounds, beside those of its own templates.

A merge keeps only what its directions can tell. These are the ones that matter later: the normals
of switching surfaces, and the modes of the place where the system settles, since an error in a
slow mode stays long.
"""

from fractions import Fraction

import numpy as np

from kaa_ray.model.evaluate import secant_jacobian, simulate
from kaa_ray.model.expression import Expr, linear_form, node, postorder
from kaa_ray.model.system import System
from kaa_ray.model.tape import at_step
from kaa_ray.numerics.jit import Floats
from kaa_ray.sets.layout import is_moderate
from kaa_ray.sets.polytope import Vector
from kaa_ray.step.problem import Problem

_MOST_SURFACES, _MOST_MODES = 2, 6
_LEAST_DIMENSION = 3  # In the plane, a piece's own templates hold its shape well enough.
_SCOUTED_STEPS = 5_000
# The system has settled if its Jacobian, less the identity, changes by no more than this share over
# the last quarter of a trajectory.
_SETTLED = 0.2
_MODE_BITS = 16  # Modes are rounded, so that no library's last bits reach a result.


def _arguments(expr: Expr) -> list[Expr]:
    """What a switch compares with zero."""
    if expr.op in ("abs", "sign"):
        return [expr.args[0]]
    if expr.op in ("min", "max", "clip", ">", ">="):
        return [node("-", expr.args[0], other) for other in expr.args[1:]]
    return []


def _surfaces(system: System) -> list[Vector]:
    found: dict[Vector, None] = {}
    for part in postorder(system.laws):
        for argument in _arguments(part):
            form = linear_form(argument) or {}
            normal = [form.get(name, Fraction(0)) for name in system.variables]
            if sum(map(bool, normal)) > 1 and len(found) < _MOST_SURFACES:
                found[tuple(a / next(filter(None, normal)) for a in normal)] = None
    return list(found)


def _settled_jacobian(problem: Problem) -> tuple[Floats, Floats] | None:
    """Where the middle trajectory ends, in the scales of that trajectory; and those scales."""
    function, start, n = problem.function, problem.start, problem.dimension
    steps, inputs = min(problem.system.steps, _SCOUTED_STEPS), function.input_box
    middle = inputs.mean(axis=1).reshape(1, -1, 1)
    states = simulate(function.tape, start.frame.centre[:, None].copy(), middle, steps)[:, :, 0]
    if not (abs(states) < problem.limit).all():
        return None
    scales = np.ptp(states, axis=0) + (start.upper - start.lower)[:n]
    scales[scales < 1e-100] = 1.0
    earlier, last = (
        secant_jacobian(at_step(function.tape, k + 1), states[k], states[k], inputs)
        * scales
        / scales[:, None]
        for k in (3 * steps // 4, steps - 1)
    )
    is_settled = abs(last - earlier).max() <= _SETTLED * abs(last - np.eye(n)).max() < np.inf
    return (last, scales) if is_settled else None


def _modes(problem: Problem) -> list[Vector]:
    """The real and imaginary parts of the left eigenvectors, the slowest first."""
    if problem.dimension < _LEAST_DIMENSION or not (settled := _settled_jacobian(problem)):
        return []
    jacobian, scales = settled
    values, vectors = np.linalg.eig(jacobian.T)
    found = []
    for k in np.argsort(-np.round(abs(values), 9), kind="stable"):
        vector = vectors[:, k] / vectors[abs(vectors[:, k]).argmax(), k]
        part = vector.real if values[k].imag >= 0 else vector.imag
        whole = np.round(part / (abs(part).max() or 1.0) * 2**_MODE_BITS)
        if np.count_nonzero(whole) > 1:
            found.append(
                tuple(map(Fraction, (whole / scales / abs(whole / scales).max()).tolist()))
            )
    return found[:_MOST_MODES]


def watched_by_pieces(problem: Problem) -> tuple[Vector, ...]:
    with np.errstate(all="ignore"):
        return tuple(filter(is_moderate, [*_surfaces(problem.system), *_modes(problem)]))
