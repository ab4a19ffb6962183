"""The default run beside that of another checkout, and models with hundreds of states."""

from argparse import Namespace
from pathlib import Path

from measure import duration, in_turn, kaa_ray, print_table
from one_process import chain

import kaa_ray as kr
from kaa_ray.runs.rounded import percent_up

LADDER = Path(__file__).with_name("hard") / "ladder-40.toml"
SMALL = "vanderpol pendulum neuron jet-engine sir rossler covid ebola laub-loomis phosphorelay"
FLAT = 1e-9  # Widths below this are rounding.


def string(n: int, steps: int) -> kr.Model:
    """The positions and speeds of n/2 masses between springs, with an input at each end."""
    places, speeds = ([f"{letter}{k}" for k in range(n // 2)] for letter in "xv")
    line = ["u", *places, "w"]
    laws = dict(zip(places, speeds, strict=True)) | {
        v: f"{line[k]} - 2*{line[k + 1]} + {line[k + 2]} - 0.01*{v}" for k, v in enumerate(speeds)
    }
    return kr.Model(
        name=f"string-{n}",
        ode=laws,
        dt=0.1,
        integrator="rk4",
        steps=steps,
        initial=dict.fromkeys(laws, (0.9, 1)),
        inputs={"u": (0, 0.1), "w": (-0.1, 0.1)},
    )


def _saved(options: Namespace, model: kr.Model) -> Path:
    (path := options.scratch / f"{model.name}.toml").write_text(model.to_toml())
    return path


def speed(options: Namespace) -> None:
    if options.release is None:
        print("\nGive --release to measure this.")
        return
    theirs = {"PYTHONPATH": str(options.release.resolve())}
    kaa_ray("compile", **theirs)

    def row(model: str | Path) -> list[object]:
        def figures(**variables: str) -> list[float]:
            found = kaa_ray("run", model, "--json", **variables)
            widths = [high - low + FLAT for low, high in found.answer["final_box"].values()]
            return [found.seconds, found.process, found.answer["total_volume"], *widths]

        repeats = 1 if model == LADDER else options.repeats
        ours, other = in_turn(repeats, figures, lambda: figures(**theirs))
        return [
            Path(model).stem,
            len(ours) - 3,
            duration(ours[0]),
            f"{other[0] / ours[0]:.1f}",
            f"{other[1] / ours[1]:.1f}",
            f"{max(a / b for a, b in zip(ours[3:], other[3:], strict=True)):.3f}",
            f"{ours[2] / other[2]:.3f}",
        ]

    header = ["model", "dimension", "computation", "times faster", "the process, times faster"]
    print_table(
        [*header, "last widths / theirs", "volume / theirs"],
        map(row, [*SMALL.split(), _saved(options, chain(20)), LADDER]),
    )


def large(options: Namespace) -> None:
    def row(model: kr.Model) -> list[object]:
        found = kaa_ray("run", _saved(options, model), "--json")
        times = duration(found.seconds), duration(found.process)
        gap = percent_up(found.answer["gap"])
        return [model.name, found.answer["steps"], *times, f"{found.megabytes:.0f} MB", gap]

    print_table(
        ["model", "steps", "computation", "process", "memory", "gap"],
        map(row, [string(200, 1000), chain(100)]),
    )


def time_limit(_: Namespace) -> None:
    commands = [
        "run vanderpol-wide --tolerance 0.0001 --time-limit 10",
        "run jet-engine --steps 20000 --max-pieces 64 --tolerance 1e-9 --time-limit 10",
        "run laub-loomis --steps 3000000 --time-limit 10",
        "verify vanderpol --steps 2000000 --spec always(y<=3.5) --time-limit 10",
    ]
    print_table(
        ["command", "process"],
        ([f"`{line}`", duration(kaa_ray(*line.split()).process)] for line in commands),
    )
