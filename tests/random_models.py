"""Seeded random expressions and models."""

from fractions import Fraction

from oracle import evaluate

KINDS = ("polynomial", "general", "ties")
FUNCTIONS = ("sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt", "abs", "sign")
FUNCTIONS += ("asin", "acos", "sinh", "cosh")
RELATIONS = ("<", "<=", ">", ">=")


def decimal(rng, size=1.0):
    return f"({rng.uniform(-size, size):.3f})"


def polynomial(rng, names, degree=3):
    monomials = (
        "*".join(rng.choices(names, k=rng.randint(0, degree))) or "1"
        for _ in range(rng.randint(1, 4))
    )
    return " + ".join(f"{decimal(rng)}*{monomial}" for monomial in monomials)


def condition(rng, sides):
    """``sides`` draws the two sides of a comparison."""
    a, b = (f" {rng.choice(RELATIONS)} ".join(sides()) for _ in range(2))
    return rng.choice([a, a, a, f"not {a}", f"{a} and {b}", f"{a} or {b}", " == ".join(sides())])


def choice(rng, condition, a, b):
    return rng.choice([f"where({condition}, {a}, {b})", f"({a} if {condition} else {b})"])


def expression(rng, names, depth):
    if depth == 0:
        return rng.choice([*names, *names, *names, decimal(rng, 3), "pi"])
    a, b = (expression(rng, names, rng.randint(max(0, depth - 2), depth - 1)) for _ in range(2))
    function = rng.choice(FUNCTIONS)
    return rng.choice(
        [
            *(f"({a} {sign} {b})" for sign in "+-**"),
            f"({a})/(0.0123 + {b})",
            f"({a})/(1 + ({b})^2)",
            f"(0.0123 + {a})^({rng.choice(['2', '3', '5', '-1', '-2'])})",
            f"(0.1 + ({a})^2)^({rng.choice(['0.5', '1.5', '-0.3', '1/3', 'pi', names[0]])})",
            f"{function}({a})",
            f"{function}({a})",
            f"{function}(0.2 + ({a})^2)",
            f"{rng.choice(['min', 'max'])}({a}, {b})",
            f"atan2({a}, {b})",
            f"clip({a}, {decimal(rng)}, {b})",
            choice(rng, condition(rng, lambda: (rng.choice([a, *names]), decimal(rng))), a, b),
            choice(rng, f"{a} > 0", f"{rng.choice(['sqrt', 'log'])}({a})", b),
        ]
    )


def with_ties(rng, names):
    """Short dyadic numbers and kinks, so that states land exactly on boundaries."""
    a, b, c = rng.choice(names), rng.choice(names), rng.choice(["0", "0.5", "1", "-0.5"])
    test = condition(rng, lambda: (rng.choice([*names, f"{a} - {b}"]), rng.choice([c, "0", "1"])))
    return rng.choice(
        [
            choice(rng, test, f"{a} - 0.5", f"{b}/2 + 1"),
            choice(rng, test, "1", choice(rng, f"{b} < {c}", "0", a)),
            f"{a} - 0.5*sign({b} - {c})",
            f"clip(2*{a}, {c}, 1)",
            a,
            f"{a}/2",
            f"{b} - {a}",
            f"{a} + {c}",
            f"{b} - 0.75*{a}",
            f"{a}*{b}",
            f"max({a} - {c}, 0)",
            f"min({a}, {b} + {c})",
            f"abs({a}) - {c}",
        ]
    )


def _law(rng, kind, names):
    if kind == "ties":
        return with_ties(rng, names)
    return polynomial(rng, names) if kind == "polynomial" else expression(rng, names, 2)


def _range(rng, centre, width):
    """Sometimes with irrational ends, and then a flat side is an irrational point."""
    if rng.random() > 0.15:
        return [f"{centre} - {width}", f"{centre} + {width}"]
    if not width:
        return [f"{centre} + pi/100"] * 2
    return [f"{centre} - {width}*sqrt(2)", f"{centre} + {width}*sqrt(2)"]


def _initial(rng, kind, names):
    """The table, and the size of its widest side."""
    size = rng.choice([0.5, 1] if kind == "ties" else [1e-6, 0.02, 0.1, 0.4])
    centres = {
        name: rng.choice([0, 0.5, 1]) if kind == "ties" else round(rng.uniform(-1, 1), 2)
        for name in names
    }
    widths = {name: size * rng.choice([0, 1, 1, 1, 1 / 64]) for name in names}
    initial = {name: _range(rng, centres[name], width) for name, width in widths.items()}
    centres |= {name: f"({low})" for name, (low, high) in initial.items() if low == high}
    if len(names) > 1 and widths["x"] and rng.random() < 0.4:
        offset = rng.choice(["0.2", "sqrt(0.02)"])
        end = f"{centres['x']} + 0.3*({centres['y']}) + {offset}*{widths['x']}"
        initial["x + 0.3*y"] = [rng.choice(["-inf", "-inf", end]), end]
    return initial, size


def _inputs(rng, kind):
    size = 1 if kind == "ties" else 0.1
    inputs = {"u": _range(rng, 0, size), "w": [0, 2 * size]}
    inputs |= {"u + w": ["-inf", 2 * size]} if rng.random() < 0.4 else {}
    return {"inputs": inputs} | (
        {"pave": rng.choice([["u"], ["u", "w"]])} if rng.random() < 0.7 else {}
    )


def _assumption(rng, names, initial, size):
    """One that the top of the initial set meets, strict or not."""
    name, sign = rng.choice(names), rng.choice(["", "="])
    low = round(float(evaluate(initial[name][0], {})) * 2 - 0.5) / 2 - rng.choice([0, 0.5]) * size
    if rng.random() < 0.6 and evaluate(initial[name][1], {}) > low and len(initial) == len(names):
        return f"{name} >{sign} {low}"
    top = evaluate(initial["x"][1], {}) - Fraction(1, 10) * evaluate(initial[names[-1]][0], {})
    return f"x - 0.1*{names[-1]} <{sign} {float(top) + size / 4:.9f}"


def _ellipsoid(rng, table, names, may_tilt):
    """The table with a ball in the box of some names, or a larger one that cuts its corners."""
    sides = {n: table[n] for n in names if len({evaluate(end, {}) for end in table[n]}) > 1}
    units = [f"(2*{n} - ({a}) - ({b}))/(({b}) - ({a}))" for n, (a, b) in sides.items()]
    if len(units) > 1 and may_tilt and rng.random() < 0.5:
        units[0] += f" + 0.7*{units[1]}"
    key, is_whole = " + ".join(f"({unit})^2" for unit in units), rng.random() < 0.6
    ends = [rng.choice([0, "-inf"]), rng.choice([1, "pi/3"]) if is_whole else 1.3]
    own = {k: v for k, v in table.items() if not (is_whole and k in sides and k not in "uwp")}
    own |= {k: ["-inf", "inf"] for k in sides if is_whole and k in own}
    return own | {key: ends} if units else table


def rounded(rng, found):
    """Sometimes with a ball or an ellipsoid for some of the entries' sets."""
    for table in ("initial", "parameters", "inputs"):
        if table in found and rng.random() < (0.15 if table == "initial" else 0.2):
            names = [key for key in found[table] if len(key) == 1][: rng.choice([2, 4, 4])]
            may_tilt = "assume" not in found
            found = found | {table: _ellipsoid(rng, found[table], names, may_tilt)}
    return found


def in_continuous_time(rng, found, options):
    """Sometimes an ODE gets a digital controller, or is validated: by a key, or by an option."""
    if "ode" not in found:
        return found, options
    if len(found["ode"]) > 1 and rng.random() < 0.2:
        *plant, controller = found["ode"].items()
        found = found | {"ode": dict(plant), "next": dict([controller])}
    if rng.random() > 0.18 or ("next" in found and "substeps" in found):
        return found, options
    how = rng.choice(["key", "option", "duration", "duration"])
    if how == "duration":
        length = Fraction(1, 4) * found["steps"] * found.get("substeps", 1)
        return found | {"steps": None, "integrator": None, "duration": float(length)}, options
    chosen = {"integrator": "validated"}
    return (found | chosen, options) if how == "key" else (found, options | chosen)


def linearised(rng, found):
    """Sometimes with affine laws in place of the entries' own."""
    if rng.random() > 0.12:
        return found
    table = "next" if "next" in found else "ode"
    given = [key for t in ("parameters", "inputs", "constants") for key in found.get(t, {})]
    names = [*found[table], *(key for key in given if len(key) == 1), "1", "sqrt(2)"]
    laws = {
        name: " + ".join(f"{decimal(rng)}*{term}" for term in rng.sample(names, rng.randint(2, 3)))
        for name in found[table]
    }
    return found | {table: laws}


def entries(rng, kind, steps=6):
    """The arguments of a Model with one to four variables, and any mix of its other features."""
    integrator, substeps = rng.choice([*["map"] * 4, None, "euler", "rk4"]), rng.random() < 0.2
    # Repeated laws have high degrees, which are slow in many variables.
    sizes = [1, 2] if integrator == "rk4" or substeps else [1, 2, 2, 3, 3, 4]
    names = ["x", "y", "z", "v"][: rng.choice(sizes)]
    initial, size = _initial(rng, kind, names)
    found, used = {"initial": initial, "steps": steps}, list(names)
    if rng.random() < 0.3:
        found["parameters"] = {"p": _range(rng, 0.5, 0.125)}
        used += ["p"]
    if rng.random() < 0.4:
        found |= _inputs(rng, kind)
        used += ["u", "u", "w"]
    used += ["t"] * (rng.random() < 0.3)
    if rng.random() < 0.3:
        found["constants"] = {"k": rng.choice(["0.25", "1/3", "sqrt(2)"])}
        used += ["k"]
    if rng.random() < 0.25:
        found["definitions"] = {"d": _law(rng, kind, used)}
        used += ["d"]
    if rng.random() < 0.35:
        found["assume"] = [_assumption(rng, names, initial, size)]
    if rng.random() < 0.25:
        found["templates"] = [[f"x + 0.5*{names[-1]}", *names[1:]]]
    if substeps:
        found["substeps"] = 2
    if rng.random() < 0.2:
        found |= {"name": "<b>$1", "description": "=1+1"}
    laws = {name: _law(rng, kind, used) for name in names}
    if integrator == "map":
        return found | {"next": laws}
    return found | {"ode": laws, "dt": 0.25, "integrator": integrator}
