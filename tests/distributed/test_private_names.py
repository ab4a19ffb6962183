"""Without a private name of Ray or numba, Kaa-Ray does the same work or says why it will not."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ray

import kaa_ray as kr
from kaa_ray.distributed import internals
from kaa_ray.numerics import jit
from kaa_ray.templates.directions import axis_scales

OPTIONAL = ("PRINT_WORKER_LOGS", "FIND_CLUSTER", "THIS_WORKER")
# numba needs these names itself, so they are hidden from Kaa-Ray's look-up only.
WITHOUT_NUMBAS_NAMES = """
import pkgutil
resolve = pkgutil.resolve_name
pkgutil.resolve_name = lambda name: resolve(name.replace("numba.core", "numba.gone"))
import numpy as np
from kaa_ray.numerics import jit
from kaa_ray.templates.directions import axis_scales
assert not isinstance(axis_scales, jit._Kernel)
print(axis_scales(np.zeros(2), np.array([1.0, 3.0]), 2).tolist())
print(len(axis_scales.stats.cache_misses))
"""


def test_the_pinned_versions_have_every_name():
    names = [*internals.SAFEGUARDS, *(getattr(internals, name) for name in OPTIONAL)]
    assert [name for name in names if internals.find(name) is None] == []
    assert jit._CAN_TUNE and jit._TargetOptions


def test_no_other_module_uses_a_private_name():
    package = Path(kr.__file__).parent
    users = {
        path.name
        for path in package.rglob("*.py")
        if re.search(r"\bray\._|\bnumba\.(core|_)", path.read_text())
    }
    assert users == {"internals.py", "jit.py"}


@pytest.mark.parametrize(
    ("name", "purpose"),
    [
        (internals.API_SERVER, "cloud metadata"),
        (internals.OPEN_TO_NETWORK, "loopback"),
        ("ray._raylet.AuthenticationTokenLoader", "token"),
    ],
)
def test_without_a_safeguard_no_private_ray_is_started(cli, monkeypatch, name, purpose):
    monkeypatch.delattr(name)
    monkeypatch.setattr(ray, "init", lambda **_: pytest.fail("Ray was started"))
    outcome = cli("run", "vanderpol", "--ray", "local")
    assert outcome.status == 4
    assert all(words in " ".join(outcome.err.split()) for words in (purpose, "--ray off"))


def test_without_the_optional_names_a_private_ray_works(monkeypatch):
    for name in OPTIONAL:
        monkeypatch.setattr(internals, name, getattr(internals, name) + "_gone")
    flowpipe = kr.reach("vanderpol", steps=3, ray="local", workers=1)
    assert flowpipe.to_arrow().equals(kr.reach("vanderpol", steps=3).to_arrow())


def test_without_numbas_names_kernels_give_the_same_bits_and_are_cached(tmp_path):
    def run(program, **variables):
        command, environment = [sys.executable, "-c", program], os.environ | variables
        return subprocess.check_output(command, env=environment, text=True).splitlines()

    expected = f"{axis_scales(np.zeros(2), np.array([1.0, 3.0]), 2).tolist()}"
    runs = [run(WITHOUT_NUMBAS_NAMES, KAA_RAY_CACHE=str(tmp_path)) for _ in range(2)]
    assert runs == [[expected, "1"], [expected, "0"]]
