import os
import pickle
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest
from processes import started
from same_results import assert_same_results, tables_in

import kaa_ray as kr
from kaa_ray.pieces.executor import InProcess
from kaa_ray.store import checkpoints
from kaa_ray.store.folder import Folder
from kaa_ray.sweeps import batch
from kaa_ray.sweeps.ledger import Ledger
from kaa_ray.sweeps.sweep_file import read_sweep

SWEEP = """
[grid]
scale = [1, 2]
set.mu = [0.5, 1]
steps = 5

[[case]]
model = "vanderpol"
pca = 3
linear = 2

[[case]]
model = "../own.toml"
random-diagonal = 2
set.x = [0, 0.1]
"""


@pytest.fixture
def sweep(write, tmp_path):
    write(kr.load_model("vanderpol").to_toml().replace("vanderpol", "own"), "own.toml")
    (tmp_path / "sweeps").mkdir()
    return lambda text=SWEEP: write(text, "sweeps/sweep.toml")


def counts(outcome):
    return [outcome.json[key] for key in ("runs", "computed", "reused", "failed")]


def test_repeating_resumes_and_widening_computes_only_what_is_new(cli, sweep):
    options = ("--out", "r", "--ray", "off", "--json")
    assert (
        cli("run", "vanderpol", "--pca", 3, "--linear", 2, "--steps", 5, "--out", "r").status == 0
    )
    assert counts(cli("sweep", sweep(), *options)) == [8, 7, 1, 0]
    assert counts(cli("sweep", sweep(), *options)) == [8, 0, 8, 0]
    assert counts(cli("sweep", sweep(SWEEP.replace("[1, 2]", "[2.0, 1, 3, 3]")), *options)) == [
        12,
        4,
        8,
        0,
    ]
    runs, bundles = tables_in("r")
    assert (len(runs), len(bundles)) == (12, 12 * 6)
    assert sorted(set(runs["scale"].to_pylist())) == [1, 2, 3]


def test_a_changed_model_is_another_run(cli, sweep, write):
    cli("sweep", sweep(), "--out", "r", "--ray", "off")
    write(kr.load_model("own.toml").to_toml().replace("0.08", "0.07"), "own.toml")
    assert counts(cli("sweep", sweep(), "--out", "r", "--dry-run", "--json"))[2] == 4


def test_a_dry_run_lists_the_runs_and_writes_nothing(cli, sweep):
    lines = cli("sweep", sweep(), "--dry-run", "--out", "r").out.splitlines()
    assert len(lines) == 8
    assert lines[1].endswith("vanderpol pca=3 linear=2 scale=1 set.mu=1 steps=5")
    assert not os.path.exists("r")  # noqa: PTH110


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("scale", "scael", ["line 3", "Did you mean 'scale'?"]),
        ("[grid]", "[gird]", ["Did you mean 'grid'?"]),
        ("[grid]", "", ["under [grid]"]),
        ("[1, 2]", "[]", ["empty"]),
        ("[1, 2]", "[1, -2]", ["scale=-2"]),
        ("set.mu", "set.nu", ["no 'nu'"]),
        ("../own", "../missing", ["missing.toml"]),
        ("pca = 3", "pca = 3\nstatic = true", ["exclude each other"]),
        ("pca = 3", 'spec = "always z < 1"', ["unknown name 'z'"]),
        ("pca = 3", 'spec = "always[0,9] x < 1"', ["--steps 9"]),
        ('model = "vanderpol"', "", ["no model"]),
    ],
)
def test_the_whole_sweep_is_checked_before_anything_starts(cli, sweep, old, new, words):
    outcome = cli("sweep", sweep(SWEEP.replace(old, new)), "--out", "r")
    assert outcome.status == 2
    assert all(word in outcome.err for word in ["sweep.toml", *words]), outcome.err
    assert not os.path.exists("r")  # noqa: PTH110


def test_divergence_and_verdicts_are_results(tmp_path):
    explosion = kr.Model(next={"x": "x^2"}, initial={"x": (2, 3)}, steps=20)
    plan = {"case": [{"model": explosion}, {"model": "vanderpol", "spec": [True, "always y <= 2"]}]}
    result = kr.sweep(plan, out=tmp_path, ray="off")
    assert (result.computed, result.failed) == (3, 0)
    assert result.open().runs.select(["status", "verdict"]).to_pydict() == {
        "status": ["diverged", "completed", "completed"],
        "verdict": [None, "safe", "unsafe"],
    }


def test_a_crash_is_recorded_the_rest_go_on_and_a_repeat_retries_it(cli, sweep, monkeypatch):
    start_run = batch.start_run
    with monkeypatch.context() as patch:
        patch.setattr(
            batch, "start_run", lambda r: 1 / 0 if r.settings.scale == "2" else start_run(r)
        )
        outcome = cli("sweep", sweep(), "--out", "r", "--ray", "off", "--json")
    assert (outcome.status, counts(outcome)) == (3, [8, 4, 0, 4])
    assert "ZeroDivisionError" in cli("show", "r").out
    assert [cli(command, "r").status for command in ("report", "plot", "export")] == [0, 0, 0]
    assert counts(cli("sweep", sweep(), "--out", "r", "--ray", "off", "--json")) == [8, 4, 4, 0]
    assert tables_in("r")[0]["status"].to_pylist() == ["completed"] * 8


def test_a_run_that_keeps_killing_its_driver_is_given_up_alone(tmp_path):
    plan = read_sweep({"grid": {"model": "sir", "steps": [1, 2, 3, 4, 5]}})
    ledger = Ledger(plan, plan.checked_runs(), Folder(tmp_path), lambda _: None)
    while ledger.unfinished:
        work = ledger.next_batch(1)
        if 3 in work.runs:
            ledger.lose(work, "out of memory")
        else:
            ledger.absorb(
                work, batch.BatchRunner(plan, ledger.folder).work(work, InProcess()), "here"
            )
    runs = kr.open_results(ledger.close().out).runs.sort_by("horizon")
    assert runs["status"].to_pylist() == ["completed"] * 3 + ["failed", "completed"]
    assert "out of memory" in runs["error"][3].as_py()


def test_a_large_sweep_makes_few_files(tmp_path):
    kr.sweep(
        {"grid": {"model": "vanderpol", "steps": 2, "scale": range(1, 301)}},
        out=tmp_path,
        ray="off",
    )
    assert len(tables_in(tmp_path)[0]) == 300
    assert len(list(tmp_path.glob("*/*.parquet"))) <= 30


def test_two_sweeps_that_overlap_may_share_a_folder(tmp_path, write):
    def run(scales):
        path = write(
            f'[grid]\nmodel = "neuron"\nscale = {[k / 50 for k in scales]}', f"{scales.start}.toml"
        )
        with started("sweep", path, "--out", tmp_path / "shared", "--ray", "off") as command:
            return command.finish()[0]

    with ThreadPoolExecutor() as pool:
        assert list(pool.map(run, [range(1, 41), range(11, 51)])) == [0, 0]
    kr.sweep(
        {"grid": {"model": "neuron", "scale": [k / 50 for k in range(1, 51)]}},
        out=tmp_path / "alone",
        ray="off",
    )
    assert_same_results(tmp_path / "shared", tmp_path / "alone")


def interrupted(plan, folder, monkeypatch, stretches):
    """Leaves a chain of checkpoints of the sweep's first run."""
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "_FIRST_SECONDS", 1e-9)
        patch.setattr(checkpoints, "_LONGEST_SECONDS", 1e-9)
        folder.prepare()
        runner = batch.BatchRunner(read_sweep(plan), folder)
        return [runner.work(batch.Batch([0], 1, []), InProcess()) for _ in range(stretches)][
            -1
        ].checkpoints


@pytest.mark.parametrize(
    "options",
    [
        {"pca": 2, "linear": 3, "steps": 2500},
        {"split": 5},
        {"tolerance": 1e-3, "model": "jet-engine"},
        {"pave": True, "spec": "always y <= 2.7", "scale": 30, "undecided": 0.3},
        {"model": "henon", "steps": 40},
    ],
    ids=["history", "split", "tolerance", "paving", "population"],
)
def test_every_kind_of_run_resumes_from_a_checkpoint_with_the_same_bits(
    tmp_path, monkeypatch, options
):
    plan = {"grid": {"model": "vanderpol", **options}}
    assert len(interrupted(plan, Folder(tmp_path / "resumed"), monkeypatch, 3)) == 3
    assert kr.sweep(plan, out=tmp_path / "resumed", ray="off").resumed == 1
    kr.sweep(plan, out=tmp_path / "straight", ray="off")
    assert_same_results(tmp_path / "resumed", tmp_path / "straight")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("damage", ["flipped byte", "foreign code"])
def test_a_bad_checkpoint_is_passed_over(tmp_path, monkeypatch, caplog, damage):
    plan = {"grid": {"model": "vanderpol", "split": 5}}
    path = tmp_path / "resumed" / interrupted(plan, Folder(tmp_path / "resumed"), monkeypatch, 4)[2]
    data = bytearray(path.read_bytes())
    data[-100] ^= 1
    if damage == "foreign code":
        state = pickle.dumps(Trap(str(tmp_path / "ran")))
        data = data[:32] + len(state).to_bytes(8) + state
        data += zlib.crc32(data).to_bytes(4)
    path.write_bytes(data)
    kr.sweep(plan, out=tmp_path / "resumed", ray="off")
    kr.sweep(plan, out=tmp_path / "straight", ray="off")
    assert path.name in caplog.text
    assert not (tmp_path / "ran").exists()
    assert_same_results(tmp_path / "resumed", tmp_path / "straight")
