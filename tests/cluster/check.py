"""Brings up a head and two workers with the real ``ray up``, submits a sweep, kills a worker
and the tunnel midway, and compares the results with those of this process."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[2]
sys.path.append(str(ROOT / "tests"))

from hosts import Host, make_network, wait_until  # noqa: E402
from same_results import assert_same_results  # noqa: E402

import kaa_ray as kr  # noqa: E402

CLOSED = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
RUNS = 700


def reason_to_skip():
    missing = [tool for tool in ("unshare", "ip", "sshd", "ssh", "rsync") if not shutil.which(tool)]
    if missing:
        return f"{', '.join(missing)} not installed"
    if subprocess.run(
        [*CLOSED, "ip", "link", "add", "lan", "type", "bridge"], capture_output=True
    ).returncode:
        return "this machine or this user cannot make network namespaces"
    return None


def has_delivered(host):
    """Whether the submitter has fetched a finished part from a driver on this host."""
    return any(
        (outbox / "runs").stat().st_mtime > outbox.stat().st_mtime + 1
        and not any((outbox / "runs").iterdir())
        for outbox in host.tmp.glob("ray/session_2*/outbox-*")
        if (outbox / "runs").exists()
    )


def tunnel_processes():
    """The user's ssh, in this test's own namespace. The hosts' have networks of their own."""
    network = Path("/proc/self/ns/net").readlink()
    for process in psutil.process_iter(["name"]):
        with suppress(OSError):
            if (
                process.info["name"] == "ssh"
                and Path(f"/proc/{process.pid}/ns/net").readlink() == network
            ):
                yield process


def check(work):
    make_network(work)
    head, *workers = hosts = [Host(work, number) for number in (10, 11, 12)]
    config = work / "cluster.yaml"
    text = (ROOT / "cluster/own-machines.yaml").read_text().replace("SSH_USER", "root")
    text = text.replace("WORKER_ADDRESSES", ", ".join(worker.address for worker in workers))
    text = text.replace("~/.ssh", str(work / "user/.ssh"))
    config.write_text(text.replace("HEAD_ADDRESS", head.address))
    user = {
        "cwd": ROOT,
        "stdin": subprocess.DEVNULL,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "text": True,
    }
    user["env"] = os.environ | {
        "HOME": str(work / "user"),
        "RAY_TMPDIR": str(work / "user"),
        "TMPDIR": str(work / "user"),
        "RAY_USAGE_STATS_ENABLED": "0",
    }

    def run(*command):
        # Into a file: ssh's shared connections would keep a pipe open.
        with (work / "output").open("w") as output:
            done = subprocess.run(["timeout", "480", *command], **user | {"stdout": output})
        text = (work / "output").read_text()
        assert done.returncode == 0, text
        return text

    def report(event):
        print(f"{time.monotonic() - started:5.0f} s  {event}", flush=True)

    started = time.monotonic()
    run("scripts/ray", "up", config, "--yes", "--no-config-cache")
    report("the head is up")
    wait_until(
        lambda: all(any(host.tmp.glob("ray/session_2*/sockets/raylet*")) for host in workers),
        200,
        "the workers",
    )
    report("both workers have joined")
    assert not head.listens_on(8265), "the job server is open to the network"
    stranger = subprocess.run(
        ["ray", "health-check", "--address", f"{head.address}:6379"],
        **user
        | {"env": user["env"] | {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": "not-the-token"}},
        timeout=120,
    )
    assert stranger.returncode != 0 and re.search("(?i)authenticat", stranger.stdout), (
        stranger.stdout
    )
    report("a client with the wrong token is refused")

    (work / "sweeps").mkdir()
    (work / "jet.toml").write_text(kr.load_model("jet-engine").to_toml())
    sweep = work / "sweeps/sweep.toml"
    sweep.write_text(
        '[grid]\nmodel = "../jet.toml"\nsplit = 2\npca = 1\nlinear = 1\nscale = '
        f"{[k / RUNS for k in range(1, RUNS + 1)]}\n"
    )
    with subprocess.Popen(
        ["scripts/submit", config, sweep, "--out", work / "results"], **user
    ) as submit:
        wait_until(
            lambda: submit.poll() is not None or all(map(has_delivered, workers)),
            200,
            "work on both workers",
        )
        time.sleep(0.5)
        stored = (
            len(kr.open_results(next(head.home.glob("kaa-ray-results/*"))))
            if submit.poll() is None
            else RUNS
        )
        for process in list(tunnel_processes()):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        workers[1].power_off()
        report(f"{workers[1].address} and the tunnel are killed, at {stored} of {RUNS} runs")
        output = submit.communicate(timeout=400)[0]
    print(output)
    assert submit.returncode == 0
    assert "reconnecting" in output
    assert stored < RUNS, "the sweep had ended before the worker was killed"
    for host in hosts:
        assert re.search(rf"on {host.address} +[1-9]", output), f"nothing ran on {host.address}"

    kr.sweep(sweep, out=work / "reference", ray="off")
    assert_same_results(work / "results", work / "reference")
    report("work ran on every node, and the bits are those of one process")
    output = run(
        "scripts/submit", config, "scripts/examples/damping_sweep.py", "--out", work / "script"
    )
    assert "damping 0.4 is safe" in output and "damping 0.05 is unsafe" in output, output
    assert len(kr.open_results(work / "script")) == 8
    report("a Python sweep script ran, and its results came back")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        check(Path(sys.argv[1]))
    elif reason := reason_to_skip():
        print(f"The cluster test is skipped: {reason}.")
    else:
        # Ray keeps sockets under this folder, and their paths must be short.
        with tempfile.TemporaryDirectory(prefix="kc", dir="/tmp") as folder:
            sys.exit(
                subprocess.run(
                    [*CLOSED, "bash", "-c", '"$@"; exit', "-", sys.executable, __file__, folder]
                ).returncode
            )
