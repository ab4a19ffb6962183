"""Monomial bases: the tables that let kernels multiply polynomials and convert them."""

import math
import operator
from functools import cache, lru_cache
from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.numerics.jit import Floats, Ints

PARENT, VARIABLE, POWER, DEGREE, EVEN, FIRST_PRODUCT = range(6)  # columns of Basis.monomials
FACTOR, RESULT = range(2)  # columns of Basis.products
_MOST_COEFFICIENTS = 2**23  # over all the nodes of a tape: 64 MB


class Basis(NamedTuple):
    """The monomials up to a total degree, ordered so that those in the first q variables are
    the first ``sizes[q]``. Monomial ``sizes[v]`` is variable v itself.

    Monomial k is its PARENT times its last VARIABLE, which it has to the given POWER. DEGREE is
    its total degree, and EVEN is 1 if all its exponents are even. From its FIRST_PRODUCT up to the
    next monomial's, ``products`` lists each FACTOR j, in order from the constant 1, whose RESULT
    k·j stays within the degree. A last row of ``monomials`` only ends that list.

    ``bernstein[d, j, k]`` is Bernstein coefficient j, in degree d, of t^k on [-1, 1].
    """

    monomials: Annotated[Ints, "monomial+1 6"]
    products: Annotated[Ints, "product 2"]
    sizes: Annotated[Ints, "variable+1"]
    bernstein: Annotated[Floats, "degree+1 degree+1 degree+1"]


def affordable_degree(variables: int, wanted: int, products: int, nodes: int) -> int:
    """The highest degree up to ``wanted`` at which a product takes at most ``products``
    multiplications (degree 2 is always allowed that) and a tape's coefficients fit in memory."""
    degree = 1
    while (
        degree < wanted
        and (degree < 2 or math.comb(2 * variables + degree + 1, degree + 1) <= products)
        and nodes * math.comb(variables + degree + 1, degree + 1) <= _MOST_COEFFICIENTS
    ):
        degree += 1
    return degree


@cache
def _bernstein_table(most: int) -> Floats:
    """The blossom of tᵏ at j ones and d - j minus ones is coefficient k of (1 + x)ʲ·(1 - x)ᵈ⁻ʲ,
    divided by (d choose k). Each entry is correctly rounded."""
    table, products = np.zeros((most + 1,) * 3), [[1]]
    for d in range(most + 1):
        binomials = products[-1]
        table[d, : d + 1, : d + 1] = [list(map(operator.truediv, p, binomials)) for p in products]
        fewer = list(map(operator.sub, [*products[0], 0], [0, *products[0]]))
        products = [fewer, *(list(map(operator.add, [*p, 0], [0, *p])) for p in products)]
    return table


@lru_cache(maxsize=64)
def monomial_basis(variables: int, degree: int) -> Basis:
    rows, sizes = [(0, 0, 0, 0, 1)], [1]
    # A monomial's key has its exponents as digits, so multiplying monomials adds their keys.
    keys, odd = [0], [0]
    for v in range(variables):
        k = 0
        while k < len(rows):
            _, last, power, total, _ = rows[k]
            if total < degree:
                keys.append(keys[k] + (degree + 1) ** v)
                odd.append(odd[k] ^ (1 << v))
                rows.append((k, v, power + 1 if last == v else 1, total + 1, int(not odd[-1])))
            k += 1
        sizes.append(len(rows))
    position = {key: k for k, key in enumerate(keys)}
    up_to = [[j for j, row in enumerate(rows) if row[DEGREE] <= d] for d in range(degree + 1)]
    monomials = []
    products: list[tuple[int, int]] = []
    for key, row in zip(keys, rows, strict=True):
        monomials.append((*row, len(products)))
        products += [(j, position[key + keys[j]]) for j in up_to[degree - row[DEGREE]]]
    monomials.append((0, 0, 0, 0, 0, len(products)))
    return Basis(
        np.array(monomials, dtype=np.int64),
        np.array(products, dtype=np.int64),
        np.array(sizes, dtype=np.int64),
        _bernstein_table(degree),
    )
