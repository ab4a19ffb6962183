"""Keeps a results folder whole: nothing lost, nothing doubled, and no damaged file in use."""

import logging
from collections import deque
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pyarrow as pa

from kaa_ray.store.folder import Folder
from kaa_ray.store.parts import (
    PART_NAME,
    DamagedFile,
    opened,
    read_batches,
    read_runs,
    runs_in_footer,
    write_bundles,
    write_runs,
)

_log = logging.getLogger("kaa_ray")
# Up to this many bytes of a local folder, a sweep checks every page before it trusts a file.
_CHECKED_BYTES = 2_000_000_000


def part_sizes(folder: Folder) -> tuple[dict[str, int], dict[str, int]]:
    """The files of ``runs/`` and of ``bundles/`` that are ours: those that we named, and renamed
    ones that still say so inside."""
    found: list[dict[str, int]] = []
    # Runs first: a part that is being written then never seems to have lost its bundles.
    for table in ("runs", "bundles"):
        found.append({})
        for name, size in folder.sizes(table).items():
            if PART_NAME.fullmatch(name):
                found[-1][name] = size
            elif name.endswith(".parquet") and name[0] not in "._":
                with suppress(DamagedFile), opened(folder, f"{table}/{name}"):
                    found[-1][name] = size
    return found[0], found[1]


class Index:
    """Which part holds each run. Of several copies of a run, one that did not fail wins, and then
    the oldest. Everyone applies the same rule, so the winner is never removed."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._holders: dict[str, tuple[bool, str]] = {}
        self._seen: set[str] = set()
        self._surplus: dict[str, set[str]] = {}

    def __contains__(self, run: str) -> bool:
        return run in self._holders and not self._holders[run][0]

    def part_of(self, run: str) -> str:
        return self._holders[run][1]

    def take_in(self, name: str, failures: Mapping[str, bool]) -> None:
        """Note a part's runs, and whether each failed. Its writer can do so without any reading."""
        self._seen.add(name)
        for run, failed in failures.items():
            claim = (failed, name)
            rival = self._holders.get(run, claim)
            self._holders[run] = min(claim, rival)
            if rival != claim:
                self._surplus.setdefault(max(claim, rival)[1], set()).add(run)

    def update(self, check_pages: bool = False) -> None:
        """Take in the parts that are new, mending what a crash or a second writer left."""
        folder = self.folder
        with folder.failures("write to"), folder.exclusive():
            runs, bundles = part_sizes(folder)
            check_pages &= folder.is_local and sum(bundles.values()) < _CHECKED_BYTES

            def examine(name: str) -> dict[str, bool] | DamagedFile:
                try:
                    return self._examine(name, name in runs, name in bundles, check_pages)
                except DamagedFile as error:
                    return error

            names = sorted((runs.keys() | bundles.keys()) - self._seen)
            # An object store answers slowly, but answers many at once.
            with ThreadPoolExecutor(1 if folder.is_local else 32) as pool:
                found = list(pool.map(examine, names))
            for name, outcome in zip(names, found, strict=True):
                if not isinstance(outcome, DamagedFile):
                    self.take_in(name, outcome)
                    continue
                _log.warning(
                    f"{outcome.description}. It is moved to damaged/, "
                    "and its runs count as not done."
                )
                for table, present in (("bundles", bundles), ("runs", runs)):
                    if name in present:
                        folder.move(f"{table}/{name}", f"damaged/{table}-{name}")
            while self._surplus:
                name, losers = self._surplus.popitem()
                if name in bundles:
                    self._drop(name, losers)

    def _examine(
        self, name: str, has_runs: bool, has_bundles: bool, check_pages: bool
    ) -> dict[str, bool]:
        listed = read_runs(self.folder, name)["run"] if has_runs else None
        if not has_bundles:
            raise DamagedFile(self.folder, f"bundles/{name}", "is missing")
        table = runs_in_footer(self.folder, name)
        if check_pages:
            deque(read_batches(self.folder, name), maxlen=0)
        if listed is None or listed != table["run"]:
            write_runs(self.folder, name, table)
        failed = (status == "failed" for status in table["status"].to_pylist())
        return dict(zip(table["run"].to_pylist(), failed, strict=True))

    def _drop(self, name: str, losers: set[str]) -> None:
        def without_losers(table: pa.Table) -> pa.Table:
            return table.filter(
                pa.array([run not in losers for run in table["run"].to_pylist()], pa.bool_())
            )

        runs = without_losers(runs_in_footer(self.folder, name))
        if len(runs):
            batches = map(without_losers, read_batches(self.folder, name))
            write_bundles(self.folder, name, runs, filter(len, batches))
            write_runs(self.folder, name, runs)
        else:
            self.folder.remove(f"runs/{name}")
            self.folder.remove(f"bundles/{name}")
