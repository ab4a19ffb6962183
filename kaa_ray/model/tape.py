"""Lowers expressions to flat arrays. Kernels take them as data, so a new model compiles nothing.

A new operation needs a code below, its name in ``_CODES``, and a branch in each interpreter:

- ``model.evaluate._value``, on points;
- ``model.evaluate._operation_range``, on intervals;
- ``optimize.taylor.expand``, on Taylor models;
- ``trajectories.sensitivity._slopes``, for derivatives.

A smooth function of one argument needs none of these branches: it goes in ``numerics.elementary``.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Annotated, NamedTuple

import numpy as np

from kaa_ray.model.expression import Expr, linear_terms, postorder
from kaa_ray.numerics import elementary
from kaa_ray.numerics.elementary import FUNCTION_COUNT
from kaa_ray.numerics.jit import Flags, Floats, Ints
from kaa_ray.numerics.rounding import float_down, float_up

# The codes below FUNCTION_COUNT are the functions of numerics.elementary.
ABS, MIN, MAX, PRODUCT, SQUARE, SUM, GIVEN = range(FUNCTION_COUNT, FUNCTION_COUNT + 7)
OPERATION, LEFT, RIGHT = range(3)  # the columns of Tape.code
WEIGHT, WEIGHT_RADIUS, WEIGHT_LOWER, WEIGHT_UPPER = range(4)  # the columns of Tape.term_values
ONE, FIRST_VARIABLE = range(2)  # nodes

NodeValues = Annotated[Floats, "node point"]
NodeRanges = Annotated[Floats, "node end"]

# A longer sum becomes a node. Flat sums cancel exactly, but are copied wherever they are added.
_MOST_FLAT_TERMS = 128
_MOST_COEFFICIENT_BITS = 400  # The product of two such numbers is still within a double's range.
_CODES = {"abs": ABS, "min": MIN, "max": MAX} | {
    name: getattr(elementary, name.upper())
    for name in ("sqrt", "log", "exp", "sin", "cos", "tan", "atan", "tanh")
}
_Form = dict[int, Fraction]  # a linear combination: each node's weight


class Tape(NamedTuple):
    """A straight-line program. Node ONE is the constant 1, and the variables come next: the
    states, and then the inputs.

    Node k applies ``code[k, OPERATION]`` to the earlier nodes LEFT and RIGHT; with one argument,
    RIGHT is ONE. A SUM instead adds the terms from LEFT up to, but not including, RIGHT. Term t is
    node ``term_nodes[t]`` times an exact weight, which ``term_values[t]`` encloses in two forms:
    WEIGHT ± WEIGHT_RADIUS, and [WEIGHT_LOWER, WEIGHT_UPPER].
    """

    code: Annotated[Ints, "node 3"]
    term_nodes: Annotated[Ints, "term"]
    term_values: Annotated[Floats, "term 4"]
    outputs: Annotated[Ints, "output"]  # each output's node
    curved: Annotated[Flags, "variable"]  # whether the variable enters nonlinearly


class Program(NamedTuple):
    """A tape with what Python needs to know about it."""

    tape: Tape
    sources: dict[int, Expr]  # what each function's node stands for
    degree: int | None  # None unless every output is a polynomial
    uses: Flags  # uses[i, j]: output i depends on variable j


class _Builder:
    """Keeps linear combinations exact and flat, so that like terms cancel before any rounding."""

    def __init__(self, variables: int) -> None:
        self.code = [(GIVEN, 0, 0)] * (FIRST_VARIABLE + variables)
        self.terms: list[tuple[int, Fraction, Fraction]] = []
        self.degrees = [0.0] + [1.0] * variables
        self.uses = [0] + [1 << j for j in range(variables)]
        self.curved = 0
        self.sources: dict[int, Expr] = {}
        self._known: dict[object, int] = {}

    def _append(self, instruction: tuple[int, int, int], degree: float, uses: int) -> int:
        self.code.append(instruction)
        self.degrees.append(degree)
        self.uses.append(uses)
        return len(self.code) - 1

    def sum(self, terms: list[tuple[int, Fraction, Fraction]]) -> int:
        key = tuple(terms)
        if key not in self._known:
            uses, start = 0, len(self.terms)
            for index, _, _ in terms:
                uses |= self.uses[index]
            self.terms += terms
            degree = max((self.degrees[index] for index, _, _ in terms), default=0.0)
            self._known[key] = self._append((SUM, start, len(self.terms)), degree, uses)
        return self._known[key]

    def node(self, form: _Form) -> int:
        terms = [(index, weight, weight) for index, weight in sorted(form.items()) if weight]
        return terms[0][0] if len(terms) == 1 and terms[0][1] == 1 else self.sum(terms)

    def operation(self, code: int, a: int, b: int = ONE, *, source: Expr | None = None) -> int:
        if (code, a, b) not in self._known:
            uses = self.uses[a] | self.uses[b]
            if code in (PRODUCT, SQUARE):
                degree = self.degrees[a] + self.degrees[a if code == SQUARE else b]
            else:
                degree = math.inf if uses else 0.0
            if code != PRODUCT or (self.uses[a] and self.uses[b]):
                self.curved |= uses
            index = self._known[code, a, b] = self._append((code, a, b), degree, uses)
            if source is not None:
                self.sources[index] = source
        return self._known[code, a, b]

    def product(self, left: _Form, right: _Form) -> _Form:
        factor, nodes = Fraction(1), []
        for form in (left, right):
            if len(form) == 1 and _is_short(form):
                ((index, weight),) = form.items()
                factor *= weight
                nodes.append(index)
            else:
                nodes.append(self.node(form))
        a, b = sorted(nodes)
        if a == ONE:
            return {b: factor}
        return {self.operation(SQUARE, a) if a == b else self.operation(PRODUCT, a, b): factor}

    def power(self, base: _Form, exponent: Expr, exponent_form: _Form, source: Expr) -> _Form:
        if exponent.op == "number" and exponent.value.denominator == 1:
            if exponent.value < 0:
                base = _unit(self.operation(elementary.RECIPROCAL, self.node(base), source=source))
            result = _unit(ONE)
            for bit in format(abs(int(exponent.value)), "b"):
                result = self.product(result, result)
                result = self.product(result, base) if bit == "1" else result
            return result
        if exponent.op == "number" and exponent.value == Fraction(1, 2):
            return _unit(self.operation(elementary.SQRT, self.node(base), source=source))
        if exponent.degree == 0:
            operands = self.node(base), self.node(exponent_form)
            return _unit(self.operation(elementary.POWER, *operands, source=source))
        logarithm = _unit(self.operation(elementary.LOG, self.node(base), source=source))
        return _unit(
            self.operation(elementary.EXP, self.node(self.product(exponent_form, logarithm)))
        )

    def form(self, expr: Expr, forms: dict[Expr, _Form]) -> _Form:
        if expr.op == "number":
            return {ONE: expr.value}
        if expr.op == "pi":
            return _unit(self.sum([(ONE, Fraction(math.pi), Fraction(math.nextafter(math.pi, 4)))]))
        if (terms := linear_terms(expr)) is not None:
            total: _Form = {}
            for factor, arg in terms:
                for index, weight in forms[arg].items():
                    share = weight if factor == 1 else factor * weight
                    total[index] = total[index] + share if index in total else share
            flat = len(total) <= _MOST_FLAT_TERMS and _is_short(total)
            return total if flat else _unit(self.node(total))
        args = [forms[arg] for arg in expr.args]
        if expr.op == "after":  # A weight of zero still passes on a simulation's NaN.
            weights = (Fraction(0), Fraction(1))
            return _unit(
                self.sum([(self.node(arg), w, w) for arg, w in zip(args, weights, strict=True)])
            )
        if expr.op == "*":
            return self.product(*args)
        if expr.op == "/":
            inverse = self.operation(elementary.RECIPROCAL, self.node(args[1]), source=expr)
            return self.product(args[0], _unit(inverse))
        if expr.op == "^":
            return self.power(args[0], expr.args[1], args[1], expr)
        return _unit(self.operation(_CODES[expr.op], *map(self.node, args), source=expr))


def _unit(index: int) -> _Form:
    return {index: Fraction(1)}


def _is_short(form: _Form) -> bool:
    """Whether two such coefficients multiply within the range of doubles."""
    return all(
        max(w.numerator.bit_length(), w.denominator.bit_length()) < _MOST_COEFFICIENT_BITS
        for w in form.values()
    )


def _coefficient(low: Fraction, high: Fraction) -> tuple[float, float, float, float]:
    """A row of ``Tape.term_values``."""
    lower, upper = float_down(low), float_up(high)
    if not math.isfinite(upper - lower):
        return 0.0, math.inf, lower, upper
    # The ends are equal or adjacent doubles, so their difference is exact.
    return float(low), upper - lower, lower, upper


def _flags(bits: int, count: int) -> list[bool]:
    return [bool(bits >> j & 1) for j in range(count)]


def lower(outputs: Sequence[Expr], variables: Sequence[str]) -> Program:
    """Every operation is kept, even one that cancels, so that its domain is still checked."""
    builder, count = _Builder(len(variables)), len(variables)
    positions = {name: FIRST_VARIABLE + j for j, name in enumerate(variables)}
    forms: dict[Expr, _Form] = {}
    for expr in postorder(outputs):
        forms[expr] = _unit(positions[expr.name]) if expr.name else builder.form(expr, forms)
    nodes = [builder.node(forms[expr]) for expr in outputs]
    tape = Tape(
        np.array(builder.code, dtype=np.int64),
        np.array([index for index, _, _ in builder.terms], dtype=np.int64),
        np.array([_coefficient(low, high) for _, low, high in builder.terms]).reshape(-1, 4),
        np.array(nodes, dtype=np.int64),
        np.array(_flags(builder.curved, count), dtype=np.bool_),
    )
    degree = max(builder.degrees[index] for index in nodes)
    uses = np.array([_flags(builder.uses[index], count) for index in nodes], dtype=np.bool_)
    return Program(tape, builder.sources, None if math.isinf(degree) else int(degree), uses)
