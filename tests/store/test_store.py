import json
import resource
import shlex
import subprocess
from pathlib import Path

import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from processes import CLOSED, KAA_RAY, needs_namespaces, started
from same_results import assert_same_results, tables_in

import kaa_ray as kr
from kaa_ray.readers.load import read_toml

PLAN = {"grid": {"model": "vanderpol", "scale": [1, 2]}}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"templates": kr.Dynamic(2, 3), "split": 3},
        {"templates": kr.Static(), "method": "paper", "steps": 0},
    ],
)
@pytest.mark.parametrize("model", ["sir", "ebola"])
def test_a_run_is_read_back_whole(tmp_path, model, options):
    fresh = kr.reach(model, **options)
    kr.reach(model, out=tmp_path, **options)
    stored = kr.open_results(tmp_path)[fresh.run[:6]]
    assert stored.to_arrow().combine_chunks().equals(fresh.to_arrow().combine_chunks())
    assert stored.to_json() | {"seconds": 0} == fresh.to_json() | {"seconds": 0}
    assert (stored.model, stored.settings) == (fresh.model, fresh.settings)
    assert stored.volumes.tolist() == fresh.volumes.tolist()


def test_plain_pyarrow_reads_the_tables_of_several_models(tmp_path):
    runs = [kr.reach(name, steps=3, out=tmp_path) for name in ("vanderpol", "covid", "vanderpol")]
    assert ds.dataset(tmp_path / "runs").to_table()["model"].to_pylist() == ["vanderpol", "covid"]
    bundles = ds.dataset(tmp_path / "bundles")
    (row,) = bundles.to_table(
        filter=(ds.field("run") == runs[1].run) & (ds.field("step") == 3)
    ).to_pylist()
    (bundle,) = runs[1][3].bundles
    assert [row[key] for key in ("directions", "lower", "upper", "templates")] == [
        array.tolist()
        for array in (bundle.directions, bundle.lower, bundle.upper, bundle.templates)
    ]
    assert list(zip(row["box_lower"], row["box_upper"], strict=True)) == list(
        runs[1][3].box.values()
    )
    assert bundles.schema.metadata[b"kaa_ray.format_version"] == b"2"
    assert (
        read_toml(json.loads(bundles.schema.metadata[b"kaa_ray.models"])[0], "", "")
        == runs[0].model
    )


def test_format_version_1_opens_whole():
    """This folder was written once, and must open in every later version."""
    results = kr.open_results(Path(__file__).parents[1] / "format-1")
    plain, paved = results
    assert (plain.model.name, plain.steps, plain.pieces, plain.settings["pca"]) == (
        "vanderpol",
        3,
        2,
        1,
    )
    assert plain[1].contains([0.16, 2.16 - 1e-9 - 0.008]) and not plain[1].contains([0.16, 2.17])
    assert plain.volumes.sum() == pytest.approx(plain.total_volume)
    verdict = results.verdict(paved.run)
    assert (verdict.verdict, verdict.counterexample.step, verdict.paving.coordinates) == (
        "unsafe",
        0,
        ["x", "y"],
    )


def test_other_peoples_files_are_left_alone(tmp_path):
    (tmp_path / "runs").mkdir()
    (tmp_path / "runs/notes.parquet").write_text("mine")
    kr.sweep(PLAN, out=tmp_path, ray="off")
    assert (tmp_path / "runs/notes.parquet").read_text() == "mine"
    assert len(kr.open_results(tmp_path)) == 2


def test_a_write_that_was_cut_short_is_finished_and_not_repeated(tmp_path):
    kr.sweep(PLAN, out=tmp_path, ray="off")
    before = tables_in(tmp_path)
    next(tmp_path.glob("runs/*")).unlink()
    assert len(kr.open_results(tmp_path)) == 2
    assert kr.sweep(PLAN, out=tmp_path, ray="off").reused == 2
    assert tables_in(tmp_path) == before


def flip(path):
    data = bytearray(path.read_bytes())
    column = max(
        (pq.ParquetFile(path).metadata.row_group(0).column(k) for k in range(5)),
        key=lambda c: c.total_compressed_size,
    )
    data[
        (column.dictionary_page_offset or column.data_page_offset)
        + column.total_compressed_size
        - 2
    ] ^= 0xFF
    path.write_bytes(data)


DAMAGE = {
    "cut": lambda path: path.write_bytes(path.read_bytes()[:500]),
    "emptied": lambda path: path.write_bytes(b""),
    "flipped": flip,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("table", ["runs", "bundles"])
def test_a_damaged_file_is_named_and_its_runs_are_computed_again(cli, write, table, damage):
    sweep = (
        "sweep",
        write('[grid]\nmodel = "vanderpol"\nscale = [1, 2]'),
        "--ray",
        "off",
        "--json",
        "--out",
    )
    cli(*sweep, "whole")
    cli(*sweep, "r")
    path = next(Path("r", table).iterdir())
    DAMAGE[damage](path)
    reading = cli("export", "r")
    assert reading.status == 4 and path.name in reading.err
    repair = cli(*sweep, "r")
    assert repair.json["computed"] == 2 and path.name in repair.err
    assert_same_results("r", "whole")
    assert len(list(Path("r/damaged").iterdir())) == 2


def test_a_newer_format_is_refused_and_left_as_it_is(cli):
    cli("run", "vanderpol", "--out", "r")
    path = next(Path("r/runs").iterdir())
    pq.write_table(
        pq.read_table(path).replace_schema_metadata({"kaa_ray.format_version": "99"}), path
    )
    for arguments in (("show", "r"), ("run", "sir", "--out", "r")):
        outcome = cli(*arguments)
        assert outcome.status == 4
        assert "version 99" in outcome.err and "Upgrade" in outcome.err
    assert list(Path("r/runs").iterdir()) == [path]


def test_an_unwritable_folder_is_exit_4(cli, write):
    outcome = cli("run", "vanderpol", "--out", write("a file") / "r")
    assert outcome.status == 4
    assert "cannot write to" in outcome.err


@pytest.mark.parametrize("steps", [300, 9000])
def test_a_file_that_cannot_grow_is_exit_4_and_earlier_results_stay_readable(tmp_path, steps):
    kr.reach("sir", steps=2, out=tmp_path)
    done = subprocess.run(
        [*KAA_RAY, "run", "vanderpol", "--steps", str(steps), "--out", tmp_path],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000)),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, "Free some space" in done.stderr, "Traceback" in done.stderr) == (
        4,
        True,
        False,
    )
    assert [len(table) for table in tables_in(tmp_path)] == [1, 3]
    assert not any(tmp_path.glob(".staging/*"))


@needs_namespaces
def test_a_full_disk_under_ray_and_a_read_only_one(tmp_path, write):
    sweep, command, disk = (
        write('[grid]\nmodel = "neuron"\nscale = [1, 2, 3, 4]'),
        shlex.join(KAA_RAY),
        tmp_path / "disk",
    )
    script = f"""
        ip link set lo up; mkdir {disk}; mount -t tmpfs -o size=100k tmpfs {disk}
        {command} run sir --steps 2 --out {disk} > /dev/null
        {command} sweep {sweep} --out {disk}; echo $?
        mount -o remount,ro {disk}
        {command} sweep {sweep} --out {disk}; echo $?
        {command} show {disk} --run sir > /dev/null; echo $?
    """
    done = subprocess.run(
        [*CLOSED, "bash", "-c", script], capture_output=True, text=True, timeout=200
    )
    assert done.stdout.split() == ["4", "4", "0"], done.stderr
    assert (
        "No space left" in done.stderr
        and "Read-only" in done.stderr
        and "Traceback" not in done.stderr
    )


def test_a_sweep_on_ray_into_s3(s3, cli, write):
    sweep, uri = write('[grid]\nmodel = "vanderpol"\nscale = [1, 2, 3]'), s3("bucket/results")
    with started("sweep", sweep, "--out", uri) as command:
        assert command.finish()[0] == 0
    assert cli("sweep", sweep, "--out", uri, "--json").json["reused"] == 3
    fresh, results = kr.reach("vanderpol", scale=2), kr.open_results(uri)
    assert results[fresh.run].bounds.tolist() == fresh.bounds.tolist()
    assert results.bundles.count_rows() == 3 * 70
    assert cli("report", uri).status == 0
    missing = cli("run", "vanderpol", "--out", s3("key:hush@nobucket/results"))
    assert missing.status == 4 and "hush" not in missing.err
