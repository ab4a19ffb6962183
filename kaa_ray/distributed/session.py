"""Starts a private Ray that stays on this machine, or joins a cluster."""

import logging
import os
import secrets
import shutil
import signal
import socket
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from unittest import mock

import psutil
import ray

from kaa_ray.distributed.placement import Placement
from kaa_ray.errors import ClusterError, shorten
from kaa_ray.numerics.jit import cache_folder
from kaa_ray.reach.compilation import compile_kernels

_REACH_SECONDS = 8
_QUIET: dict[str, Any] = {"logging_level": logging.CRITICAL, "log_to_driver": False}


def _local_environment() -> dict[str, str]:
    return {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Despite its name: listen on loopback only.
        "RAY_USAGE_STATS_ENABLED": "0",
        # Other users of this machine can reach loopback too. The token stays out of the home
        # folder.
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_enable_metrics_collection": "0",
        "RAY_DISABLE_IMPORT_WARNING": "1",
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "KAA_RAY_CACHE": str(cache_folder()),
    }


def _forget_token() -> None:
    """Make Ray read its authentication settings from the environment again."""
    raylet: Any = ray._raylet
    raylet.Config.initialize("")
    raylet.AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """A second Ctrl-C must not cut the clean-up short."""
    main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN) if main else None
    try:
        yield
    finally:
        if previous is not None:
            signal.signal(signal.SIGINT, previous)


def _end_processes(folder: str) -> None:
    """End what this private Ray left running. Each of its processes inherits the folder's name."""
    leftovers = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.pid != os.getpid() and (
                process.environ().get("KAA_RAY_SESSION") == folder
                or any(folder in a for a in process.cmdline())
            ):
                process.kill()
                leftovers.append(process)
    deadline = time.monotonic() + 3
    for process in leftovers:
        with suppress(psutil.Error):
            while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.01)


@contextmanager
def _private_ray(workers: int | None) -> Iterator[None]:
    from ray._private import node, ray_constants

    compile_kernels()  # Here, where the user can be told of the wait.
    # Ray keeps sockets in this folder, and their paths must be short.
    folder = tempfile.mkdtemp(
        prefix="kaa-", dir="/tmp" if len(tempfile.gettempdir()) > 20 else None
    )
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        stack.callback(_forget_token)
        stack.enter_context(mock.patch.dict(os.environ, _local_environment()))
        stack.enter_context(mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False))
        _forget_token()
        try:
            # Even with no dashboard, Ray's API server asks cloud metadata addresses what machine
            # this is. Nothing here needs that server, and Ray has no option to leave it out.
            with (
                mock.patch.object(node.Node, "start_api_server"),
                mock.patch.dict(os.environ, KAA_RAY_SESSION=folder),
            ):
                _connect(
                    "a local Ray could not be started",
                    address="local",
                    num_cpus=workers,
                    num_gpus=0,
                    include_dashboard=False,
                    object_store_memory=500_000_000,
                    _temp_dir=folder,
                )
            yield
        finally:
            with _uninterrupted():
                ray.shutdown()
                _end_processes(folder)


def _connect(failure: str, **options: Any) -> None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ray.init(**options, **_QUIET)
    except Exception as error:
        reason = shorten(str(error) or type(error).__name__, 400)
        raise ClusterError(f"{failure}: {reason} Use --ray off to run in this process.") from None


def _answers(address: str) -> bool:
    """Whether a gRPC server is there. Ray itself would retry for minutes."""
    import grpc

    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _REACH_SECONDS).close()
        if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true"):
            with grpc.insecure_channel(
                f"{host}:{port}", [("grpc.enable_http_proxy", 0)]
            ) as channel:
                grpc.channel_ready_future(channel).result(_REACH_SECONDS)
    except (OSError, ValueError, grpc.FutureTimeoutError):
        return False
    return True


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
    if not _answers(address):
        raise ClusterError(f"no Ray cluster answers at {shorten(address)}. {remedy}")
    try:
        _connect(f"the Ray cluster at {shorten(address)} could not be joined", address=address)
        yield
    finally:
        with _uninterrupted():
            ray.shutdown()


class Session:
    """A connection to Ray."""

    def __init__(self, placement: Placement) -> None:
        self.placement, self._cpus = placement, 0
        self._counted = self._checked = time.monotonic()

    def cpus(self) -> int:
        """How many CPUs may be used now."""
        if not self._cpus or time.monotonic() - self._counted > 2:
            found = int(ray.cluster_resources().get("CPU", 0))
            self._cpus, self._counted = (
                max(1, min(found, self.placement.workers or found)),
                time.monotonic(),
            )
        return self._cpus

    def wait(self, references: list[Any], seconds: float = 1.0) -> list[Any]:
        """Those that are ready, after at most ``seconds``. Notices a cluster that has gone."""
        ready, _ = ray.wait(references, timeout=seconds)
        if ready:
            self._checked = time.monotonic()
            ready, _ = ray.wait(references, num_returns=len(references), timeout=0)
        elif time.monotonic() - self._checked > 4:
            address = self.placement.ray
            address = (
                address if address.startswith("ray://") else ray.get_runtime_context().gcs_address
            )
            if not _answers(address) and not _answers(address):
                raise ClusterError(
                    f"the Ray cluster at {address} stopped answering. Stored results are kept: "
                    "repeat the command when it is back."
                )
            self._checked = time.monotonic()
        return list(ready)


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
                _private_ray(placement.workers) if local else _cluster(placement.ray)
            )
        yield Session(placement)
