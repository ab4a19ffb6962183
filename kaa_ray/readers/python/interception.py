"""Stand-ins for numpy's functions, for as long as one thread traces a function.

numpy has no protocol for what makes an array: ``np.zeros(2)`` could never hold a symbol, and
``np.array([x, y])`` or a plain list would lose the overrides. Other threads, and the libraries'
own calls, get the real functions' results.
"""

import dis
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache, wraps
from types import CodeType, FrameType
from typing import Any

import numpy as np

from kaa_ray.readers.python.arrays import OVERRIDES
from kaa_ray.readers.python.symbols import SymbolArray, as_array, holds_symbols, numeric, traced

LIBRARIES = ("numpy", "scipy", "kaa_ray")
_CONVERTERS = ("array", "asarray", "asanyarray", "ascontiguousarray")
_MAKERS = "zeros ones empty full eye identity diag zeros_like ones_like empty_like full_like"
_JOINERS = "concatenate stack hstack vstack column_stack block append atleast_1d atleast_2d reshape"
_CALLS = ("PRECALL", "CALL", "CALL_KW", "CALL_FUNCTION_EX")
_lock, _tracing = threading.RLock(), threading.local()
Function = Callable[..., Any]


def _converted(real: Function, value: Any, *args: Any, **options: Any) -> Any:
    array = as_array(value)
    array = array.copy() if real.__name__ == "array" else array
    return array.reshape((1,) * (options.get("ndmin", 0) - array.ndim) + array.shape)


@lru_cache(maxsize=1024)
def _callee(code: CodeType, offset: int) -> str | None:
    """The last name in the expression that an instruction calls, which starts where it does."""
    earlier = [each for each in dis.get_instructions(code) if each.offset <= offset]
    starts = [each.positions and each.positions[::2] for each in earlier]
    if earlier[-1].opname not in _CALLS or not starts[-1] or None in starts[-1]:
        return None
    names = [
        each.argval
        for each, start in zip(earlier, starts, strict=True)
        if start == starts[-1] and each.opname.startswith("LOAD") and isinstance(each.argval, str)
    ]
    return names[-1] if names else None


def _is_called_by_user(frame: FrameType, function: Function) -> bool:
    """Compiled code has no frame of its own, and would write doubles into whatever it was given.
    So the user's own instruction must name this function."""
    if (frame.f_globals.get("__name__") or "").partition(".")[0] in LIBRARIES:
        return False
    name = _callee(frame.f_code, frame.f_lasti)
    return name == function.__name__ or frame.f_globals.get(name or "") is function


def _stand_in(real: Function, symbolic: Function) -> Function:
    @wraps(real)
    def stand_in(*args: Any, **options: Any) -> Any:
        frame = sys._getframe(1)  # noqa: SLF001
        if not (getattr(_tracing, "is_on", False) and _is_called_by_user(frame, stand_in)):
            return real(*args, **options)
        if holds_symbols([args, *options.values()]):
            return symbolic(*args, **options)
        if real.__name__ == "asarray" and args and isinstance(args[0], SymbolArray):
            return args[0]
        result = real(*numeric(args), **options)
        if type(result) is not np.ndarray or result.dtype.kind != "f":
            return result
        is_blank_vector = (
            real.__name__.startswith(("zeros", "empty")) and result.size in result.shape
        )
        if not (_tracing.is_eager or is_blank_vector):
            return result
        if real.__name__.startswith("empty"):
            result[...] = 0.0
        return traced(result) if result.ndim else result

    return stand_in


def _listed(real: Function) -> Function:
    """The function, with its result traced even if the symbols came in plain lists."""
    if real.__name__ == "full":
        return lambda shape, fill_value, *_, **__: traced(real(shape, 0.0)) + fill_value
    return lambda *args, **options: traced(real(*args, **options))


def _replacements() -> Iterator[tuple[Any, str, Function]]:
    """Each function's module and name, and what to call where it is given symbols."""
    for name in _CONVERTERS:
        real = getattr(np, name)
        yield np, name, lambda *args, real=real, **options: _converted(real, *args, **options)
    for name in f"{_MAKERS} {_JOINERS} squeeze ravel cross outer".split():
        if getattr(np, name) not in OVERRIDES:
            yield np, name, _listed(getattr(np, name))
    for real, override in OVERRIDES.items():
        is_linear_algebra = real.__module__ == "numpy.linalg"
        yield np.linalg if is_linear_algebra else np, real.__name__, override
        if is_linear_algebra and "scipy.linalg" in sys.modules:
            yield sys.modules["scipy.linalg"], real.__name__, override


def _namespaces(function: Function) -> list[dict[str, Any]]:
    """Where ``from numpy import zeros`` may have left a name: beside the function, and beside the
    functions that it names."""
    function = getattr(function, "func", function)
    own = getattr(function, "__globals__", None)
    own = own or getattr(type(function).__call__, "__globals__", {})
    found = {id(own): own}
    for value in list(own.values()):
        if type(value) is type(_namespaces) and (value.__module__ or "").partition(".")[0] not in (
            *LIBRARIES,
            *sys.stdlib_module_names,
        ):
            found[id(value.__globals__)] = value.__globals__
    return list(found.values())


@contextmanager
def intercepted(functions: list[Function], eager: bool) -> Iterator[None]:
    """If ``eager``, every new array of doubles can take symbols later. Compiled code, such as
    scipy's, may refuse those arrays, so otherwise only blank vectors can."""
    with _lock, ExitStack() as undo:

        def replace(namespace: dict[str, Any], name: str, value: Any) -> None:
            undo.callback(namespace.__setitem__, name, namespace[name])
            namespace[name] = value

        stand_ins = {}
        for module, name, symbolic in list(_replacements()):
            real = getattr(module, name)
            stand_ins[id(real)] = _stand_in(real, symbolic)
            replace(vars(module), name, stand_ins[id(real)])
        for namespace in (found for function in functions for found in _namespaces(function)):
            for name, value in list(namespace.items()):
                if id(value) in stand_ins:
                    replace(namespace, name, stand_ins[id(value)])
        undo.callback(setattr, _tracing, "is_on", False)
        _tracing.is_on, _tracing.is_eager = True, eager
        yield
