"""The sweep that version 0.1.0 stored in tests/format-1-faults, and what is wrong with each run."""

import kaa_ray as kr

HALVING = {"next": {"x": "x/2"}, "initial": {"x": (0, 2)}}
SWITCHING = {"next": {"x": "w - x"}, "initial": {"x": 0}, "inputs": {"w": (-1, 1)}, "steps": 2}
DROPPING = {"next": {"x": "x", "y": "max(x - 1, 0)"}, "initial": {"x": (0, 2), "y": 1}}
COUNTING = {"next": {"x": "x + 1"}, "initial": {"x": (0, 1)}, "assume": ["x <= 3"], "steps": 10}
PLANE = {"next": {"x": "x", "y": "y"}, "initial": {"x": (0, 1), "y": (0, 1)}}
TRIANGLE = PLANE | {"initial": PLANE["initial"] | {"x + y": (0, 1)}}
LOGARITHM = {"next": {"x": "-x", "y": "log(x)"}, "initial": {"x": (-2, -1), "y": 0}}
FLAT = {"next": {"x": "sin(y)^2 + cos(y)^2", "y": "y"}, "initial": {"x": 1e12, "y": (-10, 10)}}
ROOT = HALVING | {"initial": {"x": (0, "sqrt(2)")}}


def paving(spec, **options):
    return {"spec": spec, "pave": True, "undecided": 0.3} | options


# name: (the model, the options, words of each flag)
FLAGGED = {
    "paved input": (SWITCHING | {"pave": ["w"]}, paving("always x <= 1.5", split=2), "inputs"),
    "strict": (DROPPING | {"assume": ["y > 0"]}, {"spec": "always[1,3] x >= 0.9"}, "strict"),
    "strict gap": (HALVING | {"assume": ["-1 <= x < 5"]}, {}, "strict"),
    "root": (ROOT, {"spec": "always x^2 <= 2"}, "irrational"),
    "scaled root": (ROOT, {"scale": 2}, "irrational"),
    "root by a third": (ROOT, {"scale": "1/3"}, "irrational"),
    "input root": (
        SWITCHING | {"inputs": {"w": (0, "c")}, "constants": {"c": "pi/2"}},
        {},
        "irrational",
    ),
    "log": (LOGARITHM | {"substeps": 2}, {}, "substeps"),
    "defined power": (
        {"next": {"x": "d"}, "definitions": {"d": "x^-1"}, "initial": {"x": (1, 2)}, "substeps": 2},
        {},
        "substeps",
    ),
    "flat": (FLAT, {}, "exact"),
    "flat in pieces": (FLAT, {"split": 3}, "exact"),
    "pi": ({"next": {"pi": "pi*pi"}, "initial": {"pi": 1}}, {}, "sympy"),
    "vacuous": (COUNTING, {"spec": "eventually x >= 100"}, "vacuous"),
    "step 0": (PLANE, {"spec": "always x <= 1 and y <= 1"}, "step 0"),
    "assumed parts": (PLANE | {"assume": ["y <= 2"]}, paving("always x <= 0.4"), "no real state"),
    "oblique parts": (TRIANGLE, paving("always x <= 0.4"), "no real state"),
}
# Unflagged, and computed again all the same.
UNFINISHED = {
    "diverged": ({"next": {"x": "x^2"}, "initial": {"x": (2, 3)}, "steps": 20}, {}, "diverged"),
    "domain": (LOGARITHM, {}, "domain-error"),
    "unknown": (PLANE, {"spec": "always x*x - x*x*y*y >= 0", "max-pieces": 1}, "unknown"),
    "loose": (
        FLAT | {"initial": {"x": 1, "y": (0, 3)}},
        {"tolerance": 1e-9, "max-pieces": 1},
        "incomplete",
    ),
    "short paving": (PLANE, paving("always x <= 0.4", **{"max-pieces": 1}), "incomplete"),
}
# Each is a near miss of some fault.
SOUND = {
    "free input": (SWITCHING | {"pave": ["w"]}, {"spec": "always x <= 3"}, ""),
    "closed": (DROPPING | {"assume": ["y >= 0"]}, {"spec": "always[1,3] x > 0.9"}, ""),
    "rational root": (HALVING | {"initial": {"x": ("1/3", "sqrt(4)")}}, {"scale": "1/7"}, ""),
    "substeps": (HALVING | {"next": {"x": "x^2/4 + 2^x/sqrt(99)"}, "substeps": 2}, {}, ""),
    "one substep": (HALVING | {"next": {"x": "log(x + 2)"}}, {}, ""),
    "point": ({"next": {"x": "x/3"}, "initial": {"x": 1e12}}, {}, ""),
    "the constant pi": (HALVING | {"next": {"x": "x/pi"}}, {}, ""),
    "unused pi": (HALVING | {"constants": {"pi": 3}}, {}, ""),
    "empty": (COUNTING, {}, ""),
    "unsafe at step 0": (PLANE, {"spec": "x <= 0.5"}, ""),
    "all steps": (PLANE, {"spec": "always (x <= 1 and y <= 1)"}, ""),
    "box parts": (PLANE, paving("always x <= 0.4"), ""),
    "safe triangle": (TRIANGLE, paving("always x <= 2"), ""),
}
CASES = FLAGGED | UNFINISHED | SOUND


def model_of(name):
    return kr.Model(**{"name": name, "steps": 3} | CASES[name][0])


def plan(names=CASES):
    return {"case": [{"model": model_of(name), **CASES[name][1]} for name in names]}
