"""Kaa-Ray and Sapo in turn: speed on our models, and tightness on Sapo's own examples."""

import subprocess
from argparse import Namespace
from pathlib import Path

import numpy as np
import sapo
from matplotlib.figure import Figure
from measure import duration, figures_of, in_turn, one_core, print_table

import kaa_ray as kr
from kaa_ray.readers.sil import read_sil
from kaa_ray.report import style
from kaa_ray.report.figures import simulated

PLAIN = ("--static", "--method", "paper", "--optimizer", "bernstein")
CASES = [
    (name, False) for name in ("vanderpol", "neuron", "sir", "covid", "phosphorelay", "quadcopter")
]
CASES += [("vanderpol", True), ("sir", True)]


def _sapos_best_file(options: Namespace, model: kr.Model, adaptive: bool) -> Path:
    """Sapo's cache of coefficients helps on some models and never finishes on others."""
    times = {}
    for k, option in enumerate(("option no_caching;\n", "")):
        path = options.scratch / f"sapo{k}.sil"
        path.write_text(sapo.to_sil(model, adaptive) + option)
        try:
            limit = 2 * min(times.values(), default=30)
            times[path] = min(sapo.run(options.sapo, path, limit)[0] for _ in range(2))
        except subprocess.TimeoutExpired:
            continue
    return min(times, key=times.get)


def _summed_widths(boxes: np.ndarray) -> np.ndarray:
    return np.diff(boxes)[..., 0].sum(axis=0)


def speed(options: Namespace) -> None:
    rows, bars = [], []
    for name, adaptive in CASES:
        model, ours = kr.load_model(name), figures_of("run", name, *(() if adaptive else PLAIN))
        label = f"{name}, {'default against adaptive' if adaptive else 'static'}"
        with one_core():
            if not options.sapo:
                ((seconds, process, _),) = in_turn(options.repeats, ours)
                rows.append([label, duration(seconds), duration(process), *["-"] * 4])
                continue
            path = _sapos_best_file(options, model, adaptive)
            (seconds, process, _), (theirs,) = in_turn(
                options.repeats, ours, lambda path=path: sapo.run(options.sapo, path)[:1]
            )
        settings = (
            {}
            if adaptive
            else {"templates": kr.Static(), "method": "paper", "optimizer": "bernstein"}
        )
        bounds = kr.reach(model, **settings).bounds
        boxes = sapo.boxes(sapo.run(options.sapo, path)[1], bounds)
        widths = _summed_widths(bounds[: len(boxes)]).sum() / _summed_widths(boxes).sum()
        ratios = f"{theirs / seconds:.0f}", f"{theirs / process:.2g}", f"{widths:.2f}"
        rows.append([label, duration(seconds), duration(process), duration(theirs), *ratios])
        bars.append((label, seconds, process, theirs))
    header = ["model and templates", "our computation", "our process", "Sapo's process"]
    print_table(
        [*header, "Sapo / our computation", "Sapo / our process", "our widths / Sapo's"], rows
    )
    if bars:
        figure = Figure((7.5, 4.2), layout="constrained")
        ax, (labels, *times) = figure.subplots(), zip(*bars, strict=True)
        for k, name in enumerate(header[1:]):
            ax.plot(times[k], labels, style.MARKERS[k], color=style.PALETTE[k], label=name)
        ax.set(xscale="log", xlabel="seconds, on one core")
        ax.invert_yaxis()
        style.tidy(ax)
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
        style.save(figure, options.figures / "beside-sapo.png")


def _compare(options: Namespace, path: Path) -> list[str]:
    try:
        model = read_sil(path.read_text(), path.name, path.stem)
    except kr.InputError as error:
        return [
            "reachability" if "reachability" in path.read_text() else "",
            "",
            str(error).split(": ")[1],
            "",
            "",
        ]
    if model.origin.problem != "reachability":
        answer = kr.verify(model, pave=model.origin.problem == "synthesis", time_limit=10)
        paving = (
            answer.paving
            and "; {safe:.0%} safe, {unsafe:.0%} unsafe, {undecided:.0%} undecided".format(
                **vars(answer.paving)
            )
        )
        steps = "all" if answer.forever else str(model.steps)
        return [model.origin.problem, steps, answer.verdict + (paving or ""), "", ""]
    flowpipe = kr.reach(model)
    states = simulated(flowpipe.outcome, 600)
    low, high = np.fmin.reduce(states, axis=2), np.fmax.reduce(states, axis=2)

    def holds_simulation(boxes: np.ndarray) -> bool:
        a, b = low[: len(boxes)], high[: len(boxes)]
        slack = 1e-12 * np.fmax(abs(a), abs(b))  # The simulation's own rounding.
        return not ((a < boxes[..., 0] - slack) | (b > boxes[..., 1] + slack)).any()

    ours = f"{flowpipe.status}, {'sound' if holds_simulation(flowpipe.bounds) else 'UNSOUND'}"
    try:
        boxes = sapo.boxes(sapo.run(options.sapo, path, 120)[1], flowpipe.bounds)
    except (subprocess.SubprocessError, ValueError) as error:
        return [
            "reachability",
            str(model.steps),
            ours,
            "no answer in 120 s" if isinstance(error, subprocess.TimeoutExpired) else "fails",
            "",
        ]
    theirs = "sound" if holds_simulation(boxes) else "loses states"
    theirs += f", ends at step {len(boxes) - 1}" * (len(boxes) < len(flowpipe))
    widths, floor = _summed_widths(boxes), 1e-9 * abs(boxes).max(axis=2).sum(axis=0) + 1e-100
    ratios = (_summed_widths(flowpipe.bounds[: len(boxes)]) / (widths + floor))[
        widths > 20_000 * floor
    ]
    return [
        "reachability",
        str(model.steps),
        ours,
        theirs,
        f"{ratios.max():.4g}" if len(ratios) else "",
    ]


def examples(options: Namespace) -> None:
    if options.sapo and options.sapo_examples:
        paths = sorted(options.sapo_examples.glob("*.sil"), key=lambda path: path.stem.lower())
        header = ["example", "problem", "steps", "Kaa-Ray", "Sapo", "our widths / Sapo's"]
        print_table(header, ([path.stem, *_compare(options, path)] for path in paths))
