"""The actor that computes a sweep's batches, and the carrying of its files to the submitter."""

import pickle
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import ray

from kaa_ray.distributed import internals
from kaa_ray.distributed.executor import RayExecutor
from kaa_ray.errors import KaaRayError
from kaa_ray.runs.compilation import load_kernels
from kaa_ray.store.folder import Folder, Vanished
from kaa_ray.sweeps.batch import Batch, BatchRunner, Report

_BLOCK = 8_000_000


class SweepDriver:
    """Writes straight into the results folder if it can see it. Otherwise it writes into a folder
    of its own, from which the submitter fetches each file."""

    def __init__(self, sweep: bytes, location: str, marker: str, grain: str) -> None:
        try:
            folder = Folder(location)
            self._direct = folder.exists(marker)
            if self._direct:
                folder.check_writable()
        except KaaRayError:
            self._direct = False
        if not self._direct:
            # Inside Ray's own folder, so that it goes with the session even if this process is
            # killed.
            session_folder = internals.find(internals.SESSION_FOLDER)
            parent = session_folder() if session_folder else None
            folder = Folder(tempfile.mkdtemp(prefix="outbox-", dir=parent))
            folder.prepare()
        self._runner = BatchRunner(pickle.loads(sweep), folder)
        self._executor = RayExecutor(grain, 0)

    def start(self) -> tuple[str, bool]:
        """This node's address, and whether it writes to the results folder itself."""
        load_kernels()
        return ray.util.get_node_ip_address(), self._direct

    def work(self, batch: Batch, helpers: int) -> Report:
        self._executor.helpers = helpers
        return self._runner.work(batch, self._executor)

    def hand_over(self, name: str, offset: int) -> bytes:
        """A block of a file, which is removed after its last block."""
        path = Path(self._runner.folder.path(name))
        with path.open("rb") as file:
            file.seek(offset)
            block = file.read(_BLOCK)
        if len(block) < _BLOCK:
            path.unlink()
        return block

    def receive(self, name: str, block: bytes, first: bool) -> None:
        path = Path(self._runner.folder.path(name))
        path.parent.mkdir(exist_ok=True)
        with path.open("wb" if first else "ab") as file:
            file.write(block)


def fetch_file(actor: Any, name: str, folder: Folder) -> None:
    with folder.create(name) as file:
        offset = 0
        while offset % _BLOCK == 0:
            block = ray.get(actor.hand_over.remote(name, offset))
            file.write(block)
            offset += len(block) or 1


def send_file(actor: Any, name: str, folder: Folder) -> None:
    """A checkpoint is gone if another writer has finished its run."""
    with suppress(Vanished), folder.open(name) as file:
        while block := file.read(_BLOCK):
            ray.get(actor.receive.remote(name, block, file.tell() <= _BLOCK))
