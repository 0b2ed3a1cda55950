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
    assert (np.diff(got.history.objective) > 1e-5 * got.history.objective.iloc[-1]).all()
    published = fit(survey, k=3, link=link)
    errors = [oracle.outer_error(each.loadings, survey.truth.loadings) for each in (got, published)]
    assert errors[0] < 1.05 * errors[1]  # as good as knowing k


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_stored_result_is_a_fixed_point_of_one_bound(fit, link):
    y, x, _, _ = oracle.table(80, 40, hidden=0.1)
    options = fd.Options(tolerance=1e-7, block_size=25)
    got = fit(oracle.with_nan(y), x, k=2, prior="pooled", link=link, options=options)
    stored = xr.open_zarr(got.path).compute()
    design = np.hstack([stored.design, stored.factors])
    mean = np.hstack([stored.standard_beta, stored.loadings])
    v, u = (
        oracle.unpack(part.values) for part in (stored.theta_covariance, stored.factor_covariance)
    )
    prior, scores = stored.attrs["community"], stored.factors.values
    assert_allclose(prior["mean"], mean.mean(axis=0), atol=2e-3)
    assert_allclose(prior["covariance"], np.cov(mean.T, bias=True) + v.mean(axis=0), atol=5e-3)
    assert_allclose(scores.T @ scores + u.sum(axis=0), 80 * np.eye(2), atol=1e-4)
    assert_allclose(got.factors_sd**2, np.einsum("iaa->ia", u), rtol=1e-5)
    precision = np.tile(np.linalg.inv(prior["covariance"]), (40, 1, 1))
    want = oracle.variational_terms(
        y, design, u, slice(3, 5), prior["mean"], precision, mean, v, link
    )
    assert_allclose(want.gradient, 0, atol=0.1)
    assert_allclose(v, np.linalg.inv(want.curvature), atol=5e-3)
    assert_allclose(want.row_gradient, scores, atol=0.05)
    assert_allclose(u, np.linalg.inv(want.row_curvature + np.eye(2)), atol=3e-3)
    bound = want.bound.sum() - oracle.score_divergence(scores, u)
    assert got.history.objective.iloc[-1] == pytest.approx(bound, abs=0.02)
    probability = oracle.expected_probability(design @ mean.T, want.variance, link)
    assert_allclose(got.fitted(), probability, atol=1e-5)
    # A fitted sample that is given again has the scores that it was fitted.
    assert_allclose(got.predict(x, given=oracle.with_nan(y)), probability, atol=0.01)


def test_a_step_that_lowers_the_bound_is_shortened_and_the_fit_goes_on(fit, monkeypatch):
    survey = fd.simulate(80, 100, k=2, q=2, design="dense", progress=False)
    plain = fit(survey, k=2, prior="pooled").history.objective
    monkeypatch.setattr("flair_dask.fitting.priors.pooled.model.MOMENTUM", 50.0)
    reckless = fit(survey, k=2, prior="pooled")
    assert reckless.converged
    assert (np.diff(reckless.history.objective) > -1e-5 * abs(plain.iloc[-1])).all()
    assert reckless.history.objective.iloc[-1] == pytest.approx(plain.iloc[-1], rel=1e-3)
    # With no second attempt the fall is recorded, so the assertion above can fail.
    monkeypatch.setattr("flair_dask.fitting.priors.pooled.model.ATTEMPTS", 1)
    with pytest.warns(UserWarning, match="did not converge"):
        fallen = fit(survey, k=2, prior="pooled", options=fd.Options(max_rounds=5))
    assert np.diff(fallen.history.objective).min() < -10


@pytest.mark.slow
def test_factors_without_support_are_pointed_out(fit):
    y, x, _, _ = oracle.table(60, 50, k=1)
    got = fit(y, x, k=4, prior="pooled", options=fd.Options(tolerance=1e-6))
    assert any("do not support" in warning for warning in got.warnings)
    assert np.isfinite(got.correlation(slice(5)).upper).all()


def test_taxonomy_helps_and_can_be_turned_off(fit, relatives, tmp_path):
    y, x, taxonomy, slope = relatives
    survey = fd.ingest(y, tmp_path / "survey.zarr", x, taxonomy, progress=False)
    with_taxa = fit(survey, k=1, prior="pooled", options=fd.Options(block_size=250))
    without = fit(survey, k=1, prior="pooled", taxonomy=False)
    errors = [(result.beta.values[:, 1] - slope).std() for result in (with_taxa, without)]
    assert errors[0] < 0.65 * errors[1]
    assert_allclose(without.beta, fit(y, x, k=1, prior="pooled").beta)
    assert with_taxa.tree_shares["family"] > 0.15 > with_taxa.tree_shares["genus"]
    assert "of the variation among species follows it (family" in with_taxa.summary()
    assert without.tree_shares is None
    assert with_taxa.community.loc["x1", "mean"] == pytest.approx(0.5, abs=0.2)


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


def test_intervals_and_draws_are_widened_but_predictions_are_not(fit):
    survey = fd.simulate(150, 8000, k=3, q=3, design="rare", progress=False)
    wide, plain = (
        fit(survey, k=3, prior="pooled", calibration=name, draws=50)
        for name in ("entrywise", "none")
    )
    assert xr.open_zarr(wide.path).attrs["community"]["widening"] > 1.1
    assert_allclose(wide.fitted()[:, :50], plain.fitted()[:, :50])
    error = np.abs(wide.beta.values - survey.truth.beta.values)
    assert (error < 1.96 * plain.beta_sd.values).mean() < 0.93
    assert 0.93 < (error < 1.96 * wide.beta_sd.values).mean() < 0.98
    assert float((wide.posterior.beta.std("draw") / wide.beta_sd).mean()) == pytest.approx(
        1, abs=0.06
    )
