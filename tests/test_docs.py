import json
import os
import re
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
import snippets
from snippets import PAGES, ROOT

import flair_dask as fd
from flair_dask.presenting.plots import Plots

# A page that starts from its own data, and a file that its snippets leave.
SELF_CONTAINED = {
    "commands.md": "discoveries.csv",
    "designs.md": "richness.png",
    "inputs.md": "survey.zarr",
    "priors.md": "traits.png",
    "README.md": "report.html",
}
AFTER_THE_TUTORIAL = ["discoveries.md", "figures.md", "prediction.md", "stores.md"]


def test_every_page_with_snippets_is_run():
    in_the_fault_tests, with_the_docstrings = "object-stores.md", "api.md"
    tested = {*SELF_CONTAINED, "tutorial.md", *AFTER_THE_TUTORIAL}
    tested |= {in_the_fault_tests, with_the_docstrings}
    assert set(filter(snippets.runnable, PAGES)) == tested


def write_the_users_files():
    survey = fd.simulate(120, 40, k=1, q=2, design="grouped", progress=False)
    table = {
        "format": "Biological Observation Matrix 1.0.0",
        "matrix_type": "dense",
        "shape": [40, 120],
        "rows": [{"id": f"OTU_{j}", "metadata": None} for j in range(40)],
        "columns": [{"id": name, "metadata": None} for name in survey.samples],
        "data": (survey.y.values.T * np.arange(500, 620)).tolist(),
    }
    Path("otus.biom").write_text(json.dumps(table))
    survey.covariates.set_axis(["ph", "site"], axis=1).to_csv("samples.csv")


@pytest.mark.slow
@pytest.mark.parametrize(("page", "made"), SELF_CONTAINED.items())
def test_snippets_run(page, made, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_the_users_files()
    snippets.run(page, fd=fd)
    assert Path(made).exists()


@pytest.mark.slow
def test_the_tutorial_and_the_pages_that_use_its_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match=r"\(1 \| subject\)"):
        names = snippets.run("tutorial.md")
    right, naive = (len(names[name].discoveries("delivery")) for name in ("fit", "published"))
    assert naive > 5 * (right + 1)
    Path("report.html").unlink()
    for page in AFTER_THE_TUTORIAL:
        capsys.readouterr()
        snippets.run(page, fit=names["fit"])
        assert Path("responses.pdf").exists() if page == "figures.md" else capsys.readouterr().out


def test_the_reference_has_every_public_name_and_each_has_a_docstring():
    listed = re.findall(
        r"^::: flair_dask\.(\w+)$", PAGES["api.md"].read_text("utf-8"), re.MULTILINE
    )
    assert {*listed, "__version__"} == set(fd.__all__)
    members = {name: getattr(fd, name) for name in listed}
    members |= vars(fd.Fit) | vars(fd.Survey) | vars(Plots)
    assert [name for name, each in members.items() if name[0] != "_" and not each.__doc__] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["application", "cluster"])
def test_example_notebooks_run(name, tmp_path, monkeypatch):
    monkeypatch.setitem(os.environ, "FLAIR_DASK_EXAMPLE_SIZE", "small")
    notebook = nbformat.read(ROOT / "examples" / f"{name}.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    assert any("Objective after round" in data.get("text/html", "") for data in shown)
