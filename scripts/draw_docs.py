"""Draw the pictures of the manual again, into docs/images, and run its notebook."""

import re
import tempfile
from pathlib import Path

import nbformat
import numpy as np
from matplotlib.figure import Figure
from nbclient import NotebookClient
from PIL import Image

import kaa_ray as kr
from kaa_ray.readers.bundled import bundled_models
from kaa_ray.report import style
from kaa_ray.report.pages import make_figure

DOCS = Path(__file__).resolve().parents[1] / "docs"
# Where the first two variables would make a dull picture.
SHOWN = {
    "covid": ["SA", "A", "I"],
    "ebola": ["i", "q", "s"],
    "laub-loomis": ["x1", "x4"],
}


def save(figure: Figure, name: str, dpi: int = 85) -> None:
    figure.savefig(path := DOCS / "images" / f"{name}.png", dpi=dpi)
    Image.open(path).convert("RGB").quantize(200).save(path, optimize=True)


def headline() -> Figure:
    figure = Figure((10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    published = kr.reach(
        "jet-engine", templates=kr.Dynamic(2, 3), method="paper", optimizer="branch-and-bound"
    )
    published.plot(ax=left, color=style.ORANGE, label="the published algorithm", trajectories=0)
    kr.reach("jet-engine").plot(
        ax=left, color=style.BLUE, label="Kaa-Ray's default", trajectories=0
    )
    left.set_title("jet-engine: 100 sets that hold every trajectory")
    kr.verify("laub-loomis", "always x4 <= 5", scale=10).plot(ax=right)
    right.legend(loc="center right")
    right.set_title("laub-loomis, 7 dimensions: x4 ≤ 5 is proved")
    return figure


def concepts() -> Figure:
    """One step of Van der Pol, by which a box of states has bent."""
    model = kr.load_model("vanderpol").with_changes(steps=24, set={"x": (-1, 0.5), "y": (1.5, 1.8)})
    one, several = kr.reach(model, max_pieces=1)[-1], kr.reach(model, split=4)[-1]
    x, y = np.meshgrid(np.linspace(-1, 0.5, 60), np.linspace(1.5, 1.8, 6))
    for _ in range(model.steps):
        x, y = x + 0.08 * y, y + 0.08 * ((1 - x * x) * y - x)
    (bundle,) = one.bundles
    sheared = sorted(bundle.parallelotopes, key=lambda shape: shape.volume)
    figure = Figure((11, 3.2), layout="constrained")
    panels = figure.subplots(1, 4, sharex=True, sharey=True)
    titles = "a parallelotope", "a bundle of them", "four pieces", "the gap"
    for ax, title in zip(panels, titles, strict=True):
        ax.plot(x.ravel(), y.ravel(), ".", color="black", markersize=1.5)
        ax.set(title=title, xticks=[], yticks=[])
    filled = {"facecolor": (style.BLUE, 0.3), "edgecolor": style.BLUE}
    corners = [
        p.anchor + np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ p.generators for p in sheared
    ]
    panels[0].fill(*corners[0].T, **filled)
    for outline in (corners[0], corners[len(corners) // 2], corners[-1]):
        panels[1].fill(*outline.T, fill=False, edgecolor=style.ORANGE, linewidth=0.8)
    for ax, shown in zip(panels[1:], (one, several, one), strict=True):
        for piece in shown.bundles:
            ax.fill(*piece.projection(0, 1).T, **filled)
    left = panels[0].get_xlim()[0]
    spans = {"bounds": (one.box["y"], style.BLUE), "real states": ((y.min(), y.max()), "black")}
    for k, (label, (ends, color)) in enumerate(spans.items()):
        panels[3].plot([left + 0.1 * k] * 2, ends, "_-", color=color, label=label)
    panels[3].legend(loc="lower right")
    panels[0].legend(["real states"], loc="lower right", markerscale=4)
    return figure


def run_notebook() -> None:
    notebook = nbformat.read(path := DOCS / "from-control.ipynb", as_version=4)
    NotebookClient(notebook, record_timing=False).execute()
    nbformat.write(notebook, path)


if __name__ == "__main__":
    (DOCS / "images").mkdir(exist_ok=True)
    save(headline(), "headline", dpi=110)
    save(concepts(), "concepts")
    run_notebook()
    for name in bundled_models():
        flowpipe = kr.reach(name)
        save(make_figure([flowpipe.outcome], variables=SHOWN.get(name, ())), name)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fishery.toml")
        path.write_text(
            re.search(r"```toml\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL)[1]
        )
        for name, pave in (("counterexample", False), ("paving", True)):
            verdict = kr.verify(
                path, "always sharks <= 1.1", pave=pave, undecided=0.1 if pave else None
            )
            save(make_figure([verdict.flowpipe.outcome]), f"fishery-{name}")
        verdict = kr.verify(
            path, "always sharks <= 1.1", forever=True, set={"harvest": (0.15, 0.3)}
        )
        save(make_figure([verdict.flowpipe.outcome]), "fishery-forever")
        verdict = kr.verify(
            path, "always sharks <= 1.1", integrator="validated", set={"harvest": (0.15, 0.3)}
        )
        save(make_figure([verdict.flowpipe.outcome]), "fishery-tube")
