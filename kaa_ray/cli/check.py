"""``kaa-ray check``."""

import typer

from kaa_ray.cli import options as o
from kaa_ray.cli.compute import INCOMPLETE
from kaa_ray.cli.console import print_table
from kaa_ray.cli.show import chosen_rows
from kaa_ray.errors import InputError, shorten


def command(directory: o.Directory, run: o.Runs = None) -> None:
    """Check the stored certificates of proofs for all time again.

    The exit status is 0 if all hold, and otherwise 3.
    """
    from kaa_ray.runs.recheck import flaw_of
    from kaa_ray.store.catalog import Catalog

    results = Catalog(directory)
    certificates = results.column("certificate")
    rows = [row for row in chosen_rows(results, run) if certificates[row] is not None]
    if not rows:
        raise InputError(
            f"{results.location}: no {'chosen ' * bool(run)}run has a certificate. "
            "Only a safe verdict of 'verify --forever' has one."
        )
    lines, flaws = [["run", "model", "certificate"]], []
    for outcome in map(results.outcome, rows):
        flaws.append(flaw_of(outcome))
        found = f"rejected: {flaws[-1]}" if flaws[-1] else "holds"
        lines.append([outcome.summary.run[:8], shorten(outcome.model.name), found])
    print_table(lines)
    raise typer.Exit(INCOMPLETE if any(flaws) else 0)
