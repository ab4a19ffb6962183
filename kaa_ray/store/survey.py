"""What a results folder holds, found without writing to it, while others may be writing.

The copies of a run have one order, ``Rank``, and the first is the run. The order depends only on
what is stored with each copy, so every process, of any version, agrees on it.
"""

from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from kaa_ray.errors import StorageError
from kaa_ray.store.folder import Folder, Vanished
from kaa_ray.store.parts import (
    PART_NAME,
    DamagedFile,
    MissingBundles,
    opened,
    read_runs,
    runs_in_footer,
    steadily,
    time_in_name,
)
from kaa_ray.version import release

# An object store answers slowly, but answers many at once.
_READERS = 32
_MOST_IDLE_LISTINGS = 10


class Copy(NamedTuple):
    failed: bool
    version: str


class Rank(NamedTuple):
    """The least wins: a result before a failure, then the newest version, then the first stored.

    A part that is cut down keeps its time and has fewer runs, so it outranks its source.
    """

    failed: bool
    age: tuple[int, ...]
    time: str
    runs_in_part: int
    part: str


class Sizes(NamedTuple):
    """Of a part's two files. None means that the file is not there."""

    runs: int | None
    bundles: int | None


@dataclass
class Part:
    """``listed``: the file in ``runs/`` has these runs. ``sizes`` is None until a listing."""

    name: str
    copies: dict[str, Copy]
    sizes: Sizes | None
    listed: bool
    table: Any = None

    @property
    def has_bundles(self) -> bool:
        return self.sizes is None or self.sizes.bundles is not None

    def ranks(self) -> Iterable[tuple[str, Rank]]:
        place = time_in_name(self.name), len(self.copies), self.name
        for run, copy in self.copies.items():
            yield run, Rank(copy.failed, _age(copy.version), *place)


@cache
def _age(version: str) -> tuple[int, ...]:
    return tuple(-number for number in release(version))


def list_parts(folder: Folder) -> dict[str, Sizes]:
    """The parts that are ours: those that we named, and renamed ones that still say so inside."""
    found: list[dict[str, int]] = []
    # Runs first: a part that is being written then never seems to have lost its bundles.
    for table in ("runs", "bundles"):
        found.append({})
        for name, size in folder.sizes(table).items():
            if PART_NAME.fullmatch(name):
                found[-1][name] = size
            elif name.endswith(".parquet") and name[0] not in "._":
                with suppress(DamagedFile, Vanished), opened(folder, f"{table}/{name}"):
                    found[-1][name] = size
    runs, bundles = found
    return {name: Sizes(runs.get(name), bundles.get(name)) for name in sorted(runs | bundles)}


class Survey:
    """``best`` has the winning copy of each run. ``damaged`` has the parts that are left out."""

    def __init__(self, folder: Folder, keep_tables: bool = False) -> None:
        self.folder, self._keep_tables = folder, keep_tables
        self.parts: dict[str, Part] = {}
        self.best: dict[str, Rank] = {}
        self.damaged: dict[str, DamagedFile] = {}

    def refresh(self) -> None:
        """Read the parts that are new, and forget those that are gone.

        A listing is no snapshot: it can miss a run that moves to another part meanwhile. So this
        ends only with a listing that confirms the one before it.
        """
        self.damaged = {}
        before, idle = None, 0
        while idle < _MOST_IDLE_LISTINGS:
            listing = list_parts(self.folder)
            all_read = self._read_new(listing)
            if all_read and before is not None and _confirms(listing, before):
                self._choose()
                return
            before, idle = listing, idle + 1 if listing == before else 0
        raise StorageError(
            f"{self.folder.shown} lists files that cannot be opened. Repeat the command."
        )

    def _read_new(self, listing: Mapping[str, Sizes]) -> bool:
        """Whether every file was still there."""
        self.damaged = {name: error for name, error in self.damaged.items() if name in listing}
        self.parts = {
            name: part
            for name, part in self.parts.items()
            if name in listing
            and (None not in listing[name] if part.sizes is None else part.sizes == listing[name])
        }

        def read(name: str) -> Part | DamagedFile | None:
            try:
                return steadily(self.folder, lambda: self._read(name, listing[name]))
            except DamagedFile as error:
                return error
            except Vanished:
                return None

        names = [name for name in listing if name not in self.parts and name not in self.damaged]
        with ThreadPoolExecutor(1 if self.folder.is_local else _READERS) as pool:
            found = list(pool.map(read, names))
        for name, outcome in zip(names, found, strict=True):
            if isinstance(outcome, DamagedFile):
                self.damaged[name] = outcome
            elif outcome is not None:
                self.parts[name] = outcome
        return None not in found

    def _read(self, name: str, sizes: Sizes) -> Part:
        in_runs = None if sizes.runs is None else read_runs(self.folder, name)
        table: Any = in_runs if sizes.bundles is None else runs_in_footer(self.folder, name)
        columns = (table[column].to_pylist() for column in ("run", "status", "version"))
        copies = {
            run: Copy(status == "failed", version)
            for run, status, version in zip(*columns, strict=True)
        }
        listed = in_runs is not None and in_runs["run"] == table["run"]
        return Part(name, copies, sizes, listed, table if self._keep_tables else None)

    def _choose(self) -> None:
        self.best = best = dict[str, Rank]()
        for part in self.parts.values():
            for run, rank in part.ranks() if part.has_bundles else ():
                best[run] = min(rank, best.get(run, rank))
        # A writer may finish a part that was just removed as surplus. Any other lone file in
        # runs/ has lost its bundles.
        for name, part in list(self.parts.items()):
            if not part.has_bundles and not all(best.get(r, k) < k for r, k in part.ranks()):
                self.damaged[name] = MissingBundles(self.folder, name)
                del self.parts[name]

    def won_by(self, part: Part) -> list[str]:
        return [run for run in part.copies if self.best[run].part == part.name]


def _confirms(listing: Mapping[str, Sizes], before: Mapping[str, Sizes]) -> bool:
    """Parts may have been added, but none has gone or has newly lost its bundles."""
    return before.keys() <= listing.keys() and all(
        sizes.bundles is not None or before.get(name) == sizes for name, sizes in listing.items()
    )
