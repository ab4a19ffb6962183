"""A sweep: cases crossed with a grid. Runs are numbered, and built only when needed."""

import bisect
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from kaa_ray import limits
from kaa_ray.errors import InputError, printable, shorten
from kaa_ray.model.numbers import describe
from kaa_ray.readers.files import read_assignment
from kaa_ray.readers.model import Model
from kaa_ray.runs.request import Request, make_request

Axes = dict[str, list[Any]]


@dataclass
class Sweep:
    """Each case maps keys to the values to cross. The last three fields are the file's own
    defaults for where to run, as it gave them."""

    source: str
    cases: list[Axes]
    model_names: list[str]
    ray: str | None = None
    grain: str | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        sizes = (math.prod(map(len, axes.values())) for axes in self.cases)
        self._starts = [0, *itertools.accumulate(sizes)]
        limits.check("the number of runs", self._starts[-1], limits.SWEEP_RUNS, "Divide the sweep.")

    def __len__(self) -> int:
        return self._starts[-1]

    @property
    def has_specs(self) -> bool:
        """Whether some run gives a verdict."""
        return any(
            any(spec is not False for spec in axes.get("spec", ()))
            or any(model.origin.problem != "reachability" for model in axes["model"])
            for axes in self.cases
        )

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
        verify = verify or "forever" in options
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
                variant = hash((request.base, request.changes, request.settings.forever))
                if variant not in variants:
                    request.check()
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
