"""True flows of ODEs, beside Flow* if a program that calls it is given.

That program reads lines from its input: the dimension, the duration, the step, the order, the
cutoff and the number of boxes; each variable's name and law; and each box's lower and upper bounds.
It prints each variable's lower and upper bound at the end, or fails.
"""

import itertools
import subprocess
import time
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measure import duration, kaa_ray, one_core, print_table

import kaa_ray as kr

FOLDER = Path(__file__).parent / "continuous"


class Setting(NamedTuple):
    """For Flow*. ``parts`` is how many each variable's range is cut into."""

    step: float
    order: int
    cutoff: float
    parts: tuple[int, ...] = ()


# Each model's measured quantity, and the settings of Flow*, found by trial.
PROBLEMS = {
    "vanderpol-flow": ("y", Setting(0.05, 5, 1e-7, (2,))),
    "lotka-volterra-flow": ("x", Setting(0.02, 5, 1e-10)),
    **{f"laub-loomis-{w}": ("x4", Setting(0.02, 4, 1e-8)) for w in (0.01, 0.05, 0.1)},
    "coupled-vanderpol-flow": ("y1", Setting(0.02, 4, 1e-7, (5, 1, 5, 1, 4))),
    **{f"robertson-{k}": ("x + y + z", None) for k in (1, 2, 3)},
}


def _flowstar(program: str, model: kr.Model, name: str, setting: Setting) -> tuple[float, float]:
    """Its seconds, and the final width of a variable."""
    laws = model.document.ode | dict.fromkeys(model.parameters, "0")
    parts = itertools.chain(setting.parts, itertools.repeat(1))
    sides = [
        list(itertools.pairwise(np.linspace(float(low), float(high), count + 1).tolist()))
        for (low, high), count in zip(model.system.initial.box, parts, strict=False)
    ]
    boxes = list(itertools.product(*sides))
    words = [len(laws), model.document.duration, *setting[:3], len(boxes)]
    words += [f"{x} {law}" for x, law in laws.items()]
    words += np.ravel(boxes).tolist()
    started = time.perf_counter()
    done = subprocess.run(program, input="\n".join(map(str, words)), capture_output=True, text=True)
    if done.returncode:
        return time.perf_counter() - started, np.inf
    ends = np.array(done.stdout.split()[-2 * len(laws) :], dtype=float).reshape(-1, 2)
    return time.perf_counter() - started, float(np.ptp(ends[model.variables.index(name)]))


def flows(options: Namespace) -> None:
    def row(label: str) -> list[object]:
        (quantity, setting), path = PROBLEMS[label], FOLDER / f"{label}.toml"
        with one_core():
            found = kaa_ray("verify", path, "--json", "--out", folder := options.scratch / label)
            flowpipe = kr.open_results(folder)[0]
            width = np.ptp(flowpipe.range_of(quantity)[-1])
            ours = [
                label,
                found.answer["verdict"],
                quantity,
                f"{width:.4g}",
                duration(found.seconds),
                duration(found.process),
            ]
            if not (options.flowstar and setting):
                return [*ours, "", "", "", ""]
            seconds, theirs = _flowstar(options.flowstar, flowpipe.model, quantity, setting)
        ratios = f"{seconds / found.seconds:.3g}", f"{seconds / found.process:.2g}"
        return [*ours, f"{theirs:.4g}", duration(seconds), *ratios]

    header = ["problem", "verdict", "of", "final width", "computation", "process"]
    theirs = ["Flow*'s width", "Flow*'s process", "that / our computation", "that / our process"]
    print_table([*header, *theirs], map(row, PROBLEMS))
