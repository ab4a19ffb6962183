"""Runs a job through Ray Jobs, over a connection that may drop. scripts/submit uses this."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple
from urllib.parse import unquote

from ray.job_submission import JobSubmissionClient

from kaa_ray.errors import ClusterError, shorten, without_secrets

_CONNECT_SECONDS, _RECONNECT_SECONDS = 20, 600
_ANSWER_SECONDS, _UPLOAD_SECONDS = 60, 900
_POLL_SECONDS = 1.0
# Each poll brings the whole log, so a long one is polled less often.
_LOG_CHARACTERS_A_SECOND = 200_000
_SHORTEST_SECRET = 4


class Submission(NamedTuple):
    """``name`` is the same whenever the work and its destination are. ``out`` is that destination,
    whose secrets are kept out of what is printed."""

    name: str
    entrypoint: str
    environment: dict[str, Any]
    out: str


def is_address(cluster: str) -> bool:
    return cluster.startswith(("http://", "https://"))


def hide_secrets(text: str, *locations: str) -> str:
    """Other programs' text, which may quote these URIs or their passwords."""
    for location in locations:
        text = text.replace(location, without_secrets(location))
        password = location.partition("://")[2].rpartition("@")[0].partition(":")[2]
        for secret in (password, unquote(password)) if len(password) >= _SHORTEST_SECRET else ():
            text = text.replace(secret, "…")
    return text


@contextmanager
def _tunnel(config: str) -> Iterator[str]:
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


def _within(seconds: float, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Ray's client has no time limit, and would wait for ever on a connection that fell silent."""
    answer: Future[Any] = Future()

    def ask() -> None:
        try:
            answer.set_result(call(*arguments, **options))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=ask, daemon=True).start()
    return answer.result(seconds)


class RemoteJob:
    """``cluster`` is a job server's address, or the file given to ``ray up``."""

    def __init__(self, cluster: str, submission: Submission) -> None:
        # Ray would print an address that ends in a slash, password and all.
        self._cluster, self._submission = cluster.rstrip("/"), submission
        self._link = ExitStack()
        self._client: Any = None
        self._id: str | None = None
        self._started = False
        self._printed = 0

    def run(self) -> int:
        """Start the job, or attach to it if it is running, and give its exit status."""
        with self._link:
            try:
                info = self._follow()
            except KeyboardInterrupt:
                self._stop()
                raise
        if info.status == "SUCCEEDED":
            return 0
        if not info.driver_exit_code:
            self._say(f"{info.message}\n")
        return int(info.driver_exit_code) if info.driver_exit_code in (2, 3) else 4

    def _follow(self) -> Any:
        failing_since = None
        while True:
            try:
                if self._client is None:
                    self._connect()
                    self._attach()
                info = _within(_ANSWER_SECONDS, self._client.get_job_info, self._id)
                self._relay(info.status.is_terminal())
                if info.status.is_terminal():
                    return info
                failing_since = None
            except ClusterError:
                raise
            except Exception as error:  # Ray's client passes on those of several libraries.
                self._client = None
                if failing_since is None:
                    failing_since = time.monotonic()
                    if self._started:
                        self._say("The connection dropped. The job goes on; reconnecting.\n")
                patience = _RECONNECT_SECONDS if self._started else 0
                if time.monotonic() - failing_since >= patience:
                    raise self._unreachable(error) from None
            time.sleep(_POLL_SECONDS + self._printed / _LOG_CHARACTERS_A_SECOND)

    def _connect(self) -> None:
        self._link.close()
        cluster, deadline = self._cluster, time.monotonic() + _CONNECT_SECONDS
        address = cluster if is_address(cluster) else self._link.enter_context(_tunnel(cluster))
        while self._client is None:
            try:
                self._client = _within(_CONNECT_SECONDS, JobSubmissionClient, address)
            except Exception:
                if time.monotonic() > deadline:
                    raise
                time.sleep(_POLL_SECONDS / 2)

    def _jobs(self) -> dict[str, Any]:
        return {job.submission_id: job for job in _within(_ANSWER_SECONDS, self._client.list_jobs)}

    def _attach(self) -> None:
        """Attempts are numbered, and the server takes each id once. So of two commands that race,
        one starts the job and the other attaches."""
        jobs, submission = self._jobs(), self._submission
        if self._started:
            if self._id not in jobs:
                raise ClusterError(
                    "the job was lost: the cluster no longer knows it, as after a restart of its "
                    "head. Repeat the command to resume."
                )
            return
        prefix = f"{submission.name}-"
        ids = [name for name in jobs if name and name.startswith(prefix)]
        if running := [name for name in ids if not jobs[name].status.is_terminal()]:
            self._id = running[0]
            self._say(f"Attached to job {self._id}, which is already running.\n")
        else:
            last = max((int(name.removeprefix(prefix)) for name in ids), default=0)
            self._id = f"{prefix}{last + 1}"
            self._submit()
        self._started = True

    def _submit(self) -> None:
        try:
            _within(
                _UPLOAD_SECONDS,
                self._client.submit_job,
                submission_id=self._id,
                entrypoint=self._submission.entrypoint,
                runtime_env=self._submission.environment,
            )
        except Exception as error:
            if self._id not in self._jobs():
                raise ClusterError(
                    f"the job could not be started: {self._reason(error)} "
                    "Fix that, and repeat the command."
                ) from None

    def _relay(self, ended: bool) -> None:
        """Whole lines only, so that no secret is printed in two halves."""
        log = _within(_ANSWER_SECONDS, self._client.get_job_logs, self._id)
        end = len(log) if ended else log.rfind("\n") + 1
        self._say(log[self._printed : end])
        self._printed = max(self._printed, end)

    def _stop(self) -> None:
        if self._id is not None:
            try:
                _within(_CONNECT_SECONDS, self._client.stop_job, self._id)
            except Exception:
                self._say(f"Job {self._id} may still be running. Repeat the command to attach.\n")

    def _say(self, text: str) -> None:
        print(self._hidden(text), end="", file=sys.stderr, flush=True)

    def _hidden(self, text: str) -> str:
        return hide_secrets(text, self._submission.out, self._cluster)

    def _reason(self, error: Exception) -> str:
        return shorten(self._hidden(str(error) or "it did not answer."), 300)

    def _unreachable(self, error: Exception) -> ClusterError:
        remedy = "Check that it is up, and that this machine has its token."
        if self._id is not None:
            remedy = f"Job {self._id} may still be running. Repeat the command to attach to it."
        return ClusterError(
            f"cannot reach the cluster of {without_secrets(self._cluster)}: "
            f"{self._reason(error)} {remedy}"
        )
