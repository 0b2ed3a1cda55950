"""`predict(given=)` reads a table as the fit read its own."""

import shutil
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import flair_dask as fd
from flair_dask.cli import main

pytestmark = pytest.mark.filterwarnings("error:.*min_count")


@pytest.fixture(scope="module")
def data():
    """Presences have 5 reads or more, and half of the absences have a stray few."""
    y, x, _, _ = oracle.table(60, 40)
    rng, ids = np.random.default_rng(1), [f"s{i}" for i in range(60)]
    counts = np.where(y > 0, rng.integers(5, 50, y.shape), rng.choice([0, 0, 1, 4], y.shape))
    table = pd.DataFrame(counts, ids, [f"otu{j}" for j in range(40)])
    return table, pd.DataFrame({"ph": x[:, 1].round(2)}, ids).rename_axis("sample_id")


@pytest.fixture(scope="module")
def survey(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("given") / "survey.zarr"
    return fd.ingest(data[0], out, data[1], min_count=5, progress=False)


@pytest.fixture(scope="module")
def result(fit, survey):
    return fit(survey, k=1)


@pytest.fixture(scope="module")
def new(data):
    return data[1].head(4)


@pytest.fixture(scope="module")
def counts(data):
    return data[0].head(4)


@pytest.fixture(scope="module")
def want(result, new, counts):
    return result.predict(new, (counts >= 5).astype(int), min_count=0).values


def test_counts_are_read_with_the_fits_min_count(fit, data, result, new, counts, want):
    assert_allclose(result.predict(new, counts), want)
    assert_allclose(result.richness(new, counts), want.sum(axis=1))
    assert_allclose(fit(*data, k=1, min_count=5).predict(new, counts), want, atol=1e-6)
    assert abs(result.predict(new, counts, min_count=0) - want).max() > 0.05


def test_booleans_are_presences(result, survey, new, counts, want):
    present = counts >= 5
    mixed = pd.concat([present.iloc[:, :30], counts.iloc[:, 30:]], axis=1)
    frames = (present, present.astype("boolean"), present.astype(object), mixed)
    for given in (*frames, present.to_numpy(), present.to_numpy().tolist(), survey.y[:4]):
        assert_allclose(result.predict(new, given), want)
    assert mixed.dtypes.iloc[0] == np.dtype(bool)


def test_counts_that_are_all_too_low_are_never_misread_silently(result, new, counts):
    absent = result.predict(new, counts * 0)
    ones = (counts >= 5).astype(int)
    with pytest.raises(fd.FlairError, match=r"only 0 and 1.*--min-count 0.*--min-count 5"):
        result.predict(new, ones)
    assert_allclose(result.predict(new, ones, min_count=5), absent)
    with pytest.warns(UserWarning, match="No count in given reaches"):
        assert_allclose(result.predict(new, counts.clip(upper=4)), absent)


def test_a_survey_must_have_the_fits_min_count(result, survey, new, counts, want, tmp_path):
    assert_allclose(result.predict(new, survey.path, shared_samples=True), want)
    loose = fd.ingest(counts, tmp_path / "loose.zarr", progress=False)
    for given in (loose, loose.path):
        with pytest.raises(fd.FlairError, match="min_count=0, where 5 is needed"):
            result.predict(new, given)
    assert_allclose(result.predict(new, loose, min_count=0), result.predict(new, counts > 0))
    strict = fd.ingest(counts, tmp_path / "strict.zarr", min_count=9, progress=False)
    with pytest.warns(UserWarning, match="min_count=9"):
        result.predict(new, strict)


def test_a_released_fit_says_that_it_does_not_know_its_min_count(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "data" / "format-1.zip", tmp_path)
    old, survey = fd.open_fit(tmp_path / "pooled.zarr"), fd.open_survey(tmp_path / "survey.zarr")
    present = survey.y.to_pandas() == 1
    want = old.predict(survey.covariates, present.astype(int))
    with pytest.warns(UserWarning, match="did not record"):
        assert_allclose(old.predict(survey.covariates, present * 7), want)
    assert_allclose(old.predict(survey.covariates, present * 7 + 1, min_count=2), want)


def test_the_command_takes_the_read_options(result, new, counts, want, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts.astype(str).replace("0", "").rename_axis("sample_id").to_csv("seen.csv")
    with pd.ExcelWriter("new.xlsx") as book:
        (new + 3).to_excel(book, sheet_name="old")
        new.to_excel(book, sheet_name="new")
    command = f"predict {result.path} --covariates new.xlsx --covariate-sheet new --given seen.csv"
    assert main(f"{command} --out p.csv".split()) == 2
    assert main(f"{command} --out p.csv --empty absent".split()) == 0
    assert_allclose(pd.read_csv("p.csv").probability, want.ravel(), atol=1e-6)


@pytest.mark.parametrize("name", ["min_presences", "emtpy", "level"])
def test_other_keywords_are_refused(result, new, name):
    with pytest.raises(fd.FlairError, match=name):
        result.richness(new, **{name: 1})
