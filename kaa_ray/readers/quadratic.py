"""Reads a quadratic key, such as ``"x^2 + 4*y^2" = [0, 1]``, as an ellipsoid."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from kaa_ray import limits
from kaa_ray.errors import InputError, shorten
from kaa_ray.model.expression import Expr, number, postorder
from kaa_ray.model.irrational import enclose_constant
from kaa_ray.model.numbers import checked, format_number
from kaa_ray.sets.ellipsoid import Ellipsoid, root_bounds
from kaa_ray.sets.polytope import Constraint, Vector, axis
from kaa_ray.sets.region import Interval

# By monomial, as the positions of its variables: a coefficient, and how far the true one may be
# from that, if it is irrational.
Polynomial = dict[tuple[int, ...], tuple[Fraction, Fraction]]
_ZERO = Fraction(0)
_MOST_DOUBT = Fraction(1, 10**20)  # The share of the level that irrational constants may cost.


def _sum(terms: Iterable[tuple[tuple[int, ...], tuple[Fraction, Fraction]]]) -> Polynomial:
    found: Polynomial = {}
    for monomial, (value, doubt) in terms:
        before = found.get(monomial, (_ZERO, _ZERO))
        found[monomial] = checked(before[0] + value), checked(before[1] + doubt)
    return found


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    return _sum(
        (tuple(sorted(m + n)), (a * b, abs(a) * s + abs(b) * r + r * s))
        for m, (a, r) in left.items()
        for n, (b, s) in right.items()
    )


def _constant(low: Fraction, high: Fraction) -> Polynomial:
    return {(): ((low + high) / 2, (high - low) / 2)}


def _expanded(expr: Expr, names: Sequence[str]) -> Polynomial | None:
    """None unless it is a polynomial. Its degree is at most 2."""
    found: dict[Expr, Polynomial] = {}

    def of(part: Expr) -> Polynomial:
        return found[part] if part.degree else _constant(*enclose_constant(part))

    for part in postorder([expr]):
        op, args = part.op, part.args
        if not part.degree:
            continue
        if op == "name":
            found[part] = {(names.index(part.name),): (Fraction(1), _ZERO)}
        elif op in ("+", "-", "neg"):
            last = _product(of(args[-1]), of(number(1 if op == "+" else -1)))
            found[part] = _sum(term for p in (*map(of, args[:-1]), last) for term in p.items())
        elif op == "*" or (op == "^" and args[1] is number(2)):
            found[part] = _product(of(args[0]), of(args[op == "*"]))
        elif op == "/" and not args[1].degree:
            low, high = enclose_constant(args[1])
            if low <= 0 <= high:
                return None
            found[part] = _product(of(args[0]), _constant(1 / high, 1 / low))
        else:
            return None
    return found[expr]


class Quadratic(NamedTuple):
    """A key is ``sign·(least + Σ weights[i]·(rows[i]·(x - centre))²)``, but for its ``doubts``."""

    sign: int
    least: Fraction
    centre: Vector
    rows: tuple[Vector, ...]
    weights: tuple[Fraction, ...]
    doubts: dict[tuple[int, ...], Fraction]


def _completed_squares(terms: Polynomial, n: int, sign: int) -> Quadratic | None:
    """By elimination, LDLᵀ, with the constant 1 as a last variable. None if it is not convex."""
    matrix = [[_ZERO] * (n + 1) for _ in range(n + 1)]
    for monomial, (value, _) in terms.items():
        i, j = (*monomial, n, n)[:2]
        matrix[i][j] += sign * value / 2
        matrix[j][i] += sign * value / 2
    rows, weights = [], []
    for i in range(n):
        row = matrix[i]
        if row[i] < 0 or (row[i] == 0 and any(row[i:])):
            return None
        if row[i]:
            rows.append([_ZERO] * i + [checked(a / row[i]) for a in row[i:]])
            weights.append(row[i])
            for k in (k for k in range(i + 1, n + 1) if row[k]):
                matrix[k] = [a - row[k] * b for a, b in zip(matrix[k], rows[-1], strict=True)]
    centre = [_ZERO] * n + [Fraction(1)]
    for row in reversed(rows):
        centre[row.index(Fraction(1))] = -Constraint(tuple(row), None, None).value(centre)
    doubts = {monomial: doubt for monomial, (_, doubt) in terms.items() if doubt}
    squares = tuple(tuple(row[:n]) for row in rows), tuple(weights)
    return Quadratic(sign, matrix[n][n], tuple(centre[:n]), *squares, doubts) if rows else None


def read_quadratic(expr: Expr, key: str, names: Sequence[str]) -> Quadratic:
    terms = _expanded(expr, names) if expr.degree == 2 else None
    for sign in (1, -1) if terms else ():
        if found := _completed_squares(terms or {}, len(names), sign):
            return found
    raise InputError(
        f"'{shorten(key)}' is not linear with rational coefficients, nor an ellipsoid. Write a "
        "sum such as 'x + 0.5*y', or a sum of squares such as 'x^2 + 4*(y - 1)^2'."
    )


def _doubt(form: Quadratic, shape: Ellipsoid) -> Fraction | None:
    """How far irrational constants may move the key within twice the ellipsoid. If that is next to
    nothing, the key, which is quadratic on each ray from the centre, is too large further out."""
    total, n = _ZERO, len(form.centre)
    for monomial, doubt in form.doubts.items():
        for j in monomial:
            if (side := shape.slab(axis(j, n))) is None:
                return None
            doubt *= 3 * max(abs(side.lower or _ZERO), abs(side.upper or _ZERO))
        total += doubt
    return total


def round_set(
    form: Quadratic, ends: Sequence[Interval | None]
) -> tuple[list[Constraint], list[Ellipsoid]]:
    """Where the key lies between its ends: an ellipsoid, or, if that has no size, equalities."""
    near, far = (
        None if end is None else sorted(form.sign * value - form.least for value in end)
        for end in ends[:: form.sign]
    )
    least, side = format_number(form.sign * form.least), ("lower", "upper")[:: form.sign]
    if near is not None and near[1] > (_MOST_DOUBT * far[1] if far and form.doubts else 0):
        example = "[0, 1]" if form.sign > 0 and form.least >= 0 else f"{'-' * (form.sign > 0)}inf"
        raise InputError(
            f"the {side[0]} bound leaves a shell or a surface, and sets must be solid. Make it "
            f"{shorten(least, 30)} or leave it open, as in {example}."
        )
    if far is None:
        return [], []
    if far[1] < 0:
        raise InputError(f"the set is empty, as the key never passes {shorten(least, 30)}.")
    if far[1] == 0 and not form.doubts:
        values = [Constraint(row, None, None).value(form.centre) for row in form.rows]
        return [Constraint(row, x, x) for row, x in zip(form.rows, values, strict=True)], []

    def shape(level: Fraction, inner: Fraction) -> Ellipsoid:
        return Ellipsoid(form.centre, form.rows, tuple(w / level for w in form.weights), inner)

    doubt = _doubt(form, shape(far[1], _ZERO)) if far[0] > 0 else None
    if doubt is None or doubt > _MOST_DOUBT * far[0]:
        raise InputError("with irrational constants, a round set needs a size in each variable.")
    found = shape(far[1] + doubt, (far[0] - doubt) / (far[1] + doubt))
    sizes = [root_bounds(weight)[0] for weight in found.weights]
    sizes += [abs(a) for row in found.rows for a in row if a]
    if not all(1 / limits.MAGNITUDE <= size <= limits.MAGNITUDE for size in sizes):
        raise InputError(f"a radius is past the limit of {limits.MAGNITUDE:g}. Rescale.")
    return [], [found]
