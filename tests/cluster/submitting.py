"""scripts/submit against a real job server, through a relay that can be cut.

test_on_a_cluster.py runs this file.
"""

import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import boto3
import pytest
from moto.server import ThreadedMotoServer
from processes import wait_for
from ray.job_submission import JobSubmissionClient

import kaa_ray as kr

SUBMIT = [sys.executable, Path(__file__).parents[2] / "scripts/submit.py"]
JOB_SERVER, RELAY = ("127.0.0.1", 8265), ("127.0.0.1", 8266)
SECRET_URI = "s3://user:hush-hush@bucket/results?session_token=hush-token"
WAITS = """
import pathlib, sys, time
print("began, with", sys.argv[1], flush=True)
while not pathlib.Path({gate!r}).exists():
    time.sleep(0.1)
print("ended, with", len(sys.argv[1]), "characters")
"""


class Relay:
    def __init__(self):
        self._sockets = [socket.create_server(RELAY)]
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                ends = self._sockets[0].accept()[0], socket.create_connection(JOB_SERVER)
                self._sockets += ends
                for pair in (ends, ends[::-1]):
                    threading.Thread(target=self._copy, args=pair, daemon=True).start()

    @staticmethod
    def _copy(source, target):
        with suppress(OSError):
            while data := source.recv(65536):
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    def cut(self):
        for end in self._sockets:
            with suppress(OSError), end:
                end.shutdown(socket.SHUT_RDWR)


@pytest.fixture(scope="module")
def jobs():
    """The namespace ends the cluster."""
    os.environ |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": "the-token"}
    options = ["--num-cpus=1", "--object-store-memory=100000000", "--disable-usage-stats"]
    subprocess.run(["ray", "start", "--head", *options], check=True)
    return JobSubmissionClient(
        "http://{}:{}".format(*JOB_SERVER), headers={"Authorization": "Bearer the-token"}
    )


def submit(address, work, out, log):
    with log.open("w") as file:
        command = [*SUBMIT, "http://{}:{}".format(*address), work, "--out", out]
        return subprocess.Popen(command, stdout=file, stderr=file)


def wait_for_text(process, log, text):
    wait_for(lambda: text in log.read_text() or process.poll() is not None)
    assert text in log.read_text()


@pytest.fixture
def script(tmp_path):
    (tmp_path / "work").mkdir()
    (tmp_path / "work/waits.py").write_text(WAITS.format(gate=str(tmp_path / "gate")))
    return tmp_path / "work/waits.py"


def test_a_dropped_connection_is_made_again_and_a_repeat_attaches(jobs, script, tmp_path):
    relay, logs = Relay(), [tmp_path / "first", tmp_path / "second"]
    first = submit(RELAY, script, SECRET_URI, logs[0])
    wait_for_text(first, logs[0], "began")
    relay.cut()
    wait_for_text(first, logs[0], "reconnecting")
    second = submit(JOB_SERVER, script, SECRET_URI, logs[1])
    wait_for_text(second, logs[1], "Attached")
    Relay()
    (tmp_path / "gate").touch()
    assert (first.wait(120), second.wait(120)) == (0, 0)
    for text in (log.read_text() for log in logs):
        assert text.count("began, with s3://bucket/results\n") == 1
        assert f"ended, with {len(SECRET_URI)} characters" in text
        assert "hush" not in text and "lost" not in text
    (job,) = jobs.list_jobs()
    assert "hush" not in repr(job)

    # That job has ended, so a repeat starts another. A hang-up leaves it, and Ctrl-C stops it.
    (tmp_path / "gate").unlink()
    for ending, status in ((signal.SIGHUP, 129), (signal.SIGINT, 130)):
        process = submit(JOB_SERVER, script, SECRET_URI, logs[0])
        wait_for_text(process, logs[0], "began")
        process.send_signal(ending)
        assert process.wait(120) == status
    wait_for(lambda: sorted(job.status for job in jobs.list_jobs()) == ["STOPPED", "SUCCEEDED"])


def test_a_sweep_uses_the_password_in_its_uri_and_no_list_or_log_holds_it(jobs, tmp_path):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"127.0.0.1:{server.get_host_and_port()[1]}"
    keys = {"aws_access_key_id": "user", "aws_secret_access_key": "hush-hush"}
    s3 = boto3.client("s3", "us-east-1", endpoint_url=f"http://{endpoint}", **keys)
    s3.create_bucket(Bucket="bucket")
    out = f"s3://user:hush-hush@bucket/r?endpoint_override={endpoint}&scheme=http&region=us-east-1"
    (tmp_path / "sweep.toml").write_text('[grid]\nmodel = "vanderpol"\nscale = [1, 2]')
    status = submit(JOB_SERVER, tmp_path / "sweep.toml", out, tmp_path / "log").wait(240)
    assert status == 0, (tmp_path / "log").read_text()
    assert len(kr.open_results(out)) == 2
    server.stop()
    assert "hush" not in (tmp_path / "log").read_text() + repr(jobs.list_jobs())
    logs = Path(os.environ["RAY_TMPDIR"], "ray/session_latest/logs").rglob("*")
    holding = [log.name for log in logs if log.is_file() and b"hush" in log.read_bytes()]
    # The script of the other test prints its argument, into the logs of its own jobs.
    scripts = [job.submission_id for job in jobs.list_jobs() if "waits.py" in job.entrypoint]
    assert set(holding) <= {f"job-driver-{name}.log" for name in scripts}
