"""Time and memory on a private Ray."""

import pickle
import statistics
import tempfile
import time
from argparse import Namespace
from pathlib import Path

import ray
from cutting import BUNDLED, HARD
from measure import duration, figures_of, in_turn, print_table, two_process_ratio

import kaa_ray as kr
from kaa_ray.distributed.packing import pack
from kaa_ray.distributed.placement import Placement
from kaa_ray.distributed.session import connect
from kaa_ray.distributed.sweep_driver import SweepDriver, fetch_file
from kaa_ray.pieces.executor import InProcess
from kaa_ray.readers.bundled import bundled_models
from kaa_ray.runs.request import make_request
from kaa_ray.runs.start import start_run
from kaa_ray.store.folder import Folder
from kaa_ray.store.upkeep import Index
from kaa_ray.sweeps.batch import Batch
from kaa_ray.sweeps.sweep_file import read_sweep

HEAVY = "run coupled-vanderpol --random 16 --optimizer branch-and-bound --precision 1e-9 --scale 2"


def _sweep(options: Namespace, model: str, runs: int, steps: int, workers: int):
    path = options.scratch / f"{model}-{runs}.toml"
    path.write_text(
        f'[grid]\nmodel = "{model}"\nsteps = {steps}\nscale = '
        f"{[(k + 1) / runs for k in range(runs)]}"
    )
    return lambda: figures_of(
        "sweep", path, "--workers", workers, "--out", tempfile.mkdtemp(dir=options.scratch)
    )()


def workers(options: Namespace) -> None:
    trials = {
        f"`{HEAVY}`": [
            figures_of(*HEAVY.split(), "--ray", "local", "--workers", n) for n in (1, 2)
        ],
        "a sweep of 200 runs of laub-loomis": [
            _sweep(options, "laub-loomis", 200, 200, n) for n in (1, 2)
        ],
    }
    rows = []
    for name, pair in trials.items():
        one, two = in_turn(3, *pair)
        rows.append(
            [
                name,
                duration(one[0]),
                duration(two[0]),
                f"{one[0] / two[0]:.2f}",
                f"{one[1] / two[1]:.2f}",
            ]
        )
    ((ceiling,),) = in_turn(
        3, lambda: [two_process_ratio("run", "laub-loomis", "--split", 100, "--json")]
    )
    rows.append(
        ["the machine's own ratio: two processes with no Ray", "", "", f"{ceiling:.2f}", ""]
    )
    print_table(["work", "one worker", "two workers", "ratio", "ratio with Ray's start"], rows)


def grain(options: Namespace) -> None:
    with connect(Placement("local", "auto", 2)):
        times = {
            name: in_turn(
                3,
                *(
                    lambda name=name, where=where: [kr.reach(name, ray=where).seconds]
                    for where in ("off", "local")
                ),
            )
            for name in bundled_models()
            if name not in BUNDLED
        }
    worst = sorted(times, key=lambda name: 1.2 * times[name][0][0] - times[name][1][0])[:3]
    rows = ([name, *(duration(seconds) for (seconds,) in times[name])] for name in worst)
    print_table(
        ["the bundled models that lose most on Ray", "in this process", "`--grain auto`"], rows
    )


def many_runs(options: Namespace) -> None:
    few, many = (_sweep(options, "vanderpol", runs, 10, 2)() for runs in (1_000, 10_000))
    rows = [
        [f"{runs:,}", duration(f[0]), duration(f[1]), f"{f[2]:.0f} MB"]
        for runs, f in ((1_000, few), (10_000, many))
    ]
    rows.append(
        ["ratio", *(f"{after / before:.2f}" for before, after in zip(few, many, strict=True))]
    )
    print_table(["runs of ten steps", "sweeping", "process", "submitter's memory"], rows)


def _timed(action) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def unit_costs(options: Namespace) -> None:
    """What the estimate for large clusters is built from."""
    sweep = read_sweep(
        {"grid": {"model": "laub-loomis", "scale": [k / 1000 for k in range(1, 501)]}}
    )
    rows = [
        [
            "checking one run, in a task",
            duration(_timed(lambda: sweep.checked_runs()) / len(sweep)),
        ]
    ]
    folder = Folder(options.scratch / "costs")
    folder.prepare()
    with connect(Placement("local", "auto", 2)):
        pairs = kr.reach(
            "vanderpol", templates=kr.Static(), method="paper", ray="local", grain="pair"
        )
        rows.append(["one task of `--grain pair`", duration(pairs.seconds / pairs.ray_tasks)])
        driver = ray.remote(SweepDriver).remote(pack(sweep), folder.location, "no marker", "auto")
        ray.get(driver.start.remote())
        calls = [
            _timed(lambda: ray.get(driver.work.remote(Batch([], 1, []), 0))) for _ in range(200)
        ]
        rows.append(["one call to a driver, there and back", duration(statistics.median(calls))])
        report = ray.get(driver.work.remote(Batch(list(range(30)), 60, []), 0))
        fetching = _timed(lambda: [fetch_file(driver, name, folder) for name in report.files])
    megabytes = sum(Path(folder.path(name)).stat().st_size for name in report.files) / 1e6
    rows.append(
        [
            "one run of laub-loomis in a driver, stored",
            duration(report.seconds / len(report.stored)),
        ]
    )
    rows.append(["its bundles", f"{megabytes / len(report.stored):.2f} MB"])
    rows.append(
        ["passing files through the submitter to its disk", f"{megabytes / fetching:.0f} MB/s"]
    )
    reading = min(_timed(Index(folder).update) for _ in range(5))
    rows.append(["reading one part's footer, when a sweep resumes", duration(reading)])
    print_table(["what", "cost"], rows)


class _TimingExecutor(InProcess):
    """Notes the seconds of each item that Ray could share out, and of carrying it in the driver."""

    def __init__(self) -> None:
        self.rounds: list[list[float]] = []
        self.carrying = self.timing = 0.0

    def map(self, task, items):
        if len(items) == 1:
            return super().map(task, items)
        results = []
        self.rounds.append(
            [_timed(lambda item=item: results.append(task(item, InProcess()))) for item in items]
        )
        started = time.perf_counter()
        packed = pack(results)
        self.carrying += _timed(lambda: (pack(items), pickle.loads(packed)))
        self.timing += time.perf_counter() - started
        return results


def large_run(_: Namespace) -> None:
    """How much of one run with many pieces can be shared out, and what that would give."""

    def row(path: str | Path, tolerance: float) -> list[object]:
        run = start_run(make_request(kr.load_model(path), {"tolerance": tolerance}, False))
        executor = _TimingExecutor()
        while not run.done:
            run.work(executor)
        whole, rounds = run.elapsed - executor.timing, executor.rounds
        serial = whole - sum(map(sum, rounds))
        estimates = (
            serial + executor.carrying + sum(max([sum(each) / cores, *each]) for each in rounds)
            for cores in (2, 10, 1_000)
        )
        return [
            f"`run {Path(path).stem} --tolerance {tolerance}`",
            run.summary().pieces,
            duration(whole),
            *(f"{seconds / whole:.0%}" for seconds in (serial, executor.carrying)),
            *(f"{whole / seconds:.1f}" for seconds in estimates),
        ]

    header = ["run", "pieces", "one core", "not shared", "carrying"]
    print_table(
        [*header, "times faster on 2 cores", "on 10", "on 1,000"],
        [row("vanderpol-wide", 0.004), row(HARD / "vanderpol-uncertain.toml", 0.05)],
    )
