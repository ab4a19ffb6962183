"""Starting the real command, and finding what it started."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

KAA_RAY = [sys.executable, "-m", "kaa_ray"]
CLOSED = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
needs_namespaces = pytest.mark.skipif(
    not (shutil.which("unshare") and shutil.which("ip"))
    or subprocess.run([*CLOSED, "true"], capture_output=True).returncode != 0,
    reason="this machine or this user cannot make namespaces",
)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


class Command:
    def __init__(self, arguments, variables):
        self._seen = set()
        self.process = subprocess.Popen(
            [*KAA_RAY, *map(str, arguments)],
            env=os.environ | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def family(self, title=""):
        """Its living descendants, including those seen earlier and orphaned since."""
        with suppress(psutil.Error):
            self._seen.update(psutil.Process(self.process.pid).children(recursive=True))
        found = []
        for member in self._seen:
            with suppress(psutil.Error):
                if (
                    member.is_running()
                    and member.status() != "zombie"
                    and title in " ".join(member.cmdline())
                ):
                    found.append(member)
        return found

    def finish(self):
        out, err = self.process.communicate(timeout=240)
        return self.process.returncode, out, err


@contextmanager
def started(*arguments, **variables):
    command = Command(arguments, variables)
    try:
        yield command
    finally:
        for member in [*command.family(), command.process]:
            with suppress(psutil.Error):
                member.kill()
        command.process.wait()
