"""Runs the tests that start a real cluster, each file in a closed network of its own."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from processes import CLOSED, needs_namespaces

from kaa_ray.numerics.cache_folder import cache_folder


@needs_namespaces
@pytest.mark.parametrize("name", ["growing", "submitting"])
def test_in_a_closed_network(name):
    # Ray keeps sockets under this folder, and their paths must be short.
    with tempfile.TemporaryDirectory(prefix="kc", dir="/tmp") as home:
        # With this file, a head does not ask cloud metadata addresses what machine it is.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        variables = {
            "HOME": home,
            "RAY_TMPDIR": home,
            "KAA_RAY_CACHE": str(cache_folder()),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
            "RAY_enable_metrics_collection": "0",
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        }
        file = Path(__file__).parents[1] / "cluster" / f"{name}.py"
        tests = [sys.executable, "-m", "pytest", file, "--basetemp", f"{home}/tests", "--tb=short"]
        done = subprocess.run(
            [*CLOSED, "bash", "-c", 'ip link set lo up && "$@"; exit', "-", *tests],
            env=os.environ | variables,
            capture_output=True,
            text=True,
            timeout=900,
        )
    assert done.returncode == 0, done.stdout + done.stderr
