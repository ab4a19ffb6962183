import base64
import csv
import html.parser
import io
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from browser import dom_of
from matplotlib import pyplot
from PIL import Image

import kaa_ray as kr
from kaa_ray.report.pages import make_figure

HOSTILE = '=cmd|$\\frac{$ <script>alert(1)</script> [red]x[/red] "../x" \x1b[31m'


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_a_portrait_draws_each_sets_true_shadow_on_the_given_axes():
    flowpipe, (_, ax) = kr.reach("sir", steps=5, split=2), pyplot.subplots()
    assert flowpipe.plot("r", "s", ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("r", "s")
    shadows = [path.vertices for path in ax.collections[0].get_paths()]
    assert len(shadows) == 12
    last = np.concatenate(shadows[-2:])
    np.testing.assert_allclose(
        np.c_[last.min(axis=0), last.max(axis=0)], flowpipe.bounds[5, [2, 0]], rtol=1e-7
    )
    with pytest.raises(kr.InputError, match="Did you mean 's'"):
        flowpipe.plot("S", "i")


def test_runs_overlay_in_different_colours():
    ax = kr.reach("neuron").plot("x", label="default")
    kr.reach("neuron", method="paper").plot("x", ax=ax, label="_paper")
    assert [text.get_text().strip("\u200b") for text in ax.get_legend().get_texts()] == [
        "default",
        "_paper",
    ]
    assert len({tuple(band.get_facecolor()[0]) for band in ax.collections}) == 2


@pytest.mark.parametrize("kind", ["overview", "phase", "time", "volume", "width"])
def test_each_kind_of_figure_labels_the_overlaid_runs(kind):
    figure = make_figure([kr.reach("sir", steps=9, scale=scale).outcome for scale in (1, 2)], kind)
    assert {text.get_text() for text in figure.legends[0].get_texts()} == {"scale = 1", "scale = 2"}
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in figure.axes)


@pytest.mark.parametrize(
    ("suffix", "magic"), [("PNG", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_file_types(cli, suffix, magic):
    cli("run", "vanderpol", "--steps", 5, "--out", "r")
    assert cli("plot", "r", "--vars", "y,x", "--out", f"é f.{suffix}").status == 0
    assert Path(f"é f.{suffix}").read_bytes().startswith(magic)


def test_the_animation_has_a_frame_for_each_step(cli):
    assert cli("run", "sir", "--steps", 6, "--plot", "a.gif").status == 0
    assert Image.open("a.gif").n_frames == 7


def test_a_verdict_shows_the_unsafe_region_and_the_counterexample():
    verdict = kr.verify("vanderpol", "always y <= 2.5")
    ax = verdict.plot("x", "y")
    assert {text.get_text() for text in ax.get_legend().get_texts()} == {
        "counterexample",
        "unsafe region",
    }
    (trace,) = [line for line in ax.lines if line.get_label() == "counterexample"]
    assert trace.get_ydata()[-1] > 2.5 >= trace.get_ydata()[-2]
    assert ax.collections[-2].get_paths()[0].vertices[:, 1].min() == pytest.approx(2.5)


def test_a_paving_is_drawn_with_its_shares():
    verdict = kr.verify(
        kr.Model(next={"x": "x"}, initial={"x": (0, 1)}, steps=1), "x <= 0.3", pave=True
    )
    assert [text.get_text() for text in verdict.plot().get_legend().get_texts()] == [
        "safe: 28.1%",
        "unsafe: 68.8%",
        "undecided: 3.1%",
    ]


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def all(self, wanted):
        return [attributes for tag, attributes in self.tags if tag == wanted]


@pytest.fixture(scope="module")
def hostile_results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hostile")
    model = kr.Model(
        name=HOSTILE,
        description=HOSTILE,
        next={"_x": "k*_x^2"},
        initial={"_x": (1, 1.1)},
        constants={"k": 0.5},
        steps=15,
    )
    kr.sweep(
        {"grid": {"model": model, "scale": [1, 2, 3], "set.k": [0.5, 2]}}, out=folder, ray="off"
    )
    return folder


def test_the_report_is_self_contained_with_a_figure_for_each_axis(cli, hostile_results):
    assert cli("report", hostile_results, "--out", "r.html").status == 0
    page = Page(Path("r.html").read_text())
    assert len(page.all("tr")) == 1 + 6
    figures = page.all("img")
    assert [figure["alt"] for figure in figures[:2]] == [
        "Total volume against scale",
        "Total volume against set.k",
    ]
    assert ElementTree.fromstring(
        base64.b64decode(figures[0]["src"].partition(",")[2])
    ).tag.endswith("svg")
    assert all(
        found[key].startswith("data:")
        for _, found in page.tags
        for key in ("src", "href")
        if key in found
    )
    assert len(page.all("script")) == 1 and "<script>alert(1)</script>" in page.text


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_report_sorts_and_filters_in_a_browser(cli, hostile_results, tmp_path):
    cli("report", hostile_results, "--out", "r.html")
    clicks = """<script>onload = () => {
        const head = heads.find(h => h.textContent == "scale"); head.click(); head.click();
        const filter = document.querySelector("input");
        filter.value = "diverged"; filter.dispatchEvent(new Event("input"));
        document.title = [...body.rows].filter(r => !r.hidden)
            .map(r => r.cells[head.cellIndex].textContent)
            + " " + [...document.images].every(image => image.naturalWidth > 0);
    }</script>"""
    Path("r.html").write_text(Path("r.html").read_text() + clicks)
    shown = dom_of(tmp_path / "r.html")
    assert re.search("<title>(.*)</title>", shown)[1] == "3,2,1 true"


def test_users_text_stays_text(cli, hostile_results):
    assert cli("plot", hostile_results, "--out", "p.png").status == 0
    shown = cli("show", hostile_results).out
    assert "[red]x[/red]" in shown and "\x1b" not in shown
    assert {
        row["model"][:5] for row in csv.DictReader(io.StringIO(cli("export", hostile_results).out))
    } == {"'=cmd"}
    assert all(
        re.fullmatch(r"part-[0-9T]+-[0-9a-f]+\.parquet", path.name)
        for path in hostile_results.glob("*/*")
    )
    flowpipe = kr.open_results(hostile_results)[0]
    assert flowpipe.model.name == HOSTILE
    for shown_in_jupyter in (flowpipe.model, flowpipe, kr.verify(flowpipe.model, "always _x < 9")):
        page = Page(shown_in_jupyter._repr_html_())
        assert not page.all("script") and "<script>alert(1)</script>" in page.text
