"""Messages, tables and progress. Users' text is printed as text, never as markup or codes."""

import json
import logging
import os
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import zip_longest
from typing import TYPE_CHECKING, TextIO

from kaa_ray.errors import printable

if TYPE_CHECKING:
    from kaa_ray.runs.policy import Progress

_LOG_LINE_SECONDS = 10
_GUTTER, _LEAST_WIDTH = "  ", 30


def _width(stream: TextIO) -> int:
    """How many characters fit on a line. A file or a pipe has no limit: programs read those."""
    if not stream.isatty():
        return sys.maxsize
    with suppress(OSError, ValueError):
        given = os.environ.get("COLUMNS") or os.get_terminal_size(stream.fileno()).columns
        return max(int(given), _LEAST_WIDTH) if int(given) > 0 else sys.maxsize
    return sys.maxsize


def _wrapped(text: str, width: int, indent: str = "") -> list[str]:
    """Broken between words only."""
    if len(text) <= width:
        return [text]
    return textwrap.wrap(
        text, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def say(message: str) -> None:
    """Indented lines quote the user's text, perhaps with a pointer below, so they stay whole."""
    width = _width(sys.stderr)
    for line in map(printable, message.split("\n")):
        parts = [line] if line.startswith("    ") else _wrapped(line, width, "  ")
        print("\n".join(parts), file=sys.stderr, flush=True)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"{'warning' if record.levelno >= logging.WARNING else 'note'}: {record.getMessage()}")


def show_log() -> None:
    log = logging.getLogger("kaa_ray")
    log.handlers, log.propagate = [_Notes()], False
    log.setLevel(logging.INFO)


def print_json(value: object) -> None:
    print(json.dumps(value, allow_nan=False))


def _fitted(columns: list[tuple[str, ...]], room: int) -> list[int] | None:
    """Widths that add up to the room at most, taken from the widest. None if words would break."""
    widths = [max(map(len, column)) for column in columns]
    least = [
        max(len(word) for cell in column for word in cell.split() or [""]) for column in columns
    ]
    while sum(widths) > room:
        spare = [k for k, width in enumerate(widths) if width > least[k]]
        if not spare:
            return None
        widths[max(spare, key=widths.__getitem__)] -= 1
    return widths


def print_table(rows: Iterable[Sequence[str]]) -> None:
    """On a narrow terminal cells wrap, and where that is not enough, rows do."""
    cells, room = [[printable(cell) for cell in row] for row in rows], _width(sys.stdout)
    columns = list(zip(*cells, strict=True))
    widths = _fitted(columns, room - len(_GUTTER) * (len(columns) - 1))
    for row in cells:
        if widths is None:
            print("\n".join(_wrapped(_GUTTER.join(row).rstrip(), room, 2 * _GUTTER)))
            continue
        for parts in zip_longest(*map(_wrapped, row, widths), fillvalue=""):
            print(_GUTTER.join(map(str.ljust, parts, widths)).rstrip())


@contextmanager
def progress_display(title: str) -> Iterator[Callable[["Progress"], None]]:
    """A bar with the time left on a terminal; elsewhere, a line every so often."""
    if not sys.stderr.isatty():
        yield _LogLines(title)
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.fields[count]}", markup=False),
        progress.TimeElapsedColumn(),
        progress.TextColumn("ETA"),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(printable(title), total=None, count="starting")
        yield lambda now: bar.update(task, completed=now.done, total=now.total, count=_count(now))


def _count(now: "Progress") -> str:
    return f"{now.done:,}{'' if now.total is None else f'/{now.total:,}'} {now.label}"


class _LogLines:
    def __init__(self, title: str) -> None:
        self._title = title
        self._started = self._said = 0.0

    def __call__(self, now: "Progress") -> None:
        moment = time.monotonic()
        if not self._started:
            self._started = self._said = moment
        if moment - self._said >= _LOG_LINE_SECONDS and now.done != now.total:
            self._said, eta = moment, ""
            if now.total and now.done:
                eta = f", ETA {(moment - self._started) * (now.total - now.done) / now.done:,.0f} s"
            say(f"{self._title}: {_count(now)}{eta}")
