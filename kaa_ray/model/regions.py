"""The linear parts of a model: its initial set, inputs, assumptions and templates."""

from collections.abc import Mapping, Sequence
from fractions import Fraction

from kaa_ray import limits
from kaa_ray.errors import InputError, shorten
from kaa_ray.model.document import Bounds, misplaced
from kaa_ray.model.formula import Comparison, Formula
from kaa_ray.model.irrational import enclose_constant
from kaa_ray.model.scope import Scope, entry, is_name
from kaa_ray.sets.polytope import Constraint, Polytope, Vector, axis, independent_rows

_SET_NAMES = {"initial": "initial set", "parameters": "parameter set", "inputs": "input set"}


def read_bounds(scope: Scope, bounds: Bounds) -> tuple[Fraction | None, Fraction | None]:
    """Exact ends, or for an irrational end a rational just outside it."""
    if bounds[0] == "inf" or bounds[1] == "-inf":
        raise InputError("no number lies in this interval. Write [lower, upper].")
    ends: list[Fraction | None] = []
    for side, text in enumerate(bounds):
        if text in ("inf", "-inf"):
            ends.append(None)
            continue
        expr = scope.expression(text)
        if expr.degree:
            raise InputError(f"the bound '{shorten(text)}' is not constant. Put variables in keys.")
        end = enclose_constant(expr)[side]
        if abs(end) > limits.MAGNITUDE:
            raise InputError(f"a bound is past the limit of {limits.MAGNITUDE:g}. Rescale it.")
        ends.append(end)
    low, high = ends
    if low is not None and high is not None and low > high:
        first, second = map(shorten, bounds)
        raise InputError(f"the interval is reversed. Write [{second}, {first}].")
    return low, high


def read_polytope(
    scope: Scope, table: str, entries: Mapping[str, Bounds], names: Sequence[str]
) -> Polytope:
    """The bounded, non-empty polytope over ``names`` that a table describes."""
    with entry(table):
        oblique = sum(not is_name(key) for key in entries)
        limits.check("the number of constraints", oblique, limits.CONSTRAINTS, "Use fewer.")
    constraints = []
    for key, bounds in entries.items():
        with entry(table, key):
            try:
                coefficients, offset = scope.linear(scope.expression(key), key, names)
            except InputError as error:
                if not is_name(key):
                    raise
                reason = str(error).splitlines()[0].removeprefix("column 1: ")
                hint = misplaced(key) or " A variable needs a law under [ode] or [next]."
                raise InputError(reason + hint) from None
            low, high = (
                None if end is None else end - offset for end in read_bounds(scope, bounds)
            )
            constraints.append(Constraint(coefficients, low, high))
    polytope = Polytope(len(names), tuple(constraints))
    with entry(table):
        if polytope.is_empty:
            raise InputError(
                f"the {_SET_NAMES[table]} is empty: no point meets all its constraints. "
                "Widen or remove one."
            )
    for name, ends in zip(names, polytope.box, strict=True):
        missing = [
            side
            for side, end in zip(("lower", "upper"), ends, strict=True)
            if abs(end) > limits.MAGNITUDE
        ]
        if missing:
            with entry(table, name):
                raise InputError(
                    f"the {_SET_NAMES[table]} is unbounded: '{shorten(name)}' has no "
                    f"{' or '.join(missing)} bound. Give finite bounds, as in "
                    f"{shorten(name)} = [0, 1]."
                )
    return polytope


def product(first: Polytope, second: Polytope) -> Polytope:
    if not second.dimension:
        return first  # It remembers the linear programs that it has solved.
    before, after = (Fraction(0),) * first.dimension, (Fraction(0),) * second.dimension
    constraints = [Constraint(c.coefficients + after, c.lower, c.upper) for c in first.constraints]
    constraints += [
        Constraint(before + c.coefficients, c.lower, c.upper) for c in second.constraints
    ]
    return Polytope(first.dimension + second.dimension, tuple(constraints))


def read_assumptions(scope: Scope, texts: Sequence[str], names: Sequence[str]) -> Polytope:
    def constraints(formula: Formula, text: str) -> list[Constraint]:
        if isinstance(formula, Comparison):
            coefficients, offset = scope.linear(formula.margin, text, names)
            if abs(offset) > limits.MAGNITUDE:
                raise InputError(f"a bound is past the limit of {limits.MAGNITUDE:g}. Rescale it.")
            return [Constraint(coefficients, -offset, None)]
        if formula.op != "and":
            raise InputError(f"'{formula.op}' cannot be assumed. Use linear comparisons only.")
        return [found for part in formula.parts for found in constraints(part, text)]

    with entry("", "assume"):
        rows = [row for text in texts for row in constraints(scope.formula(text, names), text)]
        limits.check("the number of constraints", len(rows), limits.CONSTRAINTS, "Use fewer.")
    return Polytope(len(names), tuple(rows))


def read_template(
    scope: Scope, texts: Sequence[str], names: Sequence[str], states: int
) -> tuple[Vector, ...]:
    """One direction for each coordinate. The parameters' axes may be left out."""
    rows = [scope.linear(scope.expression(text), text, names)[0] for text in texts]
    if len(rows) == states:
        rows += [axis(j, len(names)) for j in range(states, len(names))]
    shown = shorten(", ".join(texts))
    if len(rows) != len(names):
        raise InputError(f"[{shown}] has {len(texts)} directions. Give {states}, one a variable.")
    if len(independent_rows(rows)) < len(names):
        raise InputError(f"the directions [{shown}] are linearly dependent. Replace one.")
    return tuple(rows)
