"""``kaa-ray report``."""

from kaa_ray.cli import options as o
from kaa_ray.cli.console import say


def command(directory: o.Directory, out: o.Target = None) -> None:
    """Write one HTML page, with figures and a table of the runs.

    The default is report.html in DIR, or in the current folder if DIR is a URI.
    """
    from kaa_ray.report.html import write_report
    from kaa_ray.store.catalog import Catalog

    results = Catalog(directory)
    target = out or (
        "report.html" if "://" in directory else f"{directory.rstrip('/')}/report.html"
    )
    write_report(results, target)
    say(f"Wrote {target}")
