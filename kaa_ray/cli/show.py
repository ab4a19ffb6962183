"""``kaa-ray show``."""

from typing import TYPE_CHECKING, Any

import typer

from kaa_ray.cli import options as o
from kaa_ray.cli.compute import print_result
from kaa_ray.cli.console import print_json, print_table, say
from kaa_ray.errors import StorageError, shorten

if TYPE_CHECKING:
    from kaa_ray.store.catalog import Catalog

_LISTED_RUNS, _NAMED_RUNS = 200, 5


def chosen_rows(results: "Catalog", keys: list[str] | None) -> list[int]:
    """The runs that --run names, or all."""
    return (
        list(dict.fromkeys(row for key in keys for row in results.find(key)))
        if keys
        else list(range(len(results)))
    )


def usable_rows(results: "Catalog", keys: list[str] | None) -> list[int]:
    """Those of them that have a flowpipe. If none has, the first, which will say why."""
    rows, statuses = chosen_rows(results, keys), results.column("status")
    return [row for row in rows if statuses[row] != "failed"] or rows[:1]


def _warn_of(records: list[dict[str, Any]]) -> None:
    """Each warning once, with the runs that it is about."""
    about: dict[str, list[str]] = {}
    for record in records:
        for warning in (*record["faults"], *(record["warnings"] or ())):
            about.setdefault(warning, []).append(record["run"][:8])
    for warning, runs in about.items():
        more = f" and {len(runs) - _NAMED_RUNS:,} more" * (len(runs) > _NAMED_RUNS)
        say(
            f"warning: {warning} (run{'s' * (len(runs) > 1)} {', '.join(runs[:_NAMED_RUNS])}{more})"
        )


def command(directory: o.Directory, run: o.Runs = None, json: o.Json = False) -> None:
    """Summarise stored results: a table of the runs, or the details of one."""
    from kaa_ray.report import labels
    from kaa_ray.store.catalog import Catalog
    from kaa_ray.store.tables import SETTINGS, summary_of

    results = Catalog(directory)
    rows = chosen_rows(results, run)
    records = results.records(rows if json else rows[:_LISTED_RUNS])
    if json:
        failure = ("run", "model", "status", "error", "version")
        listed = [
            {key: record[key] for key in SETTINGS}
            | (
                {key: record[key] for key in failure}
                if record["error"]
                else summary_of(record).to_json()
            )
            for record in records
        ]
        print_json({"runs": listed, "damaged": results.damaged})
        _warn_of(records)
    elif len(rows) == 1 and not records[0]["error"]:
        print_result(results.outcome(rows[0]), as_json=False)
    else:
        places, axes = labels.places_of(records)
        axes = list(dict.fromkeys(["model", *axes]))
        for record in records:
            record["flagged"] = "yes" if record["faults"] else None
        columns = [
            c
            for c in ("status", "verdict", "steps", "pieces", "total_volume", "flagged", "error")
            if any(r[c] is not None for r in records)
        ]
        lines = [
            [
                record["run"][:8],
                *(
                    shorten(labels.shown(v), 120)
                    for v in [*map(place.get, axes), *map(record.get, columns)]
                ),
            ]
            for record, place in ((records[k], places[k]) for k in labels.in_order(places, axes))
        ]
        print_table([["run", *axes, *(column.replace("_", " ") for column in columns)], *lines])
        _warn_of(records)
        if len(rows) > len(records):
            say(
                f"note: These are the first {len(records)} of {len(rows):,} runs. "
                "Use --run, --json or 'kaa-ray report'."
            )
    if results.damaged:
        raise typer.Exit(StorageError.exit_status)
