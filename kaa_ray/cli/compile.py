"""``kaa-ray compile``."""

from kaa_ray.cli.console import say


def command() -> None:
    """Compile the kernels now, as on a new node, and not at first use."""
    from kaa_ray.numerics.cache_folder import cache_folder
    from kaa_ray.runs.compilation import compile_kernels, compile_ode_kernels

    compile_kernels()
    compile_ode_kernels()
    say(f"The kernels are in {cache_folder()}")
