import json
from fractions import Fraction
from pathlib import Path

import pytest
from oracle import assert_sound

import kaa_ray as kr
from kaa_ray.readers.sil import options, read_sil

FIXTURES = Path(__file__).parent / "sil"
HEAD = "problem: reachability; iterations: 1; var u = 2;\n"


def read(text):
    return read_sil(text, "m.sil", "m")


@pytest.mark.parametrize(
    ("law", "value"),
    [
        ("2^3^2", 512),
        ("-u^2", -4),
        ("-2.0^2", -4),
        ("u-0.5", Fraction(3, 2)),
        ("12/+u*3", 2),
        ("12/u*3", 18),
        ("(0.1 - 1/10)*1e9", 0),
        ("u - -1.5e-1", Fraction(215, 100)),
        ("u² − 3·u", -2),
        ("f(3, u) + f(u)", 108),
        ("g(7)", 107),
    ],
)
def test_expressions_have_sapos_precedence_and_exact_decimals(law, value):
    functions = "const c = 100; let f(a) = a + c; let f(u, a) = u*a; let g(c) = f(c);"
    low, high = kr.reach(read(f"{HEAD}{functions} next(u) = {law};"))[1].box["u"]
    assert low <= value <= high < low + 1e-12


@pytest.mark.parametrize(
    ("spec", "verdict"),
    [
        ("u <= 0 && u <= 0 || u >= 0", "unsafe"),  # || binds tighter
        ("!u <= 0 && u <= 0", "unsafe"),
        ("G[0,1] u <= 2 || u >= 2", "safe"),
        ("u <= 3 U[2,2] u >= 4", "safe"),
        ("u <= 2 U[2,2] u >= 4", "unsafe"),
        ("G[0,0] u <= 2", "safe"),  # The state at this step, not the next.
        ("u < 2 && !(u <= 2)", "safe"),  # Sapo keeps the boundary on both sides.
    ],
)
def test_formulas(spec, verdict):
    model = read(f"problem: reachability; iterations: 3; var u = 2; next(u) = u + 1; spec: {spec};")
    assert kr.verify(model).verdict == verdict


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("const c = -2.0^2;", "Sapo reads it as (-2.0)^"),
        ("spec: u <= 1;", "In Sapo it refers to the next one"),
        ("spec: G[0,0.5] u <= 1;", "cut to [0, 0]"),
        ("next(u) = 0;", "already has a law"),
        ("iterations: 7;", "given again"),
        ("direction u in around(-2, 5);", "put in order"),
        ("/* stars **/", "'**/'"),
        ("invariant: u <= 1;", "'invariant' is ignored"),
        ("option integration_step 1;", "'integration_step' is ignored"),
        ("direction u <= 3 adaptive;", "'adaptive' is ignored"),
        ("variable_mode: boxes;", "'variable_mode' is ignored"),
        ("max_bundle_magnitude: 0.5;", "'max_bundle_magnitude' is ignored"),
        ("option delta_thickness_threshold 0.1 in 3;", "'delta_thickness_threshold' is ignored"),
        *(
            (f"option {name};", f"'{name}' is ignored")
            for name in options.IGNORED
            if options.VALUES[name] is None
        ),
    ],
)
def test_what_is_ignored_or_read_differently_gets_a_note(text, note):
    assert read(f"{HEAD}next(u) = u;").origin.notes == ()
    assert any(
        note in found and "m.sil, line 3" in found
        for found in read(f"{HEAD}next(u) = u;\n{text}").origin.notes
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("next(u) = 2u;", ["line 2, column 12", "2*x"]),
        ("next(u) = 0,5*u;", ["decimal comma"]),
        ("const gain = 1; next(u) = gian*u;", ["column 27", "Did you mean 'gain'?"]),
        ("next(u) = u\nconst c = 1;", ["line 3", "';'"]),
        ("next(u) = u", ["';'"]),
        ("next(u) = sine(u);", ["no function 'sine'", "'let'"]),
        ("next(u) = u; var F;", ["reserved"]),
        ("next(u) = u; var u;", ["already declared"]),
        ("next(u) = u; var w in [0, 1];", ["'w' has no law"]),
        ("next(u) = u; var w; next(w) = w;", ["'w' has no lower or upper bound", "direction w in"]),
        ("next(u) = u; param k;", ["'k' has no lower or upper bound"]),
        ("next(u) = u; direction u in [3, 1];", ["reversed"]),
        ("next(u) = u; direction u*u <= 9;", ["linear"]),
        ("next(u) = u; direction 2*u >= 9;", ["initial set is empty"]),
        ("next(u) = u; param k = 1; assume u + k <= 9;", ["linear in the variables"]),
        ("next(u) = u; template = {{4}};", ["no direction '4'"]),
        ("next(u) = u; option no_cacheing;", ["Did you mean 'no_caching'?"]),
        ("next(u) = u; asume u <= 1;", ["Did you mean 'assume'?"]),
        ("next(u) = u; u' = 1;", ["both"]),
        ("u' = 1;", ["integration_step"]),
        ("next(u) = u; /* open", ["never closed"]),
    ],
)
def test_mistakes(cli, write, text, words):
    outcome = cli("run", write(HEAD + text, "wrong.sil"))
    assert outcome.status == 2
    for word in ["wrong.sil", *words]:
        assert word in outcome.err


def test_parameters_are_inputs_over_a_polytope():
    model = read(HEAD + "param a, b in [0, 1]; parameter_direction a + b <= 1; next(u) = a + b;")
    assert model.inputs == ("a", "b")
    assert kr.reach(model)[1].box["u"] == pytest.approx((0, 1), abs=1e-12)


def test_static_uses_the_files_templates_completed():
    model = read(
        "problem: reachability; iterations: 1; var a, b, c in [0, 1]; "
        "direction b + c in [0, 1]; next(a) = a; next(b) = b; next(c) = c;"
    )
    (bundle,) = kr.reach(model, templates=kr.Static())[1].bundles
    assert bundle.directions.tolist() == [[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1]]
    assert bundle.volume == pytest.approx(0.5)


def test_compose_dynamic_repeats_the_law():
    assert kr.reach(read(HEAD + "next(u) = u*u; option compose_dynamic 3;"))[1].box == {
        "u": (256, 256)
    }


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.sil")), ids=lambda path: path.stem)
def test_the_toml_equivalent_is_the_same_sound_model(cli, write, path):
    model = kr.load_model(path)
    assert kr.load_model(write(cli("models", path).out)) == model
    assert_sound(kr.reach(model, steps=20))


def test_synthesis_runs_as_a_paving_of_the_parameters(cli):
    outcome = cli("run", FIXTURES / "dosing.sil", "--json")
    paving = outcome.json["paving"]
    assert paving["coordinates"] == ["dose"]
    safe = [part for part in paving["parts"] if part["verdict"] == "safe"]
    # The level after k steps is dose*(2 - 2^(1-k)).
    assert 0.2 / 1.75 <= min(part["lower"][0] for part in safe) < 0.16
    assert 0.46 < max(part["upper"][0] for part in safe) <= 1 / (2 - 2**-7)
    assert "max_parameter_splits" in outcome.err


def test_an_invariant_is_proved_for_all_time_and_says_so(cli):
    outcome = cli("run", FIXTURES / "spring.sil", "--json")
    assert (outcome.status, outcome.json["verdict"], outcome.json["forever"]) == (0, "safe", True)
    assert "for all time" in outcome.err
    assert kr.verify(FIXTURES / "spring.sil").forever


@pytest.mark.parametrize("options", [("--time-limit", 1), ("--steps", 100)])
def test_an_invariant_falls_back_to_a_bounded_horizon_and_says_so(cli, write, options):
    """No bounded set holds a counter."""
    text = "problem: invariant_validation; var n in [0, 1]; next(n) = n + 1; invariant: n >= -1;"
    outcome = cli("run", write(text, "counter.sil"), "--json", *options)
    assert (outcome.status, outcome.json["verdict"], outcome.json["steps"]) == (0, "safe", 100)
    assert "not an unbounded proof" in outcome.err and "forever" not in outcome.json


def test_export_in_sapos_json(cli):
    assert cli("run", FIXTURES / "predators.sil", "--static", "--out", "r").status == 0
    assert cli("export", "r", "--out", "pipe.json").status == 0
    exported, flowpipe = json.loads(Path("pipe.json").read_text()), kr.open_results("r")[0]
    assert flowpipe.settings["transform"] == "ofo"
    assert [exported[key] for key in ("variables", "parameters", "task")] == [
        ["prey", "hunters"],
        ["birth", "harvest"],
        "reachability",
    ]
    ((polytope,), (bundle,)) = exported["data"][0]["flowpipe"][20], flowpipe[20].bundles
    assert polytope == {
        "A": [[1, 0], [0, 1], [1, 1], [-1, 0], [0, -1], [-1, -1]],
        "b": [*bundle.upper, *-bundle.lower],
    }
