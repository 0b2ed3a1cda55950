import dataclasses
import os
import re
import shlex
import subprocess
from pathlib import Path

import nbclient
import nbformat
import pytest

import flair_dask as fd
from flair_dask.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    found = re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    assert found
    return found


@pytest.fixture(scope="module")
def demo_fit(fit, ecam):
    formula = "~ month + delivery + diet + log_reads"
    return fit(ecam / "counts.tsv.gz", ecam / "samples.csv", formula, min_presences=3, draws=5)


@pytest.mark.parametrize(
    ("page", "made"),
    [
        ("docs/tutorial.md", "report.html"),
        ("docs/figures.md", "responses.pdf"),
        ("docs/stores.md", None),
    ],
)
def test_python_snippets_run(page, made, demo_fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(snippets(page, "python")), {"fd": fd, "fit": demo_fit})
    assert (tmp_path / made).stat().st_size if made else capsys.readouterr().out


def test_command_snippets_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(snippets("docs/commands.md", "bash")).splitlines():
        if line.startswith("flair-dask "):
            assert main(shlex.split(line)[1:]) == 0, line
        else:
            subprocess.run(line, shell=True, check=True)


def test_the_reference_names_every_public_member():
    members = [name for kind in (fd.Fit, fd.Survey) for name in vars(kind) if name[0] != "_"]
    members += [*fd.__all__, *(field.name for field in dataclasses.fields(fd.Options))]
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in members if not re.search(rf"`{name}[`(]", text)] == ["__version__"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["application", "cluster"])
def test_example_notebooks_run(name, tmp_path, monkeypatch):
    monkeypatch.setitem(os.environ, "FLAIR_DASK_EXAMPLE_SIZE", "small")
    notebook = nbformat.read(ROOT / "examples" / f"{name}.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    assert any("Objective after round" in data.get("text/html", "") for data in shown)
