import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import kaa_ray as kr
from kaa_ray.numerics import jit

PROBE = """
import numpy as np
from kaa_ray.templates.directions import axis_scales
from kaa_ray.numerics.cache_folder import cache_folder
axis_scales(np.zeros(1), np.ones(1), 1)
print(len(axis_scales.stats.cache_misses), cache_folder())
"""


def probe(folder=None, **variables):
    """Whether a new process had to compile, and where its cache is."""
    environment = {k: v for k, v in os.environ.items() if k != "KAA_RAY_CACHE"} | {
        k: str(v) for k, v in variables.items()
    }
    done = subprocess.run(
        [sys.executable, "-c", PROBE],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    )
    misses, cache = done.stdout.split()
    return int(misses), Path(cache)


def test_of_processes_that_start_together_one_compiles(tmp_path):
    with ThreadPoolExecutor() as pool:
        assert sorted(pool.map(lambda _: probe(KAA_RAY_CACHE=tmp_path)[0], range(3))) == [0, 0, 1]


def test_a_changed_callee_or_a_damaged_entry_compiles_again_outside_the_package(
    tmp_path,
):
    package = shutil.copytree(
        Path(kr.__file__).parent, tmp_path / "kaa_ray", ignore=shutil.ignore_patterns("__pycache__")
    )
    assert [probe(tmp_path, KAA_RAY_CACHE=tmp_path / "cache")[0] for _ in range(2)] == [1, 0]
    (package / "templates/directions.py").touch()
    assert probe(tmp_path, KAA_RAY_CACHE=tmp_path / "cache")[0] == 0
    with (package / "numerics/linear.py").open("a") as source:
        source.write("# changed\n")
    assert probe(tmp_path, KAA_RAY_CACHE=tmp_path / "cache")[0] == 1
    for entry in tmp_path.rglob("*.nbc"):
        entry.write_bytes(entry.read_bytes()[:100])
    assert [probe(tmp_path, KAA_RAY_CACHE=tmp_path / "cache")[0] for _ in range(2)] == [1, 0]
    assert not any(package.rglob("*.nb?"))


def test_with_no_usable_home_the_cache_goes_to_the_temporary_folder(tmp_path):
    assert probe(XDG_CACHE_HOME="/dev/null/cache", TMPDIR=tmp_path)[1].parent == tmp_path


def test_no_model_or_setting_compiles_anything_more():
    for name in ("stirred-tank", "ebola"):
        for options in (
            {"templates": kr.Dynamic(1, 1), "method": "paper"},
            {"transform": "ofo", "split": 2},
        ):
            kr.verify(name, "always 1 < 2", steps=3, **options).flowpipe.plot().figure.clear()
    modules = [module for name, module in sys.modules.items() if name.startswith("kaa_ray.")]
    kernels = {
        value
        for module in modules
        for value in vars(module).values()
        if isinstance(value, jit._Kernel)
    }
    assert len(kernels) > 15
    assert {kernel.py_func.__name__ for kernel in kernels if len(kernel.signatures) > 1} == set()
