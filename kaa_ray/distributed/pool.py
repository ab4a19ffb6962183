"""Runs a sweep on a pool of driver actors, which grows with the cluster and replaces the dead."""

import statistics
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import ray

from kaa_ray.distributed.driver import cause_of, driver_options, lost_driver
from kaa_ray.distributed.packing import pack
from kaa_ray.distributed.session import Session
from kaa_ray.distributed.sweep_driver import SweepDriver, fetch_file, send_file
from kaa_ray.errors import StorageError
from kaa_ray.store.folder import STAGING
from kaa_ray.sweeps.batch import Batch, Report
from kaa_ray.sweeps.ledger import Ledger


@dataclass(eq=False)
class _Member:
    """A driver. It is starting, or has a batch, or is idle."""

    actor: Any
    call: Any  # What it has yet to answer. None while it is idle.
    node: str = ""  # Empty until it has started.
    direct: bool = False
    batch: Batch | None = None
    paused: int | None = None  # The run that it is in the middle of.
    due: float = 0.0  # When it should have stored its next run.


class Pool:
    """Each driver holds one CPU and computes there. One for which there is no CPU waits, and that
    is the demand that an autoscaler sees. A driver for which no run is left is ended, and its CPU
    goes to the tasks of those that remain."""

    def __init__(self, session: Session, ledger: Ledger) -> None:
        self._session, self._ledger, self._grain = session, ledger, session.placement.grain
        self._sweep = ray.put(pack(ledger.sweep))
        self._marker = f"{STAGING}/sweep-{uuid.uuid4().hex}"
        self._actors: Any = ray.remote(SweepDriver).options(**driver_options(self._grain))
        self._members: list[_Member] = []
        self._failed_starts, self._began = 0, False

    def run(self) -> None:
        ledger = self._ledger
        with ledger.folder.create(self._marker) as file:
            file.write(b"A driver that can see this file shares the folder.")
        try:
            while ledger.unfinished:
                self._resize()
                for member in [member for member in self._members if member.call is None]:
                    if member.paused is not None or ledger.waiting:
                        self._assign(member)
                calls = {member.call: member for member in self._members if member.call is not None}
                for call in self._session.wait(list(calls)):
                    self._collect(calls[call])
        finally:
            for member in self._members:
                self._session.end(member.actor)
            with suppress(StorageError):
                ledger.folder.remove(self._marker)

    def _backlog_seconds(self) -> float:
        """The work in the runs that no driver has begun, whether or not a batch holds them.

        Finished runs say little of those left, so if most drivers are held up by long runs, the
        rest are taken to be as long.
        """
        now = time.monotonic()
        overdue = [
            now - member.due
            for member in self._members
            if member.batch is not None or member.paused is not None
        ]
        each = max(self._ledger.seconds_each or 0.0, statistics.median(overdue or [0.0]))
        return (self._ledger.unfinished - len(overdue)) * each

    def _resize(self) -> None:
        """A batch gives back the runs that it does not get to, so every unfinished run may yet
        need a driver."""
        ledger, session = self._ledger, self._session
        # Under grain "pair" a driver holds no CPU, and its waiting tasks are the demand.
        backlog = self._backlog_seconds() if self._grain == "auto" else 0.0
        for _ in range(min(session.cpus_wanted(backlog), ledger.unfinished) - len(self._members)):
            actor = self._actors.remote(
                self._sweep, ledger.folder.location, self._marker, self._grain
            )
            self._members.append(_Member(actor, actor.start.remote()))
        spare = [m for m in self._members if m.batch is None and m.paused is None]
        spare.sort(key=lambda member: bool(member.node))  # Those that have not started go first.
        for member in spare[: max(0, len(self._members) - ledger.unfinished)]:
            self._end(member)

    def _assign(self, member: _Member) -> None:
        ledger, cpus = self._ledger, self._session.cpus()
        if member.paused is None:
            # Drivers that still wait for a node are counted, so that runs are left for them.
            member.batch = ledger.next_batch(len(self._members))
            member.due = time.monotonic() + member.batch.seconds
        else:
            member.batch = ledger.batch_of([member.paused])
        drivers = min(len(self._members), cpus)
        if self._grain == "pair":
            helpers = max(1, cpus // drivers) * (1 if self._session.placement.workers else 4)
        else:
            helpers = -(-(cpus - drivers) // drivers)
        try:
            if member.paused is None and not member.direct:
                for name in member.batch.checkpoints:
                    send_file(member.actor, name, ledger.folder)
            member.call = member.actor.work.remote(member.batch, helpers)
        except ray.exceptions.RayError as error:
            self._lose(member, error)

    def _collect(self, member: _Member) -> None:
        ledger = self._ledger
        try:
            if member.batch is None:
                member.node, member.direct = ray.get(member.call)
                self._failed_starts = 0
                if not self._began:
                    self._began = True
                    ledger.start()
            else:
                report: Report = ray.get(member.call)
                for name in () if member.direct else report.files:
                    fetch_file(member.actor, name, ledger.folder)
                ledger.absorb(member.batch, report, member.node)
                member.batch, member.paused = None, report.paused
            member.call = None
        except ray.exceptions.RayError as error:
            self._lose(member, error)

    def _lose(self, member: _Member, error: Exception) -> None:
        if isinstance(cause := getattr(error, "cause", None), StorageError):
            raise cause from None
        self._end(member)
        self._session.check()
        if member.batch is not None:
            self._ledger.lose(member.batch, cause_of(error))
        else:
            self._failed_starts += 1
            if self._failed_starts > 3 + 2 * self._session.cpus():
                raise lost_driver(error) from None

    def _end(self, member: _Member) -> None:
        self._members.remove(member)
        self._session.end(member.actor)
