"""Runs that an older version stored: flagged where they are shown, and computed again."""

import csv
import io
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import duckdb
import old_runs
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from matplotlib import pyplot
from old_runs import CASES, FLAGGED, SOUND, UNFINISHED

import kaa_ray as kr
from kaa_ray.runs.run import Run
from kaa_ray.store import faults, parts, reuse, tables
from kaa_ray.store.folder import Folder
from kaa_ray.store.upkeep import Index
from kaa_ray.sweeps import batch
from kaa_ray.version import VERSION, release

OLD = Path(__file__).parents[1] / "format-1-faults"


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(OLD, tmp_path / "old")


def by_model(table, column):
    return dict(zip(table["model"].to_pylist(), table[column].to_pylist(), strict=True))


def test_versions_compare_by_their_numbers(cli):
    assert release("0.1.0") < release("0.9") < release("0.10.0") < release("1.0.0")
    assert cli("--version").out.split() == ["kaa-ray", VERSION] and kr.__version__ == VERSION
    assert all(release(fault.fixed_in) <= release(VERSION) for fault in faults.FAULTS)


def test_exactly_the_runs_that_a_fault_could_have_touched_are_flagged():
    runs = kr.open_results(OLD).runs
    found = by_model(runs, "faults")
    assert set(runs["version"].to_pylist()) == {"0.1.0"} and found.keys() == CASES.keys()
    assert {name for name in found if found[name]} == FLAGGED.keys()
    for name, (_, _, words) in FLAGGED.items():
        assert [words in sentence for sentence in found[name]] == [True], name
    said = " ".join(sentence for sentences in found.values() for sentence in sentences)
    assert all(f.sentence in said for f in faults.FAULTS if f.fixed_in == "0.2.0")


def test_every_command_shows_the_flag(cli):
    for name, flagged in (("strict", True), ("closed", False)):
        chosen = (OLD, "--run", name)
        shown, listed, table = (
            cli("show", *chosen),
            cli("show", *chosen, "--json"),
            cli("export", *chosen),
        )
        sapo, drawn = (
            cli("export", *chosen, "--format", "sapo"),
            cli("plot", *chosen, "-o", "p.svg"),
        )
        for outcome in (shown, listed, table, sapo, drawn):
            assert (outcome.status, outcome.err.count("strict assumption")) == (0, flagged)
        assert "by Kaa-Ray 0.1.0" in shown.out
        assert [
            "flagged" in shown.out,
            bool(listed.json["runs"][0]["faults"]),
            "strict" in next(csv.DictReader(io.StringIO(table.out))).get("faults", ""),
            "faults" in sapo.json,
            "Flagged" in Path("p.svg").read_text(),
        ] == [flagged] * 5
    assert sum(line.endswith("yes") for line in cli("show", OLD).out.splitlines()) == len(FLAGGED)
    assert cli("report", OLD, "--out", "r.html").status == 0
    page = Path("r.html").read_text()
    assert page.count('<tr class="flagged">') == page.count("Flagged: Kaa-Ray") == len(FLAGGED)


@pytest.mark.parametrize("name", ["strict", "oblique parts", "closed"])
def test_python_shows_the_flag(name, caplog):
    verdict = kr.open_results(OLD).verdict(name)
    texts = [
        caplog.text,
        verdict.plot().get_title("right"),
        verdict.flowpipe.plot().get_title("right"),
    ]
    for result in (verdict, verdict.flowpipe):
        texts += [repr(result), result._repr_html_()]
    pyplot.close("all")
    assert ["flagged" in text.lower() for text in texts] == [name in FLAGGED] * 7
    assert bool(verdict.to_json()["faults"]) == (name in FLAGGED)


def test_a_dry_run_says_why_a_stored_run_is_not_reused(cli, write, old):
    text = ""
    for name in ("flat", "diverged", "point"):
        write(old_runs.model_of(name).to_toml(), f"{name}.toml")
        text += f'[[case]]\nmodel = "{name}.toml"\n'
    command = ("sweep", write(text, "sweep.toml"), "--out", old, "--dry-run")
    flat, diverged, point = cli(*command).out.splitlines()
    assert "not reused" in flat and "status diverged" in diverged and point.endswith("(stored)")
    listed = cli(*command, "--json").json["list"]
    assert [(run["stored"], len(run["outdated"])) for run in listed] == [(0, 1), (0, 1), (1, 0)]


def test_unfinished_runs_of_an_older_version_are_not_reused(old):
    index = Index(Folder(old))
    index.update()
    ids = by_model(kr.open_results(old).runs, "run")
    found = reuse.objections(index, ids.values())
    for name, (_, _, words) in UNFINISHED.items():
        assert [words in reason for reason in found[ids[name]]] == [True], name


def test_a_sweep_replaces_what_it_must_and_keeps_the_old_results(old):
    held = kr.open_results(old)
    result = kr.sweep(old_runs.plan(), out=old, ray="off")
    assert (result.reused, result.failed) == (len(SOUND), 0)
    assert kr.sweep(old_runs.plan(), out=old, ray="off").reused == len(CASES)
    now, kept, original = map(kr.open_results, (old, old / "superseded", OLD))
    assert by_model(now.runs, "version") == {n: "0.1.0" if n in SOUND else VERSION for n in CASES}
    assert not any(now.runs["faults"].to_pylist())
    assert sorted(ds.dataset(old / "runs").to_table()["run"].to_pylist()) == sorted(original.ids)
    keys = ds.dataset(old / "bundles").to_table().select(["run", "piece", "step"])
    assert len(keys) == len(keys.group_by(keys.column_names).aggregate([]))
    assert len(kept) == len(FLAGGED) + len(UNFINISHED)
    for name in CASES:
        for copy in (held[name], (now if name in SOUND else kept)[name]):
            assert copy.to_json() == original[name].to_json()
            assert copy.to_arrow().to_pylist() == original[name].to_arrow().to_pylist()
    assert held.bundles.count_rows() == original.bundles.count_rows()


def test_a_single_run_replaces_a_flagged_one_and_reuses_a_sound_one(old):
    assert kr.reach(old_runs.model_of("point"), out=old).version == "0.1.0"
    fresh = kr.reach(old_runs.model_of("flat"), out=old)
    assert (fresh.version, fresh.faults) == (VERSION, [])
    assert kr.open_results(old)["flat"].to_json() == fresh.to_json()
    assert kr.open_results(old / "superseded").ids == [fresh.run]


def test_an_old_result_stays_if_computing_it_again_fails(old, monkeypatch, caplog):
    monkeypatch.setattr(batch, "start_run", lambda request: 1 / 0)
    assert kr.sweep(old_runs.plan(["flat"]), out=old, ray="off").failed == 1
    assert "ZeroDivisionError" in caplog.text and kr.open_results(old)["flat"].faults


def test_a_later_version_judges_this_one_as_older(tmp_path, monkeypatch):
    plan = old_runs.plan(["diverged", "point"])
    kr.sweep(plan, out=tmp_path, ray="off")
    assert kr.sweep(plan, out=tmp_path, ray="off").reused == 2
    monkeypatch.setattr(reuse, "VERSION", "10.0.0")
    assert kr.sweep(plan, out=tmp_path, ray="off").reused == 1


def test_the_manuals_recipes_read_a_mixed_folder_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(Path(__file__).parents[1] / "format-1", "DIR")
    kr.reach("sir", steps=2, out="DIR")
    page, names = (Path(__file__).parents[2] / "docs/results.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    query = re.search(r"```sql\n(.*?)```", page, re.DOTALL)[1]
    ours = kr.open_results("DIR")
    assert names["runs"]["run"].to_pylist() == ours.ids
    assert names["runs"]["version"].to_pylist() == [None, None, VERSION]
    expected = zip(ours.ids, ["0.1.0", "0.1.0", VERSION], strict=True)
    assert sorted(row[:2] for row in duckdb.sql(query).fetchall()) == sorted(expected)
    ((count,),) = duckdb.sql("SELECT count(*) FROM 'DIR/bundles/*.parquet'").fetchall()
    assert count == ds.dataset("DIR/bundles").count_rows() == ours.bundles.count_rows()


def test_columns_of_a_later_version_are_read_past_and_survive_tidying(tmp_path):
    kr.sweep({"grid": {"model": "sir", "steps": [1, 2]}}, out=tmp_path / "a", ray="off")
    source, folder = Folder(tmp_path / "a"), Folder(tmp_path / "b")
    kr.reach("sir", steps=1, out=folder.root)
    (name,), later = source.sizes("runs"), "part-29990101T000000000000-00000000.parquet"
    runs = parts.runs_in_footer(source, name).append_column("novelty", pa.array([7, 8]))
    batches = (b.append_column("tube", b["step"]) for b in parts.read_batches(source, name))
    parts.write_bundles(folder, later, runs, batches)
    Index(folder).update()
    assert [flowpipe.bounds.shape[0] for flowpipe in kr.open_results(folder.root)] == [2, 3]
    (copy,) = (name for name in folder.sizes("runs") if name.startswith("part-2999"))
    assert parts.read_runs(folder, copy)["novelty"].to_pylist() == [8]
    assert next(parts.read_batches(folder, copy))["tube"].to_pylist() == [0, 1, 2]


def test_a_new_column_needs_only_its_line_in_the_schema(monkeypatch):
    monkeypatch.setattr(tables, "RUNS", tables.RUNS.append(pa.field("novelty", pa.float64())))
    assert kr.open_results(OLD).runs["novelty"].null_count == len(CASES)


def test_warnings_are_stored_and_said_once_wherever_a_verdict_is_shown(cli, monkeypatch, caplog):
    summary, notes = Run.summary, {"understood": "always (y <= 9)", "warnings": ["a <b>", "c d"]}

    def with_notes(job):
        found = summary(job)
        return replace(found, answer=replace(found.answer, **notes))

    monkeypatch.setattr(Run, "summary", with_notes)
    for _ in ("computed", "reused"):
        caplog.clear()
        kr.verify("vanderpol", steps=1, out="r")
        assert [r.message for r in caplog.records if r.levelname == "WARNING"] == notes["warnings"]
    verify = ("verify", "vanderpol", "--steps", 1)
    commands = [verify, (*verify, "--json"), (*verify, "--out", "r"), ("show", "r")]
    for command in [*commands, ("show", "r", "--json")]:
        said = cli(*command).err
        assert (said.count("warning: a <b>"), said.count("warning: c d")) == (1, 1)
    assert notes.items() <= json.loads(cli("show", "r", "--json").out)["runs"][0].items()
    cli("report", "r")
    assert "Warning: a &lt;b&gt;" in Path("r/report.html").read_text()
