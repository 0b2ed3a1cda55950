import numpy as np
import oracle
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import flair_dask as fd

DRAWS = 6000


@pytest.fixture(scope="module")
def table():
    y, x, _, _ = oracle.table(60, 40)
    return y, x * [1, 10, 1] + [0, 5, 0]


@pytest.fixture(scope="module", params=["entrywise", "rho", "none"])
def drawn(request, fit, table):
    result = fit(*table, k=2, calibration=request.param, draws=DRAWS)
    return request.param, result, result.posterior.isel(chain=0).compute()


def test_draws_have_the_stated_means_and_variances(drawn):
    _, result, draws = drawn
    assert abs((draws.beta.mean("draw") - result.beta) / result.beta_sd).max() < 5 / DRAWS**0.5
    assert_allclose(draws.beta.std("draw"), result.beta_sd, rtol=0.05)


def test_only_entrywise_draws_share_terms_between_species(drawn, table):
    calibration, result, draws = drawn
    loadings, gram_inverse = result.loadings.values, np.linalg.inv(table[1].T @ table[1])
    want = loadings @ loadings.T * gram_inverse[2, 2] * (calibration == "entrywise")
    got, apart = np.cov(draws.beta.values[:, :, 2].T), ~np.eye(40, dtype=bool)
    slope = (got * loadings.dot(loadings.T))[apart].sum() / (
        loadings.dot(loadings.T)[apart] ** 2
    ).sum()
    assert slope == pytest.approx(
        want[0, 1] / (loadings[0] @ loadings[1]), abs=0.1 * gram_inverse[2, 2]
    )


def test_associations_in_closed_form_agree_with_the_draws(drawn):
    _, result, draws = drawn
    products = np.einsum("sjk,slk->sjl", draws.loadings, draws.loadings)
    got, apart = result.covariance(range(40)), ~np.eye(40, dtype=bool)
    sd = products.std(axis=0)
    assert abs((got["mean"].values - products.mean(axis=0)) / sd).max() < 5 / DRAWS**0.5
    assert_allclose((got.upper - got.lower).values[apart], 2 * 1.96 * sd[apart], rtol=0.08)
    upper = np.quantile(np.einsum("sjj->sj", products), 0.975, axis=0)
    assert_allclose(got.upper.values.diagonal(), upper, rtol=0.08)


def test_correlation_intervals_agree_with_the_draws(fit):
    y, x, _, _ = oracle.table(1500, 30, k=3)
    result = fit(y, x, k=3, draws=2000)
    strong = np.argsort((result.loadings.values**2).sum(axis=1))[-12:]
    loadings = result.posterior.loadings.values[0][:, strong]
    unit = loadings / np.linalg.norm(loadings, axis=2, keepdims=True)
    limits = np.quantile(np.einsum("sjk,slk->sjl", unit, unit), [0.025, 0.975], axis=0)
    got = result.correlation(strong)
    assert_allclose([got.lower, got.upper], limits, atol=0.025)


def test_growing_keeps_earlier_draws_and_equals_drawing_at_once(fit, client, table):
    grown = fit(*table, k=2, draws=7)
    before = grown.posterior.compute()
    grown.sample(60, client=client, progress=False)
    assert grown.sample(3, client=client, progress=False).sizes["draw"] == 60
    xr.testing.assert_identical(grown.posterior.isel(draw=slice(7)), before)
    at_once = fit(*table, k=2, draws=60).posterior
    xr.testing.assert_identical(fd.open_fit(grown.path).posterior, at_once)
    assert xr.open_zarr(grown.path, group="posterior").sizes["draw"] == 60
    assert not np.allclose(
        fit(*table, k=2, draws=60, seed=1).posterior.beta, at_once.beta, atol=0.1
    )


def test_arviz_takes_the_draws(fit, table):
    import arviz

    result = fit(*table, k=2, draws=40)
    means = arviz.summary(result.to_arviz(["species_3"]), "beta", kind="stats", round_to="none")
    assert_allclose(means["mean"], result.posterior.beta[0, :, 3].mean("draw"), rtol=1e-4)
    with pytest.raises(fd.FlairError, match="no draws"):
        fit(*table, k=1).to_arviz()
