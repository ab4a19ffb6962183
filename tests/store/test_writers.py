"""Several writers and readers in one folder, with races forced and left to chance."""

import itertools
import json
import random
import shutil
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from processes import started
from test_store import flip

import kaa_ray as kr
from kaa_ray.runs.request import make_request
from kaa_ray.store import parts, tables
from kaa_ray.store.folder import Folder
from kaa_ray.store.upkeep import Index

# Three writers' batches. Each run is known by its number of steps.
BATCHES = ([1, 2, 3], [3, 4, 5], [5, 6, 1, 4])
ALL = range(1, 7)


@pytest.fixture(scope="module")
def runs():
    model, found = kr.load_model("vanderpol"), {}
    for steps in ALL:
        flowpipe = kr.reach(model, steps=steps, split=2)
        request = make_request(model, {"steps": steps, "split": 2}, False)
        record = tables.run_record(request, flowpipe.outcome.summary)
        found[steps] = parts.Finished(record, list(flowpipe.outcome.rows()))
    return found


@pytest.fixture(params=["disk", "s3"])
def new_folder(request, tmp_path):
    place = request.getfixturevalue("s3") if request.param == "s3" else None
    return lambda: Folder(
        place(f"bucket/{uuid.uuid4().hex}") if place else tmp_path / uuid.uuid4().hex
    )


def store(folder, runs, batches=BATCHES):
    return [parts.write_part(folder, [runs[k] for k in batch]) for batch in batches]


def bounds_of(rows):
    return sorted(
        (block.piece, step, lower)
        for block in rows
        for step, lower in zip(block.steps, block.lower.tolist(), strict=True)
    )


def assert_readable(results, runs, wanted=ALL):
    assert not results.damaged
    assert sorted(flowpipe.steps for flowpipe in results) == list(wanted)
    for flowpipe in results:
        assert bounds_of(flowpipe.outcome.rows()) == bounds_of(runs[flowpipe.steps].rows)


def assert_tidy(folder, runs, wanted=ALL):
    """As a reader that knows nothing of Kaa-Ray sees it."""
    listed, bundles = (
        ds.dataset(folder.path(table), filesystem=folder.filesystem).to_table()
        for table in ("runs", "bundles")
    )
    assert sorted(listed["steps"].to_pylist()) == list(wanted)
    keys = zip(*(bundles[c].to_pylist() for c in ("piece", "step", "lower")), strict=True)
    assert sorted(keys) == sorted(row for k in wanted for row in bounds_of(runs[k].rows))
    assert not folder.sizes("damaged")


class Intercepted:
    """A real filesystem that calls ``between`` after each request, so also between the HEAD that
    opens an object and the GETs that read it."""

    def __init__(self, folder, between):
        self._real, self._between = folder.filesystem, between
        self.folder = Folder(folder.location)
        self.folder.filesystem = self

    def __getattr__(self, name):
        def call(*arguments, **options):
            result = getattr(self._real, name)(*arguments, **options)
            self._between(name, arguments[0])
            return result

        return call


def at_every_moment(new_folder, runs, work, intrude):
    """Yields a folder for each moment in ``work``, after ``intrude`` has happened there.

    S3 is slow, so there only some moments are tried.
    """
    for moment in itertools.count(0, 1 if new_folder().is_local else 13):
        folder, calls = new_folder(), itertools.count()
        store(folder, runs)

        def between(*_, folder=folder, calls=calls, moment=moment):
            if next(calls) == moment:
                intrude(folder)

        with suppress(Crash):
            work(Intercepted(folder, between).folder)
        if next(calls) <= moment:
            assert moment > 10
            return
        yield folder


class Crash(BaseException):
    pass


def tidy(folder):
    Index(folder).update()


def test_a_second_writer_tidies_at_any_moment_of_the_first(new_folder, runs, caplog):
    def intrude(folder):
        store(folder, runs, [[6, 2]])
        tidy(folder)

    for folder in at_every_moment(new_folder, runs, tidy, intrude):
        assert_tidy(folder, runs)
        assert not folder.sizes("superseded/runs")
    assert "is moved to damaged" not in caplog.text


def test_a_writer_dies_at_any_moment_of_tidying(new_folder, runs):
    def die(_):
        raise Crash

    for folder in at_every_moment(new_folder, runs, tidy, die):
        results = kr.open_results(folder.location)
        assert results.bundles.count_rows() == sum(2 * (steps + 1) for steps in ALL)
        tidy(folder)
        assert_tidy(folder, runs)


def test_a_writer_tidies_at_any_moment_of_a_reader(new_folder, runs, monkeypatch):
    monkeypatch.setattr("kaa_ray.store.catalog.Folder", lambda folder: folder)

    def read(folder):
        assert_readable(kr.open_results(folder), runs)

    for folder in at_every_moment(new_folder, runs, read, tidy):
        assert_tidy(folder, runs)


def test_a_part_is_removed_before_its_writer_has_finished_it(new_folder, runs):
    folder = new_folder()
    store(folder, runs, [[1, 2]])

    def between(call, _):
        if call == "move":
            hook._between = lambda *_: None
            tidy(folder)

    hook = Intercepted(folder, between)
    (late,) = store(hook.folder, runs, [[2, 3]])
    assert folder.exists(f"runs/{late}") and not folder.exists(f"bundles/{late}")
    assert_readable(kr.open_results(folder.location), runs, [1, 2, 3])
    tidy(folder)
    assert_tidy(folder, runs, [1, 2, 3])


@pytest.mark.parametrize("table", ["runs", "bundles"])
@pytest.mark.parametrize("level", [None, 19])
def test_an_object_replaced_between_head_and_get_is_not_damaged(
    s3, runs, table, level, monkeypatch
):
    folder = Folder(s3(f"bucket/{uuid.uuid4().hex}"))
    (name,), pending = store(folder, runs, [ALL]), [True]
    size = folder.sizes(table)[name]
    writing = {"compression": "zstd" if level else "none", "compression_level": level}
    monkeypatch.setattr(parts, "_WRITING", writing)

    def between(call, path):
        if call == "open_input_file" and path.endswith(f"{table}/{name}") and pending:
            pending.clear()
            parts.copy_part(
                folder, name, parts.read_runs(folder, name)["run"].to_pylist(), folder, name
            )

    tidy(Intercepted(folder, between).folder)
    assert folder.sizes(table)[name] != size
    assert_tidy(folder, runs)


def test_a_read_that_loses_its_file_midway_goes_on_in_the_new_one(new_folder, runs, monkeypatch):
    monkeypatch.setattr(parts, "_ROW_GROUP_BYTES", 1)
    folder = new_folder()
    name = store(folder, runs)[2]
    with folder.open(f"bundles/{name}") as file:
        assert pq.ParquetFile(file).num_row_groups > 4
    results = kr.open_results(folder.location)
    rows = results[runs[6].record["run"]].outcome.rows()
    first = next(rows)
    tidy(folder)
    assert not folder.exists(f"bundles/{name}")
    assert bounds_of([first, *rows]) == bounds_of(runs[6].rows)
    assert_readable(results, runs)
    assert results.bundles.count_rows() == sum(2 * (steps + 1) for steps in ALL)


def test_a_sound_copy_does_not_give_way_to_a_damaged_one(tmp_path, runs):
    folder = Folder(tmp_path)
    first, _ = store(folder, runs, [[1, 2], [1, 2]])
    flip(tmp_path / "bundles" / first)
    tidy(folder)
    assert len(folder.sizes("damaged")) == 2
    shutil.rmtree(tmp_path / "damaged")
    assert_tidy(folder, runs, [1, 2])


def test_a_copy_with_another_result_is_kept_for_whoever_holds_it(tmp_path, runs):
    """As when a time limit cuts two copies at different points."""
    folder, record = Folder(tmp_path), runs[3].record
    parts.write_part(folder, [parts.Finished(record | {"steps": 2}, runs[3].rows)])
    held = kr.open_results(tmp_path)[0]
    parts.write_part(folder, [parts.Finished(record | {"version": "99.0.0"}, runs[3].rows)])
    tidy(folder)
    assert_tidy(folder, runs, [3])
    assert held.to_arrow().num_rows == 2 * 3


def test_lost_bundles_are_still_named(tmp_path, runs):
    folder = Folder(tmp_path)
    _, lost = store(folder, runs, [[1, 2], [2, 3]])
    folder.remove(f"bundles/{lost}")
    assert kr.open_results(tmp_path).damaged == [f"{tmp_path}/bundles/{lost} is missing"]
    tidy(folder)
    assert list(folder.sizes("damaged")) == [f"runs-{lost}"]


def test_four_writers_and_a_reader_left_to_chance(new_folder, runs):
    folder, draw, ended = new_folder(), random.Random(0), threading.Event()
    store(folder, runs, [[1, 2, 3], [3, 4, 5, 6]])

    def write(batches):
        for batch in batches:
            # An older name outranks what is there, so the winners keep changing.
            name = f"part-2000010{draw.randint(1, 9)}T{0:012}-{uuid.uuid4().hex[:8]}.parquet"
            source = Folder(folder.location).within(f"drafts/{name}")
            (draft,) = store(source, runs, [batch])
            parts.copy_part(source, draft, [runs[k].record["run"] for k in batch], folder, name)
            tidy(folder)

    def read():
        while not ended.is_set():
            assert_readable(kr.open_results(folder.location), runs)

    with ThreadPoolExecutor(5) as pool:
        reader = pool.submit(read)
        try:
            list(pool.map(write, [[draw.sample(ALL, 3) for _ in range(2)] for _ in range(4)]))
        finally:
            ended.set()
        reader.result()
    assert_tidy(folder, runs)


def test_the_same_sweep_three_times_at_once_on_s3(s3, write):
    scales = [k / 50 for k in range(1, 61)]
    sweep, uri = write(f'[grid]\nmodel = "neuron"\nscale = {scales}'), s3("bucket/shared")
    with ExitStack() as stack:
        arguments = ("sweep", sweep, "--out", uri, "--ray", "off", "--json")
        commands = [stack.enter_context(started(*arguments)) for _ in range(3)]
        outcomes = [command.finish() for command in commands]
    assert [(status, "damaged" in err) for status, _, err in outcomes] == [(0, False)] * 3, outcomes
    assert sum(json.loads(out)["computed"] for _, out, _ in outcomes) > len(scales)
    folder = Folder(uri)
    listed, bundles = (
        ds.dataset(folder.path(table), filesystem=folder.filesystem)
        for table in ("runs", "bundles")
    )
    assert sorted(listed.to_table()["scale"].to_pylist()) == scales
    assert bundles.count_rows() == len(scales) * (kr.load_model("neuron").steps + 1)
    assert not folder.sizes("damaged")
