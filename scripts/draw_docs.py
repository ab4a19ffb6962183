"""Draw the pictures of the README, the tutorial and the gallery again, into docs/images."""

import re
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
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


if __name__ == "__main__":
    (DOCS / "images").mkdir(exist_ok=True)
    save(headline(), "headline", dpi=110)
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
