"""Checks a large sweep in Ray tasks. One core would take as long as fifty take to run it."""

import itertools
import pickle
from collections.abc import Iterator

import ray

from kaa_ray.distributed.driver import lost_driver
from kaa_ray.distributed.executor import pack
from kaa_ray.distributed.session import Session
from kaa_ray.distributed.sweep import Sweep, distinct
from kaa_ray.errors import InputError

_RUNS_IN_TASK = 500


@ray.remote(max_retries=10)
def check(sweep: bytes, indices: range) -> list[str] | str:
    """The runs' ids, or the first error."""
    try:
        return list(pickle.loads(sweep).check(indices))
    except InputError as error:
        return str(error)


def checked_runs_on_ray(session: Session, sweep: Sweep) -> dict[str, int]:
    def ids() -> Iterator[list[str]]:
        shared, every = ray.put(pack(sweep)), range(len(sweep))
        tasks = (
            check.remote(shared, every[first : first + _RUNS_IN_TASK])
            for first in every[::_RUNS_IN_TASK]
        )
        window = list(itertools.islice(tasks, session.cpus()))
        while window:
            while not session.wait(window[:1]):
                pass
            if isinstance(found := ray.get(window.pop(0)), str):
                raise InputError(found)
            window += itertools.islice(tasks, 1)
            yield found

    try:
        return distinct(itertools.chain.from_iterable(ids()))
    except ray.exceptions.RayError as error:
        raise lost_driver(error) from None
