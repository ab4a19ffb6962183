"""Proofs for all time: what they prove and refute, and that nothing less passes their check."""

import random
from dataclasses import replace
from pathlib import Path

import pytest
import random_models
from claims import replayed
from oracle import evaluate, trajectories

import kaa_ray as kr
from kaa_ray.invariants.check import check_proof
from kaa_ray.pieces.executor import InProcess


def model(laws, initial, **more):
    return kr.Model(next=laws, initial=initial, steps=5, **more)


def forever(source, condition, **options):
    return kr.verify(source, f"always ({condition})", forever=True, **options)


@pytest.fixture(scope="module")
def henon():
    return forever("henon", "abs(x) <= 1.35")


def flaw(verdict, **changes):
    flowpipe, certificate = verdict.flowpipe, replace(verdict.certificate, **changes)
    return check_proof(flowpipe.model, certificate, flowpipe.outcome.rows(), InProcess()).flaw


NOISE = {"inputs": {"w": (-1, 1)}}
TRUE = {
    "an equilibrium": (model({"x": "x/2 + y^2", "y": "0.9*y"}, {"x": 0, "y": (0, 1)}), "x <= 2"),
    "a limit that is approached": (model({"x": "0.9*x"}, {"x": (0, 1)}), "x >= 0"),
    "an input": (model({"x": "0.9*x + w"}, {"x": 0}, **NOISE), "x <= 10.1"),
    "a parameter": (model({"x": "a*x + 1"}, {"x": 0}, parameters={"a": (0.2, 0.8)}), "x <= 5.2"),
    "a constant": (model({"x": "x", "y": "y/2 + x"}, {"x": (0, 1), "y": 0}), "x <= 1 and y < 2.1"),
    "an assumption": (model({"x": "x + w"}, {"x": 0}, assume=["-3 <= x <= 3"], **NOISE), "x <= 3"),
    "a saturation": (model({"x": "clip(2*x + w, -4, 4)"}, {"x": 0}, **NOISE), "abs(x) <= 4.5"),
    "modes": ("thermostat", "T <= 21.5"),
    "a cycle of two": (model({"x": "-x^3/4 - x/2 - sign(x)/4"}, {"x": (0.4, 0.6)}), "x^2 >= 0.1"),
    "a forcing": (model({"x": "x/2 + sin(t)"}, {"x": 0}), "x <= 2.1"),
    "a later limit": (model({"x": "x/2 + where(t > 50, 0, 1)"}, {"x": 0}), "t < 70 or x <= 0.01"),
}


@pytest.mark.parametrize("name", TRUE)
def test_a_true_invariant_is_proved_and_its_proof_checks(name):
    verdict = forever(*TRUE[name])
    assert (verdict.verdict, verdict.forever, verdict.warnings) == ("safe", True, [])
    assert verdict.check()


FALSE = {
    "a slow drift": (model({"x": "x + 0.001"}, {"x": (0, 1)}), "x <= 5", 4_001),
    "a slower one": (model({"x": "x + 0.00001"}, {"x": (0, 100)}), "x < 100.70001", 70_001),
    "a late event": (model({"x": "x/2 + where(t > 3000, 1, 0)"}, {"x": 0}), "x <= 0.5", 3_002),
    "a slow instability": (model({"x": "1.001*x"}, {"x": (0, 1e-9)}), "x <= 1", 20_734),
    "inputs in rhythm": (model({"x": "w - 0.9*x"}, {"x": 0}, **NOISE), "x <= 9.5", 29),
}


@pytest.mark.parametrize("name", FALSE)
def test_a_false_one_has_a_counterexample_however_late(name):
    source, condition, earliest = FALSE[name]
    verdict = forever(source, condition)
    assert verdict.verdict == "unsafe" and verdict.counterexample.step >= earliest
    if verdict.counterexample.step < 5_000:
        assert not evaluate(condition, replayed(source, verdict.counterexample)[-1])


@pytest.mark.parametrize("law", ["x + 1e-13", "x + 1e-13*x^2", "x/2 + where(t > 1e9, 9, 0)"])
def test_a_failure_past_all_simulation_is_unknown(law):
    verdict = forever(model({"x": law}, {"x": (0, 1)}), "x <= 5", time_limit=1)
    assert verdict.verdict == "unknown" and verdict.proved_until >= 4
    assert f"proved to step {verdict.proved_until:,}" in verdict.reason


def test_a_vacuous_proof_says_so():
    verdict = forever(model({"x": "x + 1"}, {"x": (0, 1)}, assume=["x <= 3"]), "x <= 4")
    assert verdict.verdict == "safe" and "vacuous" in verdict.warnings[0] and verdict.check()


def test_a_certificate_with_one_bundle_removed_or_shrunk_is_rejected(henon):
    bundles, returns = henon.certificate.bundles, henon.certificate.returns
    assert flaw(henon) == "" and len(bundles) > 10
    for k in range(0, len(bundles), 5):
        before, after, old = bundles[:k], bundles[k + 1 :], bundles[k]
        assert flaw(henon, bundles=before + after, returns=returns[:k] + returns[k + 1 :])
        quarter = (old.upper - old.lower) / 4
        shrunk = kr.Bundle(old.directions, old.lower + quarter, old.upper - quarter, old.templates)
        assert flaw(henon, bundles=[*before, shrunk, *after])
    assert "do not fit" in flaw(henon, returns=[0] * len(returns))
    assert "may not hold the states" in flaw(henon, step=0)


def test_a_certificate_does_not_prove_another_spec_or_another_map(henon):
    flowpipe, certificate = henon.flowpipe, henon.certificate
    text = flowpipe.model.to_toml()
    for old, new, expected in (("1.35", "1.29", "spec"), ("0.3*x", "0.31*x", "return")):
        other = kr.readers.model.model_from_stored_text(text.replace(old, new))
        assert (
            expected in check_proof(other, certificate, flowpipe.outcome.rows(), InProcess()).flaw
        )


def damped(seed):
    """A random model, with each law shrunk so that many have a bounded future."""
    rng = random.Random(seed)
    entries = random_models.entries(rng, rng.choice(random_models.KINDS))
    if "next" in entries:
        entries["next"] = {name: f"0.4*({law})" for name, law in entries["next"].items()}
    else:
        entries["ode"] = {name: f"0.4*({law}) - 2*{name}" for name, law in entries["ode"].items()}
    return kr.Model(**random_models.rounded(rng, entries))


def test_no_state_escapes_long_after_a_random_proof_has_closed():
    proved = 0
    for seed in range(45):
        source = damped(seed)
        early = [s["x"] for states in trajectories(source, 6, 20, seed) for s in states if s]
        limit = f"{min(1e6, float(max(map(abs, early), default=0))) * 1.2 + 0.05:.3f}"
        verdict = forever(source, f"abs(x) <= {limit}", time_limit=0.4, max_pieces=40)
        if not verdict:
            continue
        proved, certificate = proved + 1, verdict.certificate
        gap = max(certificate.returns, default=0)
        for states in trajectories(source, 3, certificate.step + min(150, 5 * gap + 50), seed + 1):
            assert None not in states
            assert all(
                abs(s["x"]) + evaluate(verdict.margin, {}) * 999 / 1000 <= evaluate(limit, {})
                for s in states
            )
            inside = [
                any(b.contains([s[name] for name in source.variables]) for b in certificate.bundles)
                for s in states[certificate.step :]
            ]
            assert all(inside[:1])
            assert all(any(inside[k : k + gap]) for k in range(1, len(inside) - gap))
    assert proved >= 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--spec", "always[0,5] x <= 1"), "needs the form 'always p'"),
        (("--spec", "always x <= 1 and y <= 1"), "needs the form 'always p'"),
        (("--spec", "always eventually x <= 1"), "needs the form 'always p'"),
        (("--spec", "always x <= 2", "--pave"), "Drop pave"),
    ],
)
def test_what_cannot_be_asked_for_all_time_is_refused(cli, options, message):
    outcome = cli("verify", "henon", "--forever", *options)
    assert outcome.status == 2 and message in " ".join(outcome.err.split())


def test_a_stored_proof_is_shown_drawn_and_checked_again(cli, henon):
    arguments = "verify", "henon", "--forever", "--spec", henon.spec, "--out", "r"
    found = cli(*arguments, "--json", "--plot", "proof.png").json
    assert (found["forever"], found["verdict"]) == (True, "safe")
    stored = kr.open_results("r").verdict(0)
    assert stored.certificate == henon.certificate and stored.forever and stored.check()
    assert "certificate" in cli("show", "r").out and Path("proof.png").stat().st_size
    drawn = [
        c
        for c in stored.plot().collections
        if len(c.get_paths()) == len(found["certificate"]["bundles"])
    ]
    assert drawn
    checked = cli("check", "r")
    assert checked.status == 0 and "holds" in checked.out
    cli("run", "vanderpol", "--out", "plain")
    assert cli("check", "plain").status == 2


def test_a_stored_proof_that_was_altered_is_rejected(henon, caplog):
    outcome = henon.flowpipe.outcome
    certificate = replace(
        henon.certificate,
        bundles=henon.certificate.bundles[1:],
        returns=henon.certificate.returns[1:],
    )
    summary = replace(
        outcome.summary, answer=replace(outcome.summary.answer, certificate=certificate)
    )
    assert not kr.Verdict(kr.Flowpipe(replace(outcome, summary=summary))).check()
    assert "rejected" in caplog.text


def test_a_sweep_of_proofs_and_its_report(cli, write):
    write(model({"x": "a*x + 1"}, {"x": 0}, constants={"a": 0}, spec="always x <= 3").to_toml())
    write('[grid]\nmodel = "model.toml"\nforever = true\nset.a = [0.5, 0.67]\n', "sweep.toml")
    cli("sweep", "sweep.toml", "--out", "r", "--ray", "off")
    runs = kr.open_results("r").runs.sort_by("set")
    assert runs["verdict"].to_pylist() == ["safe", "unsafe"] and all(runs["forever"].to_pylist())
    assert cli("report", "r").status == 0 and "without end" in Path("r/report.html").read_text()
