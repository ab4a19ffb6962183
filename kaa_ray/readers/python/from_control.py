"""A system of python-control as a model's entries. The library is imported by its user alone."""

import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kaa_ray.errors import InputError
from kaa_ray.model.numbers import exact
from kaa_ray.readers.parser import NAME, normal_name
from kaa_ray.readers.python.signature import Point
from kaa_ray.readers.python.tracing import Dynamics, by_name, state_names

_GENERIC_NAME = re.compile(r"sys\[\d+\].*")


def _name_of(label: str) -> str:
    """``x[0]`` becomes ``x0``, and ``plant.v`` becomes ``plant_v``."""
    name = re.sub(r"\W+", "_", re.sub(r"\[(\d+)\]", r"\1", normal_name(label))).strip("_")
    return name if NAME.fullmatch(name) else f"_{name}"


def _distinct(labels: Sequence[str], taken: Sequence[str] = ()) -> list[str]:
    names: list[str] = []
    for name in map(_name_of, labels):
        while name in names or name in taken:
            name += "_"
        names.append(name)
    return names


def _relabelled(value: Any, names: Mapping[str, str]) -> Any:
    """Text, or a table or list of it, with the library's labels replaced by the model's names."""
    if isinstance(value, Mapping):
        return {_relabelled(k, names): _relabelled(v, names) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_relabelled(item, names) for item in value]
    if not isinstance(value, str) or not names:
        return value
    labels = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(rf"(?<![\w.])(?:{labels})(?!\w)", lambda label: names[label[0]], value)


def _with_states(system: Any) -> Any:
    control = sys.modules.get("control")
    if control is not None and isinstance(system, control.TransferFunction):
        try:
            system = control.ss(system)
        except (ValueError, TypeError, NotImplementedError) as error:
            raise InputError(f"the transfer function has no state-space form: {error}") from None
    if control is None or not isinstance(system, control.NonlinearIOSystem):
        raise InputError(
            "from_control takes python-control's StateSpace, TransferFunction or "
            f"NonlinearIOSystem, not {type(system).__name__}. For matrices, use control.ss(A, B, "
            "C, D); for a function, kr.Model(ode=f, states=…)."
        )
    if not system.nstates:
        raise InputError("the system has no states. Build it with states=[…], or their number.")
    return system


def _sources(system: Any) -> list[Any]:
    own = [function for function in (system.updfcn, system.outfcn) if function is not None]
    return own + [found for part in getattr(system, "syslist", ()) for found in _sources(part)]


def _sample_time(system: Any, given: Any) -> Any:
    """The time that a step of a discrete system takes."""
    if system.dt is True or system.dt is None:
        return 1 if given is None else given
    if given is not None and exact(given) != exact(system.dt):
        raise InputError(f"dt: the system is sampled every {system.dt:g}. Leave dt out.")
    return system.dt


def control_entries(system: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of ``Model``. Those ``given`` pass through, but for the signals' labels."""
    system, entries = _with_states(system), dict(given)
    is_discrete = system.isdtime(strict=True)
    if (table := "next" if is_discrete else "ode") in given:
        raise InputError(f"{table}: the laws come from the system. Leave it out.")
    states = state_names(given.get("states") or _distinct(system.state_labels))
    if len(states) != system.nstates:
        raise InputError(f"states: the system has {system.nstates} states. Name each of them.")
    inputs, outputs = _distinct(system.input_labels, states), _distinct(system.output_labels)
    entries["inputs"] = by_name("inputs", given.get("inputs"), inputs)
    labels = [*system.output_labels, *system.input_labels, *system.state_labels]
    pairs = zip(labels, [*outputs, *inputs, *states], strict=True)
    renamed = {label: name for label, name in pairs if label != name}
    entries |= {
        key: _relabelled(value, renamed)
        for key, value in entries.items()
        if key not in ("name", "description", "constants", "states")
    }
    period = _sample_time(system, entries.pop("dt", None)) if is_discrete else 1

    def call(point: Point) -> list[Any]:
        time, x, u = period * point.time, point.state, np.atleast_1d(point.inputs)
        if hasattr(system, "A"):
            return [system.A @ x + system.B @ u, system.C @ x + system.D @ u]
        params = dict(point.params)
        laws = system.dynamics(time, x.copy(), u.copy(), params)
        return [laws, system.output(time, x, u, params) if outputs else []]

    law = Dynamics(call, _sources(system), "the system", inputs, outputs, dict(system.params))
    named = {} if _GENERIC_NAME.fullmatch(system.name) else {"name": system.name}
    return named | entries | {table: law, "states": states}
