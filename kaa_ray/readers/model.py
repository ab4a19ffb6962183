"""The model: a map, an initial set and a horizon, validated when it is built."""

import html
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Literal

from kaa_ray import limits
from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.model.numbers import read_decimal
from kaa_ray.readers import regions
from kaa_ray.readers.advice import in_python
from kaa_ray.readers.checking import checked_system
from kaa_ray.readers.document import as_text, read_document, whole_number
from kaa_ray.readers.parser import normal_name
from kaa_ray.readers.timing import USUAL_STEPS


@dataclass(frozen=True)
class Origin:
    """What a model's file says beyond the model itself."""

    notes: tuple[str, ...] = ()
    problem: Literal["reachability", "synthesis", "invariant"] = "reachability"
    transform: Literal["afo", "ofo"] = "afo"


class Model:
    """A map ``x⁺ = f(x, inputs)``, an ODE, or an ODE under digital control, and its start.

    The arguments are the keys and tables of a model file. Expressions are strings or sympy
    expressions, and a float means the decimal that Python prints for it::

        Model(next={"x": "x/2 + y^2", "y": "y"}, initial={"x": (0, 1), "y": 0.1}, steps=10)

    ``ode`` or ``next`` may instead be a function ``f(t, x)``, ``f(t, x, u)`` or
    ``f(t, x, u, params)`` of numpy arrays. It is called with symbols, and then checked at a few
    points. ``states`` names the entries of x, u holds the ``inputs`` in order, and ``params`` is a
    dict of the ``constants`` and ``parameters``::

        Model(ode=f, states=["p", "v"], initial={"p^2 + v^2": (0, 1)}, dt=0.1, steps=50)

    The attribute ``variables`` names the coordinates: the state variables, then the parameters.

    Args:
        next: Each variable's next value. With ``ode`` too, a digital controller that updates at
            the start of each step. Default: none, but one of the two is needed.
        ode: Each variable's derivative. Default: none.
        states: Names for a function's state vector. It has no default.
        initial: The start, as (lower, upper) or one number for each variable. A key may also be a
            linear expression, or a sum of squares for a ball. It has no default.
        steps: The horizon. It has no default, but ``duration`` may stand for it.
        duration: For an ODE, the horizon as a time. A spec's windows are then times too. Default:
            none.
        dt: The time step of an ODE. Default: with ``duration``, a hundredth of it.
        integrator: "validated" for the true solutions, or "euler" or "rk4" for a discretisation.
            Default: "validated" with ``duration``, and "euler" with ``steps``.
        substeps: How many times one step applies the law. Default: 1.
        constants: Named numbers, which ``set`` can change. Default: none.
        definitions: Named expressions, for laws, specs and outputs. Default: none.
        parameters: Ranges of what is unknown, but fixed along a trajectory. Default: none.
        inputs: Ranges of what may change at every step, or in a validated model at every
            instant. Default: none.
        templates: For Static(): lists of linear expressions, one for each variable. Default:
            diagonal ones.
        assume: Linear comparisons. States that break one are dropped. Default: none.
        spec: What ``verify`` proves unless it is given another. Default: none.
        pave: Inputs whose ranges a paving divides too. Default: none.
        name: For tables and figures. Default: "model".
        description: A line of text. Default: empty.
    """

    def __init__(
        self,
        *,
        next: Mapping[Any, Any] | Callable[..., Any] | None = None,
        ode: Mapping[Any, Any] | Callable[..., Any] | None = None,
        states: Sequence[str] | None = None,
        initial: Mapping[Any, Any] | Sequence[Any] | None = None,
        steps: int | None = None,
        duration: Any = None,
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
        entries = {
            "next": next,
            "ode": ode,
            "initial": initial,
            "steps": steps,
            "duration": duration,
            "dt": dt,
            "integrator": integrator,
            "substeps": substeps,
            "constants": constants,
            "definitions": definitions,
            "parameters": parameters,
            "inputs": inputs,
            "templates": templates,
            "assume": assume,
            "spec": spec,
            "pave": pave,
            "name": name,
            "description": description,
        }
        with in_python():
            if any(map(callable, (ode, next))):
                self._trace(entries, states)
            elif states is not None:
                raise InputError("states: this names a function's state vector. Leave it out.")
            else:
                self._read(entries, Origin())

    def _trace(self, entries: Mapping[str, Any], states: Sequence[str] | None) -> None:
        from kaa_ray.readers.python.tracing import Trace

        trace = Trace(entries, states)
        self._read(trace.entries, Origin())
        trace.check(self.system, self.scope)

    @classmethod
    def from_control(cls, system: Any, **keywords: Any) -> "Model":
        """A model of a ``system`` of python-control: a StateSpace, TransferFunction or
        NonlinearIOSystem, which may be an interconnection. The ``keywords`` are those of Model:
        ``initial``, ``inputs``, ``duration`` or ``steps``, and any others.

        Its signals keep their names, with ``x[0]`` as ``x0``, and its outputs become definitions.
        Its numeric params become constants, unless ``parameters`` gives them ranges.
        """
        from kaa_ray.readers.python.from_control import control_entries

        return cls(**control_entries(system, keywords))

    @classmethod
    def from_entries(cls, entries: Mapping[str, object], origin: Origin) -> "Model":
        """For readers of files: the ``entries`` by key, unchecked, and their ``origin``."""
        model = cls.__new__(cls)
        Model._read(model, entries, origin)
        return model

    def _read(self, entries: Mapping[str, object], origin: Origin) -> None:
        self.document, self.origin = read_document(entries), origin
        self.system, self.scope = checked_system(self.document)
        document, system = self.document, self.system
        self.name, self.description, self.spec = document.name, document.description, document.spec
        self.variables, self.parameters = system.variables, system.parameters
        self.inputs, self.steps = system.inputs, system.steps

    @property
    def discretisation(self) -> str | None:
        """For an ODE that is not validated, a sentence on what the guarantee covers."""
        document = self.document
        if not document.ode or document.is_validated:
            return None
        scheme = "Runge-Kutta" if document.scheme == "rk4" else "Euler"
        return (
            f"The guarantee covers the {scheme} map with dt = {self._dt}, not the differential "
            "equation. For that, use --integrator validated."
        )

    @property
    def _dt(self) -> str:
        document = self.document
        return document.dt or f"({document.duration})/{USUAL_STEPS * (document.substeps or 1)}"

    def with_changes(
        self,
        *,
        steps: int | None = None,
        scale: Any = None,
        set: Mapping[str, Any] | None = None,
        spec: str | None = None,
        integrator: str | None = None,
    ) -> "Model":
        """A copy with another horizon, spec or integrator, other values, or a scaled start.

        ``steps``, ``spec`` and ``integrator`` replace the model's own. ``set`` maps constants,
        ranges, dt or duration to other values, and is applied first. ``scale`` then scales the
        initial states about their centre. By default each stays as it is.
        """
        model = self
        if steps is not None or spec is not None or integrator is not None or set:
            entries = self.document.entries()
            given = {"steps": steps, "spec": spec, "integrator": integrator}
            entries |= {key: value for key, value in given.items() if value is not None}
            for name, value in (set or {}).items():
                self._set(entries, name, value)
            if steps is not None and entries["duration"] is not None:  # Windows stay in time.
                dt = as_text(
                    self._dt if entries["dt"] is None else entries["dt"], self.scope.declared
                )
                count = whole_number(steps, 0, limits.STEPS) * (self.document.substeps or 1)
                entries |= {"steps": None, "dt": dt, "duration": f"{count}*({dt})"}
            model = Model.from_entries(entries, self.origin)
        if scale is None or (factor := regions.read_scale(model.scope, scale)) == 1:
            return model
        states = model.variables[: len(model.variables) - len(model.parameters)]
        initial = regions.scaled_bounds(model.scope, model.document.initial, states, factor)
        return Model.from_entries(model.document.entries() | {"initial": initial}, self.origin)

    def _set(self, entries: dict[str, Any], name: str, value: object) -> None:
        name = normal_name(name.strip())
        tables = dict.fromkeys(self.variables, "initial")
        for table in ("initial", "constants", "parameters", "inputs"):
            tables |= dict.fromkeys(entries[table], table)
        spellings = {re.sub(r"[\s\[\]]", "", key): key for key in tables}
        is_indexed = "[" in name and name.partition("[")[0] + "0" not in tables
        name = name if is_indexed else spellings.get(re.sub(r"[\s\[\]]", "", name), name)
        if name in tables:
            entries[tables[name]] = {**entries[tables[name]], name: value}
        elif name == "dt" or (name == "duration" and self.document.duration is not None):
            entries[name] = value
        else:
            raise InputError(f"set: the model has no '{shorten(name)}'. {suggest(name, tables)}")

    def to_toml(self) -> str:
        """The text of a model file that gives this model."""
        return self._text

    @cached_property
    def _text(self) -> str:
        return self.document.to_toml()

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
    return Model.from_entries(tomllib.loads(text, parse_float=read_decimal), origin or Origin())
