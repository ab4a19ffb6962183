"""Stored runs, read back."""

import logging
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Any

import pyarrow as pa

from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.model.model import model_from_stored_text
from kaa_ray.reach.flowpipe import Flowpipe, facts_as_html
from kaa_ray.reach.request import Request
from kaa_ray.reach.rows import Rows
from kaa_ray.reach.summary import Summary
from kaa_ray.store import tables
from kaa_ray.store.folder import Folder
from kaa_ray.store.parts import (
    DamagedFile,
    Finished,
    read_batches,
    read_runs,
    runs_in_footer,
    write_part,
)
from kaa_ray.store.upkeep import Index, part_sizes
from kaa_ray.verify.verdict import Verdict

_log = logging.getLogger("kaa_ray")


def stored_rows(folder: Folder, part: str, run: str) -> Iterator[Rows]:
    for batch in read_batches(folder, part, run):
        yield from tables.rows_of(batch)


def store_run(
    index: Index, request: Request, summary: Summary, rows: Iterable[Rows]
) -> Callable[[], Iterable[Rows]]:
    """Add a run to the folder unless it is there, and return a way to read its rows back."""
    folder = index.folder
    if request.id in index:
        try:
            deque(read_batches(folder, index.part_of(request.id), request.id), maxlen=0)
        except DamagedFile:
            index = Index(folder)
            index.update(check_pages=True)
    if request.id not in index:
        write_part(folder, [Finished(tables.run_record(request, summary), rows)])
        index.update()
    elif request.time_limit is not None:
        # A time limit may have cut the stored run at another point, so its rows are not these.
        _log.info(f"{folder.shown} already holds this run, and keeps its own copy.")
        return list(rows).__iter__
    return partial(stored_rows, folder, index.part_of(request.id), request.id)


def stored_ids(location: str | os.PathLike[str]) -> set[str]:
    """The runs that need no computing, without writing to the folder."""
    try:
        runs = Results(location).runs.select(["run", "status"]).to_pylist()
    except (InputError, DamagedFile):
        return set()
    return {run["run"] for run in runs if run["status"] != "failed"}


class Results:
    """The runs in a folder. ``runs`` is their ``pyarrow.Table`` and ``bundles`` their dataset.

    Indexing by position, by the start of a run's id or by a model's name gives a Flowpipe, and
    iterating gives those of all the runs that did not fail. Nothing here writes to the folder;
    ``damaged`` describes the files that were left out.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self._folder = folder = Folder(location)
        runs, bundles = part_sizes(folder)
        if not runs and not bundles:
            raise InputError(f"{folder.shown} holds no results. Give the folder that --out named.")
        found, errors, self._parts = [tables.RUNS.empty_table()], [], list[str]()
        for name in sorted(runs.keys() | bundles.keys()):
            try:
                table = read_runs(folder, name) if name in runs else None
                if name not in bundles:
                    raise DamagedFile(folder, f"bundles/{name}", "is missing")
                footer = runs_in_footer(folder, name)
            except DamagedFile as error:
                errors.append(error)
                continue
            found.append(footer if table is None else table)
            self._parts += [name] * len(found[-1])
        if errors and not self._parts:
            raise errors[0]
        self.damaged = [error.description for error in errors]
        for message in map(str, errors):
            _log.warning(message)
        table = pa.concat_tables(found)
        # Until a writer tidies up, a run may have been stored twice.
        best: dict[str, tuple[bool, int]] = {}
        for row, (run, status) in enumerate(
            zip(table["run"].to_pylist(), table["status"].to_pylist(), strict=True)
        ):
            best[run] = min(best.get(run, (True, row)), (status == "failed", row))
        rows = sorted(row for _, row in best.values())
        self.runs: Any = table if len(rows) == len(table) else table.take(rows)
        self._parts = [self._parts[row] for row in rows]
        self.ids: list[str] = self.runs["run"].to_pylist()

    @property
    def location(self) -> str:
        return self._folder.shown

    @cached_property
    def bundles(self) -> Any:
        from pyarrow import dataset

        paths = [self._folder.path(f"bundles/{name}") for name in dict.fromkeys(self._parts)]
        return dataset.dataset(paths, filesystem=self._folder.filesystem, format="parquet")

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Flowpipe]:
        statuses = self.runs["status"].to_pylist()
        return (self[row] for row, status in enumerate(statuses) if status != "failed")

    def find(self, key: str) -> list[int]:
        """The positions of the runs of the model with this name, or whose ids begin with it."""
        models = self.runs["model"].to_pylist()
        found = [row for row, model in enumerate(models) if model == key]
        found = found or [row for row, run in enumerate(self.ids) if run.startswith(key)]
        if not found:
            hint = suggest(key, [*dict.fromkeys(models), *self.ids[:5]])
            raise InputError(f"{self.location} has no run '{shorten(key)}'. {hint}")
        return found

    def __getitem__(self, key: int | str) -> Flowpipe:
        rows = self.find(key) if isinstance(key, str) else [range(len(self))[key]]
        if len(rows) > 1:
            raise InputError(
                f"'{key}' matches {len(rows)} runs. Give one's id, such as {self.ids[rows[0]]}."
            )
        (record,) = self.runs.slice(rows[0], 1).to_pylist()
        if record["status"] == "failed":
            raise InputError(
                f"run {record['run']} failed, so it has no flowpipe: "
                f"{shorten(record['error'], 300)}"
            )
        settings = {key: record[key] for key in tables.SETTINGS}
        read = partial(stored_rows, self._folder, self._parts[rows[0]], record["run"])
        return Flowpipe(
            model_from_stored_text(record["model_toml"]), tables.summary_of(record), settings, read
        )

    def verdict(self, key: int | str) -> Verdict:
        flowpipe = self[key]
        if not flowpipe._summary.answer:
            raise InputError(f"run {flowpipe.run} had no spec, so it has no verdict.")
        return Verdict(flowpipe)

    def __repr__(self) -> str:
        return f"<Results in {self.location!r}: {len(self):,} runs>"

    def _repr_html_(self) -> str:
        counts = [
            (item["values"], f"{item['counts']:,}")
            for item in self.runs["status"].value_counts().to_pylist()
        ]
        return facts_as_html([("results", self.location), *counts])
