"""Keeps a results folder whole: nothing lost, nothing doubled, and no damaged file in use.

Any number of processes may do this at once, with no lock, and die at any point. A part is never
changed: one with some surplus runs is copied without them, which makes all its own copies surplus.
A part is removed only when each of its runs has a better copy that was read back without fault.
Everyone ranks copies alike, so nobody ever has that proof against the best copy of a run.

Everyone looks again after their last change, so the last one to change anything leaves no double.
"""

import logging
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

from kaa_ray.errors import shorten
from kaa_ray.store import tables
from kaa_ray.store.folder import SUPERSEDED, Folder, Vanished
from kaa_ray.store.parts import (
    DamagedFile,
    MissingBundles,
    copy_part,
    name_for_copy,
    read_batches,
    records_in,
    runs_in_footer,
    steadily,
    write_runs,
)
from kaa_ray.store.survey import Copy, Part, Survey
from kaa_ray.version import VERSION

_log = logging.getLogger("kaa_ray")
# Up to this many bytes of a local folder, a sweep checks every page before it trusts a file.
_CHECKED_BYTES = 2_000_000_000


class Index(Survey):
    """The survey of a process that writes to the folder, and so tidies it."""

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        self._checked: set[str] = set()

    def take_in(self, name: str, failures: Mapping[str, bool]) -> None:
        """Note a new part's runs, and whether each failed, so that it need not be read."""
        copies = {run: Copy(failed, VERSION) for run, failed in failures.items()}
        self.parts[name] = Part(name, copies, sizes=None, listed=True)

    def update(self, check_pages: bool = False) -> None:
        """Take in the parts that are new, and mend what a crash or another writer left."""
        while True:
            self.refresh()
            try:
                if not steadily(self.folder, partial(self._tidy, check_pages)):
                    return
            except Vanished:
                pass  # Someone else is tidying too.
            except DamagedFile as error:
                self._set_aside(error)

    def check(self, run: str) -> None:
        """Read every page of the part that holds a run, and set the part aside if one is bad."""
        while run in self.best:
            try:
                return steadily(self.folder, lambda: self._check(self.best[run].part))
            except Vanished:
                pass
            except DamagedFile as error:
                self._set_aside(error)
            self.update()

    def _check(self, name: str) -> None:
        if name not in self._checked:
            deque(read_batches(self.folder, name), maxlen=0)
            self._checked.add(name)

    def _tidy(self, check_pages: bool) -> bool:
        """Whether the folder must be looked at again."""
        if self.damaged:
            for error in self.damaged.values():
                self._set_aside(error)
            return True
        parts = [(part, self.won_by(part)) for part in self.parts.values()]
        stored = {p.name: p.sizes.bundles for p, _ in parts if p.sizes and p.sizes.bundles}
        if check_pages and self.folder.is_local and sum(stored.values()) < _CHECKED_BYTES:
            for name in stored:
                self._check(name)
        for part, won in parts:
            if won and not part.listed:
                self._finish(part)
        with_surplus = [(part, won) for part, won in parts if len(won) < len(part.copies)]
        for part, won in with_surplus:
            with suppress(Vanished):
                if won:
                    copy_part(self.folder, part.name, won, self.folder, name_for_copy(part.name))
                else:
                    self._remove(part)
        return bool(with_surplus)

    def _finish(self, part: Part) -> None:
        write_runs(self.folder, part.name, runs_in_footer(self.folder, part.name))
        if not self.folder.exists(f"bundles/{part.name}"):
            raise Vanished(self.folder, f"bundles/{part.name}")

    def _remove(self, part: Part) -> None:
        """Every run of this part has a better copy."""
        if part.has_bundles:
            better: dict[str, tables.Record] = {}
            for name in {self.best[run].part for run in part.copies}:
                self._check(name)
                won = [run for run in part.copies if self.best[run].part == name]
                better |= records_in(self.folder, name, won)
            self._keep_what_differs(part.name, better)
        self.folder.remove(f"runs/{part.name}")
        self.folder.remove(f"bundles/{part.name}")

    def _keep_what_differs(self, name: str, better: Mapping[str, tables.Record]) -> None:
        different = []
        for run, record in records_in(self.folder, name, better).items():
            if record["status"] != "failed":
                different += [run] * (not tables.same_result(record, better[run]))
            elif record["version"] == VERSION != better[run]["version"]:
                _log.warning(
                    f"Run {run[:8]} failed, so its result from Kaa-Ray {better[run]['version']} "
                    f"stays. The error: {shorten(record['error'], 300)}"
                )
        if different:
            # All who get here choose the same name, so the runs are kept once.
            kept, shelf = name_for_copy(name, different), self.folder.within(SUPERSEDED)
            if not shelf.exists(f"runs/{kept}"):
                copy_part(self.folder, name, different, shelf, kept)

    def _set_aside(self, error: DamagedFile) -> None:
        name, moved = error.name.partition("/")[2], False
        # Bundles first, or someone could take the part for a sound one that lacks its runs file.
        for table in ("runs",) if isinstance(error, MissingBundles) else ("bundles", "runs"):
            with suppress(Vanished):
                self.folder.move(f"{table}/{name}", f"damaged/{table}-{name}")
                moved = True
        if moved:
            _log.warning(
                f"{error.description}. It is moved to damaged/, and its runs count as not done."
            )
