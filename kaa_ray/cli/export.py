"""``kaa-ray export``."""

import sys
from contextlib import ExitStack
from typing import Annotated

import typer

from kaa_ray.cli import options as o
from kaa_ray.cli.show import usable_rows
from kaa_ray.errors import InputError, shorten, suggest

_FORMATS = ("csv", "sapo", "json", "sapo-json")


def command(
    directory: o.Directory,
    out: o.Target = None,
    format: Annotated[
        str | None,
        typer.Option(
            metavar="csv|sapo",
            help="The default is sapo for a .json file, else csv.",
            autocompletion=o.one_of(_FORMATS[:2]),
        ),
    ] = None,
    run: o.Runs = None,
    variables: o.Variables = None,
) -> None:
    """Write the bounds by step as CSV, or one run as Sapo's JSON.

    The default is the standard output.
    """
    from kaa_ray.report.export import write_csv, write_outputs_csv, write_sapo_json
    from kaa_ray.report.style import check_target, replacing
    from kaa_ray.store.catalog import Catalog

    kind = (format or ("sapo" if out and out.lower().endswith(".json") else "csv")).lower()
    if kind not in _FORMATS:
        raise InputError(
            f"format: '{shorten(kind)}' is not a choice. {suggest(kind, _FORMATS[:2])}"
        )
    outputs = o.listed(variables)
    if outputs and kind != "csv":
        raise InputError("Sapo's JSON holds whole sets. Leave out --vars, or write CSV.")
    results = Catalog(directory)
    rows = usable_rows(results, run)
    if kind != "csv" and len(rows) > 1:
        raise InputError(
            f"Sapo's JSON holds one run, and there are {len(rows):,}. Choose one with --run."
        )
    with ExitStack() as stack:
        file = sys.stdout
        if out is not None:
            draft = stack.enter_context(replacing(check_target(out)))
            file = stack.enter_context(draft.open("w", encoding="utf-8", newline=""))
        if kind == "csv":
            records = results.records(rows)
            names = list(dict.fromkeys(n for r in records for n in r["variables"] or ()))
            flagged = any(record["faults"] for record in records)
            if outputs:
                write_outputs_csv(list(map(results.outcome, rows)), outputs, file, flagged)
            else:
                write_csv(map(results.outcome, rows), names, file, flagged)
        else:
            write_sapo_json(results.outcome(rows[0]), file)
