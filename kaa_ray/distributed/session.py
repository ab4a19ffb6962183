"""A command's time on Ray: a private one, a cluster, or the one that the caller has joined."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from unittest import mock

import ray

from kaa_ray.distributed.connection import accepts, answers, disconnect, join, uninterrupted
from kaa_ray.distributed.local import private_ray
from kaa_ray.distributed.placement import Placement
from kaa_ray.errors import ClusterError, shorten


@contextmanager
def _cluster(address: str) -> Iterator[None]:
    from ray._private import services

    remedy = "Check the address and that the cluster is up, or use --ray local."
    if address == "auto":
        try:
            address = services.canonicalize_bootstrap_address("auto") or ""
        except ConnectionError:
            address = ""
        if not address:
            raise ClusterError(f"no Ray cluster is running on this machine. {remedy}")
    if not answers(address):
        raise ClusterError(f"no Ray cluster answers at {shorten(address)}. {remedy}")
    try:
        join(f"the Ray cluster at {shorten(address)} could not be joined", address=address)
        yield
    finally:
        with uninterrupted():
            disconnect()


class Session:
    """A connection to Ray. With its head gone, Ray's calls block, and after a minute Ray ends the
    whole process. So the head is probed before them."""

    def __init__(self, placement: Placement) -> None:
        self.placement, self._cpus, self._counted = placement, 0, 0.0
        client = placement.ray.startswith("ray://")
        self._address: str = placement.ray if client else ray.get_runtime_context().gcs_address
        self.lost = False

    def cpus(self) -> int:
        """How many CPUs may be used now."""
        if not self._cpus or time.monotonic() - self._counted > 2:
            self.check()
            found = int(ray.cluster_resources().get("CPU", 0))
            self._cpus = max(1, min(found, self.placement.workers or found))
            self._counted = time.monotonic()
        return self._cpus

    def check(self) -> None:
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
        if not ray.is_initialized():
            stack.callback(setattr, sys, "excepthook", sys.excepthook)
            # Ray prints a worker's death on stdout, though the work is simply done again.
            stack.enter_context(mock.patch("ray._private.worker.print_to_stdstream"))
            local = placement.ray == "local"
            stack.enter_context(
                private_ray(placement.workers) if local else _cluster(placement.ray)
            )
        yield Session(placement)
