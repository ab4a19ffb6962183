"""The options that several commands share."""

from typing import Annotated, Any

import typer


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A bundled name, or a .toml or .sil file.")
]
Directory = Annotated[str, typer.Argument(metavar="DIR", help="A folder or URI that --out named.")]
Runs = Annotated[
    list[str] | None,
    _option("ID", "A run's id, its start, or a model's name. May be repeated.", "--run"),
]

Pca = Annotated[int | None, _option("K", "Use the latest K PCA templates.")]
Linear = Annotated[int | None, _option("M", "Use the latest M linear-approximation templates.")]
Static = Annotated[
    bool, typer.Option("--static", help="Use the model's templates, or diagonal ones.")
]
Random = Annotated[int | None, _option("K", "Use K static templates drawn from the sphere.")]
RandomDiagonal = Annotated[
    int | None, _option("K", "Use K static templates of diagonal directions.")
]
Seed = Annotated[int | None, _option("S", "The seed of the random templates (default 0).")]
Method = Annotated[
    str | None, _option("tight|paper", "With our refinements (default), or as published.")
]
Optimizer = Annotated[str | None, _option("NAME", "auto (default), bernstein or branch-and-bound.")]
Precision = Annotated[
    float | None, _option("R", "Subdivide to within R times an objective's range.")
]
MaxBoxes = Annotated[int | None, _option("N", "Subdivide into at most N boxes for one bound.")]
Transform = Annotated[
    str | None,
    _option("afo|ofo", "Bound each direction on all parallelotopes (default), or on its own."),
]
Steps = Annotated[int | None, _option("N", "The horizon.")]
Scale = Annotated[str | None, _option("F", "Scale the initial set about its centre.")]
Set = Annotated[
    list[str] | None,
    _option("NAME=VALUE", "Change a constant or a range: mu=2, x=[0,0.1]. May be repeated."),
]
Split = Annotated[int | None, _option("N", "Cut the initial set into N pieces.")]
Tolerance = Annotated[
    float | None, _option("R", "Split until the widths are provably within 1+R of the true ones.")
]
TimeLimit = Annotated[
    float | None, _option("SECONDS", "Stop refining then (default: none, and 60 for verify).")
]
MaxPieces = Annotated[
    int | None, _option("N", "Stop refining at N pieces (default 4096, and 100000 for verify).")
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
