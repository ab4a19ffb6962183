"""Holds a run's rows until the run ends, in memory while they are few and then on disk."""

import os
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from typing import Any

from kaa_ray.pieces.rows import Rows
from kaa_ray.store.folder import STAGING, Folder

_IN_MEMORY_BYTES = 2_000_000
_OUR_DATA = tuple(
    f"kaa_ray.{package}."
    for package in (
        "model",
        "readers",
        "sets",
        "templates",
        "step",
        "pieces",
        "specs",
        "invariants",
        "runs",
    )
)
_OTHER_DATA = {
    "kaa_ray.step.problem": ("prepare",),
    "kaa_ray.invariants.future": ("future_of",),
    "kaa_ray.readers.model": ("model_from_stored_text",),
    "collections": ("deque",),
    "fractions": ("Fraction",),
    "numpy": ("dtype", "ndarray"),
    "numpy._core.multiarray": ("_reconstruct", "scalar"),
    "numpy._core.numeric": ("_frombuffer",),
}


class DataUnpickler(pickle.Unpickler):
    """Builds our own records and nothing else, because others may write to a results folder."""

    def find_class(self, module: str, name: str) -> Any:
        listed = name in _OTHER_DATA.get(module, ())
        if listed or (module.startswith(_OUR_DATA) and "." not in name):
            found = super().find_class(module, name)
            if listed or (isinstance(found, type) and found.__module__ == module):
                return found
        raise pickle.UnpicklingError(f"{module}.{name} is not allowed in a checkpoint")


class Spool:
    """With no folder, everything stays in memory."""

    def __init__(self, folder: Folder | None) -> None:
        self._folder = folder
        place = folder.path(STAGING) if folder and folder.is_local else None
        self._file = tempfile.SpooledTemporaryFile(  # noqa: SIM115 - see close()
            _IN_MEMORY_BYTES if folder else 0, dir=place, buffering=0
        )

    @property
    def size(self) -> int:
        return self._file.seek(0, os.SEEK_END)

    def write(self, data: bytes) -> None:
        self._file.seek(0, os.SEEK_END)
        with self._folder.failures("write to") if self._folder else nullcontext():
            rest = memoryview(data)
            while rest:
                rest = rest[self._file.write(rest) :]

    def add(self, blocks: Iterable[Rows]) -> None:
        for rows in blocks:
            self.write(pickle.dumps(rows, pickle.HIGHEST_PROTOCOL))

    def cut_back(self, size: int) -> None:
        self._file.truncate(size)

    def blocks_from(self, start: int) -> Iterator[bytes]:
        self._file.seek(start)
        while block := self._file.read(1 << 20):
            yield block

    def __iter__(self) -> Iterator[Rows]:
        size = self.size
        self._file.seek(0)
        while self._file.tell() < size:
            yield DataUnpickler(self._file).load()

    def close(self) -> None:
        self._file.close()
