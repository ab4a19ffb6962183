"""Extends a tape with the derivative of each of its functions, as further nodes.

With them, v = g(u) obeys v' = g'(u)·u', so its Taylor coefficients in time need only products. The
derivatives are functions of the same few kinds, so the extension ends.
"""

from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.model.tape import ATAN2, CONTEXT, LEFT, ONE, PRODUCT, RIGHT, SQUARE, SUM, Tape
from kaa_ray.numerics import elementary as e
from kaa_ray.numerics.jit import Flags, Ints


class Extended(NamedTuple):
    """``slopes[k]`` are the nodes of node k's derivatives by LEFT and by RIGHT, or -1. Only a node
    that ``moves`` has any."""

    tape: Tape
    slopes: Annotated[Ints, "node 2"]
    moves: Annotated[Flags, "node"]


class _Extension:
    def __init__(self, tape: Tape, moves: list[bool]) -> None:
        self.code: list[list[int]] = tape.code.tolist()
        self.nodes, self.values = tape.term_nodes.tolist(), tape.term_values.tolist()
        self.moves, self.context = list(moves), ONE
        self._known = {tuple(row): k for k, row in enumerate(self.code)}

    def operation(self, op: int, a: int, b: int = ONE) -> int:
        row = op, a, b, self.context
        if row not in self._known:
            self._known[row] = len(self.code)
            self.code.append(list(row))
            self.moves.append(True)
        return self._known[row]

    def sum(self, *terms: tuple[float, int]) -> int:
        """The weights are exact."""
        first = len(self.nodes)
        self.nodes += [node for _, node in terms]
        self.values += [[weight, 0.0, weight, weight] for weight, _ in terms]
        return self.operation(SUM, first, len(self.nodes))

    def _inverse(self, node: int) -> int:
        return self.operation(e.RECIPROCAL, node)

    def _one_plus_square(self, sign: float, node: int) -> int:
        return self.sum((1.0, ONE), (sign, self.operation(SQUARE, node)))

    def slope(self, op: int, v: int) -> int:
        """Of the function v = op(u)."""
        u, exponent = self.code[v][LEFT], self.code[v][RIGHT]
        if op == e.EXP:
            return v
        if op == e.RECIPROCAL:
            return self.sum((-1.0, self.operation(SQUARE, v)))
        if op == e.SQRT:
            return self.sum((0.5, self._inverse(v)))
        if op == e.POWER:
            return self.operation(PRODUCT, exponent, self.operation(PRODUCT, v, self._inverse(u)))
        if op in (e.LOG, e.ATAN):
            return self._inverse(u if op == e.LOG else self._one_plus_square(1.0, u))
        if op in (e.TAN, e.TANH):
            return self._one_plus_square(1.0 if op == e.TAN else -1.0, v)
        if op in (e.ASIN, e.ACOS):
            root = self.operation(e.SQRT, self._one_plus_square(-1.0, u))
            return self.sum((1.0 if op == e.ASIN else -1.0, self._inverse(root)))
        if op == e.COS:
            return self.sum((-1.0, self.operation(e.SIN, u)))
        return self.operation({e.SIN: e.COS, e.SINH: e.COSH, e.COSH: e.SINH}[op], u)

    def angle_slopes(self, v: int) -> tuple[int, int]:
        y, x = self.code[v][LEFT], self.code[v][RIGHT]
        squares = ((1.0, self.operation(SQUARE, side)) for side in (x, y))
        inverse = self._inverse(self.sum(*squares))
        by_x = self.sum((-1.0, self.operation(PRODUCT, y, inverse)))
        return self.operation(PRODUCT, x, inverse), by_x


def with_derivatives(tape: Tape, moves: list[bool]) -> Extended:
    """``moves`` says which of the tape's nodes change with time."""
    extension, slopes = _Extension(tape, moves), list[tuple[int, int]]()
    while (k := len(slopes)) < len(extension.code):
        op, extension.context = extension.code[k][0], extension.code[k][CONTEXT]
        if not extension.moves[k] or op > ATAN2:
            slopes.append((-1, -1))
        else:
            slopes.append(
                extension.angle_slopes(k) if op == ATAN2 else (extension.slope(op, k), -1)
            )
    extended = tape._replace(
        code=np.array(extension.code, dtype=np.int64),
        term_nodes=np.array(extension.nodes, dtype=np.int64),
        term_values=np.array(extension.values).reshape(-1, 4),
    )
    return Extended(extended, np.array(slopes, dtype=np.int64), np.array(extension.moves))
