"""How hard optBox tries."""

import math
from typing import NamedTuple

import numpy as np

from kaa_ray.model.tape import ABS, PRODUCT, SQUARE, Program
from kaa_ray.optimize.basis import Basis, affordable_degree, monomial_basis

# What ``auto`` may spend on subdividing one bound, in multiplications, times the dimension
# squared: more dimensions mean more pairs, and less to gain from each cut.
_SUBDIVISION_BUDGET = 500_000


class Effort(NamedTuple):
    """``plain``: Bernstein coefficients alone. ``tensor_limit``: the most entries of a tensor.

    Subdivision examines at most ``max_boxes`` boxes for a bound, and stops within ``precision``
    times the objective's range. If ``sparing``, it starts only where a Taylor remainder is that
    large.
    """

    plain: bool
    sparing: bool
    tensor_limit: int
    max_boxes: int
    precision: float


def choose_effort(
    program: Program, optimizer: str, tight: bool, precision: float | None, max_boxes: int | None
) -> tuple[Effort, Basis]:
    """The enclosure is chosen here, from sizes alone, before anything is allocated."""
    variables, nodes = len(program.tape.curved), len(program.tape.code)
    polynomial = program.degree is not None and program.degree <= 24
    wanted = program.degree if program.degree is not None and polynomial else 6
    products = 2_000 if optimizer == "auto" else 20_000
    degree = affordable_degree(variables, wanted, products, nodes)
    if optimizer == "bernstein":
        effort = Effort(not tight, True, 20_000, 0, 0.0)
    elif optimizer == "branch-and-bound":
        effort = Effort(False, False, 1_000, max_boxes or 400, precision or 1e-6)
    else:
        asked = precision is not None or max_boxes is not None
        codes = program.tape.code[:, 0]
        multiplications = int(
            (codes < ABS).sum() * degree + np.isin(codes, (PRODUCT, SQUARE)).sum()
        )
        expansion = multiplications * math.comb(2 * variables + degree, degree) + 20 * nodes
        affordable = min(32, _SUBDIVISION_BUDGET // (variables**2 * expansion) // 4 * 4)
        boxes = max_boxes or (400 if asked else affordable)
        effort = Effort(False, not asked, 256, boxes, precision or 2e-3)
    return effort, monomial_basis(variables, degree)
