"""Stored runs, read back."""

import logging
import os
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import pyarrow as pa

from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.readers.model import model_from_stored_text
from kaa_ray.runs.outcome import Outcome
from kaa_ray.store import tables
from kaa_ray.store.copies import Copies, Place
from kaa_ray.store.faults import faults_of, faults_since
from kaa_ray.store.folder import Folder
from kaa_ray.store.parts import read_batches, runs_in_footer
from kaa_ray.store.survey import Survey

_RECORDS_AT_ONCE = 10_000
_log = logging.getLogger("kaa_ray")


class Catalog:
    """The runs in a folder as they were when it was opened, whatever others write to it later.

    ``runs`` is their ``pyarrow.Table`` and ``bundles`` their dataset. Nothing here writes to the
    folder. ``damaged`` describes the files that were left out.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self._folder = folder = Folder(location)
        survey = Survey(folder, keep_tables=True)
        survey.refresh()
        errors = [survey.damaged[name] for name in sorted(survey.damaged)]
        if not survey.best:
            empty = InputError(
                f"{folder.shown} holds no results. Give the folder that --out named."
            )
            raise errors[0] if errors else empty
        self.damaged = [error.description for error in errors]
        for message in map(str, errors):
            _log.warning(message)
        # Until a writer tidies up, a run may have been stored twice.
        found, self._whole_parts = [], dict[str, list[str]]()
        for _, part in sorted(survey.parts.items()):
            table, won = part.table.select(tables.RUNS.names), survey.won_by(part)
            found.append(table if len(won) == len(table) else tables.of_runs(table, won))
            if len(won) == len(table):
                self._whole_parts[part.name] = won
        self._table = pa.concat_tables(found)
        self.ids: list[str] = self.column("run")
        self._copies = Copies(folder, {run: rank.part for run, rank in survey.best.items()})
        self._faults: dict[str, list[str]] = {}

    @property
    def location(self) -> str:
        return self._folder.shown

    def column(self, name: str) -> list[Any]:
        """The column of ``runs`` with this ``name``, as a list."""
        return list(self._table[name].to_pylist())

    def records(self, rows: Sequence[int]) -> list[dict[str, Any]]:
        """These ``rows`` of ``runs``. Only their own faults are looked for, which takes reading."""
        # Taking rows joins the table's chunks first, which is dear for a single one.
        chosen = self._table.slice(rows[0], 1) if len(rows) == 1 else self._table.take(list(rows))
        records = chosen.to_pylist()
        suspects = [
            record
            for record in records
            if record["status"] != "failed"
            and record["run"] not in self._faults
            and faults_since(record["version"])
        ]
        for found in self._copies.visit(suspects, faults_of):
            self._faults |= found
        return [record | {"faults": self._faults.get(record["run"], [])} for record in records]

    @cached_property
    def runs(self) -> Any:
        old = [row for row, version in enumerate(self.column("version")) if faults_since(version)]
        for first in range(0, len(old), _RECORDS_AT_ONCE):
            self.records(old[first : first + _RECORDS_AT_ONCE])
        faults = [self._faults.get(run, []) for run in self.ids]
        return self._table.append_column("faults", pa.array(faults, pa.list_(pa.string())))

    @property
    def bundles(self) -> Any:
        """Made anew each time, from the files that hold the runs now."""
        from pyarrow import dataset

        def source(place: Place, records: list[tables.Record]) -> Any:
            runs = {record["run"] for record in records}
            stored = runs_in_footer(*place).select(["run", "status"]).to_pylist()
            if runs == {record["run"] for record in stored if record["status"] != "failed"}:
                return place.folder.path(f"bundles/{place.part}")
            # A dataset cannot leave out some of a file's rows.
            batches = (batch.select(tables.BUNDLES.names) for batch in read_batches(*place))
            kept = [tables.of_runs(batch, runs) for batch in batches]
            return dataset.dataset(pa.Table.from_batches(kept, tables.BUNDLES))

        present = self._folder.sizes("bundles")
        in_place = [name for name in self._whole_parts if name in present]
        moved = set(self.ids).difference(*(self._whole_parts[name] for name in in_place))
        records = tables.of_runs(self._table, moved).to_pylist()
        sources = [self._folder.path(f"bundles/{name}") for name in in_place]
        sources += self._copies.visit([r for r in records if r["status"] != "failed"], source)
        paths = [found for found in sources if isinstance(found, str)]
        schema = tables.BUNDLES.with_metadata(tables.metadata(self.column("model_toml")))
        files = dataset.FileSystemDataset.from_paths(
            paths, schema, dataset.ParquetFileFormat(), self._folder.filesystem
        )
        others = [found for found in sources if not isinstance(found, str)]
        return dataset.dataset([files, *others], schema) if others else files

    def __len__(self) -> int:
        return len(self.ids)

    def find(self, key: str) -> list[int]:
        """The positions of the runs whose model is named ``key``, or whose ids begin with it."""
        models = self.column("model")
        found = [row for row, model in enumerate(models) if model == key]
        found = found or [row for row, run in enumerate(self.ids) if run.startswith(key)]
        if not found:
            hint = suggest(key, [*dict.fromkeys(models), *self.ids[:5]])
            raise InputError(f"{self.location} has no run '{shorten(key)}'. {hint}")
        return found

    def outcome(self, key: int | str) -> Outcome:
        """The ``key`` is a position, the start of a run's id or a model's name."""
        rows = self.find(key) if isinstance(key, str) else [range(len(self))[key]]
        if len(rows) > 1:
            raise InputError(
                f"'{key}' matches {len(rows)} runs. Give one's id, such as {self.ids[rows[0]]}."
            )
        (record,) = self.records(rows)
        if record["status"] == "failed":
            raise InputError(
                f"run {record['run']} failed, so it has no flowpipe: "
                f"{shorten(record['error'], 300)}"
            )
        settings = {key: record[key] for key in tables.SETTINGS}
        for fault in record["faults"]:
            _log.warning(f"Run {record['run'][:8]} is flagged. {fault}")
        read = partial(self._copies.rows, record)
        model = model_from_stored_text(record["model_toml"])
        return Outcome(model, tables.summary_of(record), settings, read)
