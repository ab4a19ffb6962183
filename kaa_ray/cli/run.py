"""``kaa-ray run``."""

from kaa_ray.cli import options as o
from kaa_ray.cli.compute import compute


def command(
    model: o.ModelName,
    pca: o.Pca = None,
    linear: o.Linear = None,
    static: o.Static = False,
    random: o.Random = None,
    random_diagonal: o.RandomDiagonal = None,
    seed: o.Seed = None,
    method: o.Method = None,
    optimizer: o.Optimizer = None,
    precision: o.Precision = None,
    max_boxes: o.MaxBoxes = None,
    transform: o.Transform = None,
    steps: o.Steps = None,
    scale: o.Scale = None,
    set: o.Set = None,
    split: o.Split = None,
    tolerance: o.Tolerance = None,
    time_limit: o.TimeLimit = None,
    max_pieces: o.MaxPieces = None,
    ray: o.Ray = None,
    grain: o.Grain = None,
    workers: o.Workers = None,
    out: o.Out = None,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """Compute a flowpipe: for each step, a set that holds every reachable state.

    With no template option, the templates are chosen automatically.
    """
    compute(False, **locals())
