"""``kaa-ray verify``."""

import inspect
from typing import Annotated, Any

import typer

from kaa_ray.cli import run
from kaa_ray.cli.compute import compute
from kaa_ray.cli.options import ModelName


def command(
    model: ModelName,
    spec: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="Such as 'always y <= 2.75' (default: the model's)."),
    ] = None,
    pave: Annotated[
        bool,
        typer.Option(
            "--pave", help="Divide the initial set into safe, unsafe and undecided parts."
        ),
    ] = False,
    undecided: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="Pave until this share is undecided (default 0.05)."),
    ] = None,
    **options: Any,
) -> None:
    """Prove a spec, or find a trajectory that breaks it.

    The verdict is safe (exit status 0), unsafe (1) or unknown (3).
    """
    compute(True, model, spec=spec, pave=pave, undecided=undecided, **options)


# typer reads the options from the signature: those above, then those of ``run`` that apply.
_own = list(inspect.signature(command).parameters.values())[:-1]
_shared = [
    p
    for p in inspect.signature(run.command).parameters.values()
    if p.name not in ("model", "tolerance")
]
vars(command)["__signature__"] = inspect.Signature([*_own, *_shared])
command.__annotations__ = {parameter.name: parameter.annotation for parameter in [*_own, *_shared]}
