"""``kaa-ray sweep``."""

import inspect
from typing import Annotated

import typer

from kaa_ray.cli import options as o
from kaa_ray.cli.compute import INCOMPLETE
from kaa_ray.cli.console import print_json, print_table, progress_display, say
from kaa_ray.errors import InputError, printable, shorten


def command(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A sweep file.")],
    out: o.Out = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the sweep and list its runs.")
    ] = False,
    ray: o.Ray = None,
    grain: o.Grain = None,
    workers: o.Workers = None,
    json: o.Json = False,
) -> None:
    """Compute many runs on Ray. The same command again resumes."""
    if dry_run:
        _list_runs(file, out, json)
        return
    if out is None:
        raise InputError("a sweep needs a folder for its results. Add --out DIR, or --dry-run.")
    from kaa_ray.api import sweep
    from kaa_ray.store.folder import Folder

    with progress_display(shorten(file, 30)) as progress:
        # Unwrapped, its errors name options and not keywords.
        result = inspect.unwrap(sweep)(
            file, out=out, ray=ray, grain=grain, workers=workers, progress=progress
        )
    shown = Folder(out).shown
    if json:
        print_json({k: v for k, v in vars(result).items() if v or k != "verdicts"} | {"out": shown})
    else:
        counts = f"{result.computed:,} computed, {result.reused:,} reused, {result.failed:,} failed"
        nodes = [(f"on {node}", f"{count:,}") for node, count in sorted(result.nodes.items())]
        verdicts = ", ".join(f"{count:,} {name}" for name, count in result.verdicts.items())
        print_table(
            [
                ("runs", f"{result.runs:,}: {counts}"),
                *[("verdicts", verdicts)] * bool(verdicts),
                *nodes,
                ("stored in", shown),
                ("took", f"{result.seconds:.3g} s"),
            ]
        )
    if result.failed:
        say(
            "note: 'kaa-ray show' gives the errors. The same command again retries the failed runs."
        )
        raise typer.Exit(INCOMPLETE)


def _list_runs(file: str, out: str | None, as_json: bool) -> None:
    from kaa_ray.store.folder import Folder
    from kaa_ray.store.reuse import objections
    from kaa_ray.store.survey import Survey
    from kaa_ray.sweeps.sweep_file import read_sweep

    plan = read_sweep(file)
    runs = [(index, run) for run, index in plan.checked_runs().items()]
    found: dict[str, list[str]] = {}
    if out:
        survey = Survey(Folder(out))
        survey.refresh()
        found = objections(survey, [run for _, run in runs])
    stored = {run for run, reasons in found.items() if not reasons}
    reused = sum(run in stored for _, run in runs)
    if as_json:
        listed = [
            {
                "run": run,
                "settings": plan.describe(index),
                "stored": run in stored,
                "outdated": found.get(run, []),
            }
            for index, run in runs
        ]
        print_json(
            {"runs": len(runs), "computed": 0, "reused": reused, "failed": 0, "list": listed}
        )
        return
    for index, run in runs:
        again = f", but not reused: {' '.join(found[run])}" if found.get(run) else ""
        print(f"{run}  {plan.describe(index)}{f'  (stored{printable(again)})' * (run in found)}")
    say(f"{len(runs):,} runs, of which {len(runs) - reused:,} would be computed.")
