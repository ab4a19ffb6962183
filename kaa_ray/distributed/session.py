"""A command's time on Ray: a private one, a cluster, or the one that the caller has joined."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import ray

from kaa_ray.distributed import internals
from kaa_ray.distributed.connection import accepts, answers, disconnect, join, uninterrupted
from kaa_ray.distributed.local import private_ray
from kaa_ray.distributed.placement import Placement
from kaa_ray.errors import ClusterError, shorten

# With this much work waiting for each CPU, ask an autoscaling cluster for more.
_BACKLOG_SECONDS = 60
_log = logging.getLogger("kaa_ray")


@contextmanager
def _cluster(address: str) -> Iterator[None]:
    remedy = "Check the address and that the cluster is up, or use --ray local."
    if address == "auto" and (find_cluster := internals.find(internals.FIND_CLUSTER)):
        try:
            address = find_cluster("auto") or ""
        except ConnectionError:
            address = ""
        if not address:
            raise ClusterError(f"no Ray cluster is running on this machine. {remedy}")
    if address != "auto" and not answers(address):
        raise ClusterError(f"no Ray cluster answers at {shorten(address)}. {remedy}")
    try:
        join(f"the Ray cluster at {shorten(address)} could not be joined", address=address)
        yield
    finally:
        with uninterrupted():
            disconnect()


def _address_to_probe(placement: Placement) -> str | None:
    if placement.ray.startswith("ray://"):
        return placement.ray
    # A caller's own Ray Client knows the head only by an address inside the cluster.
    return None if ray.util.client.ray.is_connected() else ray.get_runtime_context().gcs_address


class Session:
    """A connection to Ray. With its head gone, Ray's calls block, and after a minute Ray ends the
    whole process. So the head is probed before them."""

    def __init__(self, placement: Placement) -> None:
        self.placement, self._address = placement, _address_to_probe(placement)
        self._found: int | None = None
        self._counted = 0.0
        self.lost = False

    def cpus(self) -> int:
        """How many CPUs may be used now. A cluster with none counts as one, so that work is sent,
        and waits where an autoscaler sees it."""
        if self._found is None or time.monotonic() - self._counted > 2:
            self.check()
            found = int(ray.cluster_resources().get("CPU", 0))
            if found == 0 and self._found != 0:
                _log.info("The cluster has no CPUs. Waiting for a node that has some.")
            self._found, self._counted = found, time.monotonic()
        return max(1, min(self._found, self.placement.workers or self._found))

    def cpus_wanted(self, backlog_seconds: float) -> int:
        """How many CPUs to send work for: twice those that there are, if it is worth new nodes."""
        cpus = self.cpus()
        if self.placement.ray == "local" or backlog_seconds <= _BACKLOG_SECONDS * cpus:
            return cpus
        return min(2 * cpus, self.placement.workers or 2 * cpus)

    def check(self) -> None:
        if self._address is None:
            return
        self.lost = self.lost or not any(accepts(self._address) for _ in range(2))
        if self.lost:
            raise ClusterError(
                f"the Ray cluster at {self._address} stopped answering. Stored results are kept: "
                "repeat the command when it is back."
            )

    def wait(self, references: list[Any]) -> list[Any]:
        """Those that are ready, after at most a second."""
        if not ray.wait(references, timeout=1.0)[0]:
            self.check()
        return list(ray.wait(references, num_returns=len(references), timeout=0)[0])

    def end(self, actor: Any) -> None:
        with suppress(ClusterError, ray.exceptions.RayError):
            self.check()
            ray.kill(actor)


@contextmanager
def connect(placement: Placement) -> Iterator[Session]:
    """A Ray that the caller's program has already joined is used as it is, and left running."""
    with ExitStack() as stack:
        if ray.is_initialized():
            placement = placement._replace(ray="auto")
        else:
            stack.callback(setattr, sys, "excepthook", sys.excepthook)
            # Ray prints a worker's death on stdout, though the work is simply done again.
            stack.enter_context(internals.silenced(internals.PRINT_WORKER_LOGS))
            local = placement.ray == "local"
            stack.enter_context(
                private_ray(placement.workers) if local else _cluster(placement.ray)
            )
        yield Session(placement)
