"""The sets of a model: its initial set, inputs, assumptions and templates."""

from collections.abc import Mapping, Sequence
from fractions import Fraction

from kaa_ray import limits
from kaa_ray.errors import InputError, shorten
from kaa_ray.model.expression import (
    Expr,
    apply,
    linear_form,
    names_in,
    number,
    substitute,
    symbol,
    to_text,
)
from kaa_ray.model.formula import Comparison, Formula
from kaa_ray.model.irrational import enclose_constant
from kaa_ray.model.numbers import format_number
from kaa_ray.readers.advice import advice
from kaa_ray.readers.document import Bounds, as_text
from kaa_ray.readers.parser import parse_expression
from kaa_ray.readers.quadratic import Quadratic, read_quadratic, round_set
from kaa_ray.readers.scope import Scope, entry, is_name
from kaa_ray.sets.polytope import Constraint, Polytope, Vector, axis, independent_rows
from kaa_ray.sets.region import Interval, Region

_SET_NAMES = {"initial": "initial set", "parameters": "parameter set", "inputs": "input set"}


def read_bounds(scope: Scope, bounds: Bounds) -> list[Interval | None]:
    """For each end, the rationals just below and above it, which are equal if it is rational."""
    if bounds[0] == "inf" or bounds[1] == "-inf":
        raise InputError("no number lies in this interval. Write [lower, upper].")
    ends: list[Interval | None] = []
    for side, text in enumerate(bounds):
        if text in ("inf", "-inf"):
            ends.append(None)
            continue
        expr = scope.expression(text)
        if expr.degree:
            raise InputError(f"the bound '{shorten(text)}' is not constant. Put variables in keys.")
        end = enclose_constant(expr)
        if abs(end[side]) > limits.MAGNITUDE:
            raise InputError(f"a bound is past the limit of {limits.MAGNITUDE:g}. Rescale it.")
        ends.append(end)
    low, high = ends
    if low is not None and high is not None and low[0] > high[1]:
        first, second = map(shorten, bounds)
        raise InputError(f"the interval is reversed. Write [{second}, {first}].")
    return ends


def _read_key(scope: Scope, key: str, names: Sequence[str]) -> tuple[Vector, Fraction]:
    try:
        return scope.linear(scope.expression(key), key, names)
    except InputError as error:
        if not is_name(key):
            raise
        reason = str(error).splitlines()[0].removeprefix("column 1: ")
        where = advice("under [ode] or [next]", "in ode or next, or a place in states")
        raise InputError(f"{reason} A variable needs a law {where}.") from None


def _read_round_key(scope: Scope, key: str, names: Sequence[str]) -> Quadratic | None:
    """None if the key is linear."""
    if is_name(key) and key not in scope.declared:
        return None
    expr = scope.expression(key)
    if linear_form(expr) is not None or not expr.degree:
        return None
    scope.only(expr, names, key)
    return read_quadratic(expr, key, names)


def read_region(
    scope: Scope, table: str, entries: Mapping[str, Bounds], names: Sequence[str]
) -> Region:
    """The bounded, non-empty set over ``names`` that a table describes."""
    with entry(table):
        oblique = sum(not is_name(key) for key in entries)
        limits.check("the number of constraints", oblique, limits.CONSTRAINTS, "Use fewer.")
    outer: list[Constraint] = []
    inner, pinned, ellipsoids = [], [], []
    for key, bounds in entries.items():
        with entry(table, key):
            if (form := _read_round_key(scope, key, names)) is not None:
                equalities, found = round_set(form, read_bounds(scope, bounds))
                outer += [*equalities, *(face for ellipsoid in found for face in ellipsoid.faces)]
                inner += equalities
                ellipsoids += found
                continue
            row, offset = _read_key(scope, key, names)
            low, high = read_bounds(scope, bounds)
        outer.append(Constraint(row, low and low[0] - offset, high and high[1] - offset))
        is_irrational = low is not None and high is not None and low[0] < low[1]
        if is_irrational and scope.expression(bounds[0]) is scope.expression(bounds[1]):
            pinned.append(outer[-1])
        else:
            inner.append(Constraint(row, low and low[1] - offset, high and high[0] - offset))
    polytope = Polytope(len(names), tuple(outer))
    region = Region(polytope, tuple(inner), tuple(pinned), tuple(ellipsoids))
    _check_bounded(region, table, names)
    return region


def _check_bounded(region: Region, table: str, names: Sequence[str]) -> None:
    with entry(table):
        if region.is_empty:
            raise InputError(
                f"the {_SET_NAMES[table]} is empty: no point meets all its constraints. "
                "Widen or remove one."
            )
    for name, ends in zip(names, region.outer.box, strict=True):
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
                    + advice(
                        f"{shorten(name)} = [0, 1].", f"{table}={{'{shorten(name)}': (0, 1)}}."
                    )
                )


def read_scale(scope: Scope, scale: object) -> Fraction:
    with entry("", "scale"):
        factor = scope.expression(as_text(scale, scope.declared))
        if factor.op != "number" or not 0 <= factor.value <= limits.MAGNITUDE:
            raise InputError(f"expected a number from 0 to {limits.MAGNITUDE:g}.")
    return factor.value


def scaled_bounds(
    scope: Scope, entries: Mapping[str, Bounds], names: Sequence[str], by: Fraction
) -> dict[str, list[str]]:
    """A table's entries, scaled about the set's centre. An irrational end stays an expression."""
    scaled: dict[str, list[str]] = {}
    factor = format_number(by)
    region = read_region(scope, "initial", entries, names)
    centre = region.outer.centre
    if not all(ellipsoid.admits(centre) for ellipsoid in region.ellipsoids):
        centre = region.middle
    for key, bounds in entries.items():
        if (form := _read_round_key(scope, key, names)) is not None:
            scaled |= _scaled_round(
                key, bounds, form, dict(zip(names, centre, strict=True)), by, scope
            )
            continue
        row, offset = _read_key(scope, key, names)
        middle = offset + Constraint(row, None, None).value(centre)
        ends, about = read_bounds(scope, bounds), f"({format_number(middle)})"
        irrational = any(end and end[0] < end[1] for end in ends)
        if irrational and all(ends) and all(map(is_name, entries)):
            about = f"(({bounds[0]}) + ({bounds[1]}))/2"
        scaled[key] = [
            text
            if end is None or (irrational and bounds[0] == bounds[1])
            else f"{about} + ({factor})*(({text}) - {about})"
            if irrational
            else format_number(middle + by * (end[0] - middle))
            for text, end in zip(bounds, ends, strict=True)
        ]
        if irrational and by == 0 and all(ends):
            scaled[key] = [about, about]
    return scaled


def _scaled_round(
    key: str,
    bounds: Bounds,
    form: Quadratic,
    centre: dict[str, Fraction],
    by: Fraction,
    scope: Scope,
) -> dict[str, list[str]]:
    """About its own centre only the key's bound changes, and otherwise only its variables do."""
    expr = scope.expression(key)
    own = {name: centre[name] for name in names_in(expr)}
    if by == 0:
        return {name: [format_number(x)] * 2 for name, x in own.items()}
    if form.least or any(
        x != own.get(name, x) for name, x in zip(centre, form.centre, strict=True)
    ):
        moved = {
            name: apply("+", apply("/", symbol(name), number(by)), number(x - x / by))
            for name, x in own.items()
        }
        return {to_text(substitute([expr], moved)[0], limits.EXPRESSION_CHARACTERS): list(bounds)}
    ends = [
        end
        if "inf" in (end, end[1:])
        else to_text(_times(by**2, end), limits.EXPRESSION_CHARACTERS)
        for end in bounds
    ]
    return {key: ends}


def _times(factor: Fraction, text: str) -> Expr:
    return substitute([apply("*", number(factor), parse_expression(text))], {})[0]


def read_assumptions(scope: Scope, texts: Sequence[str], names: Sequence[str]) -> Polytope:
    def constraints(formula: Formula, text: str) -> list[Constraint]:
        if isinstance(formula, Comparison):
            coefficients, offset = scope.linear(formula.margin, text, names)
            if abs(offset) > limits.MAGNITUDE:
                raise InputError(f"a bound is past the limit of {limits.MAGNITUDE:g}. Rescale it.")
            return [Constraint(coefficients, -offset, None, formula.strict)]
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
