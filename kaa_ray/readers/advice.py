"""Remedies in the reader's own terms: those of a file, or those of Python."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_in_python = ContextVar("in_python", default=False)


@contextmanager
def in_python() -> Iterator[None]:
    """While a model is built from keywords, and not from a file."""
    token = _in_python.set(True)
    try:
        yield
    finally:
        _in_python.reset(token)


def advice(file: str, python: str) -> str:
    return python if _in_python.get() else file
