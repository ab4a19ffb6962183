"""Reads a sweep from a file or a mapping."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kaa_ray import limits
from kaa_ray.errors import InputError, printable, shorten, suggest
from kaa_ray.model.numbers import describe
from kaa_ray.readers.files import line_of, parse_toml, read_text
from kaa_ray.readers.load import read_model
from kaa_ray.readers.model import Model
from kaa_ray.runs.options import OPTIONS
from kaa_ray.sweeps.sweep import Axes, Sweep

_PLACEMENT = ("ray", "grain", "workers")
_KEYS = ("model", *OPTIONS, *_PLACEMENT)


class _Reader:
    def __init__(self, source: str, text: str, folder: Path) -> None:
        self.source, self.text, self.folder = source, text, folder
        self.placement: dict[str, Any] = {}
        self._models: dict[str, Model] = {}

    def error(self, table: str, key: str, problem: object) -> InputError:
        line = line_of(self.text, table, key)
        place = " ".join(
            filter(None, [{"grid": "[grid]", "case": "[[case]]"}.get(table), shorten(key)])
        )
        return InputError(f"{self.source}{f', line {line}' if line else ''}: {place}: {problem}")

    def axes(self, table: str, entries: object) -> Axes:
        if not isinstance(entries, Mapping):
            raise self.error("", table, f"expected a table, not {describe(entries)}.")
        axes: Axes = {}
        for written, value in entries.items():
            key = str(written)
            key = key if key.startswith("set.") else key.replace("-", "_")
            if key not in _KEYS and not key.startswith("set."):
                hint = suggest(key, [known.replace("_", "-") for known in _KEYS])
                raise self.error(table, str(written), f"unknown key. {hint}")
            if key in _PLACEMENT:
                if table != "grid" or _is_axis(value):
                    raise self.error(
                        table, key, "this holds for the whole sweep. Give one value in [grid]."
                    )
                self.placement[key] = value
                continue
            named = (
                {f"set.{k}": v for k, v in value.items()}
                if key == "set" and isinstance(value, Mapping)
                else {key: value}
            )
            for name, values in named.items():
                if name in axes:
                    raise self.error(table, name, "the key is given twice. Remove one.")
                # In a case, a pair of numbers for ``set`` is an interval and not an axis.
                interval = (
                    table == "case"
                    and name.startswith("set.")
                    and _is_axis(values)
                    and not any(map(_is_axis, values))
                )
                axes[name] = _items(values) if _is_axis(values) and not interval else [values]
                if not axes[name]:
                    raise self.error(
                        table, name, "the list is empty, so nothing would run. Add a value."
                    )
        if "model" in axes:
            axes["model"] = [self.model(table, name) for name in axes["model"]]
        return axes

    def model(self, table: str, name: object) -> Model:
        if isinstance(name, Model):
            return name
        try:
            if not isinstance(name, str | os.PathLike):
                raise InputError(f"expected a name or a path in quotes, not {describe(name)}.")
            if (path := os.fspath(name)) not in self._models:
                self._models[path] = read_model(path, self.folder)
        except InputError as error:
            raise self.error(table, "model", error) from None
        return self._models[path]

    def sweep(self, entries: Mapping[str, Any]) -> Sweep:
        for key in entries:
            if key not in ("grid", "case"):
                known = key.replace("-", "_") in _KEYS
                hint = "Put it under [grid]." if known else suggest(key, ("grid", "case"))
                raise self.error("", key, f"unknown at the top of a sweep file. {hint}")
        grid, listed = self.axes("grid", entries.get("grid", {})), entries.get("case", [])
        own = [self.axes("case", case) for case in (listed if _is_axis(listed) else [listed])] or [
            {}
        ]
        for key in grid:
            if all(key in case for case in own):
                raise self.error(
                    "grid", key, "every case has its own value for this. Remove it here."
                )
        cases = [
            case | {key: axis for key, axis in grid.items() if key not in case} for case in own
        ]
        if not all("model" in case for case in cases):
            raise InputError(
                f"{self.source}: a run has no model. "
                'Add model = "vanderpol" to [grid] or to each case.'
            )
        if any("seed" in case for case in cases) and not any(
            "random" in c or "random_diagonal" in c for c in cases
        ):
            raise self.error(
                "grid", "seed", "no run draws random templates. Add random or random-diagonal."
            )
        try:
            return Sweep(self.source, cases, list(self._models), **self.placement)
        except InputError as error:
            raise InputError(f"{self.source}: {error}") from None


def _is_axis(value: object) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _items(values: Any) -> list[Any]:
    limits.check("the length of an axis", len(values), limits.SWEEP_RUNS, "Divide the sweep.")
    return list(values.tolist() if hasattr(values, "tolist") else values)


def read_sweep(source: str | os.PathLike[str] | Mapping[str, Any]) -> Sweep:
    """From a file, or from a mapping with the file's keys "grid" and "case"."""
    if isinstance(source, Mapping):
        return _Reader("the sweep", "", Path()).sweep(source)
    path = Path(source)
    text, shown = read_text(path), printable(str(path))
    return _Reader(shown, text, path.parent).sweep(parse_toml(text, shown))
