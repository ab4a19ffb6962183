"""A private Ray that stays on this machine, and leaves nothing behind."""

import ipaddress
import os
import secrets
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from unittest import mock

import psutil
import ray

from kaa_ray.distributed import internals
from kaa_ray.distributed.connection import disconnect, join, uninterrupted
from kaa_ray.numerics.cache_folder import cache_folder
from kaa_ray.runs.compilation import compile_kernels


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
    internals.find(internals.READ_SETTINGS)("")
    internals.find(internals.FORGET_TOKEN)(internals.find(internals.TOKEN_LOADER)())


def _require_loopback() -> None:
    """A version of Ray might keep the setting for this, and no longer heed it."""
    address = ray.util.get_node_ip_address()
    if not ipaddress.ip_address(address).is_loopback:
        raise internals.unsafe_ray(f"it listens on {address}, though told to keep to loopback")


def _started_for(folder: str) -> set[psutil.Process]:
    """This private Ray's processes: those that name its folder, and their descendants."""
    found = set()
    for process in psutil.Process().children():
        with suppress(psutil.Error):
            if any(folder in argument for argument in process.cmdline()):
                found |= {process, *process.children(recursive=True)}
    return found


def _end_processes(leftovers: set[psutil.Process]) -> None:
    for process in leftovers:
        with suppress(psutil.Error):
            process.kill()
    deadline = time.monotonic() + 3
    for process in leftovers:
        with suppress(psutil.Error):
            while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.01)


@contextmanager
def private_ray(workers: int | None) -> Iterator[None]:
    internals.require_safeguards()
    compile_kernels()  # Here, where the user can be told of the wait.
    # Ray keeps sockets in this folder, and their paths must be short.
    folder = tempfile.mkdtemp(
        prefix="kaa-", dir="/tmp" if len(tempfile.gettempdir()) > 20 else None
    )
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        stack.callback(_forget_token)
        stack.enter_context(mock.patch.dict(os.environ, _local_environment()))
        stack.enter_context(mock.patch(internals.OPEN_TO_NETWORK, False))
        _forget_token()
        processes: set[psutil.Process] = set()
        try:
            # Even with no dashboard, Ray's API server asks cloud metadata addresses what machine
            # this is. Nothing here needs that server, and Ray has no option to leave it out.
            with mock.patch(internals.API_SERVER):
                join(
                    "a local Ray could not be started",
                    address="local",
                    num_cpus=workers and min(workers, os.cpu_count() or 1),
                    num_gpus=0,
                    include_dashboard=False,
                    object_store_memory=500_000_000,
                    _temp_dir=folder,
                )
            # Noted now as well, because the death of a parent would hide its children.
            processes = _started_for(folder)
            _require_loopback()
            yield
        finally:
            with uninterrupted():
                processes |= _started_for(folder)
                disconnect()
                _end_processes(processes)
