"""``kaa-ray compile``."""

from kaa_ray.cli.console import say


def command() -> None:
    """Compile the kernels now, as on a new node, and not at first use."""
    from kaa_ray.api import reach, verify
    from kaa_ray.numerics.jit import cache_folder
    from kaa_ray.templates.dynamic import Dynamic

    reach("vanderpol", steps=2, ray="off")[2].bundles[0].projection(0, 1)
    verify("vanderpol", templates=Dynamic(1, 1), steps=2, ray="off")
    say(f"The kernels are in {cache_folder()}")
