"""Checkpoints of long runs: the job, and the rows that it made since its last checkpoint.

A file is named ``run-token-parent``, so two sweeps that compute the same run cannot mix chains.
"""

import hashlib
import io
import logging
import pickle
import uuid
import zlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from kaa_ray.reach.job import Job
from kaa_ray.store.folder import Folder
from kaa_ray.store.spool import DataUnpickler, Spool

CHECKPOINTS = ".checkpoints"
_ROOT = "start"
_BLOCK = 1 << 20
_log = logging.getLogger("kaa_ray")


@cache
def _code_version() -> bytes:
    """A job's fields are private, so only the code that wrote a checkpoint may read it."""
    sources = sorted(Path(__file__).resolve().parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


def checkpoint_files(folder: Folder) -> dict[str, list[str]]:
    """Their paths in the folder, by run."""
    found: dict[str, list[str]] = {}
    for name in folder.sizes(CHECKPOINTS):
        if name.count("-") == 2:
            found.setdefault(name.split("-")[0], []).append(f"{CHECKPOINTS}/{name}")
    return found


def longest_chain(files: Iterable[str]) -> list[str]:
    """Oldest first."""
    chains: dict[str, list[str]] = {_ROOT: []}
    for name in sorted(files):  # A token begins with its place in the chain.
        _, token, parent = name.split("-")
        if parent in chains:
            chains[token] = [*chains[parent], name]
    return max(chains.values(), key=len)


class Chain:
    """The checkpoints of one run."""

    def __init__(self, folder: Folder, spool: Spool) -> None:
        self._folder, self._spool = folder, spool
        self.names: list[str] = []
        self._saved = 0

    def save(self, job: Job) -> None:
        parent = self.names[-1].split("-")[1] if self.names else _ROOT
        token = f"{len(self.names):08d}{uuid.uuid4().hex[:8]}"
        name = f"{CHECKPOINTS}/{job.request.id}-{token}-{parent}"
        state = pickle.dumps(job, pickle.HIGHEST_PROTOCOL)
        with self._folder.create(name) as file:
            head = _code_version() + len(state).to_bytes(8) + state
            file.write(head)
            checksum = zlib.crc32(head)
            for block in self._spool.blocks_from(self._saved):
                file.write(block)
                checksum = zlib.crc32(block, checksum)
            file.write(checksum.to_bytes(4))
        self.names.append(name)
        self._saved = self._spool.size

    def restore(self, names: list[str], run: str) -> Job | None:
        """Refill the spool from the chain's sound beginning, and return the job at that point."""
        job = None
        for name in names:
            found = self._read(name) if self._folder.exists(name) else None
            if found is None or found.request.id != run:
                _log.warning(
                    f"The checkpoint {name} cannot be used. The run goes on from before it."
                )
                self._spool.cut_back(self._saved)
                break
            job, self._saved = found, self._spool.size
            self.names.append(name)
        return job

    def _read(self, name: str) -> Job | None:
        with self._folder.failures("read"), self._folder.open(name) as file:
            head, end = file.read(40), file.size() - 4
            length = int.from_bytes(head[32:])
            if head[:32] != _code_version() or 40 + length > end:
                return None
            state = file.read(length)
            checksum = zlib.crc32(head + state)
            while block := file.read(min(_BLOCK, end - file.tell())):
                self._spool.write(block)
                checksum = zlib.crc32(block, checksum)
            if file.read(4) != checksum.to_bytes(4):
                return None
        try:
            job = DataUnpickler(io.BytesIO(state)).load()
        except pickle.UnpicklingError:
            return None
        return job if isinstance(job, Job) else None
