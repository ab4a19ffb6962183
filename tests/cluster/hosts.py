"""Test hosts: each has its own network, processes, home and temporary folder, and runs sshd.

Call this from inside a network namespace with no way out. The hosts hang on a bridge there.
"""

import shutil
import site
import socket
import subprocess
import sys
import time
from pathlib import Path

SUBNET = "10.77.0"


def sh(command):
    subprocess.run(command, shell=True, check=True, stdout=subprocess.DEVNULL)


def wait_until(condition, seconds, what):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.1)


def make_network(work):
    sh("mount -t tmpfs tmpfs /run && mkdir /run/sshd")
    sh(f"ip link set lo up && ip link add lan type bridge && ip addr add {SUBNET}.1/24 dev lan")
    sh("ip link set lan up && ip route add default dev lan")
    for folder in ("home", "tmp", "user/.ssh"):
        (work / folder).mkdir(parents=True)
    for key in ("host_key", "user/.ssh/id_ed25519"):
        sh(f"ssh-keygen -q -t ed25519 -N '' -f {work / key}")
    others = [
        line
        for line in Path("/etc/passwd").read_text().splitlines()
        if not line.startswith("root:")
    ]
    (work / "passwd").write_text("\n".join([f"root:x:0:0::{work}/home:/bin/bash", *others, ""]))
    # No host can download, so pip builds with the packages that it is lent. The hosts share one
    # kernel cache because they share two cores.
    variables = {
        "PIP_NO_INDEX": 1,
        "PIP_NO_BUILD_ISOLATION": 0,
        "PYTHON": sys._base_executable,
        "KAA_RAY_CACHE": work / "kernels",
        "RAY_TMPDIR": work / "tmp",
        "RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES": 300_000_000,
    }
    settings = [
        f"HostKey {work}/host_key",
        f"AuthorizedKeysFile {work}/user/.ssh/id_ed25519.pub",
        "PermitRootLogin prohibit-password",
        "PasswordAuthentication no",
        "StrictModes no",
        "PidFile none",
        "SetEnv " + " ".join(f"{name}={value}" for name, value in variables.items()),
    ]
    (work / "sshd_config").write_text("\n".join(settings) + "\n")


class Host:
    def __init__(self, work, number):
        self.address, name = f"{SUBNET}.{number}", f"host{number}"
        self.home, self.tmp = work / name / "home", work / name / "tmp"
        self.tmp.mkdir(parents=True)
        self._lend_packages(work)
        sh(f"ip netns add {name} && ip link add v{number} type veth peer name eth0 netns {name}")
        sh(
            f"ip link set v{number} master lan up && ip -n {name} addr add "
            f"{self.address}/24 dev eth0"
        )
        sh(f"ip -n {name} link set eth0 up && ip -n {name} link set lo up")
        sh(f"ip -n {name} route add default via {SUBNET}.1")
        boot = (
            f"mount --bind {self.home} {work}/home && mount --bind {self.tmp} {work}/tmp && "
            f"mount --bind {work}/passwd /etc/passwd && mount -t tmpfs tmpfs /dev/shm && "
            f"{shutil.which('sshd')} -D -f {work}/sshd_config; exit"
        )
        isolate = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"]
        self._process = subprocess.Popen(
            ["ip", "netns", "exec", name, *isolate, "bash", "-c", boot]
        )
        wait_until(lambda: self.listens_on(22), 10, f"sshd on {name}")

    def _lend_packages(self, work):
        venv = self.home / "kaa-ray/.venv"
        subprocess.run([sys._base_executable, "-m", "venv", "--without-pip", venv], check=True)
        (next(venv.glob("lib/*/site-packages")) / "lent.pth").write_text(site.getsitepackages()[0])
        script = Path(sys.executable).with_name("ray").read_text()
        (venv / "bin/ray").write_text(
            f"#!{work}/home/kaa-ray/.venv/bin/python\n{script[script.index('import ') :]}"
        )
        (venv / "bin/ray").chmod(0o755)
        (self.home / ".profile").write_text(". ~/.bashrc\n")
        (self.home / ".bashrc").touch()

    def listens_on(self, port):
        with socket.socket() as probe:
            probe.settimeout(1)
            return probe.connect_ex((self.address, port)) == 0

    def power_off(self):
        self._process.kill()
        self._process.wait()
