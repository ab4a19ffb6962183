"""A results folder on a disk or in an object store, in which files appear whole or not at all."""

import copy
import errno
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import fs

from kaa_ray.errors import InputError, StorageError, printable, shorten, without_secrets

STAGING, SUPERSEDED = ".staging", "superseded"
_ABANDONED_SECONDS = 24 * 3600


class Vanished(StorageError):
    """A file was removed or replaced while it was in use. That is no sign of damage."""

    def __init__(self, folder: "Folder", name: str) -> None:
        super().__init__(
            f"{folder.shown}/{printable(name)} was removed or replaced meanwhile. "
            "Repeat the command."
        )


def _is_absence(error: Exception) -> bool:
    """pyarrow gives no errno if an object goes between its two requests to S3."""
    return isinstance(error, FileNotFoundError) or "AWS Error NO_SUCH_KEY" in str(error)


class Folder:
    """``location`` is a path, or a URI that pyarrow knows, such as ``s3://bucket/prefix``."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        text = os.fspath(location)
        # A URI may carry a password, which must stay out of messages.
        self.shown = printable(without_secrets(text))
        if not text:
            raise InputError("the results folder has no name. Give a path or a URI.")
        if "://" in text:
            try:
                with self.failures("reach"):
                    self.filesystem, root = fs.FileSystem.from_uri(text)
            except pa.ArrowException:
                raise InputError(
                    f"{self.shown} is not a usable URI. Give a path or s3://bucket/prefix."
                ) from None
        else:
            self.filesystem, root = (
                fs.LocalFileSystem(),
                Path(text).expanduser().absolute().as_posix(),
            )
        self.root: str = root.rstrip("/")
        self.is_local = isinstance(self.filesystem, fs.LocalFileSystem)
        self.location = self.root if self.is_local else text

    def path(self, name: str) -> str:
        return f"{self.root}/{name}"

    def within(self, name: str) -> "Folder":
        """A subfolder, as a results folder of its own."""
        inner = copy.copy(self)
        inner.root, inner.shown = self.path(name), f"{self.shown.rstrip('/')}/{name}"
        head, mark, options = ("", "", "") if self.is_local else self.location.partition("?")
        inner.location = f"{head.rstrip('/')}/{name}{mark}{options}" if head else inner.root
        return inner

    @contextmanager
    def failures(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                remedy = "Free some space, or choose another folder, and repeat the command."
            elif "://" in self.shown:
                remedy = "Check the bucket, the credentials and the network."
            else:
                remedy = "Check the path and its permissions."
            reason = os.strerror(error.errno) if error.errno else shorten(str(error), 300)
            raise StorageError(f"cannot {action} {self.shown}: {reason}. {remedy}") from None

    def check_writable(self) -> None:
        for name in ("runs", "bundles") if self.is_local else (STAGING,):
            probe = f"{name}/.probe-{uuid.uuid4().hex}"
            with self.create(probe) as file:
                file.write(b"probe")
            self.remove(probe)

    def prepare(self) -> None:
        """Fail now, before any work, if results could not be written here. Clears old drafts."""
        self.check_writable()
        for info in self._entries(STAGING):
            stale = info.mtime and time.time() - info.mtime.timestamp() > _ABANDONED_SECONDS
            if stale and not info.base_name.startswith("sweep-"):
                self.remove(f"{STAGING}/{info.base_name}")

    def _entries(self, name: str) -> list[Any]:
        with self.failures("read"):
            return list(
                self.filesystem.get_file_info(
                    fs.FileSelector(self.path(name), allow_not_found=True)
                )
            )

    def sizes(self, name: str) -> dict[str, int]:
        """The size of each file in a subfolder, by name, in order."""
        return dict(
            sorted((info.base_name, info.size) for info in self._entries(name) if info.is_file)
        )

    def state_of(self, name: str) -> tuple[int, int] | None:
        """A file's size and the time of its last change, if it is there."""
        with self.failures("read"):
            info = self.filesystem.get_file_info(self.path(name))
        return (info.size, info.mtime_ns) if info.is_file else None

    def exists(self, name: str) -> bool:
        return self.state_of(name) is not None

    @contextmanager
    def open(self, name: str) -> Iterator[Any]:
        """A file to read. If the block fails and the file is no longer this one: Vanished."""
        size = None
        with self.failures("read"):
            try:
                with self.filesystem.open_input_file(self.path(name)) as file:
                    size = file.size()
                    yield file
            except Exception as error:
                if _is_absence(error) or (size is not None and self._size_of(name) != size):
                    raise Vanished(self, name) from None
                raise

    def _size_of(self, name: str) -> int | None:
        state = self.state_of(name)
        return None if state is None else state[0]

    @contextmanager
    def create(self, name: str) -> Iterator[Any]:
        """A stream whose file appears, or replaces the old one, only if the block succeeds."""
        draft = f"{STAGING}/{uuid.uuid4().hex}"
        with self.failures("write to"):
            try:
                self._make_parent(draft)
                with self.filesystem.open_output_stream(
                    self.path(draft), compression=None
                ) as stream:
                    yield stream
                if self.is_local:
                    with Path(self.path(draft)).open("rb+") as written:
                        os.fsync(written.fileno())
                self.move(draft, name)
            except BaseException:
                with suppress(StorageError):
                    self.remove(draft)
                raise

    def _make_parent(self, name: str) -> None:
        if self.is_local:
            Path(self.path(name)).parent.mkdir(parents=True, exist_ok=True)

    def move(self, name: str, new_name: str) -> None:
        with self.failures("write to"):
            self._make_parent(new_name)
            try:
                self.filesystem.move(self.path(name), self.path(new_name))
            except OSError as error:
                if _is_absence(error) and not name.startswith(STAGING):
                    raise Vanished(self, name) from None
                raise

    def remove(self, name: str) -> None:
        with self.failures("write to"), suppress(FileNotFoundError):
            self.filesystem.delete_file(self.path(name))
