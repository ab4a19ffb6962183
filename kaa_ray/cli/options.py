"""The options that several commands share."""

import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from kaa_ray.readers.bundled import bundled_models
from kaa_ray.runs.options import OPTIONS, Option

_TYPES = {"whole": int | None, "positive": float | None, "changes": list[str] | None}


def one_of(words: Sequence[str]) -> Callable[[str], list[str]]:
    """For the shell's completion."""

    def complete(incomplete: str) -> list[str]:
        return [word for word in words if word.startswith(incomplete)]

    return complete


def model_names(incomplete: str) -> list[str]:
    """The bundled models, and the model files in the folder that is being typed."""
    folder = Path(incomplete + "_").parent
    prefix = incomplete[: incomplete.rfind("/") + 1]
    files = [prefix + path.name for end in ("toml", "sil") for path in folder.glob(f"*.{end}")]
    return one_of([*bundled_models(), *sorted(files)])(incomplete)


def listed(texts: Sequence[str] | None) -> list[str]:
    """The entries of lists such as ``x,max(y, 0)``, which part at commas outside brackets."""
    entries = []
    for text in texts or ():
        entries.append("")
        for part in text.split(","):
            is_open = entries[-1].count("(") > entries[-1].count(")")
            entries[-1:] = [f"{entries[-1]},{part}"] if is_open else [entries[-1], part]
    return [entry.strip() for entry in entries if entry.strip()]


def _option(metavar: str, text: str, *names: str, choices: Sequence[str] = ()) -> Any:
    completion = one_of(choices) if choices else None
    return typer.Option(
        *names, metavar=metavar, help=text, show_default=False, autocompletion=completion
    )


def _parameter(name: str, option: Option) -> inspect.Parameter:
    described = _option(option.metavar, option.help, choices=option.choices)
    kind: Any = Annotated[_TYPES.get(option.kind, str | None), described]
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
    str,
    typer.Argument(
        metavar="MODEL", help="A bundled name, or a .toml or .sil file.", autocompletion=model_names
    ),
]
Directory = Annotated[str, typer.Argument(metavar="DIR", help="A folder or URI that --out named.")]
Runs = Annotated[
    list[str] | None,
    _option("ID", "A run's id, its start, or a model's name. May be repeated.", "--run"),
]
Variables = Annotated[
    list[str] | None,
    _option("X,Y", "Variables, definitions or expressions, such as 'x,x^2+y^2'.", "--vars"),
]

Ray = Annotated[
    str | None,
    _option(
        "off|local|ADDRESS",
        "In this process, on a private Ray, or on a cluster (auto, host:port).",
        choices=("off", "local", "auto"),
    ),
]
Grain = Annotated[
    str | None,
    _option(
        "auto|pair",
        "Batch the optimisations by cost (default), or make a Ray task of each.",
        choices=("auto", "pair"),
    ),
]
Workers = Annotated[int | None, _option("N", "Use at most N CPUs.")]
Out = Annotated[str | None, _option("DIR", "Add the result to this folder or URI.")]
Plot = Annotated[
    str | None, _option("FILE", "Draw the result: .png, .svg, .pdf, or .gif for an animation.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Target = Annotated[str | None, _option("FILE", "The file to write.", "--out", "--output", "-o")]
