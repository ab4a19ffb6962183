"""Reproduce the table and the figures of Kim, Bak and Duggirala's paper. Repeating it resumes."""

import argparse
import sys
from pathlib import Path

from matplotlib.figure import Figure

import kaa_ray as kr
from kaa_ray.cli.console import progress_display
from kaa_ray.report import labels, style
from kaa_ray.report.html import write_report
from kaa_ray.report.trends import trend_figure

# The paper's Table 2: the volumes with 0, 1, 2, ... PCA templates, then with static ones.
PUBLISHED = {
    "vanderpol": [0.227911, 0.225917, 0.195573, 0.188873, 1.227753, 1.509897, 2.863307],
    "jet-engine": [58199.62, 31486.16, 5204.09, 6681.76, 50505.10, 84191.15, 66182.18],
    "neuron": [154.078, 136.089, 73.420, 73.126, 76.33, 83.896, 202.406],
    "sir": [0.001423, 0.106546, 0.117347, 0.020894],
    "coupled-vanderpol": [5.5171, 5.2536, 5.6670, 5.5824, 312.2108, 388.0513, 3023.4463],
    "covid": [2.95582227e-10, 2.33007583e-10, 4.02751770e-9, 4.02749571e-9, 4.02749571e-9],
}
SWEEPS = ("volume-table", "portraits", "growth", "random-templates")


def volume_table(results: kr.Results) -> str:
    records = results.runs.to_pylist()

    def best(model: str, **settings: object) -> str:
        matching = [r for r in records if r["model"] == model and settings.items() <= r.items()]
        volumes = [r["cumulative_volume"] for r in matching if r["status"] == "completed"]
        return (
            f"{min(volumes):.6g}"
            if volumes
            else f"{matching[0]['status']} at step {matching[0]['steps'] + 1}"
        )

    lines = [
        "| model | templates | published | `--method paper` | `--method tight` |",
        "|---|---|---|---|---|",
    ]
    for model, (*dynamic, static) in PUBLISHED.items():
        total = len(dynamic) - 1
        rows = [
            (f"{k} PCA + {total - k} linear", volume, {"pca": k})
            for k, volume in enumerate(dynamic)
        ]
        rows.append(
            (
                "static",
                static,
                {"random_diagonal": 5} if model == "coupled-vanderpol" else {"static": True},
            )
        )
        for name, published, settings in rows:
            ours = " | ".join(
                best(model, method=method, **settings) for method in ("paper", "tight")
            )
            lines.append(f"| {model} | {name} | {published:.6g} | {ours} |")
        lines.append(
            f"| **{model}** | **no options** | best: "
            f"{min(dynamic):.6g} | | **{best(model, strategy='automatic')}** |"
        )
    return "\n".join(lines) + "\n"


def portraits(results: kr.Results) -> Figure:
    figure = Figure((12, 7), layout="constrained")
    order = sorted(
        results,
        key=lambda run: (
            run.model.name != "vanderpol",
            run.settings["static"],
            run.settings["pca"],
        ),
    )
    for ax, flowpipe in zip(
        figure.subplots(2, 3, sharex="row", sharey="row").ravel(), order, strict=True
    ):
        flowpipe.plot(ax=ax, color=style.BLUE, trajectories=4)
        ax.set_title(f"{flowpipe.model.name}: {labels.templates_text(flowpipe.settings)}")
    return figure


def against_scale(results: kr.Results) -> Figure:
    records = results.runs.to_pylist()
    runs = [
        ({key: place[key] for key in ("model", "templates", "seed", "scale")}, record)
        for place, record in zip(labels.places_of(records)[0], records, strict=True)
    ]
    runs.sort(
        key=lambda run: (
            list(PUBLISHED).index(run[0]["model"]),
            run[1]["strategy"] != "dynamic",
            run[0]["templates"],
        )
    )
    return trend_figure(runs, "scale", "cumulative_volume")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/reproduce-paper", description=__doc__)
    parser.add_argument(
        "out", nargs="?", type=Path, default="results/paper", help="default: %(default)s"
    )
    parser.add_argument("--ray", help="off, local (the default) or a cluster's address")
    arguments = parser.parse_args()
    out, results = arguments.out, {}
    for name in SWEEPS:
        with progress_display(name) as progress:
            done = kr.sweep(
                Path(__file__).with_name(f"{name}.toml"),
                out=out / name,
                ray=arguments.ray,
                progress=progress,
            )
        results[name] = done.open()
        write_report(results[name], out / f"{name}.html", figures=12)
    (out / "volume-table.md").write_text(table := volume_table(results["volume-table"]))
    style.save(portraits(results["portraits"]), out / "portraits.png")
    for name in SWEEPS[2:]:
        style.save(against_scale(results[name]), out / f"{name}.png")
    print(f"{table}\nThe table, the figures and a report on each sweep are in {out}")


if __name__ == "__main__":
    try:
        main()
    except kr.KaaRayError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
