"""Runs a Sapo binary on our models, and reads its answer."""

import json
import operator
import re
import subprocess
import time
from pathlib import Path

import numpy as np
import sympy
from scipy.optimize import linprog

import kaa_ray as kr
from kaa_ray.model.expression import postorder
from kaa_ray.model.numbers import format_number
from kaa_ray.sets.layout import Layout

_OPERATIONS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
}


def _polynomial(law, names) -> str:
    """Expanded, with decimal coefficients: Sapo is far slower on a law that has a division."""
    values = {}
    for part in postorder([law]):
        args = [values[arg] for arg in part.args]
        leaf = sympy.Symbol(part.name) if part.name else sympy.Rational(part.value)
        values[part] = _OPERATIONS[part.op](*args) if args else leaf
    terms = []
    for powers, coefficient in sympy.Poly(values[law], *sympy.symbols(names)).terms():
        factors = [name for name, power in zip(names, powers, strict=True) for _ in range(power)]
        terms.append("*".join([f"({float(coefficient):.20f})", *factors]))
    return " + ".join(terms)


def to_sil(model: kr.Model, adaptive: bool = False) -> str:
    """The same map, box, steps and static templates. With ``adaptive``, Sapo aims them itself."""
    layout = Layout(len(model.variables))
    for template in kr.Static().choose(len(model.variables), model.system.templates):
        layout.add_template(template)
    directions, templates = layout.arrays()
    lines = ["problem: reachability;", f"iterations: {model.steps};"]
    for name, ends in zip(model.variables, model.system.initial.box, strict=True):
        lines.append("var {} in [{}, {}];".format(name, *map(format_number, ends)))
    for name, law in zip(model.variables, model.system.laws, strict=True):
        lines.append(f"next({name}) = {_polynomial(law, model.variables)};")
    for row in directions[len(model.variables) :].tolist():
        terms = [f"({a!r})*{name}" for a, name in zip(row, model.variables, strict=True) if a]
        lines.append(f"direction {' + '.join(terms)} in [-1000, 1000];")
    rows = ", ".join("{" + ", ".join(map(str, row)) + "}" for row in templates.tolist())
    lines.append(f"template = {{{rows}}};")
    lines += ["option all_dirs_adaptive;"] * adaptive
    return "\n".join(lines) + "\n"


def run(binary: str, path: Path, timeout: float = 20) -> tuple[float, str]:
    """The whole process's seconds, on one thread, and its output."""
    started = time.perf_counter()
    done = subprocess.run(
        [binary, "-j", path], capture_output=True, text=True, check=True, timeout=timeout
    )
    return time.perf_counter() - started, done.stdout


def polytopes(output: str) -> list[list[tuple[np.ndarray, np.ndarray]]]:
    """For each step, the pairs (A, b) of a union of ``A x <= b``."""
    answer = json.loads(re.sub(r"\binf\b", "Infinity", re.sub(r"-?\bnan\b", "NaN", output)))
    steps = answer["data"][0]["flowpipe"]
    return [[(np.array(p["A"]), np.array(p["b"])) for p in union] for union in steps]


def boxes(output: str, ours: np.ndarray) -> np.ndarray:
    """``result[step, variable]`` is (lower, upper), up to the first step with no set.

    Sapo prints six digits, so each plane is first moved out by what that rounding could do to
    states of the size of ``ours``, which are bounds on the same steps.
    """
    found = []
    for union, box in zip(polytopes(output), ours, strict=False):
        if not union or not all(np.isfinite(b).all() for _, b in union):
            break
        n, size = len(box), np.abs(box).max(axis=1)
        union = [
            (a, b + 5e-6 * (np.abs(b) + (np.abs(a) * (a != a.round())) @ size)) for a, b in union
        ]
        ends = np.array([[_ends(a, b, axis) for axis in np.eye(n)] for a, b in union])
        if np.isnan(ends).any():
            break
        found.append(np.column_stack([ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)]))
    return np.array(found)


def _ends(a: np.ndarray, b: np.ndarray, axis: np.ndarray) -> list[float]:
    if (np.count_nonzero(a, axis=1) == 1).all():  # A box may be far below any solver's tolerance.
        slopes = a @ axis
        return [max(b[slopes < 0] / slopes[slopes < 0]), min(b[slopes > 0] / slopes[slopes > 0])]
    solved = [linprog(sign * axis, a, b, bounds=(None, None)) for sign in (1, -1)]
    return [result.x @ axis if result.success else np.nan for result in solved]
