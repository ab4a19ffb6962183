"""How hard optBox tries."""

import math
from typing import NamedTuple

import numpy as np

from kaa_ray.model.tape import OPERATION, PRODUCT, SQUARE, Program
from kaa_ray.numerics.elementary import FUNCTION_COUNT
from kaa_ray.optimize.basis import Basis, affordable_degree, monomial_basis

# What ``auto`` may spend on subdividing one bound, in multiplications, times the dimension
# squared: more dimensions mean more pairs, and less to gain from each cut.
_SUBDIVISION_BUDGET = 500_000
_NODE_COST = 20  # what visiting a node costs, in multiplications
_MOST_AUTO_BOXES, _BOX_MULTIPLE = 32, 4  # Fewer than four boxes gain too little to start.

# In all of these, more is tighter and slower.
_MOST_EXACT_DEGREE = 24  # Above this a polynomial is truncated like any other function.
_TAYLOR_DEGREE = 6  # the degree of that truncation
_AUTO_PRODUCTS, _CHOSEN_PRODUCTS = 2_000, 20_000  # multiplications in one product of polynomials
_AUTO_TENSOR, _BRANCHING_TENSOR, _BERNSTEIN_TENSOR = 256, 1_000, 20_000  # Bernstein coefficients
_ASKED_BOXES = 400  # for one bound, when subdivision is asked for

# The share of an objective's range at which subdivision stops. Less is tighter and slower.
_AUTO_PRECISION, _BRANCHING_PRECISION = 2e-3, 1e-6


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


def _affordable_boxes(program: Program, degree: int) -> int:
    """How many boxes fit in the budget of ``auto``, when each expands the tape once."""
    variables, operations = len(program.tape.curved), program.tape.code[:, OPERATION]
    functions = int((operations < FUNCTION_COUNT).sum())
    products = functions * degree + int(np.isin(operations, (PRODUCT, SQUARE)).sum())
    expansion = products * math.comb(2 * variables + degree, degree) + _NODE_COST * len(operations)
    boxes = _SUBDIVISION_BUDGET // (variables**2 * expansion)
    return min(_MOST_AUTO_BOXES, boxes // _BOX_MULTIPLE * _BOX_MULTIPLE)


def choose_effort(
    program: Program, optimizer: str, tight: bool, precision: float | None, max_boxes: int | None
) -> tuple[Effort, Basis]:
    """The enclosure is chosen here, from sizes alone, before anything is allocated."""
    variables, nodes = len(program.tape.curved), len(program.tape.code)
    wanted = program.degree
    if wanted is None or wanted > _MOST_EXACT_DEGREE:
        wanted = _TAYLOR_DEGREE
    products = _AUTO_PRODUCTS if optimizer == "auto" else _CHOSEN_PRODUCTS
    degree = affordable_degree(variables, wanted, products, nodes)
    if optimizer == "bernstein":
        effort = Effort(
            plain=not tight,
            sparing=True,
            tensor_limit=_BERNSTEIN_TENSOR,
            max_boxes=0,
            precision=0.0,
        )
    elif optimizer == "branch-and-bound":
        effort = Effort(
            plain=False,
            sparing=False,
            tensor_limit=_BRANCHING_TENSOR,
            max_boxes=max_boxes or _ASKED_BOXES,
            precision=precision or _BRANCHING_PRECISION,
        )
    else:
        asked = precision is not None or max_boxes is not None
        boxes = max_boxes or (_ASKED_BOXES if asked else _affordable_boxes(program, degree))
        effort = Effort(
            plain=False,
            sparing=not asked,
            tensor_limit=_AUTO_TENSOR,
            max_boxes=boxes,
            precision=precision or _AUTO_PRECISION,
        )
    return effort, monomial_basis(variables, degree)
