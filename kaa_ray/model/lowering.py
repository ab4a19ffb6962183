"""Lowers expressions to a tape."""

import math
from collections.abc import Generator, Sequence
from fractions import Fraction

from kaa_ray.model.expression import LAZY, Expr, branches, linear_terms, number, postorder
from kaa_ray.model.tape import ABS, ATAN2, BRANCH, FIRST_VARIABLE, MAX, MIN, ONE, WHERE, Program
from kaa_ray.model.tape_builder import Builder, Context, Form, combined, is_short, unit
from kaa_ray.numerics import elementary

# A longer sum becomes a node. Flat sums cancel exactly, but are copied wherever they are added.
_MOST_FLAT_TERMS = 128
_ELEMENTARY = "sqrt log exp sin cos tan asin acos atan sinh cosh tanh"
_CODES = {"abs": ABS, "atan2": ATAN2} | {
    name: getattr(elementary, name.upper()) for name in _ELEMENTARY.split()
}
# Asks for the form of an argument in a context, is sent it, and in the end returns its own.
_Steps = Generator[tuple[Expr, Context], Form, Form]


class _Lowering:
    """What is evaluated in any case is lowered once. The rest is lowered in each branch that uses
    it, where it may count on the branch's conditions."""

    def __init__(self, outputs: Sequence[Expr], variables: Sequence[str], tick: Expr) -> None:
        self.builder, self._tick = Builder(len(variables)), tick
        self._positions = {name: FIRST_VARIABLE + j for j, name in enumerate(variables)}
        self._always = set(postorder(outputs, into_branches=False))
        self._forms: dict[tuple[Expr, int], Form] = {}
        # Of each comparison. A fact only names a form that a branch has by itself, so it does not
        # matter in which context the comparison was lowered.
        self._margins: dict[Expr, Form] = {}

    def form(self, root: Expr) -> Form:
        """With a stack of its own, because expressions may be very deep."""
        stack: list[tuple[Expr, Context, _Steps]] = []
        expr, context = root, Context()
        while True:
            context = Context() if expr in self._always else context
            if (found := self._known(expr, context)) is None:
                stack.append((expr, context, self._steps(expr, context)))
            while stack:
                owner, self.builder.context, steps = stack[-1]
                try:
                    expr, context = next(steps) if found is None else steps.send(found)
                    break
                except StopIteration as done:
                    found = self._forms[owner, stack.pop()[1].node] = done.value
            else:
                assert found is not None
                return found

    def _known(self, expr: Expr, context: Context | None) -> Form | None:
        while context is not None and (expr, context.node) not in self._forms:
            context = context.outer
        return None if context is None else self._forms[expr, context.node]

    def _steps(self, expr: Expr, context: Context) -> _Steps:
        builder = self.builder
        if expr.op == "name" and expr.name not in self._positions:  # It can only be the time.
            return builder.product((yield self._tick, context), unit(builder.clock()))
        if expr.op not in LAZY:
            args = []
            for arg in expr.args:
                args.append((yield arg, context))
            return self._strict(expr, args)
        condition, nodes = (yield expr.args[0], context), []
        for holds, branch in zip((True, False), branches(expr), strict=True):
            truth = condition if holds else combined((1, unit(ONE)), (-1, condition))
            builder.context = context
            inside = builder.inside(truth, self._facts(expr.args[0], holds))
            value = yield branch, inside
            builder.context = inside
            nodes.append(builder.operation(BRANCH, builder.node(value), inside.node, smooth=True))
        builder.context = context
        return unit(builder.choice(WHERE, *nodes))

    def _facts(self, condition: Expr, holds: bool) -> list[Form]:
        """Forms that are not negative where the condition holds, or where it does not."""
        facts, stack = [], [(condition, holds)]
        while stack:
            part, holds = stack.pop()
            if part.op == "not":
                stack.append((part.args[0], not holds))
            elif part.op == ("and" if holds else "or"):
                stack += [(arg, holds) for arg in part.args]
            elif part in self._margins:
                facts.append(combined((1 if holds else -1, self._margins[part])))
        return facts

    def _strict(self, expr: Expr, args: list[Form]) -> Form:
        builder, op = self.builder, expr.op
        if not args:
            return self._leaf(expr)
        if (terms := linear_terms(expr)) is not None:
            forms = dict(zip(expr.args, args, strict=True))
            total = combined(*((factor, forms[arg]) for factor, arg in terms))
            flat = len(total) <= _MOST_FLAT_TERMS and is_short(total)
            return total if flat else unit(builder.node(total))
        if op == "after":  # A weight of zero still passes on a simulation's NaN.
            zero, one = Fraction(0), Fraction(1)
            first, second = map(builder.node, args)
            return unit(builder.sum([(first, zero, zero), (second, one, one)]))
        if op == "*":
            return builder.product(*args)
        if op == "/":
            return builder.product(args[0], self._function(elementary.RECIPROCAL, args[1], expr))
        if op == "^":
            return self._power(args[0], args[1], expr)
        if op in _CODES:
            return unit(builder.operation(_CODES[op], *map(builder.node, args), source=expr))
        return self._switch(expr, args)

    def _leaf(self, expr: Expr) -> Form:
        if expr.op == "pi":
            ends = Fraction(math.pi), Fraction(math.nextafter(math.pi, 4))
            return unit(self.builder.sum([(ONE, *ends)]))
        return unit(self._positions[expr.name]) if expr.name else {ONE: expr.value}

    def _switch(self, expr: Expr, args: list[Form]) -> Form:
        builder, op, one = self.builder, expr.op, unit(ONE)
        if op in ("min", "max"):
            return unit(builder.extremum(MIN if op == "min" else MAX, *args))
        if op == "clip":
            raised = unit(builder.extremum(MAX, args[0], args[1]))
            return unit(builder.extremum(MIN, raised, args[2]))
        if op == "sign":
            below = builder.positive(combined((-1, args[0])))
            return combined((1, builder.positive(args[0])), (-1, below))
        if op == "not":
            return combined((1, one), (-1, args[0]))
        margin = combined((1, args[0]), (-1, args[1]))
        self._margins.setdefault(expr, margin)
        if op == ">":
            return builder.positive(margin)
        return combined((1, one), (-1, builder.positive(combined((-1, margin)))))

    def _function(self, code: int, argument: Form, source: Expr | None = None) -> Form:
        return unit(self.builder.operation(code, self.builder.node(argument), source=source))

    def _power(self, base: Form, exponent_form: Form, source: Expr) -> Form:
        builder, exponent = self.builder, source.args[1]
        if exponent.op == "number" and exponent.value.denominator == 1:
            if exponent.value < 0:
                base = self._function(elementary.RECIPROCAL, base, source)
            result = unit(ONE)
            for bit in format(abs(int(exponent.value)), "b"):
                result = builder.product(result, result)
                result = builder.product(result, base) if bit == "1" else result
            return result
        if exponent.op == "number" and exponent.value == Fraction(1, 2):
            return self._function(elementary.SQRT, base, source)
        if exponent.degree == 0:
            operands = builder.node(base), builder.node(exponent_form)
            return unit(builder.operation(elementary.POWER, *operands, source=source))
        logarithm = self._function(elementary.LOG, base, source)
        return self._function(elementary.EXP, builder.product(exponent_form, logarithm))


def lower(outputs: Sequence[Expr], variables: Sequence[str], tick: Expr | None = None) -> Program:
    """The time is the step's number times ``tick``.

    Every operation is kept, even one that cancels, so that its domain is still checked.
    """
    lowering = _Lowering(outputs, variables, tick or number(1))
    forms = [lowering.form(expr) for expr in outputs]
    lowering.builder.context = Context()
    return lowering.builder.program(forms)
