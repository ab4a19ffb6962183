"""Appends nodes to a tape. Linear combinations stay exact and flat until a node needs them, so
like terms cancel before any rounding."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from kaa_ray import limits
from kaa_ray.model.expression import Expr
from kaa_ray.model.tape import (
    ABS,
    BOTH,
    CONTEXT,
    FIRST_VARIABLE,
    GIVEN,
    LEFT,
    NOT_NEGATIVE,
    ONE,
    OPERATION,
    PRODUCT,
    SQUARE,
    STEP,
    SUM,
    Program,
    Tape,
)
from kaa_ray.numerics.rounding import float_down, float_up

Form = dict[int, Fraction]  # a linear combination: each node's weight
Term = tuple[int, Fraction, Fraction]  # a node, and bounds on its weight

_MOST_COEFFICIENT_BITS = 400  # The product of two such numbers is still within a double's range.
_NODES_PER_OPERATION = 12  # No operation outside a branch lowers to more.


class Context(NamedTuple):
    """A node that is 1 inside a branch, and forms that are known not to be negative there."""

    node: int = ONE
    facts: tuple[Form, ...] = ()
    outer: "Context | None" = None


def unit(index: int) -> Form:
    return {index: Fraction(1)}


def combined(*parts: tuple[Fraction | int, Form]) -> Form:
    total: Form = {}
    for factor, form in parts:
        for index, weight in form.items():
            share = weight if factor == 1 else factor * weight
            total[index] = total[index] + share if index in total else share
    return total


def is_short(form: Form) -> bool:
    """Whether two such coefficients multiply within the range of doubles."""
    return all(
        max(w.numerator.bit_length(), w.denominator.bit_length()) < _MOST_COEFFICIENT_BITS
        for w in form.values()
    )


def _varying(form: Form) -> Form:
    return {index: weight for index, weight in form.items() if weight and index != ONE}


class Builder:
    """New nodes get the present ``context``."""

    def __init__(self, variables: int) -> None:
        self.context = Context()
        self._variables = variables
        self._code = [(GIVEN, 0, 0, ONE)] * (FIRST_VARIABLE + variables)
        self._terms: list[Term] = []
        self._degrees = [0.0] + [1.0] * variables
        self._uses = [0] + [1 << j for j in range(variables)]
        self._curved, self._clock_term, self._clock = 0, -1, -1
        self._sources: dict[int, Expr] = {}
        self._known: dict[object, int] = {}
        self._forms: dict[int, Form] = {}

    def _append(self, code: int, a: int, b: int, degree: float, uses: int) -> int:
        most = _NODES_PER_OPERATION * limits.OPERATIONS
        limits.check("the size of the model's branches", len(self._code), most, "Simplify them.")
        self._code.append((code, a, b, self.context.node))
        self._degrees.append(degree)
        self._uses.append(uses)
        return len(self._code) - 1

    def _found(self, key: object) -> int | None:
        """The node from this context, or from outside all branches."""
        return self._known.get((key, self.context.node)) or self._known.get((key, ONE))

    def new_sum(self, terms: Sequence[Term]) -> int:
        uses, start = 0, len(self._terms)
        for index, _, _ in terms:
            uses |= self._uses[index]
        self._terms += terms
        degree = max((self._degrees[index] for index, _, _ in terms), default=0.0)
        return self._append(SUM, start, len(self._terms), degree, uses)

    def sum(self, terms: Sequence[Term]) -> int:
        index = self._found(tuple(terms)) or self.new_sum(terms)
        self._known[tuple(terms), self._code[index][CONTEXT]] = index
        return index

    def clock(self) -> int:
        """The node of the step's number."""
        if self._clock < 0:
            context, self.context, self._clock_term = self.context, Context(), len(self._terms)
            self._clock = self.new_sum([(ONE, Fraction(0), Fraction(0))])
            self.context = context
        return self._clock

    @staticmethod
    def terms(form: Form) -> list[Term]:
        return [(index, weight, weight) for index, weight in sorted(form.items()) if weight]

    def plain_node(self, form: Form) -> int:
        terms = self.terms(form)
        index = terms[0][0] if len(terms) == 1 and terms[0][1] == 1 else self.sum(terms)
        self._forms[index] = form
        return index

    def node(self, form: Form) -> int:
        """The form's node, which keeps to what the context's conditions say about it.

        If a fact says that g = α·form + β is not negative, the form is taken as (g - β)/α.
        """
        varying = _varying(form)
        if not varying:
            return self.plain_node(form)
        first, constant, result = next(iter(varying)), form.get(ONE, Fraction(0)), form
        for fact in self.context.facts:
            factor = fact.get(first, 0) / varying[first]
            if factor and _varying(fact) == _varying(combined((factor, varying))):
                offset = fact.get(ONE, Fraction(0)) - factor * constant
                margin = self.plain_node(combined((factor, result), (offset, unit(ONE))))
                kept = unit(self.operation(NOT_NEGATIVE, margin, smooth=True))
                result = combined((1 / factor, kept), (-offset / factor, unit(ONE)))
        return self.plain_node(result)

    def operation(
        self, code: int, a: int, b: int = ONE, *, source: Expr | None = None, smooth: bool = False
    ) -> int:
        """A ``smooth`` operation only passes an argument on."""
        key = code, a, b
        if (found := self._found(key)) is not None:
            return found
        uses = self._uses[a] | self._uses[b]
        if code in (PRODUCT, SQUARE):
            degree = self._degrees[a] + self._degrees[a if code == SQUARE else b]
        elif smooth:
            degree = max(self._degrees[a], self._degrees[b])
        else:
            degree = math.inf if uses else 0.0
        if not smooth and (code != PRODUCT or (self._uses[a] and self._uses[b])):
            self._curved |= uses
        index = self._known[key, self.context.node] = self._append(code, a, b, degree, uses)
        if source is not None:
            self._sources[index] = source
        return index

    def extremum(self, code: int, left: Form, right: Form) -> int:
        """MIN or MAX, just after the node of its arguments' difference."""
        a, b = self.node(left), self.node(right)
        if self._found((code, a, b)) is None:
            self.new_sum(self.terms(combined((1, left), (-1, right))))
        return self.operation(code, a, b)

    def positive(self, form: Form) -> Form:
        """1 where the form is above zero, and otherwise 0.

        The form is scaled to whole numbers, so that t >= 0.3 is decided exactly. Multiples of one
        form share a node, so that a side of one switch is a side of the others.
        """
        terms = self.terms(form)
        factor = Fraction(math.lcm(*(weight.denominator for _, weight, _ in terms)))
        factor /= math.gcd(*(int(factor * weight) for _, weight, _ in terms)) or 1
        if any(abs(factor * weight) > 2**53 for _, weight, _ in terms):
            factor = Fraction(1)
        sign = -1 if terms and terms[-1][1] < 0 else 1
        argument = self.plain_node(combined((sign * factor, form)))
        if sign < 0:
            argument = self.plain_node(combined((-1, unit(argument))))
        return unit(self.operation(STEP, argument))

    def choice(self, code: int, first: int, second: int) -> int:
        """A WHERE of two branches, which depends on all that their contexts do."""
        index = self.operation(code, first, second, smooth=True)
        selector = self._code[first][CONTEXT]
        self._uses[index] |= self._uses[selector]
        self._degrees[index] = math.inf if self._uses[selector] else self._degrees[index]
        return index

    def inside(self, condition: Form, facts: Sequence[Form]) -> Context:
        """The context of a branch of the present one."""
        outer, truth = self.context, self.plain_node(condition)
        self.context = Context()
        node = self.operation(BOTH, outer.node, truth)
        self.context = outer
        implied = [found for fact in facts for found in (fact, *self._without_abs(fact))]
        return Context(node, (*outer.facts, *implied), outer)

    def _without_abs(self, fact: Form) -> list[Form]:
        """From c - a·|u| >= 0 follow c - a·u >= 0 and c + a·u >= 0."""
        varying = _varying(fact)
        index = next(iter(varying), ONE)
        if len(varying) != 1 or self._code[index][OPERATION] != ABS or varying[index] > 0:
            return []
        argument = self._code[index][LEFT]
        inner, constant = self._forms.get(argument, unit(argument)), fact.get(ONE, Fraction(0))
        return [combined((constant, unit(ONE)), (s * varying[index], inner)) for s in (1, -1)]

    def product(self, left: Form, right: Form) -> Form:
        factor, nodes = Fraction(1), []
        for form in (left, right):
            if len(form) == 1 and is_short(form):
                ((index, weight),) = form.items()
                factor *= weight
                nodes.append(self.node(unit(index)))
            else:
                nodes.append(self.node(form))
        a, b = sorted(nodes)
        if a == ONE:
            return {b: factor}
        return {self.operation(SQUARE, a) if a == b else self.operation(PRODUCT, a, b): factor}

    def program(self, outputs: Sequence[Form]) -> Program:
        nodes = [self.node(form) for form in outputs]
        tape = Tape(
            np.array(self._code, dtype=np.int64),
            np.array([index for index, _, _ in self._terms], dtype=np.int64),
            np.array([_coefficient(low, high) for _, low, high in self._terms]).reshape(-1, 4),
            np.array(nodes, dtype=np.int64),
            np.array(self._flags(self._curved), dtype=np.bool_),
            self._clock_term,
        )
        degree = max(self._degrees[index] for index in nodes)
        uses = np.array([self._flags(self._uses[index]) for index in nodes], dtype=np.bool_)
        whole_degree = None if math.isinf(degree) else int(degree)
        return Program(tape, self._sources, whole_degree, uses, self._uses)

    def _flags(self, bits: int) -> list[bool]:
        return [bool(bits >> j & 1) for j in range(self._variables)]


def _coefficient(low: Fraction, high: Fraction) -> tuple[float, float, float, float]:
    """A row of ``Tape.term_values``."""
    lower, upper = float_down(low), float_up(high)
    if not math.isfinite(upper - lower):
        return 0.0, math.inf, lower, upper
    # The ends are equal or adjacent doubles, so their difference is exact.
    return float(low), upper - lower, lower, upper
