"""A part: one file of ``bundles/`` and the file of the same name in ``runs/``.

The bundles file is written first and carries the runs' rows in its footer. So a part is stored
from the moment that file appears, and anyone can finish a write that was cut short. Once stored,
a part is never changed.
"""

import base64
import hashlib
import itertools
import re
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from kaa_ray.errors import StorageError, printable
from kaa_ray.numerics.jit import Floats
from kaa_ray.pieces.rows import Rows
from kaa_ray.store import tables
from kaa_ray.store.folder import Folder, Vanished

T = TypeVar("T")
PART_NAME = re.compile(r"part-(\d{8}T\d{12})-[0-9a-f]{8}\.parquet")
_RUNS_KEY = b"kaa_ray.runs"
_ROW_GROUP_BYTES = 4_000_000
_WRITING = {"compression": "zstd", "compression_level": 1, "write_page_checksum": True}


class DamagedFile(StorageError):
    def __init__(self, folder: Folder, name: str, problem: str = "is damaged") -> None:
        self.name = name
        self.description = f"{folder.shown}/{printable(name)} {problem}"
        super().__init__(
            f"{self.description}. Repeat the command that wrote it to compute its runs again."
        )


class MissingBundles(DamagedFile):
    def __init__(self, folder: Folder, part: str) -> None:
        super().__init__(folder, f"bundles/{part}", "is missing")


class Finished(NamedTuple):
    """A row of the runs table, and the run's bundles."""

    record: tables.Record
    rows: Iterable[Rows]


def _now() -> str:
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S%f}"


def time_in_name(name: str) -> str:
    """When a part's runs were first stored, as text that sorts. A renamed part sorts last."""
    match = PART_NAME.fullmatch(name)
    return match[1] if match else "renamed"


def name_for_copy(source: str, runs: Collection[str] = ()) -> str:
    """A name with the source's time: a new one or, given the runs, always the same one."""
    seed = " ".join([source, *sorted(runs)]).encode() if runs else uuid.uuid4().bytes
    time = time_in_name(source) if PART_NAME.fullmatch(source) else _now()
    return f"part-{time}-{hashlib.sha256(seed).hexdigest()[:8]}.parquet"


def _batches(runs: Sequence[Finished]) -> Iterator[Any]:
    blocks, size = [], 0
    for record, all_rows in runs:
        for rows in all_rows:
            if rows.first_step <= record["steps"]:
                blocks.append((record["run"], rows.up_to(record["steps"])))
                size += rows.nbytes
            if size > _ROW_GROUP_BYTES:
                yield tables.bundles_batch(blocks)
                blocks, size = [], 0
    if blocks:
        yield tables.bundles_batch(blocks)


def write_bundles(folder: Folder, name: str, runs: Any, batches: Iterable[Any]) -> None:
    rest = iter(batches)
    first = list(itertools.islice(rest, 1))
    schema = first[0].schema if first else tables.BUNDLES
    schema = schema.with_metadata(tables.metadata(runs["model_toml"].to_pylist()))
    footer = pa.BufferOutputStream()
    pq.write_table(runs, footer, compression="zstd", store_schema=False, write_statistics=False)
    options = {"use_dictionary": ["run"], "write_statistics": ["run", "piece", "step"], **_WRITING}
    with (
        folder.create(f"bundles/{name}") as file,
        pq.ParquetWriter(file, schema, **options) as writer,
    ):
        for batch in itertools.chain(first, rest):
            writer.write_batch(batch)
        writer.add_key_value_metadata({_RUNS_KEY: base64.b64encode(footer.getvalue())})


def write_runs(folder: Folder, name: str, runs: Any) -> None:
    with folder.create(f"runs/{name}") as file:
        described = runs.replace_schema_metadata(tables.metadata(runs["model_toml"].to_pylist()))
        pq.write_table(described, file, **_WRITING)


def write_part(folder: Folder, runs: Sequence[Finished]) -> str:
    name = f"part-{_now()}-{uuid.uuid4().hex[:8]}.parquet"
    table = pa.Table.from_pylist([run.record for run in runs], schema=tables.RUNS)
    write_bundles(folder, name, table, _batches(runs))
    write_runs(folder, name, table)
    return name


def copy_part(source: Folder, name: str, runs: Collection[str], target: Folder, copy: str) -> None:
    """Store some of a part's runs as a new part."""
    table = tables.of_runs(runs_in_footer(source, name), runs)
    batches = (tables.of_runs(batch, runs) for batch in read_batches(source, name))
    write_bundles(target, copy, table, filter(len, batches))
    write_runs(target, copy, table)


def steadily(folder: Folder, read: Callable[[], T]) -> T:
    """Believe in damage only after a failed read during which the file provably did not change."""
    suspect = None
    while True:
        try:
            return read()
        except DamagedFile as error:
            before, suspect = suspect, (error.name, folder.state_of(error.name))
            if suspect == before:
                raise


@contextmanager
def opened(folder: Folder, name: str) -> Iterator[Any]:
    """A ParquetFile. Bad content raises DamagedFile, a file that goes meanwhile Vanished, and a
    failing disk or network StorageError."""
    with folder.open(name) as file:
        try:
            # A runs file is small and has many columns, each of which would cost S3 a request.
            at_once = name.startswith("runs/")
            parquet = pq.ParquetFile(file, page_checksum_verification=True, pre_buffer=at_once)
            found = (parquet.schema_arrow.metadata or {}) | (parquet.metadata.metadata or {})
            if (version := int(found[tables.VERSION_KEY])) > tables.FORMAT_VERSION:
                raise StorageError(
                    f"{folder.shown}/{printable(name)} has format version {version}, and this "
                    f"Kaa-Ray reads up to version {tables.FORMAT_VERSION}. Upgrade Kaa-Ray."
                )
            yield parquet
        except (pa.ArrowException, OSError, KeyError, ValueError) as error:
            if isinstance(error, OSError) and (error.errno or "AWS Error" in str(error)):
                raise
            raise DamagedFile(folder, name) from None


def read_runs(folder: Folder, name: str) -> Any:
    with opened(folder, f"runs/{name}") as parquet:
        return tables.conformed_runs(parquet.read(use_threads=False))


def runs_in_footer(folder: Folder, name: str) -> Any:
    with opened(folder, f"bundles/{name}") as parquet:
        data = base64.b64decode(parquet.metadata.metadata[_RUNS_KEY])
        return tables.conformed_runs(pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False))


def records_in(folder: Folder, name: str, runs: Collection[str]) -> dict[str, tables.Record]:
    """These runs' rows. Version 0.1.0 takes runs out of a part in place, so one may be gone."""
    records = tables.of_runs(runs_in_footer(folder, name), runs).to_pylist()
    if len(records) < len(runs):
        raise Vanished(folder, f"bundles/{name}")
    return {record["run"]: record for record in records}


def read_boxes(folder: Folder, name: str, steps: Mapping[str, int]) -> dict[str, Floats]:
    """For runs with these last steps, ``[step, variable]`` pairs that enclose all the pieces."""
    found: dict[str, Floats] = {}
    with opened(folder, f"bundles/{name}") as parquet:
        for group in range(parquet.num_row_groups):
            columns = ["run", "step", "box_lower", "box_upper"]
            table, start = parquet.read_row_group(group, columns, use_threads=False), 0
            for run, same in itertools.groupby(table["run"].to_pylist()):
                rows = table.slice(start, len(list(same)))
                start += len(rows)
                if run in steps:
                    lower, upper = (
                        rows[end].combine_chunks().flatten().to_numpy().reshape(len(rows), -1)
                        for end in columns[2:]
                    )
                    if run not in found:
                        found[run] = np.tile([np.inf, -np.inf], (steps[run] + 1, len(lower[0]), 1))
                    np.minimum.at(found[run][..., 0], rows["step"].to_numpy(), lower)
                    np.maximum.at(found[run][..., 1], rows["step"].to_numpy(), upper)
        return {run: found[run] for run in steps}


def read_batches(folder: Folder, name: str, run: str | None = None) -> Iterator[Any]:
    """The part's bundles, a row group at a time; or only those of one run."""
    with opened(folder, f"bundles/{name}") as parquet:
        for group in range(parquet.num_row_groups):
            if run is not None:
                owners = parquet.read_row_group(group, columns=["run"])["run"].to_pylist()
                if run not in owners:
                    continue
            table = parquet.read_row_group(group, use_threads=False)
            if run is not None:
                table = table.slice(owners.index(run), owners.count(run))
            yield from tables.conformed(table, tables.BUNDLES).to_batches()
