"""``kaa-ray plot``."""

from typing import Annotated

import typer

from kaa_ray.cli import options as o
from kaa_ray.cli.console import say
from kaa_ray.cli.show import usable_rows
from kaa_ray.report import KINDS


def command(
    directory: o.Directory,
    out: Annotated[
        str,
        typer.Option(
            "--out",
            "--plot",
            "-o",
            metavar="FILE",
            help=".png, .svg, .pdf, or .gif for an animation.",
        ),
    ] = "plot.png",
    run: o.Runs = None,
    kind: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="overview (default), phase, time, volume, width or paving.",
            autocompletion=o.one_of(KINDS),
        ),
    ] = None,
    variables: o.Variables = None,
    trajectories: Annotated[
        int, typer.Option(metavar="N", min=0, max=1000, help="Simulated ones, drawn on top.")
    ] = 12,
) -> None:
    """Draw stored runs. Several are overlaid for comparison."""
    from kaa_ray.report.pages import MOST_OVERLAID, write_figure
    from kaa_ray.store.catalog import Catalog

    results = Catalog(directory)
    rows, names = usable_rows(results, run), results.column("variables")
    alike = [row for row in rows if kind == "volume" or names[row] == names[rows[0]]][
        :MOST_OVERLAID
    ]
    if len(alike) < len(rows):
        say(f"note: Drawing {len(alike)} of {len(rows):,} runs. Choose others with --run.")
    write_figure(
        [results.outcome(row) for row in alike], out, kind, o.listed(variables), trajectories
    )
    say(f"Wrote {out}")
