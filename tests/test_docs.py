"""The manual's examples run, and say what the product says."""

import inspect
import re
import shlex
from pathlib import Path

import nbformat
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

import kaa_ray as kr
from kaa_ray.cli.main import app
from kaa_ray.readers.bundled import bundled_models
from kaa_ray.store.tables import BUNDLES, RUNS
from kaa_ray.sweeps.sweep_file import read_sweep

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def without_figures(line):
    """Last digits may differ between processors."""
    return " ".join(re.sub(r"\d+(\.\d+)?", lambda number: f"{float(number[0]):.1g}", line).split())


def test_the_tutorial_from_a_model_to_a_proof(cli, write):
    write(*blocks("docs/tutorial.md", "toml"), "fishery.toml")
    statuses = []
    for block in blocks("docs/tutorial.md", "console"):
        command, *promised = block.splitlines()
        outcome = cli(*shlex.split(command)[2:])
        assert set(map(without_figures, promised)) <= set(
            map(without_figures, outcome.out.splitlines())
        )
        statuses.append(outcome.status)
    assert statuses == [0, 0, 1, 1, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    pyplot.close("all")
    assert names["flowpipe"].status == "completed"


def test_the_notebook_goes_from_python_control_to_a_proof(tmp_path):
    notebook = nbformat.read(ROOT / "docs/from-control.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    assert sum("image/png" in data for data in shown) == 2
    assert shown[-1]["text/plain"].endswith(": safe>") and "certificate" in shown[-1]["text/html"]


def test_the_example_files(write):
    assert kr.verify(write(*blocks("docs/model-files.md", "toml"))).verdict == "safe"
    assert len(read_sweep(write(*blocks("docs/sweeps.md", "toml"))).checked_runs()) == 12


def test_the_papers_sweeps_are_valid():
    sizes = {
        path.stem: len(read_sweep(path).checked_runs())
        for path in (ROOT / "scripts/paper").glob("*.toml")
    }
    assert sizes == {"volume-table": 98, "portraits": 6, "growth": 108, "random-templates": 198}


def test_every_option_column_and_model_is_documented():
    commands, results, gallery = (
        (ROOT / "docs" / f"{name}.md").read_text() for name in ("commands", "results", "gallery")
    )
    for command in app.registered_commands:
        assert f"kaa-ray {command.name}" in commands
        for name in inspect.signature(command.callback).parameters.keys() - {
            "model",
            "directory",
            "file",
            "name",
            "variables",
        }:
            assert f"--{name.replace('_', '-')}" in commands
    assert [name for name in RUNS.names + BUNDLES.names if f"`{name}`" not in results] == []
    assert [name for name in bundled_models() if f"images/{name}.png" not in gallery] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
