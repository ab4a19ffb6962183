"""Directions that every piece of a population bounds, beside those of its own templates.

A merge keeps only what its directions can tell. These are the ones that matter later: the normals
of switching surfaces, and the modes of the place where the system settles, since an error in a
slow mode stays long. Where it chatters instead, they are the directions that the jumps reach last.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from kaa_ray.model.evaluate import secant_jacobian, simulate
from kaa_ray.model.expression import Expr, linear_form, node, postorder
from kaa_ray.model.system import System
from kaa_ray.model.tape import at_step
from kaa_ray.numerics.jit import Floats
from kaa_ray.numerics.linear import product
from kaa_ray.sets.layout import is_moderate
from kaa_ray.sets.polytope import Vector
from kaa_ray.step.problem import Problem

_MOST_SURFACES, _MOST_MODES = 2, 6
_LEAST_DIMENSION = 3  # In the plane, a piece's own templates hold its shape well enough.
_LEAST_STEPS, _SCOUTED_STEPS = 16, 5_000
# The system has settled if its Jacobian, less the identity, changes by no more than this share over
# the last quarter of a trajectory.
_SETTLED = 0.2
_MODE_BITS = 16  # Modes are rounded, so that no library's last bits reach a result.
_CHATTERING = 0.5  # A jump of this share of a step's move, that late, is chattering.


class _Settling(NamedTuple):
    """Where the middle trajectory ends, in that trajectory's ``scales``. It has a ``jump`` if it
    chatters."""

    jacobian: Floats
    scales: Floats
    jump: Floats | None


def _arguments(expr: Expr) -> list[Expr]:
    """What a switch compares with zero."""
    if expr.op in ("abs", "sign"):
        return [expr.args[0]]
    if expr.op in ("min", "max", "clip", ">", ">="):
        return [node("-", expr.args[0], other) for other in expr.args[1:]]
    return []


def surfaces(system: System) -> tuple[Vector, ...]:
    """The normals of the first oblique planes on which the map switches."""
    found: dict[Vector, None] = {}
    for part in postorder(system.laws):
        for argument in _arguments(part):
            form = linear_form(argument) or {}
            normal = [form.get(name, Fraction(0)) for name in system.variables]
            if sum(map(bool, normal)) > 1 and len(found) < _MOST_SURFACES:
                found[tuple(a / next(filter(None, normal)) for a in normal)] = None
    return tuple(filter(is_moderate, found))


def _settling(problem: Problem) -> _Settling | None:
    function, start, n = problem.function, problem.start, problem.dimension
    steps, inputs = min(problem.system.steps, _SCOUTED_STEPS), function.input_box
    middle = inputs.mean(axis=1).reshape(1, -1, 1)
    states = simulate(function.tape, start.frame.centre[:, None].copy(), middle, steps)[:, :, 0]
    if steps < _LEAST_STEPS or not (abs(states) < problem.limit).all():
        return None
    scales, late = np.ptp(states, axis=0) + (start.upper - start.lower)[:n], 3 * steps // 4
    scales[scales < 1e-100] = 1.0
    earlier, last = (
        secant_jacobian(at_step(function.tape, k + 1), states[k], states[k], inputs)
        * scales
        / scales[:, None]
        for k in (late, steps - 1)
    )
    if not abs(last - earlier).max() <= _SETTLED * abs(last - np.eye(n)).max() < np.inf:
        return None
    # A smooth map takes each move to the next, but for a jump.
    moves = np.diff(states[late:], axis=0) / scales
    surprises = moves[1:] - product(moves[:-1], last.T)
    jump = surprises[abs(surprises).max(axis=1).argmax()]
    chatters = problem.has_switches and abs(jump).max() > _CHATTERING * abs(moves).max() > 1e-12
    return _Settling(last, scales, jump if chatters else None)


def _modes(jacobian: Floats) -> list[Floats]:
    """The real and imaginary parts of the left eigenvectors, the slowest first."""
    values, vectors = np.linalg.eig(jacobian.T)
    found = []
    for k in np.argsort(-np.round(abs(values), 9), kind="stable"):
        vector = vectors[:, k] / vectors[abs(vectors[:, k]).argmax(), k]
        found.append(vector.real if values[k].imag >= 0 else vector.imag)
    return found


def _blind_to(jump: Floats, jacobian: Floats) -> list[Floats]:
    """Arnoldi's basis of the jump b, (A - I)b, (A - I)²b and so on, from its last vector back. Each
    is orthogonal to all that the jump has reached before."""
    reached = [jump]
    for _ in jump[1:]:
        moved = (jacobian * reached[-1]).sum(axis=1) - reached[-1]
        reached.append(moved / (abs(moved).max() or 1.0))
    return list(np.linalg.qr(np.array(reached).T)[0].T[:0:-1])


def _late_directions(problem: Problem) -> list[Vector]:
    is_scouted = problem.dimension >= _LEAST_DIMENSION and problem.ode is None
    if not is_scouted or (settling := _settling(problem)) is None:
        return []
    jacobian, scales, jump = settling
    found = []
    for direction in _modes(jacobian) if jump is None else _blind_to(jump, jacobian):
        largest = direction[abs(direction).argmax()] or 1.0
        row = np.round(direction / largest * 2**_MODE_BITS) / scales
        if np.count_nonzero(row) > 1 and np.isfinite(row).all():
            found.append(tuple(map(Fraction, (row / abs(row).max()).tolist())))
    return found[:_MOST_MODES]


def watched_by_pieces(problem: Problem) -> tuple[Vector, ...]:
    with np.errstate(all="ignore"):
        return (*surfaces(problem.system), *filter(is_moderate, _late_directions(problem)))
