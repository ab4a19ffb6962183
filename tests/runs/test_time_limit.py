"""A time limit leaves room for what is still to be done. No test here reads a clock."""

from unittest import mock

import pytest
from oracle import assert_sound

import kaa_ray as kr
from kaa_ray.pieces.executor import InProcess
from kaa_ray.runs import run as running
from kaa_ray.runs.policy import Budget
from kaa_ray.runs.request import make_request
from kaa_ray.runs.start import start_run
from kaa_ray.specs import counterexample


def request():
    return make_request(kr.load_model("henon"), {"time_limit": 1000}, False)


@pytest.mark.parametrize(("kept", "is_abandoned"), [(0, True), (10**9, False)])
def test_pieces_whose_rows_are_not_kept_get_half_of_the_time(kept, is_abandoned, monkeypatch):
    monkeypatch.setattr(running, "_KEPT_BYTES", kept)
    monkeypatch.setattr(running, "_SLICE_SECONDS", 0.0)
    run = start_run(request())
    while not (run.running and run.running[0].family.fineness):
        run.work(InProcess())
    family, run.elapsed = run.running[0].family, 600.0
    for _ in range(2):
        run.work(InProcess())
    assert family.is_abandoned == is_abandoned


@pytest.mark.parametrize(("halving", "ends"), [(100.0, False), (500.0, True)])
def test_no_cell_is_halved_unless_its_halves_have_time(halving, ends):
    budget = Budget(request().settings, 600.0, 1.0, 1, halving)
    assert bool(budget.exhausted(1, 1)) == ends


@pytest.mark.parametrize("kept", [0, 10**9])
@pytest.mark.parametrize(
    "options",
    [{"max_pieces": 1}, {}, {"tolerance": 0.1}, {"split": 3}, {"spec": "always y <= 2.9"}],
)
def test_a_long_piece_ends_at_the_limit_and_keeps_its_steps(options, kept, monkeypatch, tmp_path):
    monkeypatch.setattr(running, "_KEPT_BYTES", kept)
    monkeypatch.setattr(running, "_GRACE_SECONDS", 0.0)
    call = kr.verify if "spec" in options else kr.reach
    found = call("vanderpol", steps=6000, time_limit=1e-9, out=tmp_path, **options)
    flowpipe = kr.open_results(tmp_path)[0]
    assert (flowpipe.status, flowpipe.complete, flowpipe.gap) == ("timed-out", False, None)
    assert 0 < flowpipe.steps < 6000 and "time_limit=" in flowpipe.message
    assert "spec" not in options or (found.verdict == "unknown" and "time limit" in found.reason)
    assert_sound(flowpipe, count=2)


def test_the_search_for_a_counterexample_ends_at_the_limit(monkeypatch):
    monkeypatch.setattr(running, "_GRACE_SECONDS", 0.0)
    calls = []
    for limit in (1e-9, 1000):
        with mock.patch.object(
            counterexample, "margins_of", wraps=counterexample.margins_of
        ) as spy:
            kr.verify("henon", "always x <= 1.35", time_limit=limit, max_pieces=1)
        calls.append(spy.call_count)
    assert calls[0] == 1 and calls[1] > 10


def test_a_paving_of_inputs_ends_inside_its_first_part(monkeypatch):
    monkeypatch.setattr(running, "_GRACE_SECONDS", 0.0)
    model = kr.Model(
        next={"x": "0.9*x + u*x^2"},
        initial={"x": (0, 1)},
        inputs={"u": (0, 0.2)},
        pave=["u"],
        steps=5000,
    )
    verdict = kr.verify(model, "always x <= 1.5", pave=True, time_limit=1e-9)
    assert [(part.verdict, part.share) for part in verdict.paving.parts] == [("undecided", 1.0)]
    assert "The paving ended early, because the time limit" in verdict.flowpipe.message
