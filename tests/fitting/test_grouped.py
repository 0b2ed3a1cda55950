"""Whole fits with group, space and time terms."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn import metrics

import flair_dask as fd
from flair_dask.cli import main
from flair_dask.model.terms.base import Places
from flair_dask.model.terms.group import Group

FORMULA = "~ x1 + x2 + (1 | group)"
EVERY = np.arange(240)


@pytest.fixture(scope="module")
def survey():
    return fd.simulate(240, 150, k=2, q=3, design="grouped", groups=20, progress=False)


@pytest.fixture(scope="module")
def grouped(fit, survey):
    return fit(survey, formula=FORMULA, k=2, draws=400)


def coverage(result, survey):
    table, truth = result.coefficients(), survey.truth.beta.values.ravel()
    return ((table.lower < truth) & (truth < table.upper)).groupby(table.covariate).mean()


def test_a_simulation_follows_its_truth(survey):
    truth = survey.truth.compute()
    design = np.column_stack([np.ones(240), survey.covariates[["x1", "x2"]]])
    z = design @ truth.beta.values.T + truth.factors.values @ truth.loadings.values.T
    own = truth.effects.values.T[truth.site.values]
    assert_allclose(own, truth.basis.values @ truth.effects.values.T)
    losses = [
        metrics.log_loss(survey.y.values.ravel(), special.expit(z + c * own).ravel())
        for c in (0.7, 1, 1.3)
    ]
    assert np.argmin(losses) == 1
    assert (survey.covariates.groupby("group").x1.nunique() == 1).all()


def test_intervals_cover_and_ignoring_the_groups_is_pointed_out(fit, survey, grouped):
    assert coverage(grouped, survey)[["x1", "x2"]].between(0.89, 0.995).all()
    size = grouped.dependence.loc["group"]
    assert (size.levels, size.sd) == (20, pytest.approx(0.7, abs=0.08))
    assert size.factor_share == pytest.approx(0.5, abs=0.2)
    assert "group: 20 groups; the species' random effects have sd 0." in grouped.summary()
    assert not [text for text in grouped.warnings if "alike" in text]
    with pytest.warns(UserWarning, match=r"Add \+ \(1 \| group\)"):
        ignoring = fit(survey, formula="~ x1 + x2", k=2, find_groups=False)
    assert coverage(ignoring, survey)["x1"] < 0.85


def test_independent_samples_raise_no_warning(fit):
    survey, rng = fd.simulate(200, 100, k=2, q=2, progress=False), np.random.default_rng(0)
    labels = {f"c{size}": rng.integers(0, size, 200).astype(str) for size in (2, 5, 20, 60, 120)}
    with warnings.catch_warnings(action="error"):
        got = fit(survey, survey.covariates.assign(**labels), "~ x1", k=2)
    assert got.dependence is None


def test_intervals_use_t_and_the_draws_agree(grouped):
    dof, table = xr.open_zarr(grouped.path).beta_dof.values, grouped.coefficients()
    assert 18 <= np.median(dof[:, 1]) < 45 < np.median(dof[:, 2])
    assert_allclose(
        table.upper - table.estimate, stats.t.ppf(0.975, dof.ravel()) * table.sd, rtol=1e-5
    )
    ratio = (grouped.posterior.beta.std("draw") / grouped.beta_sd).mean(["chain", "species"])
    assert_allclose(ratio, 1.02, atol=0.08)


def test_prediction_uses_a_known_group_and_averages_over_a_new_one(fit, survey):
    frame, y, new = survey.covariates, survey.y.to_pandas(), EVERY % 4 == 0
    trained = fit(y[~new], frame[~new], FORMULA, k=2)
    rows = frame[new]
    known, other, absent = (
        trained.predict(each).values
        for each in (rows, rows.assign(group="new"), rows.drop(columns="group"))
    )
    assert_allclose(other, absent)
    mixed = trained.predict(rows.assign(group=[None, *rows.group[1:]])).values
    assert_allclose(mixed, np.vstack([absent[:1], known[1:]]), atol=1e-6)
    seen = y[new].iloc[:, 75:]
    given = trained.predict(rows, given=seen).values
    losses = [
        metrics.log_loss(y[new].values[:, :75].ravel(), each[:, :75].ravel())
        for each in (given, known, absent)
    ]
    assert losses[0] + 0.005 < losses[1] < losses[2] - 0.02
    assert absent.mean() == pytest.approx(y.values.mean(), abs=0.01)
    limits = trained.predict(rows, level=0.9)
    assert ((limits.lower < limits["mean"]) & (limits["mean"] < limits.upper)).all()


def test_variance_and_associations_are_split_by_term(grouped, survey):
    shares = grouped.variance_partition().compute()
    assert list(shares.term) == ["x1", "x2", "group", "latent"]
    assert_allclose(shares.sum("term"), 1)
    assert float(shares.sel(term="group").mean()) > 2 * float(shares.sel(term="latent").mean())
    parts = [
        grouped.covariance(slice(40), term=term)["mean"].values
        for term in ("group", "within", None)
    ]
    assert np.linalg.norm(parts[0] + parts[1] - parts[2]) < 0.15 * np.linalg.norm(parts[2])
    truth = survey.truth.compute()
    scores = pd.DataFrame(truth.factors.values)
    within = (scores - scores.groupby(truth.site.values).transform("mean")).cov().values * 12 / 11
    want = truth.loadings.values[:40] @ within @ truth.loadings.values[:40].T
    assert np.linalg.norm(parts[1] - want) < np.linalg.norm(parts[0] - want)
    among, inside = (grouped.pairs(slice(9), term=term) for term in ("group", "within"))
    assert not among.equals(inside)
    with pytest.raises(fd.FlairError, match="'within', 'group'"):
        grouped.partners(0, term="plot")


@pytest.mark.slow
def test_blocks_and_merging_do_not_change_the_result(fit, monkeypatch):
    """With nested and crossed terms, unequal groups, groups of one, hidden cells and probit."""
    rng = np.random.default_rng(1)
    site = np.minimum(np.arange(70) ** 0.7, 15).astype(int)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=70),
            "site": site,
            "plot": np.arange(70) % 2,
            "run": np.arange(70) % 5,
        }
    )
    z = (
        rng.normal(-1, 1, 50)
        + rng.normal(size=(16, 50))[site]
        + np.outer(*rng.normal(size=(2, 70)))[:, :50]
    )
    y = np.hstack([rng.random(z.shape) < special.ndtr(z), np.eye(70)[:, rng.integers(0, 10, 60)]])
    y[:8, :5] = np.nan
    options = {"formula": "~ x + (1 | site / plot) + (1 | run)", "k": 1, "link": "probit"}
    merged = fit(y, frame, **options)
    monkeypatch.setattr("flair_dask.fitting.twins.WORTHWHILE", 1)
    apart = fit(y, frame, **options, options=fd.Options(block_size=32))
    assert merged.converged
    assert_allclose(apart.fitted(), merged.fitted(), atol=0.02)
    assert_allclose(apart.beta_sd, merged.beta_sd, rtol=0.05)


@pytest.mark.slow
def test_cross_validation_says_which_groups_it_scores(survey, client):
    model = {"formula": FORMULA, "k": 2, "client": client, "progress": False, "folds": 2}
    known, new = (
        fd.cross_validate(survey, **model, group=group)
        .query("prevalence == 'all' and k == 2")
        .iloc[0]
        for group in (None, "group")
    )
    assert (known.groups, new.groups) == ("known group", "new group")
    assert known.log_loss < new.log_loss


def test_the_published_prior_is_refused_before_anything_is_written(fit, survey, tmp_path):
    with pytest.raises(
        fd.FlairError, match=r"Only the pooled prior can use the term \(1 \| group\)"
    ):
        fit(survey, formula=FORMULA, prior="independent", out=tmp_path / "fit.zarr")
    assert not list(tmp_path.iterdir())


def test_the_report_does_not_take_the_groups_for_a_covariate(grouped, tmp_path):
    grouped.report(tmp_path / "report.html")
    text = " ".join((tmp_path / "report.html").read_text("utf-8").split())
    shares = grouped.variance_partition().isel(species=grouped.presences.values.argsort()[-100:])
    shares = shares.mean("species").to_series()
    found = re.search(r"on average for (\d+)% .* space and time for (\d+)%", text).groups()
    assert_allclose(np.int64(found) / 100, [shares.x1 + shares.x2, shares.group], atol=0.015)
    assert "outside the formula, <code>group" not in text


def test_the_commands(grouped, survey, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey.covariates.head(3).to_csv("new.csv")
    assert main(["predict", grouped.path, *["--covariates", "new.csv", "--out", "p.zarr"]]) == 0
    assert_allclose(
        xr.open_zarr("p.zarr").probability, grouped.predict(survey.covariates.head(3)), rtol=1e-5
    )
    pairs = "--what pairs --species species_0 species_1 --term group --out pairs.csv"
    assert main(["export", grouped.path, *pairs.split()]) == 0
    assert_allclose(pd.read_csv("pairs.csv").upper, grouped.pairs([0, 1], term="group").upper)


@pytest.fixture(scope="module")
def area():
    return fd.simulate(300, 100, k=2, q=2, design="spatial", progress=False)


@pytest.fixture(scope="module")
def spatial(fit, area):
    return fit(area.y[:250], area.covariates[:250], "~ x1 + space(east, north)", k=2)


def test_space_finds_its_range_and_predicts_new_places(spatial, area):
    assert 7 < spatial.dependence["range"].iloc[0] < 50
    new, y = area.covariates[250:], area.y.values[250:].ravel()
    near, far, nowhere = (
        spatial.predict(each).values for each in (new, new.assign(east=1e4), new[["x1"]])
    )
    assert_allclose(far, nowhere, atol=1e-5)
    assert metrics.log_loss(y, near.ravel()) < metrics.log_loss(y, far.ravel()) - 0.01
    assert "space(east, north)" in spatial.variance_partition().term


def test_a_map_shows_the_predictions(spatial):
    east, north = np.meshgrid(np.linspace(0, 100, 6), np.linspace(0, 100, 4))
    grid = {"east": east.ravel(), "north": north.ravel(), "x1": np.zeros(24)}
    cells = spatial.plot.map(grid).axes[0].collections[0].get_array()
    assert_allclose(cells, spatial.richness(grid).values.reshape(4, 6), rtol=1e-5)
    cells = spatial.plot.map(grid, [3, 5]).axes[1].collections[0].get_array()
    assert_allclose(cells.ravel(), spatial.predict(grid, species=5).values[:, 0], rtol=1e-5)
    with pytest.raises(fd.FlairError, match="two columns of numbers"):
        spatial.plot.map({"x1": [0.0]})
    with pytest.raises(fd.FlairError, match="have no place"):
        spatial.plot.map({"east": [0, np.nan], "north": [0, 1], "x1": [0, 0]})


def test_a_group_is_known_though_its_label_was_read_as_a_number():
    fitted = pd.DataFrame({"site": "01", "plot": ["x", "03", "1.50", "07", "007"]})
    places = Places.of(Group(("site", "plot")), fitted)
    # 7 could be either of two plots, and 9 is new.
    weights, unknown = places.locate(pd.DataFrame({"site": 1, "plot": [3, 1.5, 7, 9]}))
    assert_allclose(weights.toarray(), np.eye(4, 5, 1) * [0, 1, 1, 0, 0])
    assert_allclose(unknown, [0, 0, 1, 1])
    # Text keeps its spelling, so it means what it says.
    assert_allclose(places.locate(pd.DataFrame({"site": ["01"], "plot": ["1.5"]}))[1], [1])


def test_a_series_of_dates_has_its_range_in_days(fit):
    rng, times = np.random.default_rng(0), np.arange(40)
    root = np.linalg.cholesky(np.exp(-abs(times[:, None] - times) / 5))
    scores = (root @ rng.normal(size=(6, 40, 2))).reshape(240, 2)
    y = rng.random((240, 80)) < special.expit(scores @ rng.normal(size=(2, 80)))
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.tile(times, 6) * 7, "D")
    frame = pd.DataFrame({"date": dates, "subject": EVERY // 40})
    got = fit(y, frame, "~ serial(date, by=subject)", k=2)
    size = got.dependence.iloc[0]
    assert (size["unit"], size["range"]) == ("days", pytest.approx(35, rel=0.45))
    between = frame.assign(date=frame.date + pd.Timedelta(days=1))
    assert metrics.roc_auc_score(y.ravel(), got.predict(between).values.ravel()) > 0.75


@pytest.mark.parametrize("lost", [None, "group_effects/c/0/0", "score_effects/c/0/0"])
def test_a_fit_stopped_in_its_draws_resumes_there_unless_an_estimate_is_lost(
    fit, tmp_path, monkeypatch, capsys, lost
):
    survey, out = fd.simulate(60, 20, k=1, q=3, design="grouped", progress=False), tmp_path / "fit"
    model = {"formula": FORMULA, "k": 1, "draws": 2, "out": out}

    def stop(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("flair_dask.fitting.run.write_draws", stop)
        with pytest.raises(KeyboardInterrupt):
            fit(survey, **model)
    before = xr.open_zarr(out, consolidated=False)[
        ["beta", "group_effects", "score_effects"]
    ].compute()
    if lost:
        (out / lost).unlink()
    fit(survey, **model, progress=True)
    assert ("Resuming with the draws" in capsys.readouterr().err) == (lost is None)
    xr.testing.assert_equal(xr.open_zarr(out)[list(before)].compute(), before)
