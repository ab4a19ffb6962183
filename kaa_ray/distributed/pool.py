"""Runs a sweep on a bounded pool of driver actors, and replaces those that die."""

import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import ray

from kaa_ray.distributed.batch import Batch, Report
from kaa_ray.distributed.driver import cause_of, driver_options, lost_driver
from kaa_ray.distributed.executor import pack
from kaa_ray.distributed.ledger import Ledger
from kaa_ray.distributed.session import Session
from kaa_ray.distributed.sweep_driver import SweepDriver, fetch_file, send_file
from kaa_ray.errors import StorageError
from kaa_ray.store.folder import STAGING

# With this much work waiting for each driver, ask an autoscaling cluster for more.
_BACKLOG_SECONDS = 60


@dataclass
class _Member:
    """``node`` is empty until the actor has started."""

    actor: Any
    node: str = ""
    direct: bool = False
    batch: Batch | None = None


class Pool:
    """Each driver holds one CPU and computes there. A driver with nothing left to do is ended, and
    its CPU goes to the tasks of those that remain."""

    def __init__(self, session: Session, ledger: Ledger) -> None:
        self._session, self._ledger, self._grain = session, ledger, session.placement.grain
        self._sweep = ray.put(pack(ledger.sweep))
        self._marker = f"{STAGING}/sweep-{uuid.uuid4().hex}"
        self._actors: Any = ray.remote(SweepDriver).options(**driver_options(self._grain))
        self._calls: dict[Any, _Member] = {}
        self._failed_starts, self._began = 0, False

    def run(self) -> None:
        ledger = self._ledger
        with ledger.folder.create(self._marker) as file:
            file.write(b"A driver that can see this file shares the folder.")
        try:
            while ledger.unfinished:
                self._resize()
                for call in self._session.wait(list(self._calls)):
                    self._collect(call)
        finally:
            for member in self._calls.values():
                self._session.end(member.actor)
            with suppress(StorageError):
                ledger.folder.remove(self._marker)

    @property
    def _busy(self) -> int:
        return sum(member.batch is not None for member in self._calls.values())

    def _resize(self) -> None:
        ledger, wanted, placement = self._ledger, self._session.cpus(), self._session.placement
        backlog = ledger.waiting * (ledger.seconds_each or time.monotonic() - ledger.started)
        if (
            placement.ray != "local"
            and self._grain == "auto"
            and backlog > _BACKLOG_SECONDS * wanted
        ):
            wanted = min(2 * wanted, placement.workers or 2 * wanted)  # They wait until nodes come.
        for _ in range(min(wanted, self._busy + ledger.waiting) - len(self._calls)):
            actor = self._actors.remote(
                self._sweep, ledger.folder.location, self._marker, self._grain
            )
            self._calls[actor.start.remote()] = _Member(actor)
        if not ledger.waiting:
            for call in [call for call, member in self._calls.items() if not member.node]:
                self._session.end(self._calls.pop(call).actor)

    def _collect(self, call: Any) -> None:
        member, ledger = self._calls[call], self._ledger
        try:
            paused = None
            if member.batch is None:
                member.node, member.direct = ray.get(call)
                self._failed_starts = 0
                if not self._began:
                    self._began = True
                    ledger.start()
            else:
                report: Report = ray.get(call)
                for name in () if member.direct else report.files:
                    fetch_file(member.actor, name, ledger.folder)
                ledger.absorb(member.batch, report, member.node)
                member.batch, paused = None, report.paused
            if paused is not None or ledger.waiting:
                self._calls[self._assign(member, paused)] = member
            else:
                self._session.end(member.actor)
        except ray.exceptions.RayError as error:
            if isinstance(cause := getattr(error, "cause", None), StorageError):
                raise cause from None
            self._session.end(member.actor)
            self._session.check()
            if member.batch is not None:
                ledger.lose(member.batch, cause_of(error))
            else:
                self._failed_starts += 1
                if self._failed_starts > 3 + 2 * self._session.cpus():
                    raise lost_driver(error) from None
        del self._calls[call]

    def _assign(self, member: _Member, paused: int | None) -> Any:
        ledger = self._ledger
        drivers = min(len(self._calls), self._session.cpus())
        member.batch = ledger.next_batch(drivers) if paused is None else ledger.batch_of([paused])
        for name in member.batch.checkpoints if paused is None and not member.direct else ():
            send_file(member.actor, name, ledger.folder)
        if self._grain == "pair":
            helpers = max(1, self._session.cpus() // drivers) * (
                1 if self._session.placement.workers else 4
            )
        else:
            helpers = -(-(self._session.cpus() - drivers) // drivers)
        return member.actor.work.remote(member.batch, helpers)
