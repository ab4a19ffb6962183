"""Checkpoints of long runs: the run, and the rows that it made since its last checkpoint.

A file is named ``run-token-parent``, so two writers that compute the same run cannot mix chains.
Sweeps and single runs share them, so either can go on from where the other was cut off.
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

from kaa_ray.runs.run import Run
from kaa_ray.store.folder import Folder, Vanished
from kaa_ray.store.spool import DataUnpickler, Spool

CHECKPOINTS = ".checkpoints"
_FIRST_SECONDS, _LONGEST_SECONDS = 2.0, 30.0
_BLOCK = 1 << 20
_log = logging.getLogger("kaa_ray")


@cache
def _code_version() -> bytes:
    """A run's fields are private, so only the code that wrote a checkpoint may read it."""
    sources = sorted(Path(__file__).resolve().parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


def _root() -> str:
    """The parent of a first checkpoint. A chain of other code must not hide one of ours."""
    return f"start{_code_version().hex()[:8]}"


def checkpoint_files(folder: Folder) -> dict[str, list[str]]:
    """Their paths in the folder, by run."""
    found: dict[str, list[str]] = {}
    for name in folder.sizes(CHECKPOINTS):
        if name.count("-") == 2:
            found.setdefault(name.split("-")[0], []).append(f"{CHECKPOINTS}/{name}")
    return found


def longest_chain(files: Iterable[str]) -> list[str]:
    """Oldest first."""
    chains: dict[str, list[str]] = {_root(): []}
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
        self._saved, self._saved_at = 0, 0.0

    def is_due(self, elapsed: float) -> bool:
        """Whether a run that has worked for this long should be saved: soon, then more rarely."""
        interval = min(max(_FIRST_SECONDS, self._saved_at / 4), _LONGEST_SECONDS)
        return elapsed - self._saved_at >= interval

    def save(self, run: Run) -> None:
        parent = self.names[-1].split("-")[1] if self.names else _root()
        token = f"{len(self.names):08d}{uuid.uuid4().hex[:8]}"
        name = f"{CHECKPOINTS}/{run.request.id}-{token}-{parent}"
        state = pickle.dumps(run, pickle.HIGHEST_PROTOCOL)
        with self._folder.create(name) as file:
            head = _code_version() + len(state).to_bytes(8) + state
            file.write(head)
            checksum = zlib.crc32(head)
            for block in self._spool.blocks_from(self._saved):
                file.write(block)
                checksum = zlib.crc32(block, checksum)
            file.write(checksum.to_bytes(4))
        self.names.append(name)
        self._saved, self._saved_at = self._spool.size, run.elapsed

    def restore(self, names: list[str], run_id: str) -> Run | None:
        """Refill the spool from the chain's sound beginning, and return the run at that point."""
        run = None
        for name in names:
            try:
                found = self._read(name)
            except Vanished:  # Another writer has finished the run.
                break
            if found is None or found.request.id != run_id:
                _log.warning(
                    f"The checkpoint {name} cannot be used. The run goes on from before it."
                )
                self._folder.remove(name)  # Or its chain would hide the one that begins now.
                break
            run, self._saved, self._saved_at = found, self._spool.size, found.elapsed
            self.names.append(name)
        self._spool.cut_back(self._saved)
        return run

    def _read(self, name: str) -> Run | None:
        with self._folder.open(name) as file:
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
            run = DataUnpickler(io.BytesIO(state)).load()
        except pickle.UnpicklingError:
            return None
        return run if isinstance(run, Run) else None
