import csv
import json
import shutil
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import flair_dask as fd

NAMES = ["=1+1", "007", "-x", *(f"otu{j}" for j in range(3, 90))]


@pytest.fixture(scope="module")
def data():
    y, x, _, _ = oracle.table(200, 90)
    ids = [f"s{i}" for i in range(200)]
    covariates = pd.DataFrame({"ph": 6 + x[:, 1], "site": np.where(x[:, 2] > 0, "a", "b")}, ids)
    return pd.DataFrame(y, ids, NAMES), covariates


@pytest.fixture(scope="module")
def result(fit, data, tmp_path_factory):
    """In several blocks, and with its survey gone."""
    folder = tmp_path_factory.mktemp("analysis")
    survey = fd.ingest(data[0], folder / "survey.zarr", data[1], progress=False)
    fit(survey, k=2, out=folder / "a.zarr", draws=2000, options=fd.Options(block_size=32))
    shutil.rmtree(survey.path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("flair_dask.analyses.core.stored.BLOCK_SPECIES", 32)
        yield fd.open_fit((folder / "a.zarr").rename(folder / "moved.zarr"))


def design_of(covariates):
    return np.column_stack([np.ones(len(covariates)), covariates.ph, covariates.site == "b"])


def test_coefficients(result):
    got = result.coefficients(["007", "otu80"], level=0.9).set_index(["species", "covariate"])
    beta, sd = (
        part.sel(species="otu80", covariate="ph").values for part in (result.beta, result.beta_sd)
    )
    normal = stats.norm(beta, sd)
    assert_allclose(got.loc["otu80", "ph"], [beta, sd, *normal.interval(0.9), normal.sf(0)])
    assert len(result.coefficients()) == 90 * 3
    pd.testing.assert_frame_equal(result.coefficients(-10), result.coefficients("otu80"))


@pytest.mark.parametrize(
    ("species", "message"),
    [(["otu3", "nope"], "no species 'nope'"), ([90], "no position '90'"), ([], "No species")],
)
def test_bad_species_are_named(result, species, message):
    with pytest.raises(fd.FlairError, match=message):
        result.covariance(species)


def test_fitted(result, data):
    z = design_of(data[1]) @ result.beta.values.T + result.factors.values @ result.loadings.values.T
    assert_allclose(result.fitted(), special.expit(z), atol=1e-9)


def test_prediction_integrates_the_factors_out(result, data):
    new = data[1].iloc[:5]
    mean, strength = design_of(new) @ result.beta.values.T, (result.loadings.values**2).sum(axis=1)
    want = oracle.expected_probability(mean, np.tile(strength, (5, 1)))
    assert_allclose(result.predict(new), want, atol=1e-5)
    assert_allclose(result.richness(new), want.sum(axis=1), rtol=1e-5)
    one = result.predict(
        {"site": [new.site.iloc[3]], "ph": [new.ph.iloc[3]]}, species=["otu9", "007"]
    )
    assert_allclose(one, want[3:4, [9, 1]], atol=1e-5)


def test_prediction_intervals_agree_with_the_draws(result, data):
    new, draws = data[1].iloc[:2], result.posterior.isel(chain=0, species=slice(6))
    mean = np.einsum("ia,sja->sij", design_of(new), draws.beta)
    variance = (draws.loadings.values**2).sum(axis=2)[:, None]
    nodes, masses = np.polynomial.hermite_e.hermegauss(30)
    values = special.expit(mean[..., None] + np.sqrt(variance)[..., None] * nodes)
    want = np.quantile(np.average(values, axis=-1, weights=masses), [0.05, 0.95], axis=0)
    got = result.predict(new, species=range(6), level=0.9)
    assert_allclose([got.lower, got.upper], want, atol=0.015)


def test_given_species_give_the_laplace_posterior(result, data):
    new, given = data[1].iloc[:3], data[0].iloc[[2, 0], 70:10:-1].astype(float)
    given.iloc[:, 5] = np.nan
    got = result.predict(new, given)
    offset, loadings = design_of(new)[2] @ result.beta.values.T, result.loadings.values
    y = given.iloc[0].reindex(NAMES).fillna(-1).to_numpy()

    def terms(eta):
        return oracle.cell_terms(y, offset + loadings @ eta)

    eta = optimize.minimize(lambda eta: eta @ eta / 2 - terms(eta)[0].sum(), np.zeros(2)).x
    spread = np.linalg.inv(loadings.T * terms(eta)[2] @ loadings + np.eye(2))
    variance = np.einsum("ja,ab,jb->j", loadings, spread, loadings)
    assert_allclose(
        got[2], oracle.expected_probability(offset + loadings @ eta, variance), atol=1e-4
    )
    marginal = result.predict(new)
    assert_allclose(got[1], marginal[1])
    for nothing in (given * np.nan, given.iloc[:, :0]):
        assert_allclose(result.predict(new, nothing), marginal, atol=1e-6)
    with pytest.raises(fd.FlairError, match="lacks: 'typo'"):
        result.predict(new, given.assign(typo=1))


def test_predictions_stream_to_zarr(result, data, tmp_path, monkeypatch):
    monkeypatch.setattr("flair_dask.analyses.prediction.probabilities.TILE_CELLS", 2048)
    out, want = tmp_path / "grid.zarr", result.predict(data[1], level=0.95)
    xr.testing.assert_allclose(result.predict(data[1], level=0.95, out=out), want, atol=1e-6)
    stored = xr.open_zarr(out)
    assert_allclose(stored.richness, want["mean"].sum("species"))
    assert_allclose(stored.upper.sel(sample="s199", species="007"), want.upper[199, 1], atol=1e-6)
    with pytest.raises(fd.FlairError, match="different input"):
        result.predict(data[1].head(), level=0.95, out=out)


def test_a_stored_formula_cannot_run_code(result, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    root = Path(shutil.copytree(result.path, "fit.zarr")) / "zarr.json"
    document = json.loads(root.read_text())
    document["attributes"]["design"]["formula"] = "~ ph + open('made', 'w')"
    root.write_text(json.dumps(document))
    with pytest.raises(fd.FlairError, match="not allowed"):
        fd.open_fit("fit.zarr").predict(data[1])
    assert not Path("made").exists()


def test_partners_and_pairs_are_the_extremes_of_the_matrix(result):
    dense = result.correlation(NAMES)
    assert_array_equal(dense["mean"].values.diagonal(), 1)
    row = (
        dense.sel(species="otu40").to_dataframe().drop("otu40").sort_values("mean", ascending=False)
    )
    want, got = pd.concat([row.head(3), row.tail(3)]), result.partners("otu40", top=3)
    assert list(got.other) == list(want.index)
    assert_allclose(got[["correlation", "lower", "upper"]], want[["mean", "lower", "upper"]])
    pairs = result.pairs(NAMES[:5])
    assert len(pairs) == 10
    assert pairs.correlation.iloc[-1] == pytest.approx(dense["mean"][:5, :5].min())


def test_too_many_pairs_are_refused_with_their_size(result):
    with pytest.raises(fd.FlairError, match=r"10,000 species would need 2\.24 GiB"):
        result.covariance([0] * 10_000)


def test_variance_partition(result, data):
    x, beta = design_of(data[1]), result.beta.values
    stored = xr.open_zarr(result.path)
    errors, spread = (
        oracle.unpack(stored.theta_covariance.values),
        np.cov(stored.design.T, bias=True),
    )
    latent = (result.factors.values @ result.loadings.values.T).var(axis=0)
    noise = errors[:, :3, :3] + latent[:, None, None] * np.linalg.inv(
        stored.design.values.T @ stored.design.values
    )
    own = (x.var(axis=0) * beta**2 - np.einsum("aa,jaa->ja", spread, noise))[:, 1:].clip(0)
    fixed = ((x @ beta.T).var(axis=0) - np.einsum("ab,jab->j", spread, noise)).clip(0)
    latent = (latent - np.einsum("jaa->j", errors[:, 3:, 3:])).clip(1e-300)
    want = np.column_stack([own * (fixed / own.sum(axis=1).clip(1e-300))[:, None], latent])
    got = result.variance_partition()
    assert list(got.term.values) == ["ph", "site", "latent"]
    assert_allclose(got, want / want.sum(axis=1, keepdims=True), atol=1e-6)


def test_export_keeps_names_as_text(result, tmp_path):
    result.export(tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "a.parquet"), result.coefficients())
    result.export(tmp_path / "a.csv")
    with open(tmp_path / "a.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["species"] for row in rows[:9:3]] == ["'=1+1", "007", "'-x"]
    assert_allclose([float(row["estimate"]) for row in rows], result.beta.values.ravel())
    with pytest.raises(fd.FlairError, match="exists"):
        result.export(tmp_path / "a.csv", "species")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "a.parquet"]


@pytest.mark.parametrize(
    ("what", "column", "member"),
    [
        ("loadings", "loading", lambda fit: fit.loadings),
        ("factors", "score", lambda fit: fit.factors),
        ("species", "presences", lambda fit: fit.presences),
        ("variance", "share", lambda fit: fit.variance_partition()),
    ],
)
def test_other_exports(result, tmp_path, what, column, member):
    result.export(tmp_path / "a.parquet", what)
    assert_allclose(pd.read_parquet(tmp_path / "a.parquet")[column], member(result).values.ravel())


def test_summary_counts_sure_responses(result):
    table = result.coefficients().query("covariate == 'ph'")
    signs = result.summary().partition("Signs")[2]
    line = next(line for line in signs.splitlines() if line.startswith("  ph"))
    counts = [(table.prob_positive > 0.95).sum(), (table.prob_positive < 0.05).sum()]
    assert line.split()[1:3] == [str(count) for count in counts]
    assert any("90 species" in warning for warning in result.warnings)


def test_species_can_be_chosen_by_masks_and_labels(result):
    counts = result.presences.to_series()
    for mask in (counts.sort_values() > 120, result.presences > 120, (counts > 120).values):
        assert set(result.coefficients(mask).species) == set(counts.index[counts > 120])
    assert set(result.coefficients(result.presences.idxmax()).species) == {counts.idxmax()}


def test_given_as_a_dict_of_series_keeps_its_labels(result, data):
    y, new = (frame.reset_index(drop=True)[10:15] for frame in data)
    assert_allclose(result.predict(new, {"otu5": y.otu5[::-1]}), result.predict(new, y[["otu5"]]))
    assert not np.allclose(result.predict(new, {"otu5": y.otu5}), result.predict(new))


@pytest.mark.parametrize("prior", ["independent", "pooled"])
def test_columns_of_noise_get_little_of_the_variance(fit, prior):
    y, x, _, _ = oracle.table(120, 150)
    noise = np.random.default_rng(0).normal(size=(120, 12))
    shares = fit(y, np.c_[x[:, 1:], noise], k=2, prior=prior).variance_partition().mean("species")
    assert shares[-13:-1].sum() < {"independent": 0.15, "pooled": 0.06}[prior]
