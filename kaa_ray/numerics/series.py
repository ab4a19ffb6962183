"""Taylor polynomials of elementary functions, with rigorous remainders."""

from kaa_ray.numerics.elementary import (
    ATAN,
    COS,
    EXP,
    LOG,
    POWER,
    SIN,
    SQRT,
    TAN,
    TANH,
    function_range,
)
from kaa_ray.numerics.jit import Floats, routine
from kaa_ray.numerics.rounding import (
    INF,
    add_down,
    add_up,
    interval_product,
    interval_reciprocal,
    interval_square,
)

Interval = tuple[float, float]


@routine
def _times(a: Interval, b: Interval) -> Interval:
    return interval_product(a[0], a[1], b[0], b[1])


@routine
def _plus(a: Interval, b: Interval) -> Interval:
    return add_down(a[0], b[0]), add_up(a[1], b[1])


@routine
def _coefficients(function: int, x: Interval, exponent: Interval, order: int, out: Floats) -> None:
    """``out[k]`` encloses the k-th derivative over ``x``, divided by k!."""
    out[0, 0], out[0, 1] = function_range(function, x[0], x[1], exponent[0], exponent[1])
    base = _plus((1.0, 1.0), interval_square(x[0], x[1])) if function == ATAN else x
    inverse = interval_reciprocal(base[0], base[1])
    power = (0.0, 0.0) if function == LOG else (0.5, 0.5) if function == SQRT else (-1.0, -1.0)
    if function == POWER:
        power = exponent
    for k in range(1, order + 1):
        last, before = (
            (out[k - 1, 0], out[k - 1, 1]),
            (out[max(k - 2, 0), 0], out[max(k - 2, 0), 1]),
        )
        # Each branch gives k times the coefficient, from the function's differential equation.
        if function == EXP:
            term = last
        elif function in (SIN, COS):
            if k == 1:
                term = function_range(COS if function == SIN else SIN, x[0], x[1], 0.0, 0.0)
                term = term if function == SIN else (-term[1], -term[0])
            else:
                term = _times(before, interval_reciprocal(1.0 - k, 1.0 - k))
        elif function in (TAN, TANH):
            term = (0.0, 0.0)
            for j in range(k):
                one, other = (out[j, 0], out[j, 1]), (out[k - 1 - j, 0], out[k - 1 - j, 1])
                square = 2 * j == k - 1
                term = _plus(
                    term, interval_square(one[0], one[1]) if square else _times(one, other)
                )
            term = term if function == TAN else (-term[1], -term[0])
            term = _plus(term, (1.0, 1.0)) if k == 1 else term
        elif k == 1 and function in (LOG, ATAN):
            term = inverse
        elif function == ATAN:
            term = _times(_times(x, last), (2.0 - 2.0 * k, 2.0 - 2.0 * k))
            term = _times(_plus(term, _times(before, (2.0 - k, 2.0 - k))), inverse)
        else:
            term = _times(_times(last, inverse), _plus(power, (1.0 - k, 1.0 - k)))
        out[k, 0], out[k, 1] = _times(term, interval_reciprocal(float(k), float(k)))


@routine
def taylor_series(
    function: int, x: Interval, centre: float, exponent: Interval, most: int, work: Floats
) -> tuple[int, float, float]:
    """The order up to ``most`` with the narrowest remainder over ``x``, and that remainder.

    The coefficients at ``centre``, a point of ``x``, are left in ``work[0]``. Where the next
    derivative keeps its sign, the remainder is monotone on each side of the centre, so its
    extremes are at the ends of ``x``. That is far sharper than Lagrange's form.
    """
    near, wide = work[0], work[1]
    keeps_sign = function <= EXP
    _coefficients(function, (centre, centre), exponent, most, near)
    if not keeps_sign:
        _coefficients(function, x, exponent, most + 1, wide)
    left = function_range(function, x[0], x[0], exponent[0], exponent[1])
    right = function_range(function, x[1], x[1], exponent[0], exponent[1])
    to_left, to_right = (
        _plus((x[0], x[0]), (-centre, -centre)),
        _plus((x[1], x[1]), (-centre, -centre)),
    )
    left_power, right_power = (1.0, 1.0), (1.0, 1.0)
    best, best_low, best_high = 0, -INF, INF
    for k in range(most + 1):
        negated = (-near[k, 1], -near[k, 0])
        left, right = (
            _plus(left, _times(negated, left_power)),
            _plus(right, _times(negated, right_power)),
        )
        left_power, right_power = _times(left_power, to_left), _times(right_power, to_right)
        if keeps_sign or wide[k + 1, 0] >= 0.0 or wide[k + 1, 1] <= 0.0:
            low, high = min(0.0, min(left[0], right[0])), max(0.0, max(left[1], right[1]))
        else:
            powers = (
                min(0.0, min(left_power[0], right_power[0])),
                max(left_power[1], right_power[1]),
            )
            low, high = _times((wide[k + 1, 0], wide[k + 1, 1]), powers)
        # A tie goes to the linear term, which keeps the dependence on the argument.
        if high - low < (best_high - best_low) * (4.0 if k == 1 else 1.0):
            best, best_low, best_high = k, low, high
    return best, best_low, best_high
