"""Which argument of a user's function is the time, the state, the input or the parameters."""

import inspect
from collections.abc import Callable, Collection, Mapping
from operator import attrgetter
from typing import Any, NamedTuple

from kaa_ray.errors import InputError

_TIMES = ("t", "time", "_t")
_STATES = ("x", "y", "z", "s", "q", "state", "states")
_PARAMS = ("params", "parameters", "param", "pars", "par", "args", "constants")
_INPUTS = ("u", "inputs")


class Point(NamedTuple):
    """What a function is called with: numbers, or symbols."""

    time: Any
    state: Any
    inputs: Any
    params: Mapping[str, Any]


class Params(dict[str, Any]):
    """Read as ``params["k"]`` or as ``params.k``."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"there is no constant or parameter {name!r}")
        return self[name]

    def __missing__(self, name: object) -> Any:
        raise InputError(
            f"params has no {name!r}. It is a dict of what you give as constants={{…}} and "
            "parameters={…}, by name."
        )


def _leading(names: list[str]) -> list[str]:
    """The roles of the first arguments: (t, x) as for solve_ivp, (x, t) as for odeint, or x."""
    if names[1:2] and names[1] in _TIMES:
        return ["state", "time"]
    is_timeless = len(names) == 1 or (names[0].lower() in _STATES and names[1].lower() != "x")
    return ["state"] if is_timeless else ["time", "state"]


def caller_of(
    function: Callable[..., Any], params: Collection[str], inputs: Collection[str]
) -> Callable[[Point], Any]:
    """Further arguments that are named after a constant or a parameter get it, as with scipy's
    ``args``. The others get the inputs, and then the dict of ``params``."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return lambda point: function(point.time, point.state)
    positional = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    if len(positional) < 2 and any(a.kind == a.VAR_POSITIONAL for a in arguments):
        return lambda point: function(*point[: 2 + bool(inputs)])
    if not positional:
        raise InputError("the function takes no state. Write it as f(t, x) or f(t, x, u).")
    roles, order = _leading([a.name for a in positional]), list(inputs)
    further = positional[len(roles) :] + [a for a in arguments if a.kind == a.KEYWORD_ONLY]
    by_name = len(order) > 1 and set(order) <= {a.name for a in further}
    getters: list[Callable[[Point], Any]] = list(map(attrgetter, roles))
    free = ["inputs"] * (not by_name) + ["params"]
    for argument in further:
        name, is_optional = argument.name, argument.default is not argument.empty
        if name in params:
            getters.append(lambda p, name=name: p.params[name])  # type: ignore[misc]
        elif by_name and name in order:
            getters.append(lambda p, name=name: p.inputs[order.index(name)])  # type: ignore[misc]
        elif role := _role(name, is_optional, free, order, bool(params), argument is further[-1]):
            free.remove(role)
            getters.append(attrgetter(role))
        elif is_optional:
            getters.append(lambda _, value=argument.default: value)  # type: ignore[misc]
        else:
            raise InputError(
                f"nothing is known for the function's argument '{name}'. Give it in "
                f"constants={{'{name}': …}}, or write the function as f(t, x, u, params)."
            )
    keywords = [a.name for a in further if a.kind == a.KEYWORD_ONLY]

    def call(point: Point) -> Any:
        values = [getter(point) for getter in getters]
        named = dict(zip(keywords, values[len(positional) :], strict=True))
        return function(*values[: len(positional)], **named)

    return call


def _role(
    name: str, is_optional: bool, free: list[str], inputs: list[str], has_params: bool, last: bool
) -> str | None:
    if name in _PARAMS and "params" in free:
        return "params" if has_params or not is_optional else None
    if "inputs" in free:
        if inputs and (not is_optional or name in (*_INPUTS, *inputs)):
            return "inputs"
        if not is_optional and (name in _INPUTS or name.startswith("_")):
            return "inputs"
    is_dict = name == "p" or name.startswith("_") or (last and has_params and "inputs" not in free)
    return "params" if "params" in free and is_dict and not is_optional else None
