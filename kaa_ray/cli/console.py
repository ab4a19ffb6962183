"""Messages, tables and progress. Users' text is printed as text, never as markup or codes."""

import json
import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from kaa_ray.errors import printable

if TYPE_CHECKING:
    from kaa_ray.runs.policy import Progress

_LOG_LINE_SECONDS = 10


def say(message: str) -> None:
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr, flush=True)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"{'warning' if record.levelno >= logging.WARNING else 'note'}: {record.getMessage()}")


def show_log() -> None:
    log = logging.getLogger("kaa_ray")
    log.handlers, log.propagate = [_Notes()], False
    log.setLevel(logging.INFO)


def print_json(value: object) -> None:
    print(json.dumps(value, allow_nan=False))


def print_table(rows: Iterable[Sequence[str]]) -> None:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )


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
