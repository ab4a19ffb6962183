"""``kaa-ray verify``."""

from kaa_ray.cli import options as o
from kaa_ray.cli.compute import Output, Place, compute


@o.with_run_options("verify")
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
    """Prove a spec, or find a trajectory that breaks it.

    The verdict is safe (exit status 0), unsafe (1) or unknown (3).
    """
    compute(model, options, True, Place(ray, grain, workers), Output(out, plot, json))
