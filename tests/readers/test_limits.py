"""Anything a reader is given becomes a model or our own error, and bombs are refused early."""

import random
import re
import resource
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import kaa_ray as kr
from kaa_ray import limits
from kaa_ray.readers.load import read_toml
from kaa_ray.readers.sil import read_sil
from kaa_ray.sweeps.sweep_file import read_sweep

FIXTURES = Path(__file__).parent / "sil"


def toml(law="x", top="steps = 1", rest=""):
    return f'{top}\n[next]\nx = "{law}"\ny = "y"\n[initial]\nx = [0, 1]\ny = 0\n{rest}'


def sil(statements):
    return f"problem: reachability; iterations: 1; var x in [0, 1];\n{statements}"


SQUARINGS = "".join(f'a{k + 1} = "a{k}*a{k}"\n' for k in range(80))
BOMBS = {
    "degree.toml": toml("(x + y)^100000"),
    "tower.toml": toml("9^9^9^9"),
    "brackets.toml": toml("(" * 10_000 + "x" + ")" * 10_000),
    "exponent.toml": toml("1e999999999*x"),
    "huge-exponent.toml": toml(rest="[constants]\nc = 1e99999999999999999999999"),
    "digits.toml": toml(rest="[constants]\nc = " + "9" * 100_000),
    "arrays.toml": toml(top="steps = 1\nassume = " + "[" * 50_000 + "]" * 50_000),
    "dotted.toml": "a" + ".a" * 300_000 + " = 1",
    "size.toml": toml(rest="#" * 2_000_000),
    "length.toml": toml("+".join(["x"] * 300_000)),
    "definitions.toml": toml("a80", rest='[definitions]\na0 = "x"\n' + SQUARINGS),
    "constants.toml": toml(rest="[constants]\na0 = 3\n" + SQUARINGS),
    "steps.toml": toml(top="steps = 1000000000000"),
    "dimension.toml": "steps = 1\n[next]\n" + "".join(f'x{k} = "0"\n' for k in range(3000)),
    "spec.toml": toml(top=f'steps = 1\nspec = "{"not " * 5000}x < 1"'),
    "functions.sil": sil(
        "let f0(a) = a*a + a;" + "".join(f"let f{k + 1}(a) = f{k}(f{k}(a));" for k in range(60))
    ),
    "brackets.sil": sil("next(x) = " + "(" * 10_000 + "x" + ")" * 10_000 + ";"),
    "tower.sil": sil("const c = 9^9^9^9;"),
    "compose.sil": sil("next(x) = x*x; option compose_dynamic 1000000000;"),
    "runs.sweep": '[grid]\nmodel = "sir"\n'
    + "".join(f"{k} = {list(range(1, 101))}\n" for k in ("steps", "pca", "linear", "scale")),
    "pieces.sweep": '[grid]\nmodel = "sir"\nsplit = 1000000000',
}


def test_bombs_are_refused_in_a_gigabyte(write):
    """One process reads them all. Its cap on processor time stops any that is not refused."""
    commands = [
        ["sweep", str(write(text, name)), "--dry-run"]
        if name.endswith("sweep")
        else ["run", str(write(text, name))]
        for name, text in BOMBS.items()
    ]

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
        resource.setrlimit(resource.RLIMIT_CPU, (100, 100))

    code = (
        f"from kaa_ray.cli.main import exit_status; print([exit_status(c) for c in {commands!r}])"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, preexec_fn=cap
    )
    assert done.stdout.strip() == str([2] * len(BOMBS)), done.stderr
    messages = done.stderr.split("error: ")[1:]
    for name, message in zip(BOMBS, messages, strict=True):
        assert name in message and "limit" in message and len(message) < 600, message


def test_long_but_honest_expressions_are_fine():
    model = kr.Model(next={"x": " + ".join(["0.0002*x"] * 5000)}, initial={"x": (1, 2)}, steps=1)
    assert kr.reach(model)[1].box == {"x": (1, 2)}


def test_the_docs_state_every_limit():
    text = (Path(__file__).parents[2] / "docs/limits.md").read_text()
    for name, value in vars(limits).items():
        if name.isupper():
            assert (
                f"{value:,}" if isinstance(value, int) else f"{value:g}".replace("+", "")
            ) in text, name


JUNK = [
    *"()[]{}\"'=,;.:^*/+-<>!#\\\n\0$%&|²−·≤θ\u202e",
    *(
        "",
        "inf",
        "-inf",
        "nan",
        "true",
        "1e308",
        "1e-400",
        "0",
        "-1",
        "0.5",
        "9" * 30,
        "1979-05-27",
        "[]",
        "{}",
        '""',
    ),
    *(
        "x",
        "pi",
        "sqrt(",
        "min(",
        "always",
        "until[2,1]",
        "not",
        "G[0,2]",
        "U",
        "var",
        "in",
        "/*",
        "[inputs]",
        "set",
        "^-1",
        "/0",
    ),
]


def mutated(rng, text):
    tokens = re.findall(r"[\w.]+|\s+|.", text)
    for _ in range(rng.randint(1, 3)):
        place, other = rng.randrange(len(tokens)), rng.choice(rng.choice([JUNK, tokens]))
        tokens[place : place + rng.randint(0, 2)] = [other]
    return "".join(tokens)


def accepted(read, seeds, rounds):
    """How many mutations gave a model. Each such model must also run."""
    rng, count = random.Random(rounds), 0
    for _ in range(rounds):
        text = mutated(rng, rng.choice(seeds))
        with suppress(kr.InputError):
            try:
                read(text)
            except kr.InputError:
                raise
            except Exception as error:
                raise AssertionError(text) from error
            count += 1
    return count


def run_briefly(model):
    assert kr.reach(model, steps=2).steps >= 0


def test_fuzzed_model_files(rounds=800):
    seeds = [kr.load_model(name).to_toml() for name in ("vanderpol", "stirred-tank", "ebola")]
    seeds.append(
        toml(
            top='steps = 2\nassume = ["0 <= x + y <= 2"]\npave = ["u"]',
            rest='"x - y" = [-inf, "pi/4"]\n[inputs]\nu = [0, 1]',
        )
    )
    assert accepted(lambda text: run_briefly(read_toml(text, "fuzz", "fuzz")), seeds, rounds) > 20


def test_fuzzed_expressions(rounds=1000):
    def read(text):
        run_briefly(kr.Model(next={"x": text}, initial={"x": (0.5, 1)}, steps=1))

    assert (
        accepted(
            read, ["sqrt(x)^3 - min(x, 2)/(1 + x²)", "exp(-x^2)*tan(pi/4) + 2^x", "-x**-2"], rounds
        )
        > 20
    )


def test_fuzzed_specs(rounds=600):
    model = kr.Model(next={"x": "x/2"}, initial={"x": (0.5, 1)}, steps=4)
    seeds = [
        "always[0,2] (x <= 1 or not x^2 > 2)",
        "0 < x < 2 until[1,3] eventually x = 0 and sqrt(x) ≥ 0",
    ]
    assert accepted(lambda text: kr.verify(model, text, max_pieces=4), seeds, rounds) > 10


def test_fuzzed_sil_files(rounds=800):
    seeds = [path.read_text() for path in sorted(FIXTURES.glob("*.sil"))]
    assert accepted(lambda text: run_briefly(read_sil(text, "fuzz", "fuzz")), seeds, rounds) > 20


def test_fuzzed_sweep_files(write, rounds=600):
    seeds = [
        "[grid]\nscale = [1, 2]\nset.mu = [0.5, 1]\nworkers = 2\n[[case]]\nmodel = "
        '"vanderpol"\npca = 3\nset.x = [0, 1]\nspec = true\ntime-limit = 5'
    ]
    assert accepted(lambda text: list(read_sweep(write(text)).checked_runs()), seeds, rounds) > 10
