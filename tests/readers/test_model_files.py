import codecs
import pickle
import random
from fractions import Fraction

import pytest
import random_models
import sympy

import kaa_ray as kr
from kaa_ray.model.expression import substitute, to_text
from kaa_ray.readers.bundled import bundled_models
from kaa_ray.readers.load import read_toml
from kaa_ray.readers.parser import parse_expression

CLEAN = """name = "café"
steps = 3
dt = 0.1

[ode]
x = "y"
y = "mu*(1 - x^2)*y - x"

[initial]
x = [-0.1, 0.01]
y = [1.99, 2]

[constants]
mu = 1
"""
SAVED = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no-break spaces": lambda text: text.replace(" = ", "\u00a0=\u00a0").encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_files_as_people_save_them(write, way):
    assert kr.load_model(write(SAVED[way](CLEAN), "mon modèle 1.TOML")) == kr.load_model(
        write(CLEAN)
    )
    sil = "// é\nproblem: reachability;\niterations: 2;\nvar x in [0, 1];\nnext(x) = x/2; // end"
    assert kr.load_model(write(SAVED[way](sil), "é a.SIL")) == kr.load_model(write(sil, "é a.sil"))


@pytest.mark.parametrize("way", SAVED)
def test_sweeps_as_people_save_them(cli, write, way):
    write(CLEAN, "modèle.toml")
    text = '[grid]\nmodel = "modèle.toml"\nscale = [1, 2]\n'
    assert (
        cli("sweep", write(SAVED[way](text), "é s.TOML"), "--dry-run").out
        == cli("sweep", write(text, "s.toml"), "--dry-run").out
        != ""
    )


def test_a_guessed_code_page_gets_a_warning_and_spoils_no_other_text(cli, write):
    outcome = cli("models", write(CLEAN.encode() + b"# \xe9\n"))
    assert 'name = "café"' in outcome.out
    assert "line 15" in outcome.err and "Windows-1252" in outcome.err


def test_mathematics_pasted_from_a_paper(write):
    pasted = """steps = 3
        dt = 0.1
        spec = "always θ² ≤ 4 ∧ ω₁ ≥ −9"
        [ode]
        θ = “ω₁”
        ω₁ = "µ·(1 − θ²)×ω₁ – θ"
        [initial]
        θ = [−0.1, 0.01]
        ω1 = [1.99, 2]
        [constants]
        μ = 1
    """
    model = kr.load_model(write(pasted, "pasted.toml"))
    assert model.variables == ("θ", "ω1")
    assert kr.reach(model).bounds.tolist() == kr.reach(write(CLEAN)).bounds.tolist()
    assert kr.verify(model).verdict == "safe"


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1 - 2 - 3", -4),
        ("12/2*3", 18),
        ("0.1*10", 1),
        ("2⁻²", 0.25),
        ("max(1, 3, 2)", 3),
        (".5e1", 5),
    ],
)
def test_precedence_and_exact_decimals(text, value):
    assert substitute([parse_expression(text)], {})[0].value == value


def test_printed_expressions_read_back_the_same():
    rng = random.Random(0)
    for _ in range(300):
        (expr,) = substitute([parse_expression(random_models.expression(rng, ["x", "y"], 3))], {})
        assert substitute([parse_expression(to_text(expr, 10**6))], {})[0] is expr


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("mu*(", "mux*(", ["line 7", "[ode] y", "column 1", "Did you mean 'mu'?"]),
        ('"y"', '"2x"', ["line 6", "column 2", "2*x"]),
        ('"y"', '"xy"', ["x*y"]),
        ('"y"', '"0,5*y"', ["decimal comma"]),
        ('"y"', '"ln(y)"', ["Did you mean 'log'?"]),
        ('"y"', '"(y"', ["never closed"]),
        ('"y"', '"y/(mu - 1)"', ["division by zero"]),
        ('"y"', "y", ["line 6", "quotes"]),
        ("dt = 0.1", "dt = 0,1", ["line 3", "point, not a comma"]),
        ("dt = 0.1", "dt = -1", ["dt", "positive"]),
        ("dt = 0.1", "", ["time step is missing"]),
        ("[1.99, 2]", "[1,99, 2]", ["line 11", "point, not a comma"]),
        ("[1.99, 2]", "[2, 1.99]", ["[initial] y", "reversed", "[1.99, 2]"]),
        ("[1.99, 2]", '["x", 2]', ["not constant"]),
        ("steps", "stpes", ["line 2", "Did you mean 'steps'?"]),
        ("steps = 3", "steps = 2.5", ["whole number"]),
        ("steps = 3", "", ["horizon is missing"]),
        ("[initial]", "[inital]", ["line 9", "Did you mean 'initial'?"]),
        ("y = [1.99, 2]", "", ["'y' has no lower or upper bound"]),
        ("y = [1.99, 2]", "y = 2\nz = 1", ["line 12", "'z'", "needs a law"]),
        ("y = [1.99, 2]", 'y = 2\n"x*y" = [0, 1]', ["not linear"]),
        ("y = [1.99, 2]", "y = 2\ny = 3", ["twice"]),
        ("mu = 1", 'mu = 1\n[next]\nx = "x"', ["both [ode] and [next]"]),
        ("mu = 1", "mu = 1\nx = 2", ["already declared"]),
        ("mu = 1", 'mu = "x"', ["not available here"]),
        ("mu = 1", 'mu = 1\nintegrator = "rk4"', ["move it above the first table"]),
        ("mu = 1", "mu = 1\nsubsteps = 2", ["move it above the first table"]),
        ("mu = 1", 'mu = 1\nassume = ["x <= 1"]', ["move it above the first table"]),
        ("mu = 1", "mu = 1\n[inputs]\nsubsteps = 2", ["move it above the first table"]),
        ("mu = 1", "mu = [1, 2]", ["[constants] mu", "move it to [parameters]"]),
        ("mu = 1", "mu = [[1, 2], [3, 4]]", ["not a matrix", "in Python"]),
        ('"y"', '"sat(y)"', ["clip(x, -1, 1)"]),
        ("steps = 3", 'steps = 3\nintegrator = "rk5"', ["Did you mean 'rk4'?"]),
        ("steps = 3", 'steps = 3\ntemplates = [["x", "2*x"]]', ["linearly dependent"]),
        ("steps = 3", 'steps = 3\nassume = ["x >= 5"]', ["empty"]),
        ("steps = 3", 'steps = 3\nspec = "alway x <= 1"', ["spec", "Did you mean 'always'?"]),
    ],
)
def test_a_mistake_is_named_with_its_place_and_its_remedy(cli, write, old, new, words):
    outcome = cli("run", write(CLEAN.replace(old, new), "wrong.toml"), "--json")
    assert (outcome.status, outcome.out) == (2, "")
    for word in ["wrong.toml", *words]:
        assert word in outcome.err


@pytest.mark.parametrize("table", ["ode", "initial", "constants", "parameters", "definitions"])
@pytest.mark.parametrize("line", ['spec = "always x <= 1"', 'pave = ["w"]', 'name = "my model"'])
def test_a_setting_below_any_table_is_to_be_moved_up(table, line):
    text = CLEAN.replace('name = "', 'description = "')
    text = text if f"[{table}]" in text else f"{text}\n[{table}]\n"
    with pytest.raises(kr.InputError, match=r"line \d+.*move it above the first table.$"):
        read_toml(text.replace(f"[{table}]", f"[{table}]\n{line}"), "text", "model")


@pytest.mark.parametrize("name", bundled_models())
def test_a_model_survives_being_written_and_pickled(name):
    model = kr.load_model(name)
    again = read_toml(model.to_toml(), "text", "other")
    assert again == model == pickle.loads(pickle.dumps(model))
    assert (again.system.laws, again.system.initial) == (model.system.laws, model.system.initial)


def test_sympy_expressions_give_the_same_bounds_as_text():
    x, y = sympy.symbols("x y")
    initial = {x: (0.1, sympy.Rational(1, 3)), y: (1, sympy.pi / 2), x + y: (-sympy.oo, 1.8)}
    laws = {x: x - 0.1 * sympy.sin(x) / sympy.sqrt(y), y: sympy.Max(y, x**2) - sympy.Abs(x) / 100}
    built = kr.Model(next=laws, initial=initial, steps=3, assume=[x <= 2])
    typed = kr.Model(
        next={"x": "x - 0.1*sin(x)*y^(-1/2)", "y": "max(y, x^2) - abs(x)/100"},
        initial={"x": (0.1, "1/3"), "y": (1, "pi/2"), "x + y": (float("-inf"), 1.8)},
        steps=3,
    )
    assert kr.reach(built).bounds == pytest.approx(kr.reach(typed).bounds, rel=1e-4)
    with pytest.raises(kr.InputError, match="floor"):
        kr.Model(next={x: sympy.floor(x)}, initial={x: 0}, steps=1)


def test_changes_are_exact():
    model = kr.load_model("vanderpol").with_changes(
        steps=2, set={"x": (0, 0.1), "mu": "1/3"}, scale=3
    )
    assert model.system.initial.box == [
        (Fraction("-0.1"), Fraction("0.2")),
        (Fraction("1.98"), Fraction("2.01")),
    ]
    assert 'mu = "1/3"' in model.to_toml()
    assert kr.load_model("ebola").with_changes(scale=0).system.initial.box[-1] == (
        Fraction("0.2"),
        Fraction("0.5"),
    )
