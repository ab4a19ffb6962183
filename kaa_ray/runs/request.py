"""What one run is asked to do: a model and its settings, checked, with a stable id."""

import hashlib
import json
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache

from kaa_ray.errors import InputError
from kaa_ray.model.numbers import describe
from kaa_ray.readers.model import Model
from kaa_ray.runs.option_values import read_options
from kaa_ray.runs.options import COLUMNS, Changes, Settings, Task
from kaa_ray.specs.invariant import invariant_of
from kaa_ray.specs.spec import spec_of
from kaa_ray.step.problem import Algorithm
from kaa_ray.templates.automatic import Automatic
from kaa_ray.templates.dynamic import Dynamic
from kaa_ray.templates.static import FixedTemplates, Random, Static
from kaa_ray.templates.strategy import TemplateStrategy

Strategy = TemplateStrategy | FixedTemplates
Columns = dict[str, str | float | None]
_VERIFY_SECONDS, _VERIFY_PIECES, _UNDECIDED_SHARE = 60.0, 100_000, 0.05


@dataclass(frozen=True)
class Request:
    base: Model
    task: Task
    algorithm: Algorithm
    settings: Settings
    nonce: str  # A strategy's code cannot be hashed, so each run with a user's own is a new one.

    @cached_property
    def model(self) -> Model:
        """The base model with the changes applied."""
        return _changed(self.base, *self.changes)

    @property
    def changes(self) -> tuple[int, str, Changes, str | None, str | None]:
        """The settings that alter the model."""
        given = self.settings
        return given.steps, given.scale, given.set, given.spec, given.integrator

    @cached_property
    def _exact_columns(self) -> Columns:
        changes = {
            name: low if low == high else [low, high] for name, low, high in self.settings.set
        }
        return {
            "task": self.task,
            "strategy": type(self.algorithm.templates).__name__.lower(),
            **{column: getattr(self.settings, name) for column, name in COLUMNS.items()},
            "set": json.dumps(changes, ensure_ascii=False),
        }

    @property
    def columns(self) -> Columns:
        """The settings as they are stored."""
        return self._exact_columns | {"scale": float(Fraction(self.settings.scale))}

    @cached_property
    def id(self) -> str:
        given = {key: value for key, value in self._exact_columns.items() if value is not None}
        text = json.dumps([self.base.document.fingerprint, given, self.nonce], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:20]

    def check(self) -> None:
        """Raise any InputError that the run would, without computing anything."""
        system = self.model.system
        if system.start.is_empty:
            raise InputError("assume: the initial set is empty under these assumptions. Relax one.")
        if self.settings.forever:
            invariant_of(system)
        if self.task != "reach":
            spec_of(system)


@lru_cache(maxsize=16)
def _changed(
    base: Model, steps: int, scale: str, changes: Changes, spec: str | None, integrator: str | None
) -> Model:
    return base.with_changes(
        steps=None if steps == base.steps else steps,
        scale=None if scale == "1" else scale,
        set={name: low if low == high else (low, high) for name, low, high in changes},
        spec=None if spec == base.spec else spec,
        integrator=integrator,
    )


def _strategy_of(settings: Settings) -> Strategy:
    found: list[Strategy] = [Static()] * settings.static
    if settings.pca is not None or settings.linear is not None:
        found.append(Dynamic(settings.pca or 0, settings.linear or 0))
    for count, diagonal in ((settings.random, False), (settings.random_diagonal, True)):
        if count:
            found.append(Random(count, diagonal, settings.seed or 0))
    if len(found) > 1:
        raise InputError(
            "the template options exclude each other. Keep one of: static, pca and linear, "
            "random, random-diagonal."
        )
    return found[0] if found else Automatic()


def _with_strategy(settings: Settings, strategy: Strategy) -> Settings:
    """The template options that name the strategy, however it was given."""
    dynamic = strategy if isinstance(strategy, Dynamic) else None
    drawn = strategy if isinstance(strategy, Random) else None
    return replace(
        settings,
        pca=int(dynamic.pca) if dynamic else None,
        linear=int(dynamic.linear) if dynamic else None,
        static=isinstance(strategy, Static),
        random=int(drawn.count) if drawn and not drawn.diagonal else None,
        random_diagonal=int(drawn.count) if drawn and drawn.diagonal else None,
        seed=int(drawn.seed) if drawn else None,
    )


def _check_together(settings: Settings, task: Task) -> None:
    if settings.optimizer == "bernstein" and (settings.precision or settings.max_boxes):
        raise InputError(
            "bernstein does not subdivide. Drop precision and max-boxes, or the optimizer."
        )
    if task != "reach" and settings.spec is None:
        raise InputError(
            'there is no spec. Give one, as in --spec "always x <= 1", or in the model.'
        )
    if task != "reach" and settings.tolerance is not None:
        raise InputError(
            "tolerance applies to runs without a spec: verify refines by itself. Drop it."
        )
    if settings.forever and (task == "pave" or settings.split > 1):
        raise InputError("forever proves the whole initial set at once. Drop pave and split.")
    if task != "pave" and settings.undecided is not None:
        raise InputError("undecided applies to pave only. Add pave, or drop it.")
    if settings.split > settings.max_pieces:
        raise InputError(f"split is above max-pieces. Raise max-pieces to {settings.split}.")


def make_request(
    base: Model, options: Mapping[str, object], verify: bool, templates: Strategy | None = None
) -> Request:
    """Check each option; None counts as absent. ``Request.check`` checks them against the model."""
    given = read_options(options, base)
    if templates is not None and not isinstance(templates, Strategy):
        raise InputError(
            "templates: expected a strategy such as kr.Dynamic(pca=3, linear=2), "
            f"not {describe(templates)}."
        )
    given["forever"] = given.get("forever") or None  # False is the same run as no option.
    if base.document.ode and given.get("integrator") == base.document.scheme:
        del given["integrator"]
    verify = verify or bool(given["forever"])
    task: Task = "pave" if given.get("pave") else "verify" if verify else "reach"
    defaults = Settings(transform=base.origin.transform, steps=base.steps)
    if task != "reach":
        defaults = replace(
            defaults,
            spec=base.spec,
            time_limit=_VERIFY_SECONDS,
            max_pieces=_VERIFY_PIECES,
            undecided=_UNDECIDED_SHARE if task == "pave" else None,
        )
    defaults = replace(defaults, max_pieces=max(defaults.max_pieces, given.get("split", 1)))
    settings = replace(defaults, **given)
    strategy = _strategy_of(settings) if templates is None else templates
    _check_together(settings, task)
    algorithm = Algorithm(
        strategy,
        settings.method,
        settings.optimizer,
        settings.transform,
        settings.precision,
        settings.max_boxes,
        is_judged=task != "reach",
    )
    nonce = "" if algorithm.is_built_in else uuid.uuid4().hex
    return Request(base, task, algorithm, _with_strategy(settings, strategy), nonce)
