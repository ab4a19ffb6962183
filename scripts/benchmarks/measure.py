"""Timing whole commands, and printing tables."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

# The command line, and at its end the peak memory of that process alone.
_COMMAND = """
import atexit, re, sys
from kaa_ray.cli.main import main
status = lambda: open("/proc/self/status").read()
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", status())[1], file=sys.stderr))
main()
"""


class Measured(NamedTuple):
    process: float
    megabytes: float
    answer: dict[str, Any]

    @property
    def seconds(self) -> float:
        return self.answer["seconds"]


def kaa_ray(*arguments: object, **variables: str) -> Measured:
    started = time.perf_counter()
    command = [sys.executable, "-P", "-c", _COMMAND, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)
    if done.returncode not in (0, 1, 3):
        sys.exit(done.stderr)
    answer = json.loads(done.stdout) if "--json" in arguments else {}
    return Measured(time.perf_counter() - started, int(done.stderr.split()[-1]) / 1024, answer)


def in_turn(repeats: int, *trials: Callable[[], Sequence[float]]) -> list[list[float]]:
    """Each trial's median figures. Taking turns makes the machine's moods hit all of them alike."""
    rounds = [[trial() for trial in trials] for _ in range(repeats)]
    return [
        [statistics.median(values) for values in zip(*figures, strict=True)]
        for figures in zip(*rounds, strict=True)
    ]


def figures_of(*arguments: object) -> Callable[[], tuple[float, float, float]]:
    """A trial that gives the computation's seconds, the process's seconds and its megabytes."""

    def trial() -> tuple[float, float, float]:
        found = kaa_ray(*arguments, "--json")
        if found.answer.get("status", "completed") != "completed":
            sys.exit(f"{arguments} stopped early, so its time would mislead.")
        return found.seconds, found.process, found.megabytes

    return trial


def two_process_ratio(*arguments: object) -> float:
    """How much sooner two copies of a computation end side by side than in turn, with no Ray."""
    alone = kaa_ray(*arguments).seconds
    with ThreadPoolExecutor() as pool:
        return 2 * alone / max(pool.map(lambda _: kaa_ray(*arguments).seconds, range(2)))


@contextmanager
def one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
