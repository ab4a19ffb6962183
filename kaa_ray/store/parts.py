"""A part: one file of ``bundles/`` and the file of the same name in ``runs/``.

The bundles file is written first and carries the runs' rows in its footer. So a part is stored
from the moment that file appears, and anyone can finish a write that was cut short.
"""

import base64
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from kaa_ray.errors import StorageError, printable
from kaa_ray.reach.rows import Rows
from kaa_ray.store import tables
from kaa_ray.store.folder import Folder

PART_NAME = re.compile(r"part-\d{8}T\d{12}-[0-9a-f]{8}\.parquet")
_RUNS_KEY = b"kaa_ray.runs"
_ROW_GROUP_BYTES = 4_000_000
_WRITING = {"compression": "zstd", "compression_level": 1, "write_page_checksum": True}


class DamagedFile(StorageError):
    def __init__(self, folder: Folder, name: str, problem: str = "is damaged") -> None:
        self.description = f"{folder.shown}/{printable(name)} {problem}"
        super().__init__(
            f"{self.description}. Repeat the command that wrote it to compute its runs again."
        )


class Finished(NamedTuple):
    """A row of the runs table, and the run's bundles."""

    record: dict[str, Any]
    rows: Iterable[Rows]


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
    schema = tables.BUNDLES.with_metadata(tables.metadata(runs["model_toml"].to_pylist()))
    footer = pa.BufferOutputStream()
    pq.write_table(runs, footer, compression="zstd", store_schema=False, write_statistics=False)
    options = {"use_dictionary": ["run"], "write_statistics": ["run", "piece", "step"], **_WRITING}
    with (
        folder.create(f"bundles/{name}") as file,
        pq.ParquetWriter(file, schema, **options) as writer,
    ):
        for batch in batches:
            writer.write_batch(batch)
        writer.add_key_value_metadata({_RUNS_KEY: base64.b64encode(footer.getvalue())})


def write_runs(folder: Folder, name: str, runs: Any) -> None:
    with folder.create(f"runs/{name}") as file:
        described = runs.replace_schema_metadata(tables.metadata(runs["model_toml"].to_pylist()))
        pq.write_table(described, file, **_WRITING)


def write_part(folder: Folder, runs: Sequence[Finished]) -> str:
    name = f"part-{datetime.now(UTC):%Y%m%dT%H%M%S%f}-{uuid.uuid4().hex[:8]}.parquet"
    table = pa.Table.from_pylist([run.record for run in runs], schema=tables.RUNS)
    write_bundles(folder, name, table, _batches(runs))
    write_runs(folder, name, table)
    return name


@contextmanager
def opened(folder: Folder, name: str) -> Iterator[Any]:
    """A ParquetFile. Bad content raises DamagedFile, and a failing disk or network StorageError."""
    with folder.failures("read"), folder.open(name) as file:
        try:
            parquet = pq.ParquetFile(file, page_checksum_verification=True, pre_buffer=False)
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


def read_runs(folder: Folder, name: str, columns: list[str] | None = None) -> Any:
    with opened(folder, f"runs/{name}") as parquet:
        table = parquet.read(columns=columns, use_threads=False)
        return table.cast(pa.schema([tables.RUNS.field(c) for c in columns or tables.RUNS.names]))


def runs_in_footer(folder: Folder, name: str) -> Any:
    with opened(folder, f"bundles/{name}") as parquet:
        data = base64.b64decode(parquet.metadata.metadata[_RUNS_KEY])
        return pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False).cast(tables.RUNS)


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
            yield from table.to_batches()
