"""Models that need their pieces cut and merged, against dense simulation."""

import re
from argparse import Namespace
from pathlib import Path

import numpy as np
from measure import duration, in_turn, kaa_ray, one_core, print_table, two_process_ratio

import kaa_ray as kr
from kaa_ray.pieces.cells import grid_of
from kaa_ray.pieces.union import empty_boxes, widen
from kaa_ray.readers.model import model_from_stored_text
from kaa_ray.runs.rounded import percent_up
from kaa_ray.step.problem import Algorithm, prepare
from kaa_ray.trajectories.samples import Sampler

HARD = Path(__file__).parent / "hard"
BUNDLED = ("vanderpol-wide", "henon", "motor", "bounce", "thermostat", "friction")
LINEAR = HARD / "ladder-40.toml"
BATCHES, BATCH = 10, 1_000
UNITS = (1e3, 1e-4, 7.0, 1e-2)


def simulated_widths(model: kr.Model) -> np.ndarray:
    """By step. Inputs jump between their ends: at random, or after a random while."""
    grid, n = grid_of(prepare(model, Algorithm(kr.Automatic())), False), len(model.variables)
    sampler, draw = Sampler(grid, grid.whole, model.steps), np.random.default_rng(0)
    boxes = empty_boxes(model.steps, n)
    for batch in range(BATCHES):
        columns = draw.uniform(-1.3, 1.3, (sampler.size, BATCH)).clip(-1, 1)
        columns[n:] = np.sign(columns[n:])
        if model.inputs and batch % 2:
            hold = draw.integers(1, len(columns) - n + 1, BATCH)
            held = np.arange(len(columns) - n)[:, None] // hold * hold
            columns[n:] = np.take_along_axis(columns[n:], held, axis=0)
        states = sampler.simulate(columns)
        widen(boxes, np.stack([states.min(axis=2), states.max(axis=2)], axis=2))
    return boxes[..., 1] - boxes[..., 0]


def in_other_units(model: kr.Model) -> kr.Model:
    """Each state is multiplied by a factor of its own."""
    head, _, tables = model.to_toml().partition("\n[")
    factors = dict(
        zip(
            model.variables[: len(model.variables) - len(model.system.parameters)],
            UNITS,
            strict=False,
        )
    )
    lines, table = [], ""
    for line in f"[{tables}".splitlines():
        name, _, value = line.partition(" = ")
        table = line if line.startswith("[") else table
        if value and table in ("[ode]", "[next]", "[definitions]"):
            value = re.sub(
                r"\w+", lambda m: f"({m[0]}/{factors[m[0]]})" if m[0] in factors else m[0], value
            )
            line = f'{name} = "{factors.get(name, 1)}*({value.strip(chr(34))})"'
        elif value and table == "[initial]":
            line = f"{name} = " + re.sub(
                r"-?[\d.]+(e-?\d+)?", lambda m, name=name: f'"{factors[name]}*({m[0]})"', value
            )
        lines.append(line)
    return model_from_stored_text("\n".join([re.sub(r"(?m)^spec = .*", "", head), *lines]))


def _outcome(model: kr.Model) -> tuple[kr.Flowpipe, str]:
    flowpipe = kr.reach(model)
    if flowpipe.status != "completed":
        return flowpipe, f"{flowpipe.status} at step {flowpipe.steps + 1}"
    ratios = np.diff(flowpipe.bounds)[..., 0].sum(axis=0) / simulated_widths(model).sum(axis=0)
    return flowpipe, f"{ratios.max():.3g}"


def _models() -> list[kr.Model]:
    paths = [path for path in sorted(HARD.glob("*.toml")) if path != LINEAR]
    return [kr.load_model(source) for source in (*BUNDLED, *paths)]


def hard_models(options: Namespace) -> None:
    def row(model: kr.Model) -> list[object]:
        with one_core():
            flowpipe, widths = _outcome(model)
        gap = percent_up(flowpipe.gap) if flowpipe.complete and flowpipe.gap is not None else ""
        size = len(model.variables), model.steps
        return [model.name, *size, widths, gap, flowpipe.pieces, duration(flowpipe.seconds)]

    header = ["model", "dimension", "steps", "widths / simulated", "gap", "pieces", "computation"]
    print_table(header, map(row, _models()))


def units(options: Namespace) -> None:
    rows = ([model.name, _outcome(in_other_units(model))[1]] for model in _models())
    print_table(["model", "widths / simulated, in other units"], rows)


def hard_tasks(options: Namespace) -> None:
    long = HARD / "vanderpol-long.toml"
    commands = {
        "`verify motor`": ("verify", "motor"),
        "`run vanderpol-wide --tolerance 0.01`": ("run", "vanderpol-wide", "--tolerance", 0.01),
        "`run vanderpol-long`, with `--out`": ("run", long, "--out", options.scratch / "short"),
        "the same for 40,000 steps": (
            "run",
            long,
            "--steps",
            40_000,
            "--out",
            options.scratch / "long",
        ),
    }

    def row(label: str) -> list[object]:
        with one_core():
            found = kaa_ray(*commands[label], "--json")
        answer = found.answer
        result = answer.get("verdict") or f"gap {percent_up(answer['gap'] or np.inf)}"
        return [
            label,
            result,
            answer["pieces"],
            duration(found.seconds),
            f"{found.megabytes:.0f} MB",
        ]

    print_table(["command", "result", "pieces", "computation", "memory"], map(row, commands))


def population_on_ray(options: Namespace) -> None:
    def row(line: str) -> list[object]:
        name, *more = line.split()
        run = "run", HARD / f"{name}.toml", *more, "--json"

        def on_ray(workers: int) -> list[float]:
            found = kaa_ray(*run, "--ray", "local", "--workers", workers)
            return [found.seconds, found.answer["pieces"]]

        (one, pieces), (two, _), (ceiling,) = in_turn(
            min(3, options.repeats),
            lambda: on_ray(1),
            lambda: on_ray(2),
            lambda: [two_process_ratio(*run)],
        )
        ratios = f"{one / two:.2f}", f"{ceiling:.2f}"
        return [f"`run {line}`", f"{pieces:.0f}", duration(one), duration(two), *ratios]

    header = ["run", "pieces", "one worker", "two workers", "ratio", "the machine's own ratio"]
    lines = "vanderpol-uncertain", "coupled-wide", "falling-pendulum"
    print_table(header, map(row, ["vanderpol-uncertain --tolerance 0.05", *lines]))
