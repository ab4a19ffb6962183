"""Sweep files: cases crossed with a grid. Runs are numbered, and built only when needed."""

import bisect
import itertools
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaa_ray import limits
from kaa_ray.errors import InputError, printable, shorten, suggest
from kaa_ray.model.files import line_of, parse_toml, read_assignment, read_text
from kaa_ray.model.load import read_model
from kaa_ray.model.model import Model
from kaa_ray.model.numbers import describe
from kaa_ray.reach.request import OPTIONS, Request, make_request
from kaa_ray.verify.jobs import check_request

_PLACEMENT = ("ray", "grain", "workers")
_KEYS = ("model", *OPTIONS, *_PLACEMENT)
Axes = dict[str, list[Any]]


@dataclass
class Sweep:
    """Each case maps keys to the values to cross. ``placement`` holds the file's own defaults."""

    source: str
    cases: list[Axes]
    placement: dict[str, Any]
    model_names: list[str]

    def __post_init__(self) -> None:
        sizes = (math.prod(map(len, axes.values())) for axes in self.cases)
        self._starts = [0, *itertools.accumulate(sizes)]
        limits.check("the number of runs", self._starts[-1], limits.SWEEP_RUNS, "Divide the sweep.")

    def __len__(self) -> int:
        return self._starts[-1]

    def values(self, index: int) -> dict[str, Any]:
        case = bisect.bisect_right(self._starts, index) - 1
        rest, chosen = index - self._starts[case], {}
        for key, axis in reversed(self.cases[case].items()):
            rest, position = divmod(rest, len(axis))
            chosen[key] = axis[position]
        return dict(reversed(chosen.items()))

    def describe(self, index: int) -> str:
        values = self.values(index)
        options = (
            f"{key.replace('_', '-') if '.' not in key else key}={_shown(v)}"
            for key, v in values.items()
            if key != "model"
        )
        return printable(" ".join([values["model"].name, *options]))

    def request(self, index: int) -> Request:
        options = self.values(index)
        model: Model = options.pop("model")
        changes = dict([read_assignment(options["set"])]) if "set" in options else {}
        changes |= {key[4:]: options.pop(key) for key in list(options) if key.startswith("set.")}
        verify = options.get("spec", False) is not False or model.origin.problem != "reachability"
        if isinstance(options.get("spec"), bool):
            del options["spec"]
        defaults = {"pave": True} if model.origin.problem == "synthesis" else {}
        return make_request(model, defaults | options | {"set": changes}, verify)

    def check(self, indices: Iterable[int]) -> list[str]:
        """The ids of these runs. Any error in any of them is raised from here."""
        ids, variants = [], set[int]()
        for index in indices:
            try:
                request = self.request(index)
                variant = hash(
                    (request.base, request.steps, request.scale, request.set, request.spec)
                )
                if variant not in variants:
                    check_request(request)
                    variants.add(variant)
            except InputError as error:
                run = shorten(self.describe(index), 150)
                raise InputError(f"{self.source}, run '{run}': {error}") from None
            ids.append(request.id)
        return ids

    def spot_check(self) -> None:
        """Catch the usual mistakes at once: in each case's ends, and in some runs between."""
        ends = [
            index
            for start in self._starts
            for index in (start - 1, start)
            if 0 <= index < len(self)
        ]
        self.check([*ends, *range(0, len(self), 1 + len(self) // 100)])

    def checked_runs(self) -> dict[str, int]:
        return distinct(self.check(range(len(self))))


def distinct(ids: Iterable[str]) -> dict[str, int]:
    """The number of the first run with each id."""
    found: dict[str, int] = {}
    for index, run in enumerate(ids):
        found.setdefault(run, index)
    return found


def _shown(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_shown, value))}]"
    return value if isinstance(value, str) else describe(value)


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
            return Sweep(self.source, cases, self.placement, list(self._models))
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
