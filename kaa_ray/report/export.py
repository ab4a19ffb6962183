"""Flowpipes for other programs: CSV of the bounds, and Sapo's JSON."""

import csv
import json
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import TextIO

import numpy as np

from kaa_ray.errors import InputError, printable
from kaa_ray.model.irrational import enclose_constant
from kaa_ray.readers.model import Model
from kaa_ray.report.view import has_time
from kaa_ray.runs.outcome import Outcome
from kaa_ray.runs.outputs import output_bounds, read_output


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    cell = printable(cell)
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _ends(names: Iterable[str]) -> list[str]:
    return [_as_text(f"{name}_{end}") for name in names for end in ("lower", "upper")]


def write_csv(
    runs: Iterable[Outcome], variables: Sequence[str], file: TextIO, flagged: bool = False
) -> None:
    """A row for each step of each run. Numbers read back as the same doubles.

    If any run is ``flagged``, a last column gives each run's faults.
    """
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["run", "model", "step", *_ends(variables), "volume", *["faults"] * flagged])
    for run in runs:
        columns = [
            run.model.variables.index(n) if n in run.model.variables else None for n in variables
        ]
        name, faults = (
            _as_text(run.model.name),
            [_as_text(" ".join(run.summary.faults))] * flagged,
        )
        for step, (box, volume) in enumerate(
            zip(run.bounds.tolist(), run.volumes.tolist(), strict=True)
        ):
            cells = [end for j in columns for end in (("", "") if j is None else box[j])]
            writer.writerow([run.summary.run, name, step, *cells, volume, *faults])


def write_outputs_csv(
    runs: Sequence[Outcome], outputs: Sequence[str], file: TextIO, flagged: bool = False
) -> None:
    """The same for any names or expressions, with the time. A run whose model lacks one of them
    leaves its cells empty, but some run must have it."""
    models = dict.fromkeys(run.model for run in runs)
    known = {(model, text) for text in outputs for model in _readers(models, text)}
    writer, is_timed = csv.writer(file, lineterminator="\n"), any(map(has_time, runs))
    writer.writerow(
        ["run", "model", "step", *["time"] * is_timed, *_ends(outputs), *["faults"] * flagged]
    )
    for run in runs:
        blank = [["", ""]] * (run.summary.steps + 1)
        columns = [
            output_bounds(run, text).tolist() if (run.model, text) in known else blank
            for text in outputs
        ]
        name, faults = _as_text(run.model.name), [_as_text(" ".join(run.summary.faults))] * flagged
        tick = enclose_constant(run.model.system.tick)[0]
        for step, pairs in enumerate(zip(*columns, strict=True)):
            time = [float(step * tick) if has_time(run) else ""] * is_timed
            writer.writerow([run.summary.run, name, step, *time, *chain(*pairs), *faults])


def _readers(models: Iterable[Model], output: str) -> list[Model]:
    """The models in which an output has a meaning."""
    found, errors = [], []
    for model in models:
        try:
            read_output(model, output)
            found.append(model)
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return found


def write_sapo_json(run: Outcome, file: TextIO) -> None:
    """Each polytope is ``A x <= b``: the directions with their upper bounds, then negated."""
    pipe = [
        [
            {
                "A": np.concatenate([bundle.directions, 0.0 - bundle.directions]).tolist(),
                "b": np.concatenate([bundle.upper, 0.0 - bundle.lower]).tolist(),
            }
            for bundle in run.bundles_at(step)
        ]
        for step in range(run.summary.steps + 1)
    ]
    head = {"variables": run.model.variables} | (
        {"parameters": run.model.inputs} if run.model.inputs else {}
    )
    flag = {"faults": run.summary.faults} if run.summary.faults else {}
    data = [{"flowpipe": pipe + [[]] * (run.summary.status == "empty")}]
    file.write(
        json.dumps({**head, "task": "reachability", "data": data, **flag}, separators=(",", ":"))
        + "\n"
    )
