import math
import random
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import to_mpf

from kaa_ray.model.evaluate import output_intervals
from kaa_ray.model.lowering import lower
from kaa_ray.numerics.rounding import float_down, float_up
from kaa_ray.readers.parser import parse_expression

doubles = st.floats(allow_nan=False, allow_infinity=False)
ARITHMETIC = lower(
    [parse_expression(text) for text in ("x + y", "x*y", "x*x", "0.1*x - y")], ["x", "y"]
).tape


def enclose(text, low, high):
    tape = lower([parse_expression(text)], ["x"]).tape
    return output_intervals(tape, np.array([[[low, high]]]))[0, 0].tolist()


@given(doubles, doubles)
def test_arithmetic_encloses_the_exact_result_through_overflow_and_underflow(x, y):
    found = output_intervals(ARITHMETIC, np.array([[[x, x], [y, y]]]))[0].tolist()
    a, b = Fraction(x), Fraction(y)
    for (low, high), exact in zip(found, (a + b, a * b, a * a, a / 10 - b), strict=True):
        assert low <= exact <= high


@given(doubles.filter(bool))
def test_reciprocal_encloses_the_exact_result(x):
    low, high = enclose("1/x", x, x)
    assert low <= 1 / Fraction(x) <= high


def test_exact_results_stay_exact():
    assert output_intervals(ARITHMETIC, np.array([[[1.5, 1.5], [4.0, 4.0]]]))[0, :3].tolist() == [
        [5.5] * 2,
        [6] * 2,
        [2.25] * 2,
    ]
    assert enclose("sqrt(x)", 0, 4.0) == [0, 2]
    assert enclose("log(x)", 1.0, 1.0) == [0, 0]


@given(st.fractions())
def test_fractions_round_to_the_neighbouring_doubles(value):
    low, high = float_down(value), float_up(value)
    assert low <= value <= high
    assert high in (low, math.nextafter(low, math.inf))


@pytest.mark.parametrize("name", ["sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt"])
def test_functions_enclose_mpmath_from_subnormals_to_the_largest_doubles(name):
    rng, bounded = random.Random(name), 0
    for _ in range(400):
        exponent = rng.choice([rng.uniform(-323, 308), rng.uniform(-2, 3), rng.uniform(3, 17)])
        a = 10**exponent * (1 if name in ("log", "sqrt") else rng.choice([-1, 1]))
        b = a + rng.choice([0, abs(a) * 1e-15, rng.random(), 7 * rng.random()])
        low, high = enclose(f"{name}(x)", a, b)
        bounded += math.isfinite(high - low)
        points = [Fraction(a) + (Fraction(b) - Fraction(a)) * k / 8 for k in range(9)]
        with mpmath.workprec(1500):
            points = [to_mpf(point) for point in points]
            quarter = mpmath.floor(points[0] / (mpmath.pi / 2))
            points += [x for k in range(1, 6) if (x := (quarter + k) * mpmath.pi / 2) < b]
            if name != "exp" or abs(a) < 1e6:
                assert all(low <= getattr(mpmath, name)(x) <= high for x in points), (a, b)
    assert bounded > 200


def test_the_sine_of_a_huge_argument_is_still_narrow():
    low, high = enclose("sin(x)", 1e22, 1e22)
    assert low <= mpmath.sin(mpmath.mpf(1e22)) <= high < low + 1e-13


def test_an_overflow_inside_an_expression_need_not_spoil_it():
    low, high = enclose("1/(1 + exp(x))", 800, 900.0)
    assert 0 == low < high < 1e-300
