"""Flowpipes for other programs: CSV of the bounds, and Sapo's JSON."""

import csv
import json
from collections.abc import Iterable, Sequence
from typing import TextIO

import numpy as np

from kaa_ray.errors import printable
from kaa_ray.results.flowpipe import Flowpipe


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    cell = printable(cell)
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csv(
    flowpipes: Iterable[Flowpipe], variables: Sequence[str], file: TextIO, flagged: bool = False
) -> None:
    """A row for each step of each run. Numbers read back as the same doubles.

    If any run is ``flagged``, a last column gives each run's faults.
    """
    writer = csv.writer(file, lineterminator="\n")
    ends = [_as_text(f"{name}_{end}") for name in variables for end in ("lower", "upper")]
    writer.writerow(["run", "model", "step", *ends, "volume", *["faults"] * flagged])
    for flowpipe in flowpipes:
        columns = [
            flowpipe.variables.index(n) if n in flowpipe.variables else None for n in variables
        ]
        name, faults = (
            _as_text(flowpipe.model.name),
            [_as_text(" ".join(flowpipe.faults))] * flagged,
        )
        for step, (box, volume) in enumerate(
            zip(flowpipe.bounds.tolist(), flowpipe.volumes.tolist(), strict=True)
        ):
            cells = [end for j in columns for end in (("", "") if j is None else box[j])]
            writer.writerow([flowpipe.run, name, step, *cells, volume, *faults])


def write_sapo_json(flowpipe: Flowpipe, file: TextIO) -> None:
    """Each polytope is ``A x <= b``: the directions with their upper bounds, then negated."""
    pipe = [
        [
            {
                "A": np.concatenate([bundle.directions, 0.0 - bundle.directions]).tolist(),
                "b": np.concatenate([bundle.upper, 0.0 - bundle.lower]).tolist(),
            }
            for bundle in reach_set.bundles
        ]
        for reach_set in flowpipe
    ]
    head = {"variables": flowpipe.variables} | (
        {"parameters": flowpipe.model.inputs} if flowpipe.model.inputs else {}
    )
    flag = {"faults": flowpipe.faults} if flowpipe.faults else {}
    data = [{"flowpipe": pipe + [[]] * (flowpipe.status == "empty")}]
    file.write(
        json.dumps({**head, "task": "reachability", "data": data, **flag}, separators=(",", ":"))
        + "\n"
    )
