"""``kaa-ray report``."""

from typing import Annotated

import typer

from kaa_ray.cli import options as o
from kaa_ray.cli.console import say
from kaa_ray.report import MOST_FIGURES


def command(
    directory: o.Directory,
    out: o.Target = None,
    figures: Annotated[
        int, typer.Option(metavar="N", min=0, help="Draw at most N runs, for their rows to open.")
    ] = MOST_FIGURES,
) -> None:
    """Write one HTML page, with a map of verdicts, figures and a table of the runs.

    The default is report.html in DIR, or in the current folder if DIR is a URI.
    """
    from kaa_ray.report.html import write_report
    from kaa_ray.store.catalog import Catalog

    results = Catalog(directory)
    target = out or (
        "report.html" if "://" in directory else f"{directory.rstrip('/')}/report.html"
    )
    write_report(results, target, figures)
    say(f"Wrote {target}")
