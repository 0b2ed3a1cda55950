import warnings
from pathlib import Path

import dask.array
import numpy as np
import oracle
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import flair_dask as fd
from flair_dask.fitting.likelihoods.presence import inflation

GOLDEN = Path(__file__).parents[1] / "data" / "golden"


@pytest.fixture(scope="module")
def small():
    y, x, _, _ = oracle.table(100, 151, hidden=0.1)
    return oracle.with_nan(y), x


@pytest.fixture(scope="module")
def reference(fit, small):
    return fit(*small, k=2, draws=30)


@pytest.mark.parametrize("name", ["complete", "masked"])
def test_agrees_with_the_authors_program(fit, name):
    want = np.load(GOLDEN / f"{name}.npz")
    got = fit(oracle.with_nan(want["y"]), want["x"], calibration="none", k_max=6)
    assert got.k == 3
    assert got.converged
    assert np.sqrt(np.mean((got.beta.values - want["beta"]) ** 2)) < 0.005
    assert oracle.outer_error(got.loadings, want["loadings"]) < 0.01
    assert_allclose(got.beta_sd, np.sqrt(want["variances"][:, :4]), rtol=0.02)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_jic_is_that_of_the_exact_start(fit, link):
    y, x, _, _ = oracle.table(150, 120, hidden=0.1, seed=3)
    y = y[:, np.minimum((y == 1).sum(axis=0), (y == 0).sum(axis=0)) >= 15]
    x[:, 1:] = (x[:, 1:] - x[:, 1:].mean(axis=0)) / x[:, 1:].std(axis=0)
    got = fit(oracle.with_nan(y), x, k_max=4, link=link)
    beta, factors, loadings = oracle.start(y, x, 2, link)
    loglik = oracle.cell_terms(y, x @ beta.T + factors @ loadings.T, link)[0].sum()
    assert got.k == got.jic.idxmin() == 2
    assert got.jic[2] == pytest.approx(
        2 * 150 * np.log((y >= 0).sum() / 150) - 2 * loglik, rel=3e-3
    )


def test_rare_species_do_not_drag_k_down(fit):
    y, x, _, _ = oracle.table(150, 200, k=3)
    singletons = np.arange(150)[:, None] == np.random.default_rng(0).integers(0, 150, 3000)
    assert fit(np.hstack([singletons, y]), x, k_max=5, options=fd.Options(tolerance=0.1)).k == 3


def test_warns_when_k_reaches_k_max(fit, small):
    with pytest.warns(UserWarning, match="k_max = 1"):
        fit(*small, k_max=1)


def test_warns_when_the_rounds_run_out(fit, small):
    with pytest.warns(UserWarning, match="did not converge"):
        assert not fit(*small, k=2, options=fd.Options(max_rounds=1)).converged


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_covariance_and_rho_match_the_oracle(fit, small, link, monkeypatch):
    monkeypatch.setattr(inflation, "LEADERS", 2)  # so that the search takes several batches
    options = fd.Options(min_prior_variance=2, max_prior_variance=2, block_size=40)
    got = fit(*small, k=2, link=link, options=options)
    stored, y = xr.open_zarr(got.path).compute(), np.nan_to_num(small[0], nan=-1)
    design = np.hstack([stored.design, stored.factors])
    weight = oracle.cell_terms(
        y, design @ np.hstack([stored.standard_beta, stored.loadings]).T, link
    )[2]
    want = np.linalg.inv(np.einsum("ij,ia,ib->jab", weight, design, design) + np.eye(5) / 2)
    assert_allclose(oracle.unpack(stored.theta_covariance.values), want, atol=1e-5)
    noise = (1.702**2 if link == "logit" else 1) + (y >= 0).sum(axis=0) / weight.sum(axis=0)
    assert got.rho == pytest.approx(oracle.rho(stored.loadings.values, noise), rel=1e-6)


def test_objective_never_falls_on_the_real_survey(fit, ecam):
    files = (ecam / "counts.tsv.gz", ecam / "samples.csv")
    got = fit(*files, "~ month + delivery + log_reads", prior="independent", k=4)
    gains = np.diff(got.history.objective)
    assert (gains > 0).all()
    assert gains[-1] < 1e-3 * abs(got.history.objective.iloc[-2])
    assert "not_converged" not in got.status.values


def test_same_result_on_any_number_of_workers(small, reference):
    own = fd.fit(*small, k=2, draws=30, workers=1, progress=False)
    xr.testing.assert_identical(own.beta_sd, reference.beta_sd)
    xr.testing.assert_identical(own.posterior, reference.posterior)


@pytest.mark.parametrize("block_size", [8, 50])  # 19 blocks, and a last block of one species
def test_same_result_for_any_block_size(fit, small, reference, block_size):
    got = fit(*small, k=2, draws=30, options=fd.Options(block_size=block_size))
    xr.testing.assert_allclose(got.factors, reference.factors, atol=1e-4)
    xr.testing.assert_allclose(got.posterior, reference.posterior, atol=1e-4)


def test_units_only_scale_the_coefficient(fit, small, reference):
    y, x = small
    got = fit(y, x * [1, 1000, 1] + [0, 0, 50], k=2)
    assert_allclose(got.beta[:, 1] * 1000, reference.beta[:, 1], atol=1e-4)
    assert_allclose(got.beta_sd[:, 1] * 1000, reference.beta_sd[:, 1], atol=1e-4)
    assert_allclose(got.beta[:, 0] + 50 * got.beta[:, 2], reference.beta[:, 0], atol=1e-3)
    assert_allclose(got.fitted(), reference.fitted(), atol=1e-4)


@pytest.mark.parametrize(
    "convert",
    [scipy.sparse.csr_array, pd.DataFrame, xr.DataArray, lambda y: dask.array.from_array(y, 40)],
    ids=["sparse", "pandas", "xarray", "dask"],
)
def test_every_kind_of_array_gives_the_same_fit(fit, small, reference, convert):
    assert_array_equal(fit(convert(small[0]), small[1], k=2).beta, reference.beta)


@pytest.mark.parametrize("id_column", [None, "tube"])
def test_samples_are_matched_by_id(fit, small, reference, tmp_path, id_column):
    ids = [f"s{i}" for i in range(100)]
    survey = fd.ingest(pd.DataFrame(small[0], ids), tmp_path / "survey.zarr", progress=False)
    covariates = pd.DataFrame(small[1][:, 1:], ids, ["a", "b"]).iloc[::-1]
    if id_column:
        covariates = covariates.reset_index(names=id_column)
    got = fit(survey, covariates, k=2)
    assert list(got.predict(covariates)["sample"].values) == ids[::-1]
    assert_array_equal(got.beta, reference.beta)
    assert list(got.factors["sample"].values) == ids


@pytest.mark.parametrize("prior", ["independent", "pooled"])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_degenerate_species_and_samples_get_finite_results(fit, small, prior, link):
    y, x = small[0].copy(), small[1]
    y[:, :5] = np.column_stack(
        [0 * x[:, 0], x[:, 0], np.arange(100) == 7, x[:, 1] > 0, x[:, 0] * np.nan]
    )
    y[0, 4:], y[1] = np.where(np.isnan(y[0, 4:]), np.nan, 0), np.nan
    got = fit(y, x, k=2, draws=5, prior=prior, link=link)
    assert list(got.status.values[:6]) == [
        *("always_absent", "always_present", "seen_once", "separated", "never_observed", "ok")
    ]
    results = [got.beta, got.beta_sd, got.factors, got.fitted(), *got.posterior.values(), got.rho]
    results += [*got.covariance(range(6)).values(), *got.correlation(range(6)).values()]
    results += [*got.predict(x[:2], level=0.9).values(), got.partners(4).correlation]
    assert all(np.isfinite(result).all() for result in results)


@pytest.mark.parametrize("prior", ["independent", "pooled"])
@pytest.mark.parametrize(("n", "p", "q", "k"), [(1100, 12, 2, 1), (50, 40, 1, 2), (6, 3, 2, 2)])
def test_awkward_shapes(fit, prior, n, p, q, k):
    y, x, _, _ = oracle.table(n, p, q, k)
    got = fit(y, x if q > 1 else None, k=k, draws=3, prior=prior)
    assert got.posterior.beta.shape == (1, 3, p, q)
    assert np.isfinite(got.posterior.loadings).all()
    fitted = got.fitted().values
    assert fitted[y == 1].mean() > fitted[y == 0].mean()


def test_row_blocks_and_batched_tasks_do_not_change_the_result(fit, small, reference, monkeypatch):
    monkeypatch.setattr("flair_dask.runtime.graph.MOST_TASKS", 4)
    monkeypatch.setattr("flair_dask.fitting.plan.SURVEY_CHUNK_SAMPLES", 8)
    assert_allclose(
        fit(*small, k=2, options=fd.Options(block_size=16)).factors, reference.factors, atol=1e-4
    )


def test_min_presences_drops_species(fit, small):
    kept = np.flatnonzero(np.nansum(small[0], axis=0) >= 40)
    got = fit(*small, k=1, min_presences=40)
    assert list(got.beta.species.values) == [f"species_{j}" for j in kept]


def test_xarray_opens_the_store_with_labels_and_no_warning(reference):
    with warnings.catch_warnings(action="error"):
        stored, draws = (
            xr.open_zarr(reference.path),
            xr.open_zarr(reference.path, group="posterior"),
        )
        tree = xr.open_datatree(reference.path, engine="zarr")
    assert_array_equal(stored.beta.sel(species="species_3"), reference.beta[3])
    assert_array_equal(draws.beta.sel(species="species_3"), reference.posterior.beta[:, :, 3])
    assert tree["posterior"].sizes["draw"] == 30
    assert stored.attrs["complete"]
    assert stored.attrs["options"]["k"] == 2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"k": 96}, "k = 96 is too large.*k = 95 or less"),
        ({"k": 0}, "k must be a whole number"),
        ({"k": 2.5}, "k must be a whole number"),
        ({"link": "cloglog"}, "logit, probit"),
        ({"formula": "~ x1 + x3"}, "'x3'"),
        ({"draws": 10**12}, "fewer draws"),
        ({"workers": 2}, "cannot be combined"),
        ({"drawz": 1}, "no option 'drawz'"),
    ],
)
def test_mistakes_are_refused_and_do_not_stand_in_the_way(fit, small, tmp_path, keywords, message):
    with pytest.raises(fd.FlairError, match=message):
        fit(*small, out=tmp_path / "fit.zarr", **keywords)
    assert {path.name for path in tmp_path.glob("*/*")} <= {"zarr.json", "work"}


def test_a_table_with_no_presences_is_refused(fit):
    with pytest.raises(fd.FlairError, match="nothing to fit"):
        fit(np.zeros((20, 10)))


@pytest.mark.parametrize("prior", ["independent", "pooled"])
def test_merging_identical_species_changes_nothing(fit, small, prior, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    singletons = np.arange(100)[:, None] == rng.integers(0, 12, 250)
    y = np.hstack([small[0], singletons, small[0][:, :30]])[:, rng.permutation(431)]
    y = pd.DataFrame(y, columns=[f"otu{j}" for j in range(431)])
    taxonomy = pd.DataFrame({"genus": rng.choice(["a", "b"], 431)}, y.columns)
    model = {"k": 2, "prior": prior, "taxonomy": taxonomy, "progress": True}
    model["options"] = fd.Options(block_size=100, tolerance=0.01)
    monkeypatch.setattr("flair_dask.fitting.twins.WINDOW", 128)
    merged = fit(y, small[1], **model)
    assert "Merging" in capsys.readouterr().err
    monkeypatch.setattr("flair_dask.fitting.twins.WORTHWHILE", 1)
    plain = fit(y, small[1], **model)
    assert "Merging" not in capsys.readouterr().err
    assert_allclose(merged.history.objective, plain.history.objective, rtol=1e-5)
    for member in ("beta", "beta_sd", "loadings", "rho"):
        assert_allclose(getattr(merged, member), getattr(plain, member), atol=2e-3)


def test_reordered_row_numbers_are_matched_only_if_they_are_named(fit, small, reference):
    y, x = pd.DataFrame(small[0]), pd.DataFrame(small[1][:, 1:]).sort_values(0)
    with pytest.raises(fd.FlairError, match="different orders"):
        fit(y, x, k=2)
    assert_array_equal(fit(y.rename_axis("id"), x.rename_axis("id"), k=2).beta, reference.beta)


def test_new_covariates_as_an_array_are_read_by_their_width(small, reference):
    x = small[1][:3].copy()
    x[:, 1] = 1
    want = reference.predict(pd.DataFrame(x[:, 1:], columns=["x1", "x2"])).values
    for rows in (x, x[:, 1:], x[:1], x[0], x[0, 1:]):
        got = reference.predict(rows).values
        assert_allclose(got, want[: len(got)], atol=1e-6)
    with pytest.raises(fd.FlairError, match="has the 2 columns"):
        reference.predict(np.ones((2, 4)))


def test_an_open_fit_notices_that_its_store_was_replaced(fit, small, tmp_path):
    old = fit(*small, k=1, out=tmp_path / "fit.zarr")
    fit(*small, k=1, link="probit", out=old.path, overwrite=True)
    with pytest.raises(fd.FlairError, match="replaced"):
        old.coefficients()


@pytest.mark.parametrize("prior", ["independent", "pooled"])
def test_a_fit_of_merged_species_resumes_to_the_same_result(fit, prior, tmp_path, monkeypatch):
    survey = fd.simulate(40, 300, k=1, q=2, design="rare", progress=False)
    model = {"k": 1, "prior": prior, "options": fd.Options(tolerance=0.005)}
    want = fit(survey, **model)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("flair_dask.progress.tracking.Progress.finish_round", interrupt)
        with pytest.raises(KeyboardInterrupt):
            fit(survey, out=tmp_path, **model)
    assert (tmp_path / "work" / "twins").exists()
    xr.testing.assert_identical(fit(survey, out=tmp_path, **model).beta_sd, want.beta_sd)
