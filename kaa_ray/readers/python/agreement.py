"""Compares a traced model, as read back from its text, with the function at a few points."""

import logging
import random
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction

import numpy as np

from kaa_ray.errors import InputError
from kaa_ray.model.expression import TIME, Expr, number, postorder, substitute
from kaa_ray.model.irrational import enclose_constant
from kaa_ray.model.numbers import exact
from kaa_ray.model.system import System

# How far the points lie from the sets' middles, in half widths. The far ones try other branches.
_REACHES = (1, 1, 1, 3, 30)
_LEAST_RADIUS = 1e-3  # Of a flat side, beside its size. On a switch, rounding would pick the side.
_TOLERANCE, _NOISE = 1e-6, 1e-12
_MOST_TERMS = 40
Values = Mapping[str, float]


def _points(system: System) -> list[dict[str, float]]:
    draw, names = random.Random(0), system.variables + system.inputs
    sides = [tuple(map(float, side)) for side in (*system.initial.box, *system.input_set.outer.box)]
    duration = float(enclose_constant(system.tick)[0]) * max(1, system.steps)
    return [
        {TIME: draw.uniform(0, duration)}
        | {
            name: (low + high) / 2
            + reach * draw.uniform(-1, 1) * ((high - low) / 2 or _LEAST_RADIUS * (abs(low) or 1))
            for name, (low, high) in zip(names, sides, strict=True)
        }
        for reach in _REACHES
    ]


def _model_value(expr: Expr, point: Values) -> Fraction | None:
    try:
        (value,) = substitute([expr], {name: number(exact(x)) for name, x in point.items()})
        return enclose_constant(value)[0]
    except InputError:  # It is not defined here.
        return None


def check_agreement(
    system: System,
    exprs: Sequence[tuple[str, Expr]],
    function: Callable[[Values], Sequence[float] | None],
    subject: str,
) -> None:
    """``function`` gives None where it fails on numbers."""
    compared = False
    for point in _points(system):
        with np.errstate(all="ignore"):
            values = function(point)
        for (name, expr), value in zip(exprs, values or (), strict=False):
            if not np.isfinite(value) or (modelled := _model_value(expr, point)) is None:
                continue
            compared, error = True, abs(float(modelled) - value)
            if error > _TOLERANCE * abs(value) and error > _rounding(expr, point):
                shown = ", ".join(f"{name} = {x:.6g}" for name, x in point.items())
                raise InputError(
                    f"{subject} gives {value:.9g} for '{name}' at {shown}, but its trace gives "
                    f"{float(modelled):.9g}. It must give the same for symbols as for numbers: "
                    "no random numbers, no memory between calls, and no tests of types. "
                    "Make noise an input."
                )
    if not compared:
        logging.getLogger("kaa_ray").warning(
            f"{subject} gave no numbers near the initial set, so its trace was not checked."
        )


def _rounding(expr: Expr, point: Values) -> float:
    """About what doubles may lose where the terms of a law cancel."""
    terms = [arg for part in postorder([expr]) if part.op in ("+", "-") for arg in part.args]
    sizes = (abs(float(_model_value(term, point) or 0)) for term in terms[-_MOST_TERMS:])
    return _NOISE * max(sizes, default=1.0)
