"""Functions written for scipy become models that compute the same, or errors that say why not."""

import functools
import math
import random
import threading
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from numpy import array, sin, zeros
from oracle import Oracle

import kaa_ray as kr
from kaa_ray.readers.load import read_toml

A = np.array([[0.0, 1.0], [-2.0, -0.3]])
B = np.array([[0.0], [1.5]])
K = np.array([[1.2, 0.4]])
MASS = np.array([[3.0, 0.5], [0.5, 2.0]])
BUFFER = np.zeros(2)
SETS = {"states": ["p", "v"], "initial": {"p": (0.1, 0.9), "v": (-1, 1)}, "steps": 3}


def unpacked(t, x, u):
    p, v = x
    return [v, -np.sin(p) - 0.1 * v * abs(v) + u[0] * np.cos(2 * np.pi * t)]


def filled(t, x, u):
    dx = np.zeros(2)
    dx[0] = x[1]
    dx[1] = u
    dx[1] -= x[0] ** 3
    dx *= 0.5
    return dx


def imported_names(t, x, u):
    dx = zeros(len(x))
    dx[:] = array([x[1], -sin(x[0])], dtype=float)
    return dx


def overwritten(t, x, u):
    rotation = np.array([[1.0, 0.0], [0.0, 1.0]])
    rotation[0, 1], rotation[1, 0] = np.sin(x[0]), -np.sin(x[0])
    dx = np.empty_like(x)
    dx[:] = rotation.T.dot(x)
    return dx


def accumulated(t, x, u):
    dx = B @ [0.5]
    dx += A @ x
    return dx


def masked(t, x, u):
    y = x.copy()
    y[y < 0] = 0
    return y * (x > 0.5) + (x <= 0.5).astype(float)


def robot_arm(t, x, u):
    inertia = np.array([[2 + np.cos(x[1]), 0.3], [0.3, 1]])
    return np.linalg.solve(inertia, [u[0], -x[0]]) + np.linalg.inv(inertia)[0] * np.linalg.det(
        inertia
    )


def with_scipy(t, x, u):
    generator = np.zeros((2, 2))
    generator[0, 1] = 1
    gain = scipy.linalg.solve_continuous_are(np.array(A), B, np.eye(2), np.eye(1))
    dx = np.zeros(2)
    dx[:] = scipy.linalg.expm(generator) @ gain @ x
    return dx


def runge_kutta(t, x, u):
    for _ in range(12):
        x = x + 0.1 * np.array(unpacked(t, x + 0.05 * np.array(unpacked(t, x, u)), u))
    return x


def deep(t, x, u):
    y = x[0]
    for _ in range(150):
        y = np.sin(y) + 0.01
    return y, x[1]


class Plant:
    gain = 2.5

    def __call__(self, t, x, u):
        return self.law(t, x, u)

    def law(self, t, x, u):
        return np.hstack([x[1:], -self.gain * np.tanh(x[:1]) + u])


FUNCTIONS = [
    *(unpacked, filled, imported_names, overwritten, accumulated, masked, robot_arm, with_scipy),
    *(runge_kutta, deep, Plant(), Plant().law),
    functools.partial(lambda t, x, u, gain: gain * x, gain=3),
    lambda t, x, u: A @ x + B @ u - 0.1 * np.sin(x),
    lambda t, x, u: np.dot(A, x) + B.dot(np.clip(-K @ x, -0.5, 0.5)) + B[:, 0] * u,
    lambda t, x, u: (A @ x.reshape(-1, 1) + B @ np.atleast_2d(u)).flatten(),
    lambda t, x, u: np.asarray(x, dtype=float) @ A.T / (1 + x @ MASS @ x),
    lambda t, x, u: np.linalg.solve(MASS, A @ x) + scipy.linalg.solve(MASS, x),
    lambda t, x, u: (
        x / (np.linalg.norm(x) + np.linalg.norm(x, 1) + np.linalg.norm([x[0], 1], np.inf))
    ),
    lambda t, x, u: np.maximum(np.array([x[0], -x[1]]), 0.3) + np.minimum(x, u) * np.sign(x),
    lambda t, x, u: np.where((x > 0.3) & (x < 0.7) | ~(x >= -0.5), x, -2 * x),
    lambda t, x, u: [np.where(x[1] > 0, np.sqrt(abs(x[1])), 0), np.where(x[0] == x[1], 1, u[0])],
    lambda t, x, u: [np.max(x) - x.min(), np.sum(x**2) + x.mean() + np.prod(x) + sum(x)],
    lambda t, x, u: [np.clip(x[0], 0.3, None), np.clip(x[1], -np.inf, 0.2) + x.clip(0, 0.5)[1]],
    lambda t, x, u: [np.interp(x[1], [-0.5, 0, 0.7], [1, 3, 2]), np.polyval([1, -2, 0.5], x[0])],
    lambda t, x, u: (
        np.select([x < 0, x < 0.5], [-x, x**2], 1) + np.piecewise(x, [x < 0], [2, np.exp])
    ),
    lambda t, x, u: [np.arctan2(x[1], x[0]) + np.hypot(*x), np.log10(x[0]) + np.arcsinh(x[1])],
    lambda t, x, u: np.heaviside(x, 0.5) + scipy.special.expit(x) + np.deg2rad(x) + np.cbrt(x),
    lambda t, x, u: [
        x[0] ** 1.5 + 2 ** x[1] + np.e ** x[0],
        np.power(x[0], -2) + np.float64(2) * t,
    ],
    lambda t, x, u: np.cross([*x, 1], np.array([1, 2, x[0]]))[:2] + np.einsum("ij,j->i", A, x),
    lambda t, x, u: np.concatenate([np.diff(x), u]) + np.roll(x, 1) + np.diag(x) @ np.cumsum(x),
    lambda t, x, u: np.r_[x[1], -x[0]] + np.outer(x, x)[0] + np.full(2, x[0]) + np.ones_like(x),
    lambda t, x, u: [np.any(x > 0.5) * 1.0, np.logical_and(x[0] > 0.5, np.all(x > 0)) + 0],
    lambda t, x, u: np.sin([x[0], x[1]]) + np.linalg.matrix_power(A, 2) @ x,
    lambda t, x, u: [0, 1.5],
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda f: str(FUNCTIONS.index(f)))
def test_the_model_computes_what_the_function_does(function, caplog):
    model = kr.Model(next=function, inputs={"w": (-1, 1)}, **SETS)
    assert read_toml(model.to_toml(), "text", "model") == model
    assert not caplog.text
    oracle, rng = Oracle(model), random.Random(1)
    for step in range(6):
        p, v, w = rng.uniform(0.1, 0.9), rng.uniform(-1, 1), rng.uniform(-1, 1)
        found = oracle.step({"p": Fraction(p), "v": Fraction(v)}, {"w": Fraction(w)}, step)
        expected = function(step, np.array([p, v]), w if function is filled else np.array([w]))
        assert [float(found["p"]), float(found["v"])] == pytest.approx(
            np.ravel(expected), abs=1e-11
        )


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x, u, params: [x[1], -params["k"] * x[0] - params.get("c", 9) * x[1] + u[0]],
        lambda t, x, u, p: np.array([x[1], -p.k * x[0] - p.c * x[1] + u]),
        lambda t, x, w, k, c=7: [x[1], -k * x[0] - c * x[1] + w],
        lambda y, t, k, c, u: [y[1], -k * y[0] - c * y[1] + u[0]],
        lambda x, u, *, k, c, unused=3: [x[1], -k * x[0] - c * x[1] + u[0]],
    ],
)
def test_arguments_are_found_by_place_and_by_name(function):
    tables = {"constants": {"k": 2}, "parameters": {"c": (1, 2)}, "inputs": {"w": (0, 1)}}
    model = kr.Model(ode=function, dt=0.1, **SETS, **tables)
    assert model.document.ode == {"p": "v", "v": "-k*p - c*v + w"}
    assert "k = 5" in model.with_changes(set={"k": 5}).to_toml()


def test_constants_that_the_function_needs_as_values_are_not_offered_to_set():
    def f(t, x, params):
        for _ in range(params["count"]):
            x = params["A"] @ x * math.sqrt(params["g"])
        return x * params["k"] if params["mode"] == "on" else x

    constants = {"A": A, "count": 1, "g": 4, "k": 3, "mode": "on"}
    model = kr.Model(next=f, constants=constants, **SETS)
    assert model.document.constants == {"k": "3"}
    assert model.document.next["p"] == "2*v*k"


def test_a_function_is_called_once_with_symbols_and_numpy_is_left_as_it_was():
    calls, elsewhere, before = [], [], (np.zeros, np.array, np.linalg.solve, zeros)

    def f(t, x):
        calls.append(x.dtype == object)
        thread = threading.Thread(target=lambda: elsewhere.append(np.zeros(1).dtype))
        thread.start()
        thread.join()
        return -x

    kr.Model(next=f, states=2, initial=[(0, 1), 2], steps=1)
    assert calls.count(True) == 1 and calls.count(False) >= 3
    assert set(elsewhere) == {np.dtype(float)}
    assert (np.zeros, np.array, np.linalg.solve, zeros) == before


def with_an_if(t, x):
    if x[0] > 1:
        return -x
    return x


def into_a_buffer(t, x):
    BUFFER[0] = x[1]
    return BUFFER


def through_a_helper(t, x):
    return with_an_if(t, 2 * x)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (
            with_an_if,
            ["if x[0] > 1:", f"line {with_an_if.__code__.co_firstlineno + 1}", "np.where"],
        ),
        (through_a_helper, ["if x[0] > 1:", "the function through_a_helper"]),
        (into_a_buffer, ["BUFFER[0] = x[1]", "inside the function"]),
        (lambda t, x: [x[1], -math.sin(x[0])], ["Replace math.sin by np.sin"]),
        (lambda t, x: [np.cos(x[1]), math.atan2(x[0], 1)], ["math.atan2 by np.arctan2"]),
        (lambda t, x: [x[1], math.exp(-t)], ["math.exp by np.exp"]),
        (lambda t, x: [x[1], max(x[0], 0)], ["np.maximum"]),
        (lambda t, x: [x[1], 1 if t > 2 else 0], ["np.where"]),
        (lambda t, x: np.where(x[0] > 0 and x[1] > 0, x, 0), ["&"]),
        (lambda t, x: np.where(0 < x[0] < 1, x, 0), ["(0 < x) & (x < 1)"]),
        (lambda t, x: [float(x[1]), 0], ["conversion to float"]),
        (lambda t, x: [A[0, int(x[0])], 0], ["integer", "np.interp"]),
        (lambda t, x: np.floor(x), ["no 'floor'"]),
        (lambda t, x: x % 1, ["no 'remainder'"]),
        (lambda t, x: np.linalg.eigvals(np.diag(x)), ["no 'linalg.eigvals'"]),
        (lambda t, x: [x[0] ^ 2, 0], ["'**'"]),
        (lambda t, x: [x[2], 0], ["IndexError"]),
        (lambda t, x: [x[0], math.nan], ["finite"]),
        (lambda t, x, params: x * params["k"], ["no 'k'", "constants="]),
    ],
)
def test_what_cannot_be_traced_is_shown_with_its_replacement(function, words):
    with pytest.raises(kr.InputError) as error:
        kr.Model(next=function, **SETS)
    named = ["test_python_functions.py, line"] * (words != ["finite"])
    assert [word for word in [*named, *words] if word not in str(error.value)] == []


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({"next": lambda t, x: x + random.random()}, "no random numbers"),
        ({"next": lambda t, x: x + np.random.normal(size=np.empty(2).shape)}, "no random numbers"),
        ({"next": lambda t, x: x if isinstance(x[0], float) else 2 * x}, "but its trace gives"),
        ({"next": lambda t, x: [x[0]]}, "returns 1 values, but there are 2 states"),
        ({"next": lambda t, x: None}, "must return a list or an array"),
        ({"next": lambda t, x, gain: x}, "argument 'gain'"),
        ({"next": lambda x: x, "states": None}, "Add states="),
        ({"next": lambda x: x, "states": ["p", "p"]}, "given twice"),
        ({"next": lambda x: x, "steps": None}, "Pass steps=50"),
        ({"next": lambda x: x, "initial": [(0, 1)]}, "for each of p, v"),
        ({"ode": lambda t, x: x}, "Pass dt=0.1"),
        ({"next": {"p": lambda p: p}, "states": None}, "not a function"),
        ({"next": "p/2", "states": None}, "a dict by name"),
        ({"next": {"p": "p", "v": "v"}}, "Leave it out"),
    ],
)
def test_other_mistakes_are_named_in_pythons_terms(entries, words):
    with pytest.raises(kr.InputError, match=words) as error:
        kr.Model(**SETS | entries)
    assert "table" not in str(error.value) and "--" not in str(error.value)
