"""Stores written by earlier releases must keep opening, whole. Never regenerate these fixtures."""

import json
import shutil
from itertools import product
from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_allclose

import flair_dask as fd

VERSIONS = (1, 2, 3)


@pytest.fixture(params=VERSIONS)
def stores(request, tmp_path):
    shutil.unpack_archive(
        Path(__file__).parents[1] / "data" / f"format-{request.param}.zip", tmp_path
    )
    return tmp_path


def test_a_survey_opens_and_can_be_fitted(stores, fit):
    survey, want = fd.open_survey(stores / "survey.zarr"), _expected(stores)
    assert survey.y.values.tolist() == want["y"]
    assert survey.covariates.site.tolist() == want["site"]
    assert survey.taxonomy.genus.tolist() == want["genus"]
    assert fit(survey, formula="~ ph + site", k=1).converged


@pytest.mark.parametrize(
    ("stores", "model"),
    [*product(VERSIONS, ["independent", "pooled"]), (2, "grouped"), (3, "grouped")],
    indirect=["stores"],
)
def test_a_fit_gives_the_answers_that_it_gave(stores, client, model):
    got, want = fd.open_fit(stores / f"{model}.zarr"), _expected(stores)[model]
    new = fd.open_survey(stores / "survey.zarr").covariates.head(2)
    assert_allclose(got.coefficients().upper, want["upper"], rtol=1e-6)
    assert_allclose(got.covariance(slice(3)).upper, want["covariance"], rtol=1e-5)
    assert_allclose(got.predict(new), want["predicted"], rtol=1e-4)
    assert_allclose(got.sample(3, client=client, progress=False).beta[0, :2], want["draws"])
    assert "k = 1" in got.summary()
    assert xr.open_datatree(got.path, engine="zarr").compute()["posterior"].sizes["draw"] == 3


def test_a_released_fit_with_a_dot_keeps_the_depth_that_it_took_in(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "data" / "format-1-dot.zip", tmp_path)
    got = fd.open_fit(tmp_path / "dot.zarr").predict({"ph": [6.5], "depth": [7]})
    assert_allclose(got, [[0.8075, 0.56878, 0.80351, 0.55143, 0.73055, 0.81591]], atol=1e-5)


@pytest.mark.parametrize("stores", [3], indirect=True)
def test_an_abundance_part_gives_the_answers_that_it_gave(stores):
    got, want = fd.open_fit(stores / "grouped.zarr"), _expected(stores)["abundance"]
    new = fd.open_survey(stores / "survey.zarr").covariates.head(2)
    assert_allclose(got.abundance.coefficients().upper, want["upper"], rtol=1e-6)
    # These were stored before reads above a sample's total were cut off at that total.
    ratios = got.abundance.expected_reads(new).values / want["expected"]
    assert 0.9 < ratios.min() <= ratios.max() < 1.001
    assert_allclose(got.terms(part="abundance").explained, want["explained"], rtol=1e-3)


def test_a_prediction_opens(stores):
    stored = xr.open_zarr(stores / "prediction.zarr")
    assert_allclose(stored.probability, _expected(stores)["pooled"]["predicted"], rtol=1e-6)


def _expected(stores):
    return json.loads((stores / "expected.json").read_text())
