"""Flowpipes for other programs: CSV of the bounds, and Sapo's JSON."""

import csv
import json
from collections.abc import Iterable, Sequence
from typing import TextIO

import numpy as np

from kaa_ray.errors import printable
from kaa_ray.runs.outcome import Outcome


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    cell = printable(cell)
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csv(
    runs: Iterable[Outcome], variables: Sequence[str], file: TextIO, flagged: bool = False
) -> None:
    """A row for each step of each run. Numbers read back as the same doubles.

    If any run is ``flagged``, a last column gives each run's faults.
    """
    writer = csv.writer(file, lineterminator="\n")
    ends = [_as_text(f"{name}_{end}") for name in variables for end in ("lower", "upper")]
    writer.writerow(["run", "model", "step", *ends, "volume", *["faults"] * flagged])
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
