"""Seeded random expressions and models."""

import kaa_ray as kr

FUNCTIONS = ("sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt", "abs")


def decimal(rng, size=1.0):
    return f"({rng.uniform(-size, size):.3f})"


def polynomial(rng, names, degree=3):
    monomials = (
        "*".join(rng.choices(names, k=rng.randint(0, degree))) or "1"
        for _ in range(rng.randint(1, 4))
    )
    return " + ".join(f"{decimal(rng)}*{monomial}" for monomial in monomials)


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
        ]
    )


def model(rng, smooth=True, steps=6):
    """One to four variables, with flat sides, polytopes, parameters, inputs and assumptions."""
    names = ["x", "y", "z", "v"][: rng.choice([1, 2, 2, 3, 3, 4])]
    extras, size = {}, rng.choice([1e-6, 0.02, 0.1, 0.4])
    centres = {name: round(rng.uniform(-1, 1), 2) for name in names}
    widths = {name: size * rng.choice([0, 1, 1, 1, 0.01]) for name in names}
    initial = {
        name: [f"{centres[name]} - {w}", f"{centres[name]} + {w}"] for name, w in widths.items()
    }
    if len(names) > 1 and rng.random() < 0.3:
        initial["x + 0.3*y"] = [
            "-inf",
            f"{centres['x']} + 0.3*({centres['y']}) + {0.2 * widths['x']}",
        ]
    if rng.random() < 0.25:
        extras["parameters"] = {"p": [0.5, 0.6]}
    if rng.random() < 0.3:
        extras["inputs"] = {"u": [-0.1, 0.1], "w": [0, 0.2]} | (
            {"u + w": ["-inf", 0.2]} if rng.random() < 0.5 else {}
        )
    if rng.random() < 0.2:
        extras["assume"] = [
            f"x - 0.1*{names[-1]} <= {centres['x']} - 0.1*({centres[names[-1]]}) + {size}"
        ]
    used = names + [
        name
        for table in ("parameters", "inputs")
        for name in extras.get(table, ())
        if len(name) == 1
    ]
    laws = {name: polynomial(rng, used) if smooth else expression(rng, used, 2) for name in names}
    if rng.random() < 0.4:
        return kr.Model(next=laws, initial=initial, steps=steps, **extras)
    integrator = rng.choice(["euler", "euler", "rk4"])
    return kr.Model(ode=laws, dt=0.2, integrator=integrator, initial=initial, steps=steps, **extras)
