"""Time and memory without Ray."""

import shlex
import tempfile
import timeit
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from cutting import BUNDLED
from matplotlib.figure import Figure
from measure import duration, figures_of, in_turn, kaa_ray, one_core, print_table

import kaa_ray as kr
from kaa_ray.readers.bundled import bundled_models
from kaa_ray.report import style
from kaa_ray.runs.rounded import percent_up
from kaa_ray.step import image
from kaa_ray.step.problem import Algorithm, Problem
from kaa_ray.step.transform import first_state, transform


def chain(n: int, steps: int = 100) -> kr.Model:
    """Each variable decays, and is fed by the one before it, linearly and through their product."""
    names = [f"x{k}" for k in range(n)]
    laws = {x: f"0.5*{names[k - 1]} - {x} + 0.2*{names[k - 1]}*{x}" for k, x in enumerate(names)}
    return kr.Model(
        name=f"chain-{n}", ode=laws, dt=0.05, steps=steps, initial=dict.fromkeys(names, (0.9, 1))
    )


def models(options: Namespace) -> None:
    def row(name: str) -> list[object]:
        with one_core():
            ((seconds, process, megabytes),) = in_turn(options.repeats, figures_of("run", name))
        flowpipe = kr.reach(name)
        size = len(flowpipe.variables), flowpipe.steps
        return [
            name,
            *size,
            duration(seconds),
            duration(process),
            f"{megabytes:.0f} MB",
            percent_up(flowpipe.gap),
        ]

    print_table(
        ["model", "dimension", "steps", "computation", "process", "memory", "gap"],
        (row(name) for name in bundled_models() if name not in BUNDLED),
    )


def start_up(options: Namespace) -> None:
    commands = ["--help", "models", "run vanderpol"]
    times = in_turn(
        options.repeats, *(lambda line=line: kaa_ray(*line.split())[:1] for line in commands)
    )
    rows = [
        [f"`kaa-ray {line}`", duration(seconds)]
        for line, (seconds,) in zip(commands, times, strict=True)
    ]
    for count in (1, 4):
        cache = str(options.scratch / f"cache{count}")
        with ThreadPoolExecutor(count) as pool:
            runs = pool.map(
                lambda _, cache=cache: kaa_ray("run", "vanderpol", KAA_RAY_CACHE=cache).process,
                range(count),
            )
            rows.append(
                [f"the same with an empty kernel cache, {count} at once", duration(max(runs))]
            )
    print_table(["command", "process"], rows)


def dimension(options: Namespace) -> None:
    sizes, found = (5, 10, 20, 40), []
    for n in sizes:
        (path := options.scratch / "chain.toml").write_text(chain(n).to_toml())
        found.append(kaa_ray("run", path, "--json"))
    rows = (
        [
            n,
            duration(f.seconds),
            duration(f.process),
            f"{f.megabytes:.0f} MB",
            percent_up(f.answer["gap"]),
        ]
        for n, f in zip(sizes, found, strict=True)
    )
    print_table(["n", "computation", "process", "memory", "gap"], rows)
    figure = Figure((5, 3.4), layout="constrained")
    ax = figure.subplots()
    ax.loglog(sizes, [f.seconds for f in found], "o-", color=style.BLUE)
    ax.set(xlabel="dimension", ylabel="seconds for 100 steps", ylim=(0.01, 2))
    ax.minorticks_off()
    ax.set_xticks(sizes, map(str, sizes))
    style.tidy(ax)
    style.save(figure, options.figures / "dimension.png")


def refinement(_: Namespace) -> None:
    commands = [
        *(
            ["run", name, "--tolerance", r]
            for name in ("jet-engine", "coupled-vanderpol")
            for r in (0.05, 0.001)
        ),
        ["verify", "laub-loomis"],
        ["verify", "laub-loomis", "--scale", 5],
        *(
            ["verify", "laub-loomis", "--scale", scale, "--spec", "always x4 <= 5"]
            for scale in (10, 15)
        ),
    ]

    def row(command: list[object]) -> list[object]:
        found = kaa_ray(*command, "--json")
        result = found.answer.get("verdict") or f"gap {percent_up(found.answer['gap'])}"
        return [
            f"`{shlex.join(map(str, command))}`",
            result,
            found.answer["pieces"],
            duration(found.seconds),
            duration(found.process),
        ]

    print_table(["command", "result", "pieces", "computation", "process"], map(row, commands))


def growth(options: Namespace) -> None:
    def trial(*arguments: object):
        return lambda: figures_of(
            "run", *arguments, "--out", tempfile.mkdtemp(dir=options.scratch)
        )()

    rows = []
    for model, option, small in (("pendulum", "--steps", 5_000), ("jet-engine", "--split", 50)):
        before, after = in_turn(3, *(trial(model, option, size) for size in (small, 10 * small)))
        ratios = (f"{after[k] / before[k]:.1f}" for k in (0, 1))
        rows.append(
            [
                f"`run {model} {option} {small}`",
                duration(before[0]),
                *ratios,
                f"{before[2]:.0f} MB, then {after[2]:.0f} MB",
            ]
        )
    print_table(
        ["with `--out`", "computation", "times ten: computation", "times ten: process", "memory"],
        rows,
    )


def hottest_kernel(_: Namespace) -> None:
    """Counts only the arithmetic that combines the outputs' polynomials for each pair."""

    def best_time(action) -> float:
        return min(timeit.repeat(action, number=1, repeat=20))

    matrix, rows = np.random.default_rng(0).random((500, 500)), []
    peak = 2 * 500**3 / best_time(lambda: matrix @ matrix)
    for model in (kr.load_model("neuron"), kr.load_model("laub-loomis"), chain(40)):
        problem, works = Problem(model, Algorithm(kr.Automatic())), []
        state = first_state(problem, problem.start)
        for _ in range(10):
            state = transform(
                problem,
                state,
                lambda f, work, seen=works: seen.append(work) or image.solve(f, work),
            )
        work, function = works[-1]._replace(slopes=image.NOTHING), problem.function
        weights = np.count_nonzero(work.weights) + np.count_nonzero(
            work.weights[:, : problem.dimension]
        )
        rate = (
            2
            * len(work.forms)
            * weights
            * function.basis.sizes[-1]
            / best_time(partial(image.solve, function, work))
        )
        rows.append([model.name, f"{rate / 1e9:.2g}", f"{peak / 1e9:.0f}", f"{rate / peak:.1%}"])
    print_table(
        ["model", "`bound_pairs`, GFLOP/s", "a BLAS matrix product, GFLOP/s", "share"], rows
    )
