"""Compiles kernels with numba once for each machine, and keeps them in the user's cache folder.

numba's own cache notices changes to a kernel's file but not to the kernels that it calls. Here
a kernel's folder is named after the source of its module and of all that the module imports.
"""

import hashlib
import logging
import os
import pickle
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger("kaa_ray")
_PACKAGE = Path(__file__).resolve().parents[1]
_PROCESSOR = llvm.get_host_cpu_name() + get_host_cpu_features()
_IMPORT = re.compile(rb"^from kaa_ray\.([\w.]+) import", re.MULTILINE)


class _Loading:
    seconds = 0.0


def clock() -> float:
    """Seconds on a clock that stands still while kernels are compiled or loaded."""
    return time.perf_counter() - _Loading.seconds


@cache
def cache_folder() -> Path:
    """The first of the usual places that can be written."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    user = os.getuid() if hasattr(os, "getuid") else 0
    shared = Path(tempfile.gettempdir(), f"kaa-ray-{user}")
    for folder in (Path(os.environ.get("KAA_RAY_CACHE") or Path(home, "kaa-ray")), shared):
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so in a shared place it must be this user's own.
            if folder != shared or folder.lstat().st_uid == user:
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return Path(tempfile.mkdtemp(prefix="kaa-ray-"))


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
def first_compilation(module: str) -> Iterator[bool]:
    """Yields True to one process of this machine, once, for the kernels that a module imports."""
    marker = _folder_of(module).with_suffix(".compiled")
    if marker.exists():
        yield False
        return
    _log.info("Compiling the kernels for this machine. This happens once, and takes about 20 s.")
    with clock_stopped(), _locked(marker):
        yield not marker.exists()
        marker.touch()


class _QuickCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # The folder's name stands for the source, so a file that was only touched stays valid.
        self._cache_file._source_stamp = None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Loads without importing all that numba could compile, which is a third of a short run."""
        rtsys.initialize(target_context)
        try:
            return self._load_overload(sig, target_context)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.flush()  # A damaged entry is compiled again.
            return None


class _Routine(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Otherwise numba compiles again for each constant that a caller passes.
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)


class _Kernel(_Routine):
    def _compile_for_args(self, *args: Any, **kws: Any) -> Any:
        with clock_stopped():
            return super()._compile_for_args(*args, **kws)

    def compile(self, sig: Any) -> Any:
        folder, name = _folder_of(self.py_func.__module__), self.py_func.__name__
        with global_compiler_lock:
            users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
            try:
                self._cache = _QuickCache(self.py_func)
            finally:
                numba.config.CACHE_DIR = users_folder
            cached = any(Path(self.stats.cache_path).glob(f"*.{name}-*.nbc"))
            with nullcontext() if cached else _locked(folder / name):
                return super().compile(sig)


def _compiled(kind: type[_Routine], function: Function, **options: bool) -> Function:
    # No fastmath: the error bounds count on each operation being rounded as written.
    fixed = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(Function, kind(function, targetoptions={**fixed, **options}))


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
