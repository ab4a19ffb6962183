import csv
import io
import os
import pty
import subprocess
import sys
from fractions import Fraction

import pytest
from processes import KAA_RAY

import kaa_ray as kr
from kaa_ray.readers.bundled import bundled_models


def test_json_is_all_that_is_on_stdout(cli):
    outcome = cli(
        "run",
        "vanderpol",
        "--json",
        "--set",
        "x=[0,0.1]",
        "--set",
        "mu=1/2",
        "--steps",
        4,
        "--scale",
        "0.5",
    )
    same = kr.reach("vanderpol", set={"x": (0, 0.1), "mu": "1/2"}, steps=4, scale=0.5)
    assert outcome.json | {"seconds": 0} == same.to_json() | {"seconds": 0}
    assert outcome.json["final_box"] == {name: list(ends) for name, ends in same[4].box.items()}
    assert (outcome.json["volume_kind"], outcome.json["pieces"]) == ("hull", 1)
    assert "not the differential equation" in outcome.err


def test_printed_bounds_are_rounded_outward(cli):
    line = next(
        line for line in cli("run", "sir").out.splitlines() if line.startswith("i at step 149")
    )
    low, high = map(Fraction, line[line.index("[") + 1 : -1].split(","))
    exact = kr.reach("sir")[149].box["i"]
    assert exact[0] - 1e-6 < low <= exact[0] and exact[1] <= high < exact[1] + 1e-6


def test_models_lists_them_and_prints_one_to_start_from(cli, write):
    assert [line.split()[0] for line in cli("models").out.splitlines()[1:]] == list(
        bundled_models()
    )
    assert kr.load_model(write(cli("models", "covid").out)) == kr.load_model("covid")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run vanderpoll", "Did you mean 'vanderpol'?"),
        ("run missing.toml", "missing.toml"),
        ("run vanderpol --method papre", "Did you mean 'paper'?"),
        ("run vanderpol --static --pca 1", "exclude each other"),
        ("run vanderpol --pca -1", "pca"),
        ("run vanderpol --steps 99999999999", "limit"),
        ("run vanderpol --set mu", "NAME=VALUE"),
        ("run vanderpol --set muu=1", "Did you mean 'mu'?"),
        ("run vanderpol --set mu=0,5", "decimal comma"),
        ("run vanderpol --set x=[1,0]", "reversed"),
        ("run vanderpol --tolerance nan", "finite"),
        ("run vanderpol --ray locl", "Did you mean 'local'?"),
        ("run vanderpol --ray local --workers 0", "workers"),
        ("run vanderpol --plot x.doc", ".png"),
        ("run vanderpol --plot no/such/x.png", "does not exist"),
        ("run vanderpol --out nonsense://x", "URI"),
        ("verify sir", "no spec"),
        ("verify stirred-tank --spec u1<1", "[inputs]"),
        ("show nowhere", "no results"),
        ("sweep missing.toml --out r", "missing.toml"),
    ],
)
def test_bad_arguments_are_exit_2(cli, arguments, words):
    outcome = cli(*arguments.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert words in outcome.err


def test_show_and_export(cli):
    run = cli("run", "sir", "--steps", 2, "--out", "r", "--json").json
    assert run["run"][:8] not in cli("show", "r").out and "s at step 2" in cli("show", "r").out
    cli("verify", "vanderpol", "--out", "r")
    assert [line.split()[1] for line in cli("show", "r").out.splitlines()[1:]] == [
        "sir",
        "vanderpol",
    ]
    assert run.items() <= cli("show", "r", "--json", "--run", "sir").json["runs"][0].items()
    rows = list(csv.DictReader(io.StringIO(cli("export", "r").out)))
    assert len(rows) == 3 + 70
    assert [float(rows[2][f"i_{end}"]) for end in ("lower", "upper")] == run["final_box"]["i"]
    assert "--run" in cli("export", "r", "--format", "sapo").err


def test_a_terminal_gets_a_progress_bar_with_the_time_left():
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    with subprocess.Popen(
        [*KAA_RAY, "run", "pendulum", "--steps", "5000"],
        stderr=theirs,
        stdout=subprocess.DEVNULL,
        env=environment,
    ):
        os.close(theirs)
        shown = b""
        try:
            while block := os.read(ours, 65536):
                shown += block
        except OSError:  # The terminal has closed.
            pass
    assert b"/5,000 steps" in shown and b"ETA" in shown


@pytest.mark.parametrize(
    ("arguments", "unused"),
    [
        (["--help"], {"numpy"}),
        (["models"], {"numpy", "lark"}),
        (["run", "sir"], {"ray", "sympy", "pyarrow", "matplotlib", "scipy.linalg"}),
    ],
)
def test_a_command_imports_only_what_it_needs(arguments, unused):
    code = (
        f"import sys; from kaa_ray.cli.main import exit_status as run; run({arguments}); "
        "print(*sys.modules)"
    )
    modules = set(
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout.split()
    )
    assert "kaa_ray.cli.main" in modules
    assert not unused & modules
