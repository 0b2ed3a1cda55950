import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special
from sklearn import metrics

import flair_dask as fd


@pytest.fixture(scope="module")
def relatives():
    """Rare species whose response follows their family. Two families share a genus name."""
    rng = np.random.default_rng(0)
    family = np.arange(600) % 6
    x, factor = rng.normal(size=(2, 100, 1))
    slope = 0.5 + np.linspace(-1.5, 1.5, 6)[family] + rng.normal(0, 0.2, 600)
    z = rng.normal(-4, 0.5, 600) + x * slope + factor * rng.normal(size=600)
    names = [f"otu{j}" for j in range(600)]
    genus = np.array(["g__Twin", "g__", "", None], object)[np.arange(600) // 6 % 4]
    taxonomy = pd.DataFrame({"family": [f"f__{f}" for f in family], "genus": genus}, names)
    y = pd.DataFrame(rng.random(z.shape) < special.expit(z), columns=names)
    return y, x, taxonomy.iloc[:-20], slope


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_drops_the_factors_that_the_data_do_not_support(fit, link):
    survey = fd.simulate(200, 300, k=3, q=3, link=link, progress=False)
    got = fit(survey, prior="pooled", link=link, k_max=8)
    assert got.history.k.iloc[0] == 8
    assert got.k == 3
    assert got.converged
    assert (np.diff(got.history.objective) > 0).all()
    published = fit(survey, k=3, link=link)
    errors = [oracle.outer_error(each.loadings, survey.truth.loadings) for each in (got, published)]
    assert errors[0] < 1.05 * errors[1]  # as good as knowing k


def test_the_stored_result_is_a_fixed_point_of_the_method(fit):
    y, x, _, _ = oracle.table(80, 120, hidden=0.1)
    options = fd.Options(tolerance=1e-7, block_size=50)
    got = fit(oracle.with_nan(y), x, k=2, prior="pooled", options=options)
    stored = xr.open_zarr(got.path).compute()
    design, mean = (
        np.hstack([stored.design, stored.factors]),
        np.hstack([stored.standard_beta, stored.loadings]),
    )
    v, prior = oracle.unpack(stored.theta_covariance.values), stored.attrs["community"]
    assert_allclose(prior["mean"], mean.mean(axis=0), atol=1e-6)
    assert_allclose(prior["covariance"], np.cov(mean.T, bias=True) + v.mean(axis=0), atol=1e-5)
    variance, precision = (
        np.einsum("ia,jab,ib->ij", design, v, design),
        np.linalg.inv(prior["covariance"]),
    )
    _, score, weight = oracle.expected_terms(y, design @ mean.T, variance)
    assert_allclose(score.T @ design, (mean - prior["mean"]) @ precision, atol=0.05)
    want = np.linalg.inv(np.einsum("ij,ia,ib->jab", weight, design, design) + precision)
    assert_allclose(v, want, atol=3e-3)
    assert_allclose(got.fitted(), oracle.expected_probability(design @ mean.T, variance), atol=1e-5)


def test_taxonomy_helps_and_can_be_turned_off(fit, relatives, tmp_path):
    y, x, taxonomy, slope = relatives
    survey = fd.ingest(y, tmp_path / "survey.zarr", x, taxonomy, progress=False)
    with_taxa = fit(survey, k=1, prior="pooled", options=fd.Options(block_size=250))
    without = fit(survey, k=1, prior="pooled", taxonomy=False)
    errors = [(result.beta.values[:, 1] - slope).std() for result in (with_taxa, without)]
    assert errors[0] < 0.65 * errors[1]
    assert_allclose(without.beta, fit(y, x, k=1, prior="pooled").beta)
    shrinkage = xr.open_zarr(with_taxa.path).attrs["community"]["shrinkage"]
    assert shrinkage["family"] < 5 < shrinkage["genus"]
    assert with_taxa.community.loc["x1", "mean"] == pytest.approx(0.5, abs=0.15)


def test_predicts_rare_species_better_and_is_suggested_for_them(fit):
    survey = fd.simulate(120, 1200, k=2, q=3, design="rare", progress=False)
    y = survey.y.values
    hidden = np.random.default_rng(0).random(y.shape) < 0.2
    published, pooled = (
        fit(np.where(hidden, np.nan, y), survey.covariates, k=2, prior=prior)
        for prior in ("independent", "pooled")
    )
    losses = [
        metrics.log_loss(y[hidden], got.fitted().values[hidden]) for got in (published, pooled)
    ]
    assert losses[1] < losses[0]
    assert "--prior pooled" in published.summary()
    assert "--prior pooled" not in pooled.summary()
