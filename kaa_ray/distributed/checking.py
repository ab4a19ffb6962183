"""Checks a large sweep in Ray tasks. One core would take as long as fifty take to run it."""

import itertools
import pickle
from collections.abc import Iterator
from typing import Any

import ray

from kaa_ray.distributed.driver import lost_driver
from kaa_ray.distributed.packing import pack
from kaa_ray.distributed.session import Session
from kaa_ray.errors import InputError
from kaa_ray.numerics.jit import clock
from kaa_ray.sweeps.sweep import Sweep, distinct

_RUNS_IN_TASK = 500


@ray.remote(max_retries=10)
def check(sweep: bytes, indices: range) -> tuple[list[str], float] | str:
    """The runs' ids and the seconds that each took, or the first error."""
    started = clock()
    try:
        return list(pickle.loads(sweep).check(indices)), (clock() - started) / len(indices)
    except InputError as error:
        return str(error)


def checked_runs_on_ray(session: Session, sweep: Sweep) -> dict[str, int]:
    def ids() -> Iterator[list[str]]:
        shared, every = ray.put(pack(sweep)), range(len(sweep))
        firsts = every[::_RUNS_IN_TASK]
        tasks = (check.remote(shared, every[first : first + _RUNS_IN_TASK]) for first in firsts)
        window: list[Any] = []
        seconds_each = 0.0
        for first in firsts:
            wanted = session.cpus_wanted(seconds_each * (len(every) - first))
            window += itertools.islice(tasks, max(0, wanted - len(window)))
            while not session.wait(window[:1]):
                pass
            if isinstance(answer := ray.get(window.pop(0)), str):
                raise InputError(answer)
            found, seconds_each = answer
            yield found

    try:
        return distinct(itertools.chain.from_iterable(ids()))
    except ray.exceptions.RayError as error:
        raise lost_driver(error) from None
