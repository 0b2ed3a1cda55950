import inspect
import json
import math
import os
import re
import shutil
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
import snippets
import xarray as xr
from snippets import PAGES, ROOT

import flair_dask as fd
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.fitting.draws import ESTIMATE_BYTES, draw_bytes
from flair_dask.fitting.plan import Plan, default_block
from flair_dask.fitting.preparing import ROUNDS_KEPT
from flair_dask.fitting.priors import PRIORS
from flair_dask.fitting.priors.pooled.footprint import PooledFootprint
from flair_dask.report.plots import Plots
from flair_dask.runtime.memory import USABLE_SHARE, WORKER_BASELINE
from flair_dask.stores.location import Location

# A page that starts from its own data, and a file that its snippets leave.
SELF_CONTAINED = {
    "commands.md": "discoveries.csv",
    "designs.md": "richness.png",
    "inputs.md": "survey.zarr",
    "priors.md": "traits.png",
    "README.md": "report.html",
}
AFTER_THE_TUTORIAL = [
    "abundance.md",
    "checking.md",
    "diversity.md",
    "discoveries.md",
    "figures.md",
    "prediction.md",
    "stores.md",
]


def test_every_page_with_snippets_is_run():
    in_the_fault_tests, with_the_docstrings = "object-stores.md", "api.md"
    tested = {*SELF_CONTAINED, "tutorial.md", "upgrading.md", "development.md", *AFTER_THE_TUTORIAL}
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
    shutil.copy(ROOT / "tests" / "data" / "r" / "phyloseq.rds", "ps.rds")
    Path("otus.biom").write_text(json.dumps(table))
    survey.covariates.set_axis(["ph", "site"], axis=1).to_csv("samples.csv")


@pytest.mark.slow
@pytest.mark.parametrize(("page", "made"), SELF_CONTAINED.items())
def test_snippets_run(page, made, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_the_users_files()
    snippets.run(page, fd=fd)
    assert Path(made).exists()


@pytest.mark.parametrize(
    ("shown", "fresh"),
    [
        ("converged after 27 (2.9 s)", "converged after 28 (14.4 s)"),
        ("month  522   0.047", "month    519 0.048"),
        ("Clostridium 0.572 2.861e-33", "Clostridium 0.574 9.120e-34"),
        ("delivery 1.406e-03", "delivery 3.750e-04"),
        ("yes (p = 0.00013)", "yes (p < 0.0001)"),
        ("yes (p = 0.044)", "no evidence (p = 0.051)"),
    ],
)
def test_output_may_vary_as_it_does_between_machines(shown, fresh):
    assert snippets.differing_lines(shown, fresh) == []


@pytest.mark.parametrize(
    ("shown", "fresh"),
    [
        ("37,190 presences", "38,190 presences"),
        ("diet 3", "diet 5"),
        ("Bacteroides 2.713", "Bacteroides 2.613"),
        ("Bacteroides 2.713", "Bacteroides -2.713"),
        ("sd 0.042.", "sd 0.045."),
        ("q_value 2.861e-33", "q_value 2.861e-31"),
        ("yes (p = 0.044)", "yes (p = 0.0044)"),
        ("74ec9fe6 (Clostridium)", "75ec9fe6 (Clostridium)"),
        ("in richness", "in composition"),
        ("month 522", "month 522\ndiet 3"),
    ],
)
def test_a_wrong_number_or_word_in_the_output_is_noticed(shown, fresh):
    assert len(snippets.differing_lines(shown, fresh)) == 1


@pytest.mark.slow
def test_the_tutorial_and_the_pages_that_use_its_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match=r"\(1 \| subject\)"):
        fresh, names = snippets.with_fresh_output("tutorial.md")
    shown = PAGES["tutorial.md"].read_text("utf-8")
    assert snippets.differing_lines(shown, fresh) == [], "Run python tests/snippets.py"
    assert [Path(name).exists() for name in snippets.pictures("tutorial.md")] == [True] * 3
    assert names["changed"].set_index("taxon").loc["Bacteroides", "estimate"] > np.log(10)
    right, naive = (len(names[name].discoveries("delivery")) for name in ("fit", "published"))
    assert naive > 5 * (right + 1)
    Path("report.html").unlink()
    for page in AFTER_THE_TUTORIAL:
        capsys.readouterr()
        snippets.run(page, fit=names["fit"])
        assert Path("responses.pdf").exists() if page == "figures.md" else capsys.readouterr().out


def projected_sizes(n, p, q, k, prior):
    """The memory of a worker with one thread, and the disk without and with 100 draws, in GB."""
    footprint = PooledFootprint() if prior == "pooled" else PRIORS["independent"]
    plan = Plan(n, p, q, k, default_block(n, p, q + k))
    task, layout = max(plan.task_bytes(footprint.round_bytes).values()), plan.layout
    disk = ESTIMATE_BYTES * layout.d + 4 * layout.entries + n / 8
    disk = p * (disk + ROUNDS_KEPT * footprint.checkpoint_bytes(layout))
    sizes = ((WORKER_BASELINE + task) / USABLE_SHARE, disk, disk + draw_bytes(p, layout.d, 100))
    return [f"{math.ceil(size / 1e8) / 10} GB" for size in sizes]


def test_the_table_of_sizes_follows_the_memory_plan():
    rows = re.findall(r"^\| (\d.*) \|$", PAGES["sizing.md"].read_text("utf-8"), re.MULTILINE)
    assert rows
    for row in rows:
        cells = row.replace(",", "").split(" | ")
        assert cells[5:] == projected_sizes(*map(int, cells[:4]), cells[4])


def test_the_commands_for_upgrading_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.unpack_archive(ROOT / "tests" / "data" / "format-2.zip")
    Path("pooled.zarr").rename("fit.zarr")
    snippets.run("upgrading.md")
    stored = xr.open_zarr("fit.zarr").y.transpose("sample", "species")
    np.testing.assert_array_equal(stored, fd.open_survey("survey.zarr").y)


def test_the_example_of_an_analysis_counts_the_species(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "data" / "format-3.zip", tmp_path)
    analysis = snippets.run("development.md")["observed_richness"]
    found = analysis(StoredFit(Location.of(tmp_path / "pooled.zarr")))
    np.testing.assert_array_equal(
        found, (fd.open_survey(tmp_path / "survey.zarr").y > 0).sum("species")
    )


def test_the_reference_has_every_public_name_and_each_has_a_docstring():
    listed = re.findall(
        r"^::: flair_dask\.(\w+)$", PAGES["api.md"].read_text("utf-8"), re.MULTILINE
    )
    assert {*listed, "__version__"} == set(fd.__all__)
    members = {name: getattr(fd, name) for name in listed}
    for kind in (fd.Fit, fd.Survey, Plots):
        members |= dict(inspect.getmembers(kind))
    assert [name for name, each in members.items() if name[0] != "_" and not each.__doc__] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["application", "cluster", "diversity"])
def test_example_notebooks_run(name, tmp_path, monkeypatch):
    monkeypatch.setitem(os.environ, "FLAIR_DASK_EXAMPLE_SIZE", "small")
    notebook = nbformat.read(ROOT / "examples" / f"{name}.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    assert any("Objective after round" in data.get("text/html", "") for data in shown)
