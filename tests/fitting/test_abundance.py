"""The abundance stage: what it estimates, how it joins a fit, and what it refuses."""

import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import flair_dask as fd
from flair_dask.fitting import estimating, run
from flair_dask.fitting.likelihoods.abundance import visited
from flair_dask.kernels.inference import community_test

N, P, SITES = 120, 60, 20
FORMULA = "~ treated + ph + (1 | site)"
QUICK = {"k": 1, "options": fd.Options(tolerance=1e-3)}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def study(seed=0):
    """Treatment lowers every species' reads by 1, and raises those of the first five by 2 more.

    The first ten are always present. `local` is plentiful, and only ever seen in treated sites.
    """
    rng, site = np.random.default_rng(seed), np.arange(N) % SITES
    samples = pd.DataFrame(
        {"treated": site % 2, "ph": rng.normal(size=N), "site": site.astype(str)}
    )
    effect = np.where(np.arange(P) < 5, 1.0, -1.0)
    logs = rng.normal(7, 1, P) + np.outer(samples.treated, effect) + rng.normal(0, 0.7, (N, P))
    logs += np.outer(samples.ph, rng.normal(0, 1, P)) + rng.normal(0, 0.5, (SITES, P))[site]
    z = np.outer(rng.normal(size=N), rng.normal(0, 1, P)) + np.outer(samples.ph, rng.normal(size=P))
    present = (rng.random((N, P)) < special.expit(z)) | (np.arange(P) < 10)
    present[:, -1] &= samples.treated == 1
    logs[:, -1] += 5
    names = [*(f"otu{j}" for j in range(P - 1)), "local"]
    counts = pd.DataFrame(np.where(present, np.exp(logs).round().clip(1), 0), columns=names)
    # A host takes the rest of each library, so that the totals are all alike.
    return counts.assign(host=2e7 - counts.sum(axis=1)), samples


@pytest.fixture(scope="module")
def planted(fit, tmp_path_factory):
    counts, samples = study()
    genera = pd.DataFrame({"genus": [f"G{j // 5}" for j in range(P + 1)]}, counts.columns)
    out = tmp_path_factory.mktemp("abundance") / "fit.zarr"
    return fit(counts, samples, FORMULA, taxonomy=genera, abundance=True, out=out, **QUICK)


def test_a_bloom_does_not_make_the_others_fall(planted):
    found = planted.discoveries("treated", part="abundance", fdr=0.01).set_index("species")
    assert set(found.index) - {"host"} == {f"otu{j}" for j in range(5)}
    assert_allclose(found["estimate"].drop("host").mean(), 2, atol=0.3)
    assert_allclose(planted.abundance.typical["treated"], -1, atol=0.15)
    taxa = planted.taxon_responses("treated", part="abundance")
    assert taxa["taxon"].iloc[0] == "G0"
    assert_allclose(taxa["estimate"].iloc[0], 2, atol=0.3)


def test_a_species_of_one_level_says_nothing_of_abundance(planted):
    tests = planted.discoveries("treated", part="abundance", fdr=1).set_index("species")
    assert "local" not in tests.index
    assert "local" in planted.discoveries("ph", part="abundance", fdr=1)["species"].values


def test_terms_that_share_a_pass_over_the_reads_do_not_mix(planted, monkeypatch):
    together = planted.terms(part="abundance")
    monkeypatch.setattr(community_test, "NUMBERS_PER_PASS", 1)
    anew = fd.open_fit(planted.path)  # a fit keeps the community tests that it has run
    pd.testing.assert_frame_equal(anew.terms(part="abundance"), together)


def test_common_species_agree_with_a_mixed_model_of_each(planted):
    import statsmodels.formula.api as formulas

    counts, samples = study()
    part, names = planted.abundance, list(counts.columns[:10])
    ours = part.beta.sel(species=names, covariate="ph") + part.typical["ph"]
    tests = planted.discoveries("treated", part="abundance", fdr=1).set_index("species").loc[names]
    models = [
        formulas.mixedlm("w ~ treated + ph", samples.assign(w=np.log(counts[name])), groups="site")
        for name in names
    ]
    results = [model.fit() for model in models]
    estimate, sd = (pd.DataFrame([getattr(r, a) for r in results]) for a in ("params", "bse"))
    assert_allclose(ours, estimate["ph"], atol=0.03)
    assert_allclose(part.beta_sd.sel(species=names, covariate="ph"), sd["ph"], rtol=0.15)
    assert_allclose(tests["estimate"] + part.typical["treated"], estimate["treated"], atol=0.05)
    assert_allclose(tests["sd"].mean(), sd["treated"].mean(), rtol=0.15)


def test_either_combines_the_two_tests(planted):
    def p_values(method, key, part):
        return method("ph", part=part, fdr=1).set_index(key)["p_value"]

    for method, key in ((planted.discoveries, "species"), (planted.taxon_responses, "taxon")):
        both = pd.DataFrame(
            {part: p_values(method, key, part) for part in ("presence", "abundance")}
        )
        either = method("ph", part="either", fdr=1).set_index(key).loc[both.index]
        assert both["presence"].isna().any()
        want = -np.expm1(both.count(axis=1) * np.log1p(-both.min(axis=1)))
        assert_allclose(either["p_value"], want, rtol=1e-9)
        assert either["part"].tolist() == both.idxmin(axis=1).tolist()
        assert either.sort_values("p_value")["q_value"].is_monotonic_increasing


def test_the_community_test_covers_abundance(planted):
    terms = {part: planted.terms(part=part).set_index("term") for part in ("abundance", "either")}
    assert terms["abundance"].loc["treated", "p_composition"] < 0.01
    assert terms["abundance"].loc["treated", "changed"] == "abundance"
    assert terms["either"].loc["ph", "changed"].endswith("composition and abundance")


@pytest.mark.slow
def test_new_samples_allow_for_the_scores_that_presence_implies(fit):
    """One factor raises both presence and reads, so the present are more plentiful than average."""
    rng, samples = np.random.default_rng(0), pd.DataFrame({"x": np.linspace(-1, 1, 20_600)})
    samples, scores = samples.sample(frac=1, random_state=0), rng.normal(size=(20_600, 1))
    loadings = rng.choice([-1.5, 1.5], 80)
    present = rng.random((20_600, 80)) < special.expit(scores * loadings - 1.5)
    logs = (
        5 + samples.to_numpy() * 0.3 + 0.5 * scores * loadings + rng.normal(0, 0.5, present.shape)
    )
    counts = np.c_[present * np.exp(logs), 1e6 - (present * np.exp(logs)).sum(axis=1)]
    part = fit(counts[:600], samples[:600].to_numpy(), k=1, abundance=True).abundance
    new = samples[600:].to_numpy()
    errors = (logs[600:] - part.predict(new, species=slice(80)).values)[present[600:]]
    assert logs[present].mean() > 5.5
    assert abs(errors.mean()) < 0.08
    expected = part.expected_reads(new, species=slice(80))
    assert_allclose(expected.mean(), counts[600:, :80].mean(), rtol=0.15)
    assert_allclose(part.expected_reads()[:, :80].mean(), counts[:600, :80].mean(), rtol=0.15)
    with pytest.raises(fd.FlairError, match="total_reads does not enter"):
        part.predict(new, total_reads=1000)


def test_the_store_opens_in_xarray_and_the_part_pickles(planted):
    tree = xr.open_datatree(planted.path, engine="zarr")
    assert tree["abundance"].beta.dims == ("species", "abundance_covariate")
    stored = xr.open_zarr(planted.path, group="abundance")
    assert_array_equal(stored["beta"], pickle.loads(pickle.dumps(planted.abundance)).beta)
    assert list(stored["abundance_covariate"].values) == ["Intercept", "treated", "ph"]


def test_exports_and_summary_have_both_parts(planted, tmp_path):
    for what in ("coefficients", "fitted", "variance", "discoveries", "taxa", "terms"):
        planted.export(tmp_path / f"{what}.parquet", what, part="abundance")
    written = pd.read_parquet(tmp_path / "coefficients.parquet")
    assert_allclose(written["estimate"], planted.abundance.beta.values.ravel())
    written = pd.read_parquet(tmp_path / "fitted.parquet")
    assert_allclose(written["log_reads"], planted.abundance.fitted().values.T.ravel())
    with pytest.raises(fd.FlairError, match="--part does not go with --what partners"):
        planted.export(tmp_path / "x.csv", "partners", species=0, part="abundance")
    with pytest.raises(fd.FlairError, match="presence or abundance"):
        planted.export(tmp_path / "x.csv", part="either")
    lines = [line.split() for line in planted.summary().splitlines()]
    counts = planted.terms(part="abundance").loc[0, ["discovered", "up", "down"]]
    assert ["abundance", *map(str, counts)] in [line[:4] for line in lines]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    out = tmp_path_factory.mktemp("small") / "survey.zarr"
    return fd.simulate(60, 30, k=1, q=2, design="dense", abundance=True, out=out, progress=False)


@pytest.mark.parametrize("overwrite", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_it_is_added_to_a_finished_fit_without_rounds(fit, small, tmp_path, monkeypatch, overwrite):
    together = fit(small, abundance=True, **QUICK)
    before = fit(small, out=tmp_path / "fit.zarr", **QUICK)
    assert before.abundance is None
    assert_array_equal(before.beta, together.beta)
    with pytest.raises(fd.FlairError, match="again with --abundance"):
        before.discoveries(part="abundance")
    monkeypatch.setattr(run, "estimate", None)
    after = fit(small, out=tmp_path / "fit.zarr", abundance=True, overwrite=overwrite, **QUICK)
    assert_array_equal(after.beta_sd, together.beta_sd)
    assert_array_equal(after.abundance.beta_sd, together.abundance.beta_sd)
    assert not (tmp_path / "fit.zarr" / "work").exists()
    assert fit(small, out=tmp_path / "fit.zarr", **QUICK).abundance is not None


def test_tables_without_reads_are_refused_before_any_round(fit, small, tmp_path, monkeypatch):
    monkeypatch.setattr(estimating, "run_rounds", None)
    with pytest.raises(fd.FlairError, match="only presences and absences"):
        fit(small.y.values, small.covariates.to_numpy(), abundance=True)
    with zipfile.ZipFile(Path(__file__).parents[1] / "data" / "format-2.zip") as archive:
        archive.extractall(tmp_path)
    old = fd.open_survey(next(tmp_path.rglob("survey.zarr")))
    with pytest.raises(fd.FlairError, match="Ingest the table again"):
        fit(old, abundance=True)


@pytest.mark.slow
def test_other_reads_of_the_same_presences_are_not_reused(fit, tmp_path):
    counts, samples = study()
    first, second = (
        fd.ingest(table, tmp_path / f"{number}.zarr", samples, progress=False)
        for number, table in enumerate((counts, counts.assign(otu0=counts.otu1, otu1=counts.otu0)))
    )
    fit(first, formula="~ ph", abundance=True, out=tmp_path / "fit.zarr", **QUICK)
    with pytest.raises(fd.FlairError, match="with other reads"):
        fit(second, formula="~ ph", abundance=True, out=tmp_path / "fit.zarr", **QUICK)


@pytest.mark.slow
def test_per_cents_give_the_slopes_of_counts(fit):
    counts, samples = study()
    whole, shares = (
        fit(table, samples, "~ treated + ph", abundance=True, **QUICK).abundance
        for table in (counts, counts / 2e5)
    )
    assert_allclose(shares.beta[:, 1:], whole.beta[:, 1:], atol=2e-3)
    assert_allclose(shares.fitted() + np.log(2e5), whole.fitted(), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["main", "grouped"])
def test_intervals_cover_the_truth(fit, design):
    survey = fd.simulate(300, 400, k=2, q=4, design=design, abundance=True, progress=False)
    formula = "~ x1 + x2 + x3" + " + (1 | group)" * (design == "grouped")
    part = fit(survey, formula=formula, k=2, abundance=True).abundance
    table = part.coefficients().query("covariate.str.startswith('x')")
    truth = survey.truth["abundance_beta"].values[:, 1:].ravel()
    assert 0.92 < ((table["lower"] < truth) & (truth < table["upper"])).mean() < 0.98
    assert_allclose(part.typical["log(total reads)"], 1, atol=0.1)


@pytest.mark.slow
def test_a_change_in_presence_alone_is_no_change_in_abundance(fit):
    p_values = []
    for rng in map(np.random.default_rng, range(8)):
        treated = np.arange(100) % 2
        z = rng.normal(-1, 1, 80) + np.outer(treated, rng.normal(1, 1.5, 80))
        logs = rng.normal(6, 2, 80) + rng.normal(0, 1, (100, 1)) + rng.normal(size=(100, 80))
        counts = (rng.random(z.shape) < special.expit(z)) * np.exp(logs).round().clip(1)
        result = fit(counts, pd.DataFrame({"treated": treated}), abundance=True, **QUICK)
        assert result.terms()["p_value"].item() < 0.001
        p_values.append(result.terms(part="abundance")["p_value"].item())
    assert np.median(p_values) > 0.15
    assert min(p_values) > 0.002


def test_nor_is_it_where_the_reads_follow_a_correlated_covariate(fit):
    rng, treated = np.random.default_rng(0), np.arange(400) % 2 - 0.5
    ph = rng.normal(size=400) + treated
    z = rng.normal(-1, 1, 150) + np.outer(treated, rng.normal(0, 1.5, 150))
    logs = 7 + np.outer(ph, rng.normal(size=150)) + rng.normal(size=z.shape)
    counts = (rng.random(z.shape) < special.expit(z)) * np.ceil(np.exp(logs))
    result = fit(counts, pd.DataFrame({"treated": treated, "ph": ph}), abundance=True, **QUICK)
    found = result.terms(part="abundance").set_index("term")["p_value"]
    assert found["ph"] < 0.001 < 0.02 < found["treated"]


@pytest.mark.slow
def test_a_sample_of_the_rare_species_gives_the_same_answers(fit, monkeypatch, tmp_path):
    survey = fd.simulate(100, 4000, k=2, q=3, design="rare", abundance=True, progress=False)
    settings = {"k": 2, "options": fd.Options(block_size=700)}
    fit(survey, out=tmp_path / "all.zarr", **settings)
    shutil.copytree(tmp_path / "all.zarr", tmp_path / "some.zarr")
    exact = fit(survey, out=tmp_path / "all.zarr", abundance=True, **settings).abundance
    monkeypatch.setattr(visited, "RARE_SPECIES_VISITED", 800)
    sampled = fit(survey, out=tmp_path / "some.zarr", abundance=True, **settings).abundance
    gaps = (abs(sampled.beta - exact.beta) / exact.beta_sd).values
    assert 0 < gaps.mean() < 0.15
    assert_allclose((sampled.beta_sd / exact.beta_sd).mean(), 1, atol=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("split", [{"holdout": 0.2}, {"folds": 3}])
def test_cross_validation_scores_the_reads(client, split):
    survey = fd.simulate(150, 80, k=2, q=2, design="dense", abundance=True, progress=False)
    settings = {"k": 2, "abundance": True, "client": client, "progress": False, **split}
    scores = fd.cross_validate(survey, **settings).query("prevalence == 'all'").set_index("model")
    noise = float(np.sqrt((survey.truth["abundance_sd"] ** 2).mean()))
    baseline, flair = scores["log_reads_rmse"][["baseline", "flair"]]
    assert_allclose(baseline, np.sqrt(noise**2 + 5 * 0.3**2), rtol=0.1)
    assert noise < flair < baseline * (0.95 if "holdout" in split else 1.02)
    by_species = fd.cross_validate(survey, by="species", **settings).query("model == 'flair'")
    assert np.corrcoef(by_species["log_reads_rmse"], survey.truth["abundance_sd"])[0, 1] > 0.4


def test_expected_reads_of_a_bloom_stay_within_the_library(fit):
    """Shares that swing between none and all look log-normal with a mean far above the total."""
    rng = np.random.default_rng(0)
    shares = special.softmax(rng.normal(0, 1, (200, 12)) * np.r_[6, np.ones(11)], axis=1)
    totals = rng.choice([1e5, 1e6], 200)
    counts = np.round(shares * totals[:, None]) * (rng.random(shares.shape) < 0.95)
    part = fit(counts, rng.normal(size=(200, 1)), k=1, abundance=True).abundance
    expected = part.expected_reads(np.zeros((2, 1)), total_reads=[1e5, 1e6])[:, 0]
    assert_allclose(expected / [1e5, 1e6], shares[:, 0].mean(), rtol=0.4)
