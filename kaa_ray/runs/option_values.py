"""Checks the value given for each option, and names the option in any error."""

from collections.abc import Mapping
from typing import Any

from kaa_ray.errors import InputError, shorten, suggest
from kaa_ray.model.numbers import describe, exact, format_number
from kaa_ray.readers.document import as_bounds, as_text, whole_number
from kaa_ray.readers.model import Model
from kaa_ray.readers.parser import normal_name
from kaa_ray.readers.regions import read_scale
from kaa_ray.readers.scope import entry
from kaa_ray.runs.options import OPTIONS, Changes, Option


def _changes(given: object, base: Model) -> Changes:
    """What ``set`` really changes, so that restating a model's own value is the same run."""
    if not isinstance(given, Mapping):
        raise InputError("expected names with values, as in set.mu = 2.")
    found = {}
    for name, value in given.items():
        with entry("", f"set.{name}"):
            name, bounds = normal_name(as_text(name)), as_bounds(value, base.scope.declared)
        if bounds != base.document.setting(name):
            found[name] = bounds
    return tuple((name, *found[name]) for name in sorted(found))


def _value(option: Option, value: object, base: Model) -> object:
    match option.kind:
        case "whole":
            return whole_number(value, option.least, int(option.most))
        case "positive":
            if not 1e-100 < exact(value) <= option.most:
                raise InputError(f"expected a number above 0 and at most {option.most:g}.")
            return float(exact(value))
        case "choice":
            word = value.strip().lower() if isinstance(value, str) else describe(value)
            if word not in option.choices:
                hint = suggest(word, option.choices)
                raise InputError(f"'{shorten(word)}' is not a choice. {hint}")
            return word
        case "flag":
            if not isinstance(value, bool):
                raise InputError(f"expected true or false, not {describe(value)}.")
            return value
        case "text":
            return as_text(value, base.scope.declared)
        case "factor":
            return format_number(read_scale(base.scope, value))
        case "changes":
            return _changes(value, base)


def read_options(options: Mapping[str, object], base: Model) -> dict[str, Any]:
    """The fields of Settings that are given. None counts as absent."""
    values = {}
    for name, value in options.items():
        if value is None:
            continue
        if name not in OPTIONS:
            known = [option.replace("_", "-") for option in OPTIONS]
            raise InputError(f"unknown option '{shorten(name)}'. {suggest(name, known)}")
        with entry("", name.replace("_", "-")):
            values[name] = _value(OPTIONS[name], value, base)
    return values
