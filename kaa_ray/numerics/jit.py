"""Compiles kernels with numba once for each machine, and keeps them in the user's cache folder.

numba's own cache notices changes to a kernel's file but not to the kernels that it calls. Here
a kernel's folder is named after the source of its module and of all that the module imports.

numba's private names only save time here. If one is missing, its public ``jit`` does the work.
"""

import hashlib
import logging
import os
import pickle
import pkgutil
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding as llvm
from numpy.typing import NDArray

from kaa_ray.numerics.cache_folder import cache_folder

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Function = TypeVar("Function", bound=Callable[..., Any])


def _private(name: str) -> Any:
    """None if this version of numba has no such name."""
    try:
        return pkgutil.resolve_name(f"numba.core.{name}")
    except (ImportError, AttributeError):
        return None


_Dispatcher, _Cache = _private("registry.CPUDispatcher"), _private("caching.FunctionCache")
_TargetOptions = _private("cpu.CPUTargetOptions")
_compiler_lock = _private("compiler_lock.global_compiler_lock")
_start_runtime = _private("runtime.rtsys.initialize")
_CAN_TUNE = all(
    (
        _compiler_lock,
        _start_runtime,
        *(hasattr(_Cache, name) for name in ("_index_key", "flush")),
        hasattr(_private("codegen.CPUCodeLibrary"), "_get_module_for_linking"),
        *(hasattr(_Dispatcher, name) for name in ("_compile_for_args", "get_call_template")),
    )
)

_log = logging.getLogger("kaa_ray")
_PACKAGE = Path(__file__).resolve().parents[1]
# Without the features, numba's own index still keeps processors apart.
_PROCESSOR = llvm.get_host_cpu_name() + (_private("codegen.get_host_cpu_features") or str)()
_IMPORT = re.compile(rb"^from kaa_ray\.([\w.]+) import", re.MULTILINE)


class _Loading:
    seconds = 0.0


def clock() -> float:
    """Seconds on a clock that stands still while kernels are compiled or loaded."""
    return time.perf_counter() - _Loading.seconds


@cache
def _digest(module: str) -> str:
    path = _PACKAGE.joinpath(*module.split(".")).with_suffix(".py")
    source = path.read_bytes() if path.is_file() else b""
    imported = "".join(_digest(name.decode()) for name in _IMPORT.findall(source))
    setting = f"{_PACKAGE}{sys.version}{numba.__version__}{_PROCESSOR}"
    return hashlib.sha256(source + f"{imported}{setting}".encode()).hexdigest()[:16]


def _folder_of(module: str) -> Path:
    return cache_folder() / _digest(module.removeprefix("kaa_ray."))


def _locked(path: Path) -> AbstractContextManager[object]:
    """Processes that start together wait here for the first, and then load its work."""
    from filelock import FileLock

    return FileLock(f"{path}.lock")


def child_environment() -> dict[str, str]:
    return {**os.environ, "KAA_RAY_CACHE": str(cache_folder())}


@contextmanager
def clock_stopped() -> Iterator[None]:
    before, started = _Loading.seconds, time.perf_counter()
    try:
        yield
    finally:
        _Loading.seconds = before + time.perf_counter() - started


@contextmanager
def first_compilation(module: str, which: str) -> Iterator[bool]:
    """Yields True to one process of this machine, once, for some kernels that a module imports."""
    marker = _folder_of(module).with_suffix(f".{which}")
    if marker.exists():
        yield False
        return
    _log.info(f"Compiling the {which} kernels for this machine, once. It may take a minute.")
    with clock_stopped(), _locked(marker):
        yield not marker.exists()
        marker.touch()


@contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = users_folder


def _rebuilt(builder: Any, context: Any, stored: Any) -> Any:
    """A kernel from its machine code. Its bitcode is read only if a caller comes to be compiled,
    as that takes longer than all the rest."""
    (name, kind, (machine_code, bitcode)), description, *rest = stored
    wrapper = description.llvm_cpython_wrapper_name
    stub = llvm.parse_assembly(f'@"{wrapper}" = global i8 0').as_bitcode()  # numba looks it up.
    found = builder.rebuild(context, ((name, kind, (machine_code, stub)), description, *rest))
    found.library._get_module_for_linking = cache(lambda: llvm.parse_bitcode(bitcode))  # noqa: SLF001
    return found


class _QuickCache(_Cache or object):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # The folder's name stands for the source, so a file that was only touched stays valid.
        with suppress(AttributeError):
            self._cache_file._source_stamp = None  # noqa: SLF001 - numba has no setting for it

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Loads without importing all that numba could compile, which is a third of a short run."""
        _start_runtime(target_context)
        try:
            key = self._index_key(sig, target_context.codegen())
            stored = self._cache_file.load(key)
            return None if stored is None else _rebuilt(self._impl, target_context, stored)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.flush()  # A damaged entry is compiled again.
            return None


class _Routine(_Dispatcher or object):  # type: ignore[misc]
    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Otherwise numba compiles again for each constant that a caller passes.
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)


class _Kernel(_Routine):
    def typeof_pyval(self, value: Any) -> Any:
        """numba asks this once for each kind of argument, as a part of loading."""
        with clock_stopped():
            return super().typeof_pyval(value)

    def _compile_for_args(self, *args: Any, **kws: Any) -> Any:
        with clock_stopped():
            return super()._compile_for_args(*args, **kws)

    def compile(self, sig: Any) -> Any:
        folder, name = _folder_of(self.py_func.__module__), self.py_func.__name__
        with _compiler_lock:
            with _caching_in(folder):
                self._cache = _QuickCache(self.py_func)
            cached = any(folder.glob(f"*/*.{name}-*.nbc"))
            with nullcontext() if cached else _locked(folder / name):
                return super().compile(sig)


def _compiled(kind: type[_Routine], function: Function, **savings: bool) -> Function:
    # No fastmath: the error bounds count on each operation being rounded as written.
    options = {"nopython": True, "error_model": "numpy"} | {
        name: value
        for name, value in {"no_cfunc_wrapper": True, **savings}.items()
        if hasattr(_TargetOptions, name)
    }
    if _CAN_TUNE:
        return cast(Function, kind(function, targetoptions=options))
    with _caching_in(_folder_of(function.__module__)):
        return cast(Function, numba.jit(function, cache=kind is _Kernel, **options))


def kernel(function: Function) -> Function:
    """A compiled function that Python calls. Its arrays must be C-contiguous and writable."""
    return _compiled(_Kernel, function)


def routine(function: Function) -> Function:
    """A compiled function for kernels only. It cannot allocate, so it counts no references."""
    return _compiled(_Routine, function, no_cpython_wrapper=True, _nrt=False)


def inlined(function: Function) -> Function:
    """A routine so hot, or so short, that passing its arrays would cost more than its work."""
    return _compiled(_Routine, function, no_cpython_wrapper=True, _nrt=False, forceinline=True)


def allocating_routine(function: Function) -> Function:
    """A compiled function for kernels only, which may create arrays."""
    return _compiled(_Routine, function, no_cpython_wrapper=True)
