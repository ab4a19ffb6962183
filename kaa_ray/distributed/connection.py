"""Joining a Ray and leaving it, quietly and without hanging."""

import logging
import os
import signal
import socket
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ray

from kaa_ray.distributed import internals
from kaa_ray.errors import ClusterError, shorten

_REACH_SECONDS = 8
_QUIET: dict[str, Any] = {"logging_level": logging.CRITICAL, "log_to_driver": False}


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A second Ctrl-C must not cut the clean-up short."""
    main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN) if main else None
    try:
        yield
    finally:
        if previous is not None:
            signal.signal(signal.SIGINT, previous)


def join(failure: str, **options: Any) -> None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ray.init(**options, **_QUIET)
    except Exception as error:
        reason = shorten(str(error) or type(error).__name__, 400)
        raise ClusterError(f"{failure}: {reason} Use --ray off to run in this process.") from None


def accepts(address: str) -> bool:
    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _REACH_SECONDS).close()
    except (OSError, ValueError):
        return False
    return True


def answers(address: str) -> bool:
    """Whether a gRPC server is there. Ray itself would retry for minutes."""
    import grpc

    if not accepts(address):
        return False
    if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true"):
        with grpc.insecure_channel(
            address.removeprefix("ray://"), [("grpc.enable_http_proxy", 0)]
        ) as channel:
            try:
                grpc.channel_ready_future(channel).result(_REACH_SECONDS)
            except grpc.FutureTimeoutError:
                return False
    return True


def disconnect() -> None:
    """Without its head, Ray's shutdown blocks."""
    closing = threading.Thread(target=ray.shutdown, daemon=True)
    closing.start()
    closing.join(_REACH_SECONDS)
    if closing.is_alive() and (worker := internals.find(internals.THIS_WORKER)):
        # Freeing a handle would now call into a dead worker, which aborts.
        vars(worker).pop("core_worker", None)
