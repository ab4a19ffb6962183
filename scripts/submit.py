"""Run a sweep file or a Python sweep script on a cluster, through Ray Jobs.

The same command again attaches to the job if it is still running, and otherwise resumes it.
"""

import argparse
import hashlib
import logging
import os
import secrets
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import parse_qs

from kaa_ray.distributed.job_server import RemoteJob, Submission, hide_secrets, is_address
from kaa_ray.errors import ClusterError, InputError, KaaRayError, shorten, without_secrets
from kaa_ray.readers.bundled import bundled_models
from kaa_ray.store.folder import Folder
from kaa_ray.store.upkeep import Index
from kaa_ray.sweeps.sweep_file import read_sweep

SOURCE_SUFFIXES = (".py", ".toml", ".sil")
# Ray lists a job's command, variables and metadata, but not its files. The salt keeps a password
# from being guessed by the upload's hash, which is listed too.
LAUNCHER = """\
# {salt}
import runpy, sys

sys.argv = {arguments!r}
runpy.{run}(sys.argv[0], run_name="__main__")
"""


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


def job_name(upload: Path, work: str, out: str) -> str:
    """A hash of the sources and of where the results go, but of no secret."""
    servers = parse_qs(out.rpartition("?")[2]).get("endpoint_override", [])
    place = [without_secrets(out), *(server.rpartition("@")[2] for server in servers)]
    sources = {upload / work}
    for folder, subfolders, files in os.walk(upload):
        subfolders[:] = [name for name in subfolders if not name.startswith(".")]
        sources |= {Path(folder, name) for name in files if name.lower().endswith(SOURCE_SUFFIXES)}
    digest = hashlib.sha256(repr((work, place)).encode())
    for source in sorted(sources):
        if source.is_file() and os.access(source, os.R_OK):
            digest.update(repr((str(source.relative_to(upload)), source.read_bytes())).encode())
    return f"kaa-ray-{digest.hexdigest()[:16]}"


def prepare(work: Path, out: str, scratch: Path) -> Submission:
    upload, name = stage(work, scratch / "work")
    environment: dict[str, Any] = {
        "working_dir": str(upload),
        "excludes": [".venv", ".git", "*.parquet"],
    }
    if work.suffix.lower() == ".py":
        arguments, run = [name, out], "run_path"
        command = ["python", *arguments]
    else:
        arguments, run = ["kaa_ray", "sweep", name, "--out", out, "--ray", "auto"], "run_module"
        command = ["python", "-m", *arguments]
    if without_secrets(out) != out:
        launcher = scratch / "kaa_ray_launcher"
        launcher.mkdir()
        source = LAUNCHER.format(salt=secrets.token_hex(), arguments=arguments, run=run)
        (launcher / "__main__.py").write_text(source, encoding="utf-8")
        environment["py_modules"] = [str(launcher)]
        # These arguments only tell a reader of the job list what this is.
        command = ["python", "-m", launcher.name, name, without_secrets(out)]
    return Submission(job_name(upload, name, out), shlex.join(command), environment, out)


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
    stored_remotely = "://" in out
    if not is_address(cluster) and not Path(cluster).is_file():
        raise InputError(
            f"{without_secrets(cluster)}: no such file. Give a cluster's file, or http://HOST:8265."
        )
    if without_secrets(out).endswith("://…"):
        raise InputError(
            "--out: it is unclear where the password or the query of this URI ends. "
            'Inside them, write "@" as %40 and "?" as %3F.'
        )
    if is_address(cluster) and not stored_remotely:
        raise InputError(
            "results are copied back through ssh. Give the cluster's file, or --out s3://…."
        )
    with tempfile.TemporaryDirectory() as scratch:
        remote = out
        if not stored_remotely:
            folder = Folder(out)
            key = hashlib.sha256(f"{socket.gethostname()}{folder.root}".encode()).hexdigest()[:12]
            remote = f"~/kaa-ray-results/{key}"
        submission = prepare(work, remote, Path(scratch))
        if not stored_remotely:
            folder.prepare()
        status = RemoteJob(cluster, submission).run()
    if not stored_remotely and status in (0, 3):
        bring_back(cluster, remote, folder)
    return status


def hidden(message: str) -> str:
    """A URI in the wrong place is quoted back, perhaps as a path, which has lost a slash."""
    for argument in (argument for argument in sys.argv[1:] if "://" in argument):
        message = hide_secrets(message.replace(str(Path(argument)), argument), argument)
    return message


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(hidden(message))


def exit_status() -> int:
    parser = Parser(prog="scripts/submit", description=__doc__)
    parser.add_argument("cluster", help="the file given to `ray up`, or http://HOST:8265")
    parser.add_argument(
        "work",
        type=Path,
        help="a sweep file, or a script that takes the output folder as its argument",
    )
    parser.add_argument(
        "--out", required=True, help="a folder here, or a URI such as s3://bucket/prefix"
    )
    try:
        return submit(**vars(parser.parse_args()))
    except KaaRayError as error:
        print(hidden(f"error: {error}"), file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        return 130


def main() -> int:
    os.environ.pop("RAY_ADDRESS", None)  # Ray would let it override the address given here.
    os.environ.setdefault("RAY_AUTH_MODE", "token")
    logging.disable(logging.INFO)
    for ending in (signal.SIGHUP, signal.SIGTERM):  # These close the tunnel, and leave the job.
        if signal.getsignal(ending) != signal.SIG_IGN:
            signal.signal(ending, lambda number, _: sys.exit(128 + number))
    return exit_status()


if __name__ == "__main__":
    sys.exit(main())
