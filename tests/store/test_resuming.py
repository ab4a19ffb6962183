"""``run --out`` and ``verify --out`` reuse a finished run, and resume one that was cut off."""

import logging
from pathlib import Path

import pytest
from same_results import assert_same_results
from test_store import flip

import kaa_ray as kr
from kaa_ray import execution
from kaa_ray.store import checkpoints


@pytest.fixture(autouse=True)
def a_checkpoint_at_every_turn(monkeypatch):
    monkeypatch.setattr(checkpoints, "_FIRST_SECONDS", 1e-9)
    monkeypatch.setattr(checkpoints, "_LONGEST_SECONDS", 1e-9)


def cut_off(compute, turns, **options):
    seen = []

    def progress(now):
        seen.append(now)
        if len(seen) == turns:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        compute("vanderpol", progress=progress, **options)


@pytest.mark.parametrize(
    ("command", "status"),
    [
        (["run", "vanderpol", "--steps", 5], 0),
        (["run", "vanderpol", "--scale", 1000], 3),
        (["verify", "vanderpol", "--spec", "always y <= 2"], 1),
    ],
)
def test_a_repeat_computes_nothing_and_says_the_same(cli, monkeypatch, command, status):
    first = cli(*command, "--out", "r", "--json")
    monkeypatch.setattr(execution, "start_run", None)
    again = cli(*command, "--out", "r", "--json", "--plot", "p.png", "--ray", "local")
    assert (first.status, again.status, again.json) == (status, status, first.json)
    assert ("Reusing" in first.err, "note: Reusing" in again.err) == (False, True)
    assert Path("p.png").stat().st_size > 10_000


def test_a_damaged_run_is_not_reused(tmp_path):
    whole = kr.reach("vanderpol", out=tmp_path).bounds.tolist()
    flip(next(tmp_path.glob("bundles/*")))
    assert kr.reach("vanderpol", out=tmp_path).bounds.tolist() == whole
    assert len(list(tmp_path.glob("damaged/*"))) == 2


@pytest.mark.parametrize(
    ("compute", "options"),
    [
        (kr.reach, {"split": 5}),
        (kr.verify, {"pave": True, "spec": "always y <= 2.7", "scale": 30, "undecided": 0.3}),
    ],
)
@pytest.mark.parametrize("place", ["disk", "s3"])
def test_a_run_cut_off_twice_gives_the_same_bits(
    request, tmp_path, caplog, compute, options, place
):
    caplog.set_level(logging.INFO, "kaa_ray")
    out = request.getfixturevalue("s3")("bucket/resumed") if place == "s3" else tmp_path
    for turns in (3, 2):
        cut_off(compute, turns, out=out, **options)
    turns, all_turns = [], []
    compute("vanderpol", out=out, progress=turns.append, **options)
    straight = compute("vanderpol", progress=all_turns.append, **options)
    assert caplog.text.count("Resuming") == 2 and len(turns) == len(all_turns) - 3
    stored, straight = (
        kr.open_results(out)[straight.to_json()["run"]],
        getattr(straight, "flowpipe", straight),
    )
    assert stored.to_json() | {"seconds": 0} == straight.to_json() | {"seconds": 0}
    assert stored.to_arrow().to_pylist() == straight.to_arrow().to_pylist()


def test_a_sweep_goes_on_from_where_a_single_run_was_cut_off(tmp_path):
    cut_off(kr.reach, 4, split=5, out=tmp_path / "resumed")
    plan = {"grid": {"model": "vanderpol", "split": 5}}
    assert kr.sweep(plan, out=tmp_path / "resumed", ray="off").resumed == 1
    kr.reach("vanderpol", split=5, out=tmp_path / "straight")
    assert_same_results(tmp_path / "resumed", tmp_path / "straight")
    assert not any(tmp_path.glob("*/.checkpoints/*"))


def test_a_longer_chain_of_other_code_does_not_hide_ours(tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "kaa_ray")
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "_code_version", lambda: bytes(32))
        cut_off(kr.reach, 5, split=5, out=tmp_path)
    cut_off(kr.reach, 3, split=5, out=tmp_path)
    kr.reach("vanderpol", split=5, out=tmp_path)
    assert caplog.text.count("Resuming") == 1


def test_another_writer_finishes_the_run_meanwhile(tmp_path):
    pending = [True]

    def progress(now):
        if now.done == 2 and pending:
            pending.clear()
            kr.reach("vanderpol", split=5, out=tmp_path / "shared")

    slower = kr.reach("vanderpol", split=5, out=tmp_path / "shared", progress=progress)
    alone = kr.reach("vanderpol", split=5, out=tmp_path / "alone")
    assert not pending and slower.bounds.tolist() == alone.bounds.tolist()
    assert_same_results(tmp_path / "shared", tmp_path / "alone")
    assert not any(tmp_path.glob("*/.checkpoints/*"))


def test_a_run_with_a_strategy_of_ones_own_is_always_new(tmp_path):
    class Nothing(kr.TemplateStrategy):
        def init(self, context):
            return None

        def step(self, state, context):
            return state, []

    cut_off(kr.reach, 3, templates=Nothing(), split=5, out=tmp_path)
    assert not any(tmp_path.glob(".checkpoints/*"))
    for _ in range(2):
        kr.reach("vanderpol", templates=Nothing(), steps=2, out=tmp_path)
    assert len(kr.open_results(tmp_path)) == 2
