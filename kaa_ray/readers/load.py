"""Finds a model by name or path, and picks its reader."""

import logging
import os
from pathlib import Path

from kaa_ray.errors import InputError, printable, shorten, suggest
from kaa_ray.readers.bundled import bundled_models
from kaa_ray.readers.files import line_of, parse_toml, read_text
from kaa_ray.readers.model import Model, Origin
from kaa_ray.readers.scope import EntryError


def read_model(source: str | os.PathLike[str], folder: Path | None = None) -> Model:
    """A bundled model, or a ``.toml`` or ``.sil`` file, whose path is relative to ``folder``."""
    name = os.fspath(source)
    path = bundled_models().get(name) or (folder or Path()) / os.path.expanduser(name)  # noqa: PTH111
    suffix = path.suffix.lower()
    if suffix not in (".toml", ".sil"):
        if os.path.isfile(path):  # noqa: PTH113 - unlike Path.is_file, it never raises
            raise InputError(f"{printable(name)}: a model file's name ends in .toml or .sil.")
        raise InputError(
            f"'{shorten(name)}' is neither a bundled model nor a .toml or .sil file. "
            + suggest(name, bundled_models())
        )
    text, shown = read_text(path), printable(str(path))
    if suffix == ".sil":
        from kaa_ray.readers.sil import read_sil

        model = read_sil(text, shown, path.stem)
        for note in model.origin.notes:
            logging.getLogger("kaa_ray").warning(note)
        return model
    return read_toml(text, shown, path.stem)


def read_toml(text: str, source: str, name: str) -> Model:
    """``source`` names the file in errors; ``name`` is the model's, unless the text gives one."""
    entries = parse_toml(text, source)
    try:
        return Model.from_entries({"name": name, **entries}, Origin())
    except InputError as error:
        line = line_of(text, error.table, error.key) if isinstance(error, EntryError) else None
        raise InputError(f"{source}{f', line {line}' if line else ''}: {error}") from None
