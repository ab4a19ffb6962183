"""What one run is asked to do: a model and its settings, checked, with a stable id."""

import hashlib
import json
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any

from kaa_ray import limits
from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.model.numbers import describe, exact, format_number
from kaa_ray.readers.document import as_bounds, as_text, whole_number
from kaa_ray.readers.model import Model
from kaa_ray.readers.parser import normal_name
from kaa_ray.readers.scope import entry
from kaa_ray.step.problem import Algorithm
from kaa_ray.templates.automatic import Automatic
from kaa_ray.templates.dynamic import Dynamic
from kaa_ray.templates.static import FixedTemplates, Random, Static
from kaa_ray.templates.strategy import TemplateStrategy

Strategy = TemplateStrategy | FixedTemplates
TEMPLATE_OPTIONS = ("pca", "linear", "static", "random", "random_diagonal", "seed")
OPTIONS = (
    *TEMPLATE_OPTIONS,
    *("method", "optimizer", "transform", "precision", "max_boxes", "steps", "scale", "set"),
    *("split", "tolerance", "time_limit", "max_pieces", "spec", "pave", "undecided"),
)
CHOICES = {
    "method": ("tight", "paper"),
    "optimizer": ("auto", "bernstein", "branch-and-bound"),
    "transform": ("afo", "ofo"),
}
VERIFY_SECONDS = 60.0
TOLERANCE_PIECES = 4_096
VERIFY_PIECES = 100_000


@dataclass(frozen=True)
class Request:
    """``task`` is "reach", "verify" or "pave". ``set`` holds (name, lower, upper) as text."""

    base: Model
    algorithm: Algorithm
    task: str
    steps: int
    scale: str
    set: tuple[tuple[str, str, str], ...]
    spec: str | None
    split: int
    tolerance: float | None
    time_limit: float | None
    max_pieces: int
    undecided: float | None
    # A strategy's code cannot be hashed, so each run with a user's own is a new one.
    nonce: str

    @cached_property
    def model(self) -> Model:
        """The base model with the changes applied."""
        return _changed(self.base, self.steps, self.scale, self.set, self.spec)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """Flat, exact and in one spelling, so that they can be hashed."""
        strategy = self.algorithm.templates
        dynamic = strategy if isinstance(strategy, Dynamic) else None
        drawn = strategy if isinstance(strategy, Random) else None
        changes = {name: low if low == high else [low, high] for name, low, high in self.set}
        return {
            "task": self.task,
            "strategy": type(strategy).__name__.lower(),
            "pca": dynamic and int(dynamic.pca),
            "linear": dynamic and int(dynamic.linear),
            "static": isinstance(strategy, Static),
            "random": int(drawn.count) if drawn and not drawn.diagonal else None,
            "random_diagonal": int(drawn.count) if drawn and drawn.diagonal else None,
            "seed": drawn and int(drawn.seed),
            **{k: v for k, v in vars(self.algorithm).items() if k != "templates"},
            "horizon": self.steps,
            "scale": self.scale,
            "set": json.dumps(changes, ensure_ascii=False),
            "split": self.split,
            "tolerance": self.tolerance,
            "time_limit": self.time_limit,
            "max_pieces": self.max_pieces,
            "spec": self.spec,
            "undecided": self.undecided,
        }

    @cached_property
    def id(self) -> str:
        given = {key: value for key, value in self.settings.items() if value is not None}
        text = json.dumps([self.base._fingerprint, given, self.nonce], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:20]


def settings_of(request: Request) -> dict[str, Any]:
    """The settings as they are stored."""
    return request.settings | {"scale": float(Fraction(request.scale))}


@lru_cache(maxsize=16)
def _changed(
    base: Model, steps: int, scale: str, changes: tuple[tuple[str, str, str], ...], spec: str | None
) -> Model:
    return base.with_changes(
        steps=None if steps == base.steps else steps,
        scale=None if scale == "1" else scale,
        set={name: low if low == high else (low, high) for name, low, high in changes},
        spec=None if spec == base.spec else spec,
    )


class _Options:
    """Reads options one at a time, naming each in its errors. None counts as absent."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.given = {key: value for key, value in options.items() if value is not None}
        for key in self.given:
            if key not in OPTIONS:
                known = [option.replace("_", "-") for option in OPTIONS]
                raise InputError(f"unknown option '{shorten(key)}'. {suggest(key, known)}")

    def whole(self, key: str, least: int, most: int) -> int | None:
        with entry("", key.replace("_", "-")):
            return whole_number(self.given[key], least, most) if key in self.given else None

    def positive(self, key: str, most: float = 1e12) -> float | None:
        if key not in self.given:
            return None
        with entry("", key.replace("_", "-")):
            value = exact(self.given[key])
            if not 1e-100 < value <= most:
                raise InputError(f"expected a number above 0 and at most {most:g}.")
        return float(value)

    def choice(self, key: str, default: str) -> str:
        value, choices = self.given.get(key, default), CHOICES[key]
        word = value.strip().lower() if isinstance(value, str) else describe(value)
        if word not in choices:
            raise InputError(f"{key}: '{shorten(word)}' is not a choice. {suggest(word, choices)}")
        return word

    def flag(self, key: str) -> bool:
        value = self.given.get(key, False)
        if not isinstance(value, bool):
            raise InputError(f"{key}: expected true or false, not {describe(value)}.")
        return value

    def strategy(self) -> Strategy:
        pca, linear = (self.whole(key, 0, limits.TEMPLATES) for key in ("pca", "linear"))
        seed = self.whole("seed", 0, 2**63 - 1) or 0
        found: list[Strategy] = [Static()] * self.flag("static")
        if pca is not None or linear is not None:
            found.append(Dynamic(pca or 0, linear or 0))
        for key in ("random", "random_diagonal"):
            if count := self.whole(key, 1, limits.TEMPLATES):
                found.append(Random(count, key == "random_diagonal", seed))
        if len(found) > 1:
            raise InputError(
                "the template options exclude each other. Keep one of: static, pca and linear, "
                "random, random-diagonal."
            )
        return found[0] if found else Automatic()

    def changes(self, base: Model) -> tuple[tuple[str, str, str], ...]:
        """What ``set`` really changes, so that restating a model's own value is the same run."""
        given, found = self.given.get("set", {}), {}
        if not isinstance(given, Mapping):
            raise InputError("set: expected names with values, as in set.mu = 2.")
        for name, value in given.items():
            with entry("", f"set.{name}"):
                name, bounds = normal_name(as_text(name)), as_bounds(value, base._scope.declared)
            if bounds != base._setting(name):
                found[name] = bounds
        return tuple((name, *found[name]) for name in sorted(found))


def make_request(
    base: Model, options: Mapping[str, Any], verify: bool, templates: Strategy | None = None
) -> Request:
    """Check each option. The changes are checked against the model by ``Request.model``."""
    read = _Options(options)
    if templates is not None and not isinstance(templates, Strategy):
        raise InputError(
            "templates: expected a strategy such as kr.Dynamic(pca=3, linear=2), "
            f"not {describe(templates)}."
        )
    algorithm = Algorithm(
        read.strategy() if templates is None else templates,
        read.choice("method", "tight"),
        read.choice("optimizer", "auto"),
        read.choice("transform", base.origin.transform),
        read.positive("precision", 1.0),
        read.whole("max_boxes", 1, limits.BOXES),
    )
    if algorithm.optimizer == "bernstein" and (algorithm.precision or algorithm.max_boxes):
        raise InputError(
            "bernstein does not subdivide. Drop precision and max-boxes, or the optimizer."
        )
    pave, tolerance = read.flag("pave"), read.positive("tolerance")
    with entry("", "spec"):
        spec = base.spec
        if "spec" in read.given:
            spec = as_text(read.given["spec"], base._scope.declared)
    verify = verify or pave
    if verify and spec is None:
        raise InputError(
            'there is no spec. Give one, as in --spec "always x <= 1", or in the model.'
        )
    if verify and tolerance is not None:
        raise InputError(
            "tolerance applies to runs without a spec: verify refines by itself. Drop it."
        )
    if "undecided" in read.given and not pave:
        raise InputError("undecided applies to pave only. Add pave, or drop it.")
    steps, split = read.whole("steps", 0, limits.STEPS), read.whole("split", 1, limits.PIECES) or 1
    most = read.whole("max_pieces", 1, limits.PIECES)
    if most is not None and split > most:
        raise InputError(f"split is above max-pieces. Raise max-pieces to {split}.")
    scale = format_number(base._scale_factor(read.given["scale"])) if "scale" in read.given else "1"
    return Request(
        base,
        algorithm,
        "pave" if pave else "verify" if verify else "reach",
        base.steps if steps is None else steps,
        scale,
        read.changes(base),
        spec if verify else None,
        split,
        tolerance,
        read.positive("time_limit") or (VERIFY_SECONDS if verify else None),
        most or max(split, VERIFY_PIECES if verify else TOLERANCE_PIECES),
        (read.positive("undecided", 1.0) or 0.05) if pave else None,
        "" if algorithm.is_built_in else uuid.uuid4().hex,
    )
