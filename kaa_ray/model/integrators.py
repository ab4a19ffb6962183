"""Turns a vector field into a map."""

from collections.abc import Sequence
from fractions import Fraction

from kaa_ray.model.expression import Expr, apply, number, substitute, symbol


def discretise(names: Sequence[str], field: list[Expr], dt: Expr, integrator: str) -> list[Expr]:
    """One Euler or classical Runge-Kutta step of length ``dt``. Inputs are held during it.

    The time advances between the stages only if it is among the ``names``.
    """

    def moved(start: list[Expr], fraction: Fraction, slopes: list[Expr]) -> list[Expr]:
        length = apply("*", number(fraction), dt)
        return [apply("+", x, apply("*", length, k)) for x, k in zip(start, slopes, strict=True)]

    state = [symbol(name) for name in names]
    if integrator == "euler":
        return moved(state, Fraction(1), field)
    stages = [field]
    for fraction in (Fraction(1, 2), Fraction(1, 2), Fraction(1)):
        point = moved(state, fraction, stages[-1])
        stages.append(substitute(field, dict(zip(names, point, strict=True))))
    for weight, slopes in zip((1, 2, 2, 1), stages, strict=True):
        state = moved(state, Fraction(weight, 6), slopes)
    return state
