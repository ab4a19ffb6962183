"""The functions of numpy that compare or factorise, on arrays of symbols."""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from kaa_ray.model.expression import Expr
from kaa_ray.readers.python import operations
from kaa_ray.readers.python.symbols import OVERRIDES as OVERRIDES
from kaa_ray.readers.python.symbols import (
    Symbol,
    Untraceable,
    as_array,
    elementwise,
    expr_of,
    holds_symbols,
    numeric,
    plain,
    traced,
)

# Up to this size a matrix is inverted exactly, by cofactors, which need no choice of pivots.
_MOST_COFACTORS = 7


def _where(condition: Any, *branches: Any) -> Any:
    if len(branches) != 2:
        raise Untraceable("integer")
    return elementwise("where", condition, *branches)


def _select(conditions: Sequence[Any], choices: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = _where(condition, choice, default)
    return default


def _piecewise(x: Any, conditions: Any, laws: Sequence[Any]) -> Any:
    """The last condition that holds wins, as in numpy."""
    conditions = conditions if isinstance(conditions, list | tuple) else [conditions]
    values = [law(x) if callable(law) else law for law in laws]
    count = len(conditions)
    return _select(conditions[::-1], values[:count][::-1], *values[count:])


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **ends: Any) -> Any:
    for name, end in (("maximum", ends.get("min", a_min)), ("minimum", ends.get("max", a_max))):
        a = a if end is None else elementwise(name, a, end)
    if out is not None:
        out[...] = a
    return a


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    """A table's first value, plus the part of each segment that lies below x."""
    x, knots, values = traced(as_array(x)), as_array(xp).tolist(), as_array(fp).tolist()
    result = values[0]
    for (a, b), (low, high) in zip(pairwise(knots), pairwise(values), strict=True):
        rise, run = (Symbol(expr_of(q)) - p for p, q in ((low, high), (a, b)))
        result = result + Symbol(expr_of(rise)) / run * (_clip(x, a, b) - a)
    result = result if left is None else _where(x < knots[0], left, result)
    return result if right is None else _where(x > knots[-1], right, result)


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda a, axis=None, **options: ufunc.reduce(as_array(a), axis=axis, **options)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x, over = as_array(x), {"axis": axis, "keepdims": keepdims}
    if ord not in (None, "fro") and axis is None and x.ndim > 1:
        raise Untraceable("linalg.norm of a matrix")
    if ord in (None, "fro", 2):
        return np.sqrt((x**2).sum(**over))
    if abs(ord) == math.inf:
        return (np.maximum if ord > 0 else np.minimum).reduce(abs(x), **over)
    return (abs(x) ** ord).sum(**over) ** (1 / ord)


class _Cofactors:
    """Laplace's expansion of a square matrix, with each minor computed once."""

    def __init__(self, matrix: Any) -> None:
        matrix = as_array(matrix)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise np.linalg.LinAlgError("the matrix must be square")
        if len(matrix) > _MOST_COFACTORS:
            raise Untraceable(f"linalg of a varying matrix of over {_MOST_COFACTORS} rows")
        self._entries = [list(map(expr_of, row)) for row in matrix.tolist()]
        self._all, self._minor = tuple(range(len(matrix))), cache(self._expanded)
        self.determinant = Symbol(self._minor(self._all, self._all))

    def _expanded(self, rows: tuple[int, ...], columns: tuple[int, ...]) -> Expr:
        terms = []
        for k, column in enumerate(columns):
            if (entry := self._entries[rows[0]][column]) is not operations.ZERO:
                term = operations.multiply(entry, self._minor(rows[1:], _without(columns, k)))
                terms.append(operations.negative(term) if k % 2 else term)
        return reduce(operations.add, terms, operations.ZERO) if rows else operations.ONE

    @property
    def adjugate(self) -> Any:
        def cofactor(i: int, j: int) -> Symbol:
            minor = self._minor(_without(self._all, i), _without(self._all, j))
            return Symbol(operations.negative(minor) if (i + j) % 2 else minor)

        return as_array([[cofactor(i, j) for i in self._all] for j in self._all])


def _without(indices: tuple[int, ...], position: int) -> tuple[int, ...]:
    return indices[:position] + indices[position + 1 :]


def _inverse(a: Any, **_: Any) -> Any:
    cofactors = _Cofactors(a)
    return cofactors.adjugate / cofactors.determinant


def _solve(a: Any, b: Any, **_: Any) -> Any:
    if holds_symbols(a):
        cofactors = _Cofactors(a)
        return cofactors.adjugate @ as_array(b) / cofactors.determinant
    is_small = len(a) <= _MOST_COFACTORS
    return (_inverse(a) if is_small else np.linalg.inv(numeric(a))) @ as_array(b)


def _dot(a: Any, b: Any) -> Any:
    return traced(np.dot(plain(as_array(a)), plain(as_array(b))))


def _filled(value: Any) -> Callable[..., Any]:
    def like(a: Any, dtype: Any = None, *_: Any, shape: Any = None, **__: Any) -> Any:
        shape = as_array(a).shape if shape is None else shape
        return traced(np.full(shape, value, dtype))

    return like


_LISTED: dict[Any, Any] = {
    np.where: _where,
    np.select: _select,
    np.piecewise: _piecewise,
    np.clip: _clip,
    np.interp: _interp,
    np.dot: _dot,
    np.polyval: lambda p, x: reduce(lambda y, c: y * traced(as_array(x)) + c, p, 0.0),
    **dict.fromkeys((np.max, np.amax), _reduction(np.maximum)),
    **dict.fromkeys((np.min, np.amin), _reduction(np.minimum)),
    np.any: _reduction(np.logical_or),
    np.all: _reduction(np.logical_and),
    np.zeros_like: _filled(0.0),
    np.empty_like: _filled(0.0),
    np.ones_like: _filled(1.0),
    np.full_like: lambda a, value, **_: _filled(0.0)(a) + value,
    np.nan_to_num: lambda a, *_, **__: a,
    np.linalg.norm: _norm,
    np.linalg.det: lambda a, **_: _Cofactors(a).determinant,
    np.linalg.inv: _inverse,
    np.linalg.solve: _solve,
}
OVERRIDES.update(_LISTED)
