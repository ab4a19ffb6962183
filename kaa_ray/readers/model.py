"""The model: a map, an initial set and a horizon, validated when it is built."""

import hashlib
import html
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, Literal

from kaa_ray import limits
from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.model.expression import symbol
from kaa_ray.model.formula import Formula
from kaa_ray.model.numbers import read_decimal
from kaa_ray.readers import regions
from kaa_ray.readers.document import Document, as_text, read_document
from kaa_ray.readers.dynamics import declare, law_table, step_map
from kaa_ray.readers.parser import normal_name
from kaa_ray.readers.scope import entry, is_name
from kaa_ray.sets.polytope import Constraint


@dataclass(frozen=True)
class Origin:
    """What a model's file says beyond the model itself."""

    notes: tuple[str, ...] = ()
    problem: Literal["reachability", "synthesis", "invariant"] = "reachability"
    transform: Literal["afo", "ofo"] = "afo"


class Model:
    """A discrete-time system ``x⁺ = f(x, inputs)`` with its initial set.

    The arguments are the keys and tables of a model file. Expressions are strings or sympy
    expressions, and a float means the decimal that Python prints for it::

        Model(next={"x": "x/2 + y^2", "y": "y"}, initial={"x": (0, 1), "y": 0.1}, steps=10)

    ``variables`` names the coordinates: the state variables, then the parameters.
    """

    def __init__(
        self,
        *,
        next: Mapping[Any, Any] | None = None,
        ode: Mapping[Any, Any] | None = None,
        initial: Mapping[Any, Any] | None = None,
        steps: int | None = None,
        dt: Any = None,
        integrator: str | None = None,
        substeps: int | None = None,
        constants: Mapping[Any, Any] | None = None,
        definitions: Mapping[Any, Any] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        inputs: Mapping[Any, Any] | None = None,
        templates: Sequence[Sequence[Any]] | None = None,
        assume: Sequence[Any] | None = None,
        spec: str | None = None,
        pave: Sequence[str] | None = None,
        name: str = "model",
        description: str = "",
    ) -> None:
        entries = {key: value for key, value in locals().items() if key != "self"}
        self._build(read_document(entries), Origin())

    @classmethod
    def _from_entries(cls, entries: Mapping[str, object], origin: Origin) -> "Model":
        model = cls.__new__(cls)
        model._build(read_document(entries), origin)
        return model

    def _build(self, document: Document, origin: Origin) -> None:
        self._document, self.origin = document, origin
        self.name, self.description, self.spec = document.name, document.description, document.spec
        table = law_table(document)
        states = tuple(getattr(document, table))
        parameters = tuple(filter(is_name, document.parameters))
        self.variables: tuple[str, ...] = states + parameters
        self.parameters: tuple[str, ...] = parameters
        self.inputs: tuple[str, ...] = tuple(filter(is_name, document.inputs))
        limits.check(
            "the number of variables, parameters and inputs",
            len(self.variables) + len(self.inputs),
            limits.DIMENSION,
            "Reduce the model.",
        )
        scope = self._scope = declare(document, table)
        self._laws = step_map(scope, document, table) + [symbol(name) for name in parameters]
        self._states = regions.read_region(scope, "initial", document.initial, states)
        initial = self._states.times(
            regions.read_region(scope, "parameters", document.parameters, parameters)
        )
        self._real_inputs = regions.read_region(scope, "inputs", document.inputs, self.inputs)
        self._assumptions = regions.read_assumptions(scope, document.assume, self.variables)
        self._real_start = initial.where(self._assumptions.constraints)
        self._initial, self._start = initial.outer, self._real_start.outer
        self._inputs = self._real_inputs.outer
        with entry("", "assume"):
            if self._start.is_empty:
                raise InputError("the initial set is empty under these assumptions. Relax one.")
        with entry("", "templates"):
            self._templates = [
                regions.read_template(scope, row, self.variables, len(states))
                for row in document.templates
            ]
        with entry("", "pave"):
            self._paved_inputs = tuple(map(normal_name, document.pave))
            for name in self._paved_inputs:
                if name not in self.inputs:
                    hint = suggest(name, self.inputs)
                    raise InputError(f"'{shorten(name)}' is not an input. {hint}")
        if document.spec is not None:
            self._formula(document.spec)
        if document.steps is None:
            raise InputError("the horizon is missing. Add 'steps = 50' above the first table.")
        self.steps: int = document.steps

    def _formula(self, text: str) -> Formula:
        with entry("", "spec"):
            return self._scope.formula(text, self.variables)

    def _facts(self, step: int) -> tuple[Constraint, ...]:
        """Exact constraints that every state at this step meets."""
        return (self._assumptions if step else self._start).constraints

    @property
    def discretisation(self) -> str | None:
        """For an ODE, a sentence on what the guarantee covers."""
        if not self._document.ode:
            return None
        scheme = "Runge-Kutta" if self._document.integrator == "rk4" else "Euler"
        return (
            f"The guarantee covers the {scheme} map with dt = {self._document.dt}, "
            "not the differential equation."
        )

    def with_changes(
        self,
        *,
        steps: int | None = None,
        scale: Any = None,
        set: Mapping[str, Any] | None = None,
        spec: str | None = None,
    ) -> "Model":
        """A copy with another horizon or spec, other constants or ranges, or a scaled start.

        ``set`` is applied first. ``scale`` then scales the initial states about their centre.
        """
        model = self
        if steps is not None or spec is not None or set:
            entries = dict(vars(self._document))
            entries |= {k: v for k, v in (("steps", steps), ("spec", spec)) if v is not None}
            for name, value in (set or {}).items():
                self._set(entries, name, value)
            model = Model._from_entries(entries, self.origin)
        return model if scale is None else model._scaled(model._scale_factor(scale))

    def _set(self, entries: dict[str, Any], name: str, value: object) -> None:
        name = normal_name(name.strip())
        tables = dict.fromkeys(self.variables, "initial")
        for table in ("initial", "constants", "parameters", "inputs"):
            tables |= dict.fromkeys(entries[table], table)
        if name in tables:
            entries[tables[name]] = {**entries[tables[name]], name: value}
        elif name == "dt":
            entries["dt"] = value
        else:
            raise InputError(f"set: the model has no '{shorten(name)}'. {suggest(name, tables)}")

    def _setting(self, name: str) -> tuple[str, str] | None:
        """The present value or range of something that ``set`` can change."""
        document = self._document
        value = document.constants.get(name, document.dt if name == "dt" else None)
        ranges = document.initial | document.parameters | document.inputs
        return ranges.get(name, None if value is None else (value, value))

    def _scale_factor(self, scale: object) -> Fraction:
        with entry("", "scale"):
            factor = self._scope.expression(as_text(scale, self._scope.declared))
            if factor.op != "number" or not 0 <= factor.value <= limits.MAGNITUDE:
                raise InputError(f"expected a number from 0 to {limits.MAGNITUDE:g}.")
        return factor.value

    def _scaled(self, factor: Fraction) -> "Model":
        if factor == 1:
            return self
        names = self.variables[: self._states.outer.dimension]
        initial = regions.scaled_bounds(
            self._scope, self._document.initial, names, self._states, factor
        )
        return Model._from_entries({**vars(self._document), "initial": initial}, self.origin)

    def to_toml(self) -> str:
        """The text of a model file that gives this model."""
        return self._text

    @cached_property
    def _text(self) -> str:
        return self._document.to_toml()

    @cached_property
    def _fingerprint(self) -> str:
        """Covers all that a run's result depends on. The spec in use is one of its settings."""
        text = replace(self._document, description="", spec=None).to_toml()
        return hashlib.sha256(text.encode()).hexdigest()

    def __reduce__(self) -> tuple[Any, ...]:
        return model_from_stored_text, (self.to_toml(), self.origin)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.to_toml() == other.to_toml()

    def __hash__(self) -> int:
        return hash(self.to_toml())

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {', '.join(self.variables)}; {self.steps} steps>"

    def _repr_html_(self) -> str:
        heading = f"<b>{html.escape(self.name)}</b> {html.escape(self.description)}"
        caveat = f"<p>{html.escape(self.discretisation)}</p>" if self.discretisation else ""
        body = f"<pre>{html.escape(self.to_toml())}</pre>"
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>{body}{caveat}</div>'


@lru_cache(maxsize=16)
def model_from_stored_text(text: str, origin: Origin | None = None) -> Model:
    """The inverse of ``Model.to_toml``."""
    return Model._from_entries(tomllib.loads(text, parse_float=read_decimal), origin or Origin())
