"""Run a sweep file or a Python sweep script on a cluster, through Ray Jobs.

Results are kept on the head until they are copied back, so the same command again resumes.
"""

import argparse
import asyncio
import hashlib
import logging
import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from kaa_ray.distributed.sweep_file import read_sweep
from kaa_ray.errors import ClusterError, InputError, KaaRayError, shorten
from kaa_ray.model.bundled import bundled_models
from kaa_ray.store.folder import Folder
from kaa_ray.store.upkeep import Index

CONNECT_SECONDS = 20


def stage(work: Path, scratch: Path) -> tuple[Path, str]:
    """The folder to upload, and the work's path in it.

    A script brings its whole folder. A sweep file is spot-checked here, and brings only its models.
    """
    if not work.is_file():
        raise InputError(f"{work}: no such file. Give a sweep file or a Python script.")
    if work.suffix.lower() == ".py":
        return work.parent, work.name
    sweep = read_sweep(work)
    sweep.spot_check()
    names = [name for name in sweep.model_names if name not in bundled_models()]
    for name in names:
        if Path(name).expanduser().is_absolute():
            raise InputError(f"{work}: the cluster cannot see {name}. Make it a relative path.")
    files = [
        Path(os.path.normpath(path.absolute()))
        for path in (work, *map(work.parent.joinpath, names))
    ]
    top = os.path.commonpath([file.parent for file in files])
    for file in files:
        (scratch / file.relative_to(top)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, scratch / file.relative_to(top))
    return scratch, files[0].relative_to(top).as_posix()


@contextmanager
def tunnel(config: str) -> Iterator[str]:
    """The head's job server, forwarded through ssh to a free port here."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    command = ["ray", "dashboard", config, "--port", str(port)]
    with subprocess.Popen(command, start_new_session=True, **quiet) as forward:
        try:
            yield f"http://127.0.0.1:{port}"
        finally:
            with suppress(ProcessLookupError):
                os.killpg(forward.pid, signal.SIGTERM)


def connect(address: str, cluster: str) -> Any:
    from ray.job_submission import JobSubmissionClient

    deadline = time.monotonic() + CONNECT_SECONDS
    while True:
        try:
            with socket.create_connection(_host_and_port(address), timeout=5):
                return JobSubmissionClient(address)
        except Exception as error:
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"cannot reach the cluster of {cluster}: {shorten(str(error), 300)} "
                    "Check that it is up, and that this machine has its token."
                ) from None
            time.sleep(0.5)


def _host_and_port(address: str) -> tuple[str, int]:
    parts = urlsplit(address)
    return parts.hostname or "", parts.port or (443 if parts.scheme == "https" else 80)


def run_job(client: Any, entrypoint: str, folder: Path) -> int:
    async def relay() -> None:
        async for text in client.tail_job_logs(job):
            print(text, end="", file=sys.stderr, flush=True)

    environment = {"working_dir": str(folder), "excludes": [".venv", ".git", "*.parquet"]}
    job = client.submit_job(entrypoint=entrypoint, runtime_env=environment)
    try:
        asyncio.run(relay())
        while not (info := client.get_job_info(job)).status.is_terminal():
            time.sleep(1)
    except KeyboardInterrupt:
        client.stop_job(job)
        raise
    if info.status == "SUCCEEDED":
        return 0
    if not info.driver_exit_code:
        print(info.message, file=sys.stderr)
    return info.driver_exit_code if info.driver_exit_code in (2, 3) else 4


def bring_back(config: str, remote: str, folder: Folder) -> None:
    for table in ("bundles", "runs"):
        command = ["ray", "rsync-down", config, f"{remote}/{table}/", folder.path(f"{table}/")]
        done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        if done.returncode:
            raise ClusterError(
                f"cannot copy {remote} from the head: {shorten(done.stderr[-300:], 300)} "
                "Repeat the command to try again."
            )
    Index(folder).update()
    print(f"The results are in {folder.shown}", file=sys.stderr)


def submit(cluster: str, work: Path, out: str) -> int:
    by_address, stored_remotely = cluster.startswith(("http://", "https://")), "://" in out
    if not by_address and not Path(cluster).is_file():
        raise InputError(f"{cluster}: no such file. Give a cluster's file, or http://HOST:8265.")
    if by_address and not stored_remotely:
        raise InputError(
            "results are copied back through ssh. Give the cluster's file, or --out s3://…."
        )
    with tempfile.TemporaryDirectory() as scratch:
        upload, name = stage(work, Path(scratch))
        remote = out
        if not stored_remotely:
            folder = Folder(out)
            folder.prepare()
            key = hashlib.sha256(f"{socket.gethostname()}{folder.root}".encode()).hexdigest()[:12]
            remote = f"~/kaa-ray-results/{key}"
        command = ["python", name, remote]
        if work.suffix.lower() != ".py":
            command = ["python", "-m", "kaa_ray", "sweep", name, "--out", remote, "--ray", "auto"]
        with nullcontext(cluster) if by_address else tunnel(cluster) as address:
            client = connect(address, cluster)
            try:
                status = run_job(client, shlex.join(command), upload)
            except Exception as error:
                raise ClusterError(
                    f"the job was lost: {shorten(str(error), 300)} Repeat the command to resume."
                ) from None
    if not stored_remotely and status in (0, 3):
        bring_back(cluster, remote, folder)
    return status


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/submit", description=__doc__)
    parser.add_argument("cluster", help="the file given to `ray up`, or http://HOST:8265")
    parser.add_argument(
        "work",
        type=Path,
        help="a sweep file, or a script that takes the output folder as its argument",
    )
    parser.add_argument(
        "--out", required=True, help="a folder here, or a URI such as s3://bucket/prefix"
    )
    os.environ.pop("RAY_ADDRESS", None)  # Ray would let it override the address given here.
    os.environ.setdefault("RAY_AUTH_MODE", "token")
    logging.disable(logging.INFO)
    try:
        return submit(**vars(parser.parse_args()))
    except KaaRayError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
