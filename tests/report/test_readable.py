"""Figures, messages and pages say what a result means, and nothing that it does not."""

import json
import re
import shutil
import sys
from contextlib import nullcontext
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from browser import dom_of
from matplotlib import pyplot

import kaa_ray as kr
from kaa_ray.report.pages import make_figure

SERVO = kr.Model(
    ode={"p": "v", "v": "Kp*(1 - p) - Kd*v + w"},
    definitions={"energy": "(p - 1)^2 + v^2"},
    initial={"p": (0, 0.1), "v": 0},
    constants={"Kp": 4, "Kd": 3},
    inputs={"w": (-0.02, 0.02)},
    dt=0.1,
    steps=50,
)
SETTLES = "always[35,50] 0.95 <= p <= 1.05"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def panels(figure):
    """By the name on the vertical axis, those that have a clock."""
    return {ax.get_ylabel(): ax for ax in figure.axes if ax.get_xlabel() in ("time", "step")}


def shaded(ax):
    regions = [c for c in ax.collections if getattr(c, "filled", False)]
    return [path for region in regions for path in region.get_paths()]


def test_a_run_that_diverges_is_told_and_drawn_by_its_useful_steps(cli):
    shown = cli("run", "jet-engine", "--scale", 4, "--max-pieces", 1)
    assert not re.search(r"\d{12}", shown.out)
    steps = int(re.search(r"--steps (\d+)", shown.err)[1])
    assert abs(kr.reach("jet-engine", scale=4, max_pieces=1, steps=steps).bounds).max() < 8
    flowpipe = kr.reach("jet-engine", scale=4, max_pieces=1)
    assert f"steps={steps}" in flowpipe.message and "--" not in flowpipe.message
    figure = make_figure([flowpipe.outcome])
    assert f"up to step {steps} of {flowpipe.steps}" in figure.get_suptitle()
    assert max(np.abs([ax.get_xlim(), ax.get_ylim()]).max() for ax in figure.axes) < 10


def test_a_system_that_blows_up_is_not_drawn_as_one_spike():
    flowpipe = kr.reach(kr.Model(next={"x": "x^2"}, initial={"x": (1.1, 1.2)}, steps=20))
    assert flowpipe.status == "diverged" and flowpipe.plot().get_ylim()[1] < 2e3


def test_a_loose_result_says_so_and_its_late_sets_hide_no_early_ones():
    turning = kr.Model(
        next={"x": "0.8*x - 0.6*y", "y": "0.6*x + 0.8*y"},
        initial={"x": (-1, 1), "y": (-1, 1)},
        parameters={"k": (0, 1)},
        templates=[["x", "y"]],
        steps=8,
    )
    flowpipe = kr.reach(turning, templates=kr.Static(), method="paper")
    assert flowpipe.complete and "loose" in flowpipe.message
    assert "the default method and templates" in flowpipe.message
    assert kr.reach(turning).message == ""
    figure = make_figure([flowpipe.outcome])
    assert "Loose" in figure.get_suptitle() and list(panels(figure)) == ["x", "y"]
    assert figure.axes[0].collections[0].get_array().tolist() == list(range(8, -1, -1))


def test_the_variables_that_move_are_drawn_against_time():
    flowpipe = kr.reach("quadcopter", steps=20)
    found = panels(make_figure([flowpipe.outcome]))
    assert list(found) == ["h", "w", "hI"] and found["h"].get_xlabel() == "time"
    assert found["h"].lines[0].get_xdata()[-1] == pytest.approx(0.2)
    ax = flowpipe.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("h", "w")
    assert kr.reach("henon", steps=2).plot("x").get_xlabel() == "step"


@pytest.mark.parametrize("spec", [SETTLES, "always[35,50] abs(p - 1) <= 0.05"])
def test_a_safe_figure_has_both_limits_and_no_set_in_the_unsafe_region(spec):
    verdict = kr.verify(SERVO, spec)
    assert verdict.verdict == "safe"
    figure = make_figure([verdict.flowpipe.outcome])
    portrait, band = figure.axes[0], panels(figure)["p"]
    corners = np.concatenate([path.vertices for path in portrait.collections[0].get_paths()])
    assert not any(path.contains_points(corners).any() for path in shaded(portrait))
    assert portrait.get_xlim()[0] < 0.95 and portrait.get_xlim()[1] > 1.05
    points = [(4, 0.9), (4, 1.07), (4, 1), (3, 0.9)]
    inside = np.any([path.contains_points(points) for path in shaded(band)], axis=0)
    assert inside.tolist() == [True, True, False, False]


def test_a_spec_on_an_output_is_drawn_on_that_output():
    ax = kr.verify(SERVO, "always energy <= 1.1").plot()
    (trace,) = [line for line in ax.lines if line.get_label() == "counterexample"]
    assert ax.get_ylabel() == "energy" and trace.get_ydata()[-1] > 1.1
    assert shaded(ax)[0].vertices[:, 1].min() == pytest.approx(1.1)


def test_python_is_told_of_keywords_and_the_command_line_of_options(cli):
    with pytest.raises(kr.InputError, match="Use steps=99"):
        kr.verify("vanderpol", "always[0,99] x <= 9")
    assert "--steps 99" in cli("verify", "vanderpol", "--spec", "always[0,99] x <= 9").err


@pytest.mark.parametrize(
    "command", [("models",), ("verify", "quadcopter", "--spec", "always h <= 0.5", "--steps", 90)]
)
def test_a_narrow_terminal_gets_whole_words(cli, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "60")
    wide = cli(*command)  # A pipe is never wrapped.
    for stream in (sys.stdout, sys.stderr):
        monkeypatch.setattr(stream, "isatty", lambda: True)
    monkeypatch.setattr("kaa_ray.cli.compute.progress_display", lambda _: nullcontext())
    narrow = cli(*command)
    before, after = (re.sub("computed in.*", "", shown.out + shown.err) for shown in (wide, narrow))
    assert max(map(len, after.splitlines())) <= 60 < max(map(len, before.splitlines()))
    assert sorted(after.split()) == sorted(before.split())


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("ver", ["verify"]),
        ("run vander", ["vanderpol", "vanderpol-wide", "vanderbilt.toml"]),
        ("run sir --method p", ["paper"]),
        ("plot r --kind p", ["phase", "paving"]),
    ],
)
def test_the_shell_completes(cli, monkeypatch, line, offered):
    Path("vanderbilt.toml").touch()
    monkeypatch.setenv("_KAA_RAY_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", f"kaa-ray {line}")
    monkeypatch.setenv("COMP_CWORD", str(len(line.split())))
    assert sorted(cli().out.split()) == sorted(offered)


@pytest.fixture(scope="module")
def gains(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gains")
    grid = {"model": SERVO, "spec": SETTLES, "set.Kp": [0.5, 4, 6, 8], "set.Kd": [0.5, 3]}
    first = kr.sweep({"grid": grid | {"set.Kd": 3}}, out=folder, ray="off")
    assert first.verdicts == {"safe": 3, "unsafe": 1, "unknown": 0}
    return folder, kr.sweep({"grid": grid}, out=folder, ray="off")


def test_a_sweep_counts_its_verdicts_whoever_computed_them(cli, write, gains):
    assert (gains[1].reused, gains[1].verdicts) == (4, {"safe": 3, "unsafe": 5, "unknown": 0})
    plan = write('[grid]\nmodel = "sir"\nsteps = 1\nspec = ["always s <= 1", "always s <= 0"]')
    command = ("sweep", plan, "--out", "r", "--ray", "off")
    assert "1 safe, 1 unsafe, 0 unknown" in cli(*command).out
    assert cli(*command, "--json").json["verdicts"] == {"safe": 1, "unsafe": 1, "unknown": 0}


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_page_leads_with_a_map_and_fits_a_phone_and_a_desk(cli, gains, tmp_path):
    assert cli("report", gains[0], "--out", "r.html").status == 0
    probe = """<script>onload = async () => {
        const all = selector => [...document.querySelectorAll(selector)];
        const right = part => part.getBoundingClientRect().right;
        const colour = kind => getComputedStyle(all(`tr:has(.${kind})`)[0]).backgroundColor;
        const found = {
            first: all("h2")[0].textContent, cells: all(".cell").map(cell => cell.title),
            isApart: colour("safe") != colour("unsafe"),
            widest: Math.max(...all("td, th, .cell, img, p").map(right)) / innerWidth,
        };
        all("tr:has(.unsafe) td")[2].click();
        await dialog.querySelector("img").decode();
        found.opened = dialog.open && dialog.textContent;
        found.figure = right(dialog.querySelector("img")) / innerWidth;
        parent.postMessage(found, "*");
    }</script>"""
    Path("r.html").write_text(Path("r.html").read_text() + probe)
    # A window cannot be as narrow as a phone, but a frame can.
    Path("frames.html").write_text(
        "<title></title><script>const seen = []; onmessage = event => "
        "document.title = encodeURI(JSON.stringify(seen.push(event.data) && seen))</script>"
        + "".join(f'<iframe src="r.html" width="{w}" height="800"></iframe>' for w in (390, 1280))
    )
    seen = json.loads(
        unquote(re.search("<title>(.*)</title>", dom_of(tmp_path / "frames.html"))[1])
    )
    assert len(seen) == 2
    for found in seen:
        assert found["first"] == "Verdicts" and found["isApart"]
        assert found["widest"] <= 1 and 0.3 < found["figure"] <= 1
        assert [title.split(", ")[2] for title in found["cells"]] == ["unsafe", "safe"] * 3 + [
            "unsafe"
        ] * 2
        assert found["cells"][1].startswith("Kp = 8, Kd = 3, safe, margin 0.0")
        assert "counterexamplefrom p = " in found["opened"] and "step 0: w = " in found["opened"]
