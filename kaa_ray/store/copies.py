"""Reads the very copies of runs that a reader has seen, wherever tidying has moved them since."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from kaa_ray.errors import StorageError
from kaa_ray.pieces.rows import Rows
from kaa_ray.store import tables
from kaa_ray.store.folder import SUPERSEDED, Folder, Vanished
from kaa_ray.store.parts import DamagedFile, read_batches, records_in, steadily
from kaa_ray.store.survey import Survey
from kaa_ray.store.tables import Record

T = TypeVar("T")


class Place(NamedTuple):
    folder: Folder
    part: str


class Copies:
    """``parts`` says where each run was seen. A copy with the same result may stand in for it."""

    def __init__(self, folder: Folder, parts: Mapping[str, str]) -> None:
        self._folder = folder
        self._places = {run: Place(folder, part) for run, part in parts.items()}
        # In this order, because a copy reaches the second before it leaves the first.
        self._surveys = Survey(folder), Survey(folder.within(SUPERSEDED))

    def visit(
        self, records: Sequence[Record], read: Callable[[Place, list[Record]], T]
    ) -> Iterator[T]:
        """What ``read`` gives for each part that holds some of these runs."""
        groups: dict[Place, list[Record]] = {}
        for record in records:
            groups.setdefault(self._places[record["run"]], []).append(record)
        for place, group in groups.items():
            try:
                yield steadily(place.folder, partial(read, place, group))
            except Vanished:
                self._find(group)
                yield from self.visit(group, read)

    def rows(self, record: Record) -> Iterator[Rows]:
        """A read that is cut off goes on in the run's new place, after the rows already given."""
        next_steps: dict[int, int] = {}
        suspect = None
        while True:
            folder, part = self._places[record["run"]]
            try:
                for batch in read_batches(folder, part, record["run"]):
                    if len(batch := tables.from_steps(batch, next_steps)):
                        for rows in tables.rows_of(batch):
                            next_steps[rows.piece] = rows.steps.stop
                            yield rows
                if next_steps:
                    return
                records_in(folder, part, [record["run"]])  # Raises if the run was taken out.
                raise DamagedFile(folder, f"bundles/{part}")
            except Vanished:
                self._find([record])
            except DamagedFile as error:
                before, suspect = suspect, (part, folder.state_of(error.name))
                if suspect == before:
                    raise

    def _find(self, records: Sequence[Record]) -> None:
        lost = {record["run"]: record for record in records}
        for survey in self._surveys:
            while lost:
                survey.refresh()
                try:
                    self._search(survey, lost)
                    break
                except Vanished:
                    continue
        if lost:
            raise StorageError(
                f"run {next(iter(lost))} is no longer in {self._folder.shown}. "
                "Repeat the command that wrote it."
            )

    def _search(self, survey: Survey, lost: dict[str, Record]) -> None:
        for part in survey.parts.values():
            if part.has_bundles and (runs := lost.keys() & part.copies.keys()):
                found = steadily(survey.folder, partial(records_in, survey.folder, part.name, runs))
                for run, record in found.items():
                    if tables.same_result(record, lost[run]):
                        self._places[run] = Place(survey.folder, part.name)
                        del lost[run]
