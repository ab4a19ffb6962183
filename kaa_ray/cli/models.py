"""``kaa-ray models``."""

import tomllib
from typing import Annotated

import typer

from kaa_ray.cli.console import print_table
from kaa_ray.cli.options import model_names
from kaa_ray.readers.bundled import bundled_models


def command(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="[NAME]",
            help="A bundled model, or a .toml or .sil file.",
            autocompletion=model_names,
        ),
    ] = None,
) -> None:
    """List the bundled models, or print one as TOML to start from."""
    texts = {model: path.read_text(encoding="utf-8") for model, path in bundled_models().items()}
    if name is None:
        rows = [["name", "variables", "steps", "description"]]
        for model, text in texts.items():
            entries = tomllib.loads(text)
            laws = entries.get("ode", {}) | entries.get("next", {})
            rows.append(
                [
                    model,
                    str(len(laws)),
                    str(entries.get("steps") or round(entries["duration"] / entries["dt"])),
                    entries["description"],
                ]
            )
        print_table(rows)
    elif name in texts:
        print(texts[name], end="")
    else:
        from kaa_ray.readers.load import read_model

        found = read_model(name)
        commands = {"synthesis": "verify --pave", "invariant": "verify --forever"}
        flags = commands.get(found.origin.problem, "run") + " --transform ofo" * (
            found.origin.transform == "ofo"
        )
        print(f"# Use it with: kaa-ray {flags}\n" * (flags != "run") + found.to_toml(), end="")
