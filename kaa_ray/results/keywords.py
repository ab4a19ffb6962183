"""Messages name the command line's options. A Python caller is told of the keywords instead."""

import re
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from kaa_ray.errors import KaaRayError
from kaa_ray.runs.options import OPTIONS

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_NAMES = "|".join(name.replace("_", "-") for name in (*OPTIONS, "ray", "grain", "workers", "out"))
_FLAG = re.compile(rf"(?<![\w-])--({_NAMES})(?![\w-])(?: (\d+(?:\.\d+)?|off|local)\b)?")


def _keyword(flag: re.Match[str]) -> str:
    value = flag[2] or "…"
    return f"{flag[1].replace('-', '_')}={repr(value) if value.isalpha() else value}"


def with_keywords(message: str) -> str:
    """``--max-pieces 8`` becomes ``max_pieces=8``."""
    return _FLAG.sub(_keyword, message.replace("--json lists", "counterexample.inputs lists"))


def naming_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The function, with that done to its errors."""

    @wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return function(*args, **keywords)
        except KaaRayError as error:
            error.args = tuple(with_keywords(a) if isinstance(a, str) else a for a in error.args)
            raise

    return call
