"""Which stored runs may stand in for computing them, and the storing of a single run."""

import json
import logging
from collections.abc import Callable, Collection, Iterable
from functools import partial

from kaa_ray.pieces.rows import Rows
from kaa_ray.runs.policies.adaptive import TIGHT_ENOUGH
from kaa_ray.runs.request import Request
from kaa_ray.runs.summary import Summary
from kaa_ray.store import tables
from kaa_ray.store.checkpoints import checkpoint_files
from kaa_ray.store.copies import Copies, Place
from kaa_ray.store.faults import faults_of
from kaa_ray.store.folder import Vanished
from kaa_ray.store.parts import Finished, records_in, steadily, write_part
from kaa_ray.store.survey import Survey
from kaa_ray.store.upkeep import Index
from kaa_ray.version import VERSION, release

RowReader = Callable[[], Iterable[Rows]]
_log = logging.getLogger("kaa_ray")


def _shortfall(record: tables.Record) -> str | None:
    if record["status"] not in ("completed", "empty"):
        return f"with the status {record['status']}"
    if record["verdict"] == "unknown":
        return "with the verdict unknown"
    paving = record["paving"] and json.loads(record["paving"])
    if not record["complete"] or (paving and paving["undecided"] > record["undecided"]):
        return "incomplete"
    may_cut = (record["strategy"], record["method"], record["split"]) == ("automatic", "tight", 1)
    is_plain = (
        record["task"] == "reach" and record["tolerance"] is None and record["max_pieces"] > 1
    )
    if may_cut and is_plain and (record["gap"] or 0.0) > TIGHT_ENOUGH:
        return "loose, in one piece"
    return None


def _objections_in(place: Place, runs: list[str]) -> dict[str, list[str]]:
    records = list(records_in(*place, runs).values())
    found = faults_of(place, records)
    for record in records:
        if shortfall := _shortfall(record):
            found[record["run"]].append(f"Kaa-Ray {record['version']} left it {shortfall}.")
    return found


def objections(survey: Survey, runs: Collection[str]) -> dict[str, list[str]]:
    """For each of these runs that has a stored result, why it must be computed again, if so."""
    while True:
        found: dict[str, list[str]] = {}
        older: dict[str, list[str]] = {}
        for run in runs:
            if (rank := survey.best.get(run)) and not rank.failed:
                found[run] = []
                version = survey.parts[rank.part].copies[run].version
                if version != VERSION and release(version) < release(VERSION):
                    older.setdefault(rank.part, []).append(run)
        try:
            for part, group in older.items():
                place = Place(survey.folder, part)
                found |= steadily(survey.folder, partial(_objections_in, place, group))
            return found
        except Vanished:
            survey.refresh()


def reusable(survey: Survey, runs: Collection[str]) -> set[str]:
    return {run for run, reasons in objections(survey, runs).items() if not reasons}


def finish_writing(index: Index) -> None:
    """A writer's last act: tidy, and remove the checkpoints of runs that need no computing."""
    index.update()
    saved = checkpoint_files(index.folder)
    for run in reusable(index, saved):
        for name in saved[run]:
            index.folder.remove(name)


def stored_run(index: Index, run: str) -> tuple[Summary, RowReader] | None:
    """The run, if the folder has it whole and fit for reuse."""
    while True:
        index.check(run)
        if (reasons := objections(index, [run]).get(run)) != []:
            if reasons:
                _log.info(f"The stored run {run[:8]} is computed again. {' '.join(reasons)}")
            return None
        folder, part = index.folder, index.best[run].part
        try:
            record = steadily(folder, partial(records_in, folder, part, [run]))[run]
        except Vanished:
            index.update()
            continue
        _log.info(f"Reusing run {run[:8]}, which {folder.shown} already holds.")
        return tables.summary_of(record), partial(Copies(folder, {run: part}).rows, record)


def store_run(index: Index, request: Request, summary: Summary, rows: Iterable[Rows]) -> RowReader:
    """Add a run to the folder, and return a way to read its rows back."""
    record = tables.run_record(request, summary)
    part = write_part(index.folder, [Finished(record, rows)])
    index.take_in(part, {request.id: False})
    finish_writing(index)
    return partial(Copies(index.folder, {request.id: part}).rows, tables.as_stored(record))
