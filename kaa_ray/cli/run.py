"""``kaa-ray run``."""

from kaa_ray.cli import options as o
from kaa_ray.cli.compute import Output, Place, compute


@o.with_run_options("run")
def command(
    model: o.ModelName,
    *,
    ray: o.Ray = None,
    grain: o.Grain = None,
    workers: o.Workers = None,
    out: o.Out = None,
    plot: o.Plot = None,
    json: o.Json = False,
    **options: object,
) -> None:
    """Compute a flowpipe: for each step, a set that holds every reachable state.

    With no template option, the templates are chosen automatically.
    """
    compute(model, options, False, Place(ray, grain, workers), Output(out, plot, json))
