"""Measure Kaa-Ray on Linux. Prints Markdown tables, and draws the figures."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import compileall
import gc
import platform
import re
import tempfile
from pathlib import Path

import beside_release
import beside_sapo
import cutting
import flows
import forever
import on_ray
import one_process

import kaa_ray
from kaa_ray.runs.compilation import compile_kernels, compile_ode_kernels

SECTIONS = {
    "sapo": beside_sapo.speed,
    "release": beside_release.speed,
    "large": beside_release.large,
    "time-limit": beside_release.time_limit,
    "models": one_process.models,
    "start-up": one_process.start_up,
    "dimension": one_process.dimension,
    "refinement": one_process.refinement,
    "hard-models": cutting.hard_models,
    "units": cutting.units,
    "hard-tasks": cutting.hard_tasks,
    "population-on-ray": cutting.population_on_ray,
    "forever": forever.proofs,
    "flows": flows.flows,
    "growth": one_process.growth,
    "kernel": one_process.hottest_kernel,
    "workers": on_ray.workers,
    "grain": on_ray.grain,
    "many-runs": on_ray.many_runs,
    "unit-costs": on_ray.unit_costs,
    "large-run": on_ray.large_run,
    "examples": beside_sapo.examples,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("--sapo", metavar="BINARY", help="a Sapo binary, built elsewhere")
    parser.add_argument(
        "--sapo-examples", metavar="DIR", type=Path, help="its folder of .sil examples"
    )
    parser.add_argument("--flowstar", metavar="PROGRAM", help="one that calls Flow*: see flows.py")
    parser.add_argument("--release", metavar="DIR", type=Path, help="a checkout to compare with")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=SECTIONS,
        default=SECTIONS,
        metavar="SECTION",
        help=", ".join(SECTIONS),
    )
    parser.add_argument("--repeats", type=int, default=5, help="for each median of short commands")
    parser.add_argument("--figures", metavar="DIR", type=Path, default="results/benchmark")
    options = parser.parse_args()
    options.figures.mkdir(parents=True, exist_ok=True)
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(
        f"{processor[1] if processor else platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}"
    )
    compileall.compile_dir(Path(kaa_ray.__file__).parent, quiet=1)  # As an installation has them.
    gc.set_threshold(1_000_000)  # As the command line has it.
    compile_kernels()
    compile_ode_kernels()
    with tempfile.TemporaryDirectory() as scratch:
        options.scratch = Path(scratch)
        for name in options.only:
            print(f"\n## {name}")
            SECTIONS[name](options)


if __name__ == "__main__":
    main()
