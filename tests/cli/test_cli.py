import shutil
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import flair_dask as fd
from flair_dask.cli import main


@pytest.fixture(scope="module")
def folder(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    survey, fit = str(folder / "survey.zarr"), str(folder / "fit.zarr")
    assert main(["simulate", "--n=80", "--p=60", "--k=2", "--q=3", "--out", survey]) == 0
    flags = ["--k=2", "--draws=5", "--block-size=40", "--scheduler", client.scheduler.address]
    assert main(["fit", survey, "--out", fit, *flags]) == 0
    opened = fd.open_survey(survey)
    opened.covariates.head(4).to_csv(folder / "new.csv")
    opened.y[:4, :30].to_pandas().T.to_csv(folder / "seen.csv")
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def command(line, status=0):
        capsys.readouterr()
        assert main(line.split()) == status
        return capsys.readouterr()

    return command


@pytest.mark.slow
def test_demo_replaces_another_fit_only_when_told_and_then_reuses_its_own(run, folder):
    shutil.unpack_archive(Path(__file__).parents[1] / "data" / "format-1.zip", folder / "old")
    other = shutil.move(folder / "old" / "independent.zarr", folder / "flair-demo" / "fit.zarr")
    page = folder / "flair-demo" / "report.html"
    page.write_text("mine")
    assert "--overwrite" in run("demo", status=2).err.splitlines()[-1]
    assert (fd.open_fit(other).k, page.read_text()) == (1, "mine")
    first, second = run("demo --overwrite"), run("demo")
    assert "699 samples" in first.out
    assert "subject: 42 groups" in first.out
    assert "round 1" in first.err
    assert second.out == first.out
    assert "Reusing" in second.err
    assert "Mauri" in page.read_text("utf-8")


def test_flags_reach_the_fit_and_the_scheduler_is_left_running(run, client):
    assert xr.open_zarr("fit.zarr").attrs["block_size"] == 40
    assert "k = 2 (given)" in run("summary fit.zarr").out
    assert "80 samples × 60 species" in run("summary survey.zarr").out
    assert client.submit(abs, -1).result() == 1


def test_ingest(run):
    run("ingest seen.csv --covariates new.csv --min-presences 2 --out seen.zarr")
    assert fd.open_survey("seen.zarr").y.sum("sample").min() == 2


def test_sample(run, client):
    assert (
        "12 draws" in run(f"sample fit.zarr --draws 12 --scheduler {client.scheduler.address}").out
    )
    assert fd.open_fit("fit.zarr").posterior.sizes["draw"] == 12


def test_predict(run):
    survey = fd.open_survey("survey.zarr")
    want = fd.open_fit("fit.zarr").predict(survey.covariates.head(4), survey.y[:4, :30])
    base = "predict fit.zarr --covariates new.csv --given seen.csv"
    run(f"{base} --level 0.9 --out p.csv")
    run(f"{base} --out p.zarr")
    run(f"{base} --richness --out r.parquet")
    run(f"{base} --richness --level 0.9 --out limits.csv")
    assert list(pd.read_csv("limits.csv")) == ["sample", "richness", "lower", "upper"]
    table = pd.read_csv("p.csv")
    assert list(table) == ["sample", "species", "probability", "lower", "upper"]
    assert_allclose(table.probability, want.values.ravel(), atol=1e-6)
    assert_allclose(xr.open_zarr("p.zarr").probability, want, atol=1e-6)
    assert_allclose(pd.read_parquet("r.parquet").richness, want.sum("species"))


def test_cv(run, client):
    printed = run(f"cv survey.zarr --k 2 --out cv.csv --scheduler {client.scheduler.address}").out
    assert f"{pd.read_csv('cv.csv').auc[0]:.4f}" in printed


def test_export(run):
    run("export fit.zarr --out all.csv")
    run("export fit.zarr --what partners --species species_1 species_2 --top 2 --out top.csv")
    run("export fit.zarr --what pairs --species species_1 species_2 species_3 --out pairs.csv")
    assert [len(pd.read_csv(f"{name}.csv")) for name in ("all", "top", "pairs")] == [180, 8, 3]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit nothing.tsv --out x.zarr", "nothing.tsv"),
        ("fit survey.zarr --out fit.zarr --k 1", "k=2, not 1"),
        ("fit survey.zarr --out x.zarr --formula ~x9", "'x9'"),
        ("fit survey.zarr --out x.zarr --memory-limit lots", "such as '2GB'"),
        ("summary new.csv", "not a flair-dask fit store"),
        ("predict survey.zarr --covariates a.csv --unseen --out b.csv", "only with --richness"),
        ("report survey.zarr", "holds a survey, not a fit"),
        ("export fit.zarr --out new.csv", "exists"),
        ("export fit.zarr --out x.xls", ".csv or .parquet"),
        ("export fit.zarr --out x.csv --what pairs", "--species"),
    ],
)
def test_a_mistake_is_one_message_and_status_2(run, folder, line, message):
    printed = run(line, status=2)
    assert message in printed.err.splitlines()[-1]
    assert not printed.out
    assert not list(folder.glob("x.*"))
