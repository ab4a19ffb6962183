"""The private Ray stays on this machine, says nothing, and leaves nothing."""

import json
import os
import shlex
import signal
import subprocess

import pytest
from processes import CLOSED, KAA_RAY, needs_namespaces, started, wait_for

from kaa_ray.numerics.cache_folder import cache_folder

LONG_RUN = ("run", "pendulum", "--steps", 3_000_000, "--ray", "local")


@needs_namespaces
def test_no_packet_leaves_although_there_is_a_route(tmp_path):
    """The route leads to a cable that is plugged into nothing, and the cable counts packets."""
    script = f"""
        set -e
        echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6 || true
        ip link set lo up && ip link add way-out type veth peer name nowhere
        ip address add 10.77.1.2/24 dev way-out && ip link set way-out up && ip link set nowhere up
        ip route add default via 10.77.1.1
        sent() {{ awk '/way-out/ {{print $11}}' /proc/net/dev; }}
        {shlex.join(KAA_RAY)} run jet-engine --steps 8 --ray local --grain pair >/dev/null
        sent
        echo probe > /dev/udp/10.77.1.1/9 && sleep 0.2
        sent
    """
    environment = os.environ | {"HOME": str(tmp_path), "KAA_RAY_CACHE": str(cache_folder())}
    done = subprocess.run(
        [*CLOSED, "bash", "-c", script],
        env=environment,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    during_run, after_probe = map(int, done.stdout.split())
    assert during_run == 0 < after_probe
    assert list(tmp_path.iterdir()) == []


def test_it_prints_no_noise_and_leaves_no_process():
    with started("run", "vanderpol", "--ray", "local", "--json") as command:
        wait_for(lambda: command.family("ray::"))
        wait_for(lambda: not command.family() or command.process.poll() is not None)
        status, out, err = command.finish()
        assert (status, json.loads(out)["status"]) == (0, "completed")
        assert [
            line for line in err.splitlines() if not line.startswith("note: The guarantee")
        ] == []
        assert command.family() == []


@pytest.mark.parametrize("moment", ["raylet", "ray::Driver.work"])
def test_it_listens_on_loopback_only_and_ctrl_c_leaves_no_process(moment):
    with started(*LONG_RUN) as command:
        wait_for(lambda: command.family(moment))
        if moment != "raylet":
            sockets = [s for member in command.family() for s in member.net_connections()]
            listening = {s.laddr.ip for s in sockets if s.status == "LISTEN"}
            assert listening and listening <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
        os.killpg(command.process.pid, signal.SIGINT)
        status, out, err = command.finish()
        assert (status, out, err.strip()) == (130, "", "")
        assert command.family() == []
