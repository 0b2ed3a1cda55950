import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from sklearn import metrics

import flair_dask as fd
from flair_dask.validation.splits import Split, sample_folds


@pytest.fixture(scope="module")
def data():
    y, x, _, _ = oracle.table(120, 80, hidden=0.05)
    columns = {"a": x[:, 1], "b": x[:, 2], "site": np.repeat(list("uvwxyz"), 20)}
    return y, pd.DataFrame(columns)


@pytest.fixture(scope="module")
def validate(client, data):
    def run(formula="~ a + b", index=True, **keywords):
        y, covariates = oracle.with_nan(data[0]), data[1]
        scores = fd.cross_validate(
            y, covariates, formula, client=client, progress=False, **keywords
        )
        return scores.set_index(["k", "prevalence"]) if index else scores

    return run


def assert_scores(row, y, probability):
    assert row.cells == len(y)
    assert row.auc == pytest.approx(metrics.roc_auc_score(y, probability), abs=1e-4)
    assert row.log_loss == pytest.approx(metrics.log_loss(y, probability), abs=1e-6)


def test_cells_are_scored_as_by_a_fit_that_never_saw_them(validate, fit, data):
    scores, (y, covariates) = validate(k=[1, 2]), data
    split = Split(np.arange(120), np.arange(120), 0.2)
    hidden = split.testing(y, 0) >= 0
    for outcome in (0, 1):
        assert hidden[y == outcome].mean() == pytest.approx(0.2, abs=1e-3)
    blind = fit(np.where(hidden, np.nan, oracle.with_nan(y)), covariates, "~ a + b", k=2)
    assert_scores(scores.loc[2, "all"], y[hidden], blind.fitted().values[hidden])
    overall = scores.xs("all", level="prevalence")
    assert list(overall.model) == ["baseline", "flair", "flair", "prevalence"]
    assert overall.auc.iloc[[3, 0, 1, 2]].is_monotonic_increasing
    seen = np.where(hidden, np.nan, oracle.with_nan(y))
    prevalence = (np.nansum(seen, axis=0) + 0.5) / (np.isfinite(seen).sum(axis=0) + 1)
    assert_scores(overall.iloc[3], y[hidden], np.broadcast_to(prevalence, y.shape)[hidden])
    assert np.isnan(scores.loc[2, "0-2"].auc)


def test_grouped_folds_are_predicted_from_covariates_alone(validate, fit, data):
    (y, covariates), probability = data, np.empty(data[0].shape)
    for split in sample_folds(covariates, 2, "site", 0):
        assert not set(covariates.site[split.train]) & set(covariates.site[split.test])
        blind = fit(oracle.with_nan(y[split.train]), covariates.iloc[split.train], "~ a + b", k=1)
        probability[split.test] = blind.predict(covariates.iloc[split.test])
    assert_scores(
        validate(k=1, folds=2, group="site").loc[1, "all"], y[y >= 0], probability[y >= 0]
    )


def test_pooled_probit_with_k_left_open(validate):
    scores = validate(prior="pooled", link="probit", k_max=4).xs("all", level="prevalence")
    assert list(scores.index) == [0, 2, 0]
    assert scores.log_loss[2] < scores.log_loss[0].min()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"group": "plot"}, "Cannot group by 'plot'"),
        ({"group": "site", "folds": 7}, "too few for 7 folds"),
        ({"group": "site", "formula": "~ site"}, "No fold can be predicted"),
        ({"group": "site:plot"}, "Cannot group by 'plot'"),
        ({"formula": []}, "formula lists no values"),
        ({"formula": ["~ a", "~ c"]}, "'c'"),
        ({"by": "sample"}, "by must be one of"),
        ({"k": [1, 2], "predictions": "held.zarr"}, "only one model"),
        ({"holdout": 1}, "holdout must be"),
        ({"k": [1, 80]}, "k = 80 is too large"),
    ],
)
def test_mistakes(validate, keywords, message):
    with pytest.raises(fd.FlairError, match=message):
        validate(**keywords)


def test_a_level_in_one_fold_is_left_out_of_the_score_and_counted(client, tmp_path):
    """Plots 1.1 and 1.10 are two, and only the first is a bog."""
    plot = np.repeat([f"1.{number}" for number in range(1, 11)], 6)
    habitat = np.where(plot == "1.1", "bog", np.tile(["field", "wood"], 30))
    ids = pd.Index([f"s{i}" for i in range(60)], name="sample")
    pd.DataFrame({"where": plot, "habitat": habitat}, ids).to_csv(tmp_path / "samples.csv")
    y = pd.DataFrame(np.random.default_rng(0).random((60, 20)) < 0.4, ids).add_prefix("otu")
    model = {"k": 1, "group": "where", "client": client, "progress": False}
    scores = fd.cross_validate(y, tmp_path / "samples.csv", "~ habitat", folds=2, **model)
    assert (scores.unscored_samples == 6).all()
    assert (scores.query("prevalence == 'all'").cells == 54 * 20).all()
    with pytest.raises(fd.FlairError, match="There are 10 values of 'where'"):
        fd.cross_validate(y, tmp_path / "samples.csv", "~ habitat", folds=11, **model)


@pytest.mark.slow
def test_species_are_scored_over_all_folds_and_predictions_are_kept(client, data, tmp_path):
    y, out = data[0], tmp_path / "held.zarr"
    model = {"k": 1, "folds": 2, "client": client, "progress": False, "predictions": out}
    scores = fd.cross_validate(oracle.with_nan(y), data[1], "~ a", by="species", **model)
    assert list(scores.model.unique()) == ["baseline", "flair", "prevalence"]
    probability = xr.open_zarr(out).probability.to_pandas()
    np.testing.assert_array_equal(probability.isna(), y < 0)
    folds = [split.test for split in sample_folds(data[1], 2, None, 0)]
    for j, row in enumerate(scores.query("model == 'flair'").itertuples()):
        assert row.presences == (y[:, j] > 0).sum()
        auc, tjur_r2, pairs = [], [], []  # a presence is compared with its own fold's absences
        for test in folds:
            scored = test[y[test, j] >= 0]
            is_present, p = y[scored, j] > 0, probability[row.species].to_numpy()[scored]
            if count := is_present.sum() * (~is_present).sum():
                auc.append(metrics.roc_auc_score(is_present, p))
                tjur_r2.append(p[is_present].mean() - p[~is_present].mean())
                pairs.append(count)
        assert row.auc == pytest.approx(np.average(auc, weights=pairs), abs=1e-3)
        assert row.tjur_r2 == pytest.approx(np.average(tjur_r2, weights=pairs), abs=1e-6)
    with pytest.raises(fd.FlairError, match="overwrite"):
        fd.cross_validate(oracle.with_nan(y), data[1], "~ b", **model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The table has no sample ids")
def test_formulas_are_compared_with_errors_that_count_groups(fit, client, data):
    (y, covariates), formulas = data, ["~ a + b", "~ a"]
    covariates = covariates.assign(half=np.arange(120) % 2)
    model = {"k": 1, "folds": 2, "group": "site:half", "client": client, "progress": False}
    scores = fd.cross_validate(oracle.with_nan(y), covariates, formulas, **model)
    overall = scores.query("prevalence == 'all' and model == 'flair'").set_index("formula")
    excess, loss = overall.log_loss - overall.log_loss["~ a + b"], np.zeros((2, 120))
    np.testing.assert_allclose(overall.excess_loss, excess, atol=1e-9)
    for split in sample_folds(covariates, 2, "site:half", 0):
        for row, formula in zip(loss, formulas, strict=True):
            train, test = (covariates.iloc[part] for part in (split.train, split.test))
            p = fit(oracle.with_nan(y[split.train]), train, formula, k=1).predict(test).values
            cells = y[split.test]
            row[split.test] = -np.log(np.where(cells > 0, p, 1 - p)).sum(axis=1, where=cells >= 0)
    units = covariates.assign(more=loss[1] - loss[0], cells=(y >= 0).sum(axis=1))
    units = units.groupby(["site", "half"]).sum()
    residuals = units.more - units.cells * units.more.sum() / units.cells.sum()
    expected = residuals.sem() / units.cells.mean()
    assert overall.excess_loss_se["~ a"] == pytest.approx(expected, rel=1e-3)


def test_a_species_auc_is_taken_within_folds(validate, data, tmp_path):
    flat = validate("~ 1", k=1, folds=4, by="species", index=False)
    assert (flat["auc"].dropna() == 0.5).all()
    scores = validate(k=1, folds=2, by="species", predictions=tmp_path / "held", index=False)
    y, predicted = data[0][:, 0], xr.open_zarr(tmp_path / "held").probability.values[:, 0]
    folds = [split.test[y[split.test] >= 0] for split in sample_folds(data[1], 2, None, 0)]
    aucs = [metrics.roc_auc_score(y[rows], predicted[rows]) for rows in folds]
    pairs = [y[rows].sum() * (1 - y[rows]).sum() for rows in folds]
    got = scores.query("model == 'flair'")["auc"].iloc[0]
    assert got == pytest.approx(np.average(aucs, weights=pairs))
