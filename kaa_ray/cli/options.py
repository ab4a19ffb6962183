"""The options that several commands share."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from kaa_ray.runs.options import OPTIONS, Option

_TYPES = {"whole": int | None, "positive": float | None, "changes": list[str] | None}


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def _parameter(name: str, option: Option) -> inspect.Parameter:
    kind: Any = Annotated[_TYPES.get(option.kind, str | None), _option(option.metavar, option.help)]
    if option.kind == "flag":
        kind = Annotated[bool, typer.Option(f"--{name.replace('_', '-')}", help=option.help)]
    default = False if option.kind == "flag" else None
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)


def with_run_options(name: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command, in place of its ``**options``, those of a run that apply to it.

    typer reads the options from the signature.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        model, *own, _ = inspect.signature(command).parameters.values()
        shared = [_parameter(k, o) for k, o in OPTIONS.items() if o.command in (None, name)]
        vars(command)["__signature__"] = inspect.Signature([model, *shared, *own])
        command.__annotations__ = {p.name: p.annotation for p in (model, *shared, *own)}
        return command

    return decorate


ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A bundled name, or a .toml or .sil file.")
]
Directory = Annotated[str, typer.Argument(metavar="DIR", help="A folder or URI that --out named.")]
Runs = Annotated[
    list[str] | None,
    _option("ID", "A run's id, its start, or a model's name. May be repeated.", "--run"),
]

Ray = Annotated[
    str | None,
    _option(
        "off|local|ADDRESS", "In this process, on a private Ray, or on a cluster (auto, host:port)."
    ),
]
Grain = Annotated[
    str | None,
    _option("auto|pair", "Batch the optimisations by cost (default), or make a Ray task of each."),
]
Workers = Annotated[int | None, _option("N", "Use at most N CPUs.")]
Out = Annotated[str | None, _option("DIR", "Add the result to this folder or URI.")]
Plot = Annotated[
    str | None, _option("FILE", "Draw the result: .png, .svg, .pdf, or .gif for an animation.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Target = Annotated[str | None, _option("FILE", "The file to write.", "--out", "--output", "-o")]
