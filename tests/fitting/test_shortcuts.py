"""A large table's early rounds are rough or thinned. Here the thresholds are lowered."""

import numpy as np
import oracle
import pandas as pd
import pytest
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import flair_dask as fd
from flair_dask.fitting.likelihoods.presence import likelihood as presence
from flair_dask.fitting.priors.independent import model as published
from flair_dask.fitting.priors.pooled import model as pooled
from flair_dask.kernels.numerics.links import Link
from flair_dask.kernels.pooled import thinning, variational
from flair_dask.kernels.pooled.distributions import Posteriors, Priors, Samples
from flair_dask.kernels.pooled.random_effects import Grouping
from flair_dask.kernels.pooled.thinning import Thinning
from flair_dask.runtime.tasks import Runner

EXACT = fd.Options(exact_rounds=True)


def sparse_block(rng, n=1200, p=300):
    richness = rng.lognormal(0, 1, n)
    y = (rng.random((n, p)) < np.outer(richness, rng.lognormal(-7, 1.5, p))).astype(np.int8)
    y[rng.random(y.shape) < 0.05] = -1
    return y, richness


@given(st.integers(0, 2**32 - 1), st.sampled_from([16, 100, 512]))
def test_batches_hold_each_species_once_with_all_its_presences(seed, width):
    rng = np.random.default_rng(seed)
    y, richness = sparse_block(rng)
    twins = np.r_[1000, np.ones(299)]
    batches = list(Thinning.of(richness, None).batches(y, twins, width, rng))
    assert sorted(np.concatenate([batch.species for batch in batches])) == list(range(300))
    for species, rows, _ in batches:
        assert 0 < len(species) <= width
        if rows is not None:
            assert 0 not in species
            assert (y[rows][:, species] > 0).sum() == (y[:, species] > 0).sum()


def test_each_sample_has_a_weight_of_one_on_average_and_each_group_its_share():
    rng = np.random.default_rng(0)
    (y, richness), sites = sparse_block(rng), rng.integers(0, 20, 1200)
    plan, weights = Thinning.of(richness, Grouping.of([sites])), []
    for _ in range(400):
        for _, rows, absences in plan.batches(y, np.ones(300), 64, rng):
            if rows is not None:
                weights.append(np.bincount(rows, absences, 1200))
    assert_allclose(np.mean(weights, axis=0), 1, atol=0.2)
    controls = np.bincount(sites, weights[0] > 0)
    assert np.abs(controls - np.bincount(sites, plan.chance)).max() < 1


def test_too_few_samples_or_too_small_groups_are_not_thinned():
    assert Thinning.of(np.ones(800), None) is None
    assert Thinning.of(np.ones(2000), Grouping.of([np.arange(2000) // 5])) is None
    assert Thinning.of(np.ones(2000), Grouping.of([np.arange(2000) // 50])) is not None


@pytest.mark.parametrize("grouped", [False, True])
def test_a_weighted_absence_equals_as_many_copies(grouped):
    y, x, scores, _ = oracle.table(40, 12, hidden=0.1, seed=1)
    y[:15] = np.minimum(y[:15], 0)
    d, sites = x.shape[1] + scores.shape[1], np.arange(40) % 4
    spread = np.tile(oracle.pack(0.1 * np.eye(scores.shape[1])), (40, 1))
    identity = np.tile(oracle.pack(np.eye(d)), (12, 1))
    priors = Priors(np.zeros((12, d)), identity, np.zeros(12), np.ones((12, int(grouped))))

    def samples(rows):
        grouping = Grouping.of([sites[rows]]) if grouped else None
        return Samples.of(x[rows], scores[rows], spread[rows], Link("logit"), grouping)

    def updated(rows, samples):
        now = Posteriors(np.zeros((12, d)), identity / 10, *np.zeros((2, 12, 4 * grouped), "f4"))
        return variational.update(y[rows], samples, now, priors, np.ones(12, "f4"))

    kept = np.arange(5, 40)
    counts = np.where(kept < 15, 3, 1)
    got = updated(kept, samples(np.arange(40)).only(kept, counts.astype("f4")))
    want = updated(np.repeat(kept, counts), samples(np.repeat(kept, counts)))
    assert_allclose(got.bound, want.bound, atol=1e-3)
    assert_allclose(got.posteriors.mean, want.posteriors.mean, atol=1e-4)
    assert_allclose(got.posteriors.covariance, want.posteriors.covariance, atol=1e-4)


@pytest.fixture(scope="module")
def survey():
    return fd.simulate(400, 3000, k=2, q=2, design="rare", progress=False)


@pytest.fixture
def rounds(monkeypatch):
    """What each pass over the species was given, and how many passes there were of each kind."""
    monkeypatch.setattr("flair_dask.fitting.rounds.SHORTCUTS_FROM_CELLS", 1)
    monkeypatch.setattr(presence, "THINNED_FROM_SPECIES", 100)
    monkeypatch.setattr(thinning, "FEWEST_CONTROLS", 100)
    tasks, reduce = [], Runner.reduce

    def noted(runner, name, function, shared, *rest):
        tasks.extend([shared] * (name == "columns"))
        return reduce(runner, name, function, shared, *rest)

    monkeypatch.setattr(Runner, "reduce", noted)
    return tasks


def is_exact(task):
    return task.thinning is None if hasattr(task, "thinning") else task.tolerances.last_step == 1e-3


def test_a_baseline_without_factors_converges(survey, rounds, client):
    options = fd.Options(max_rounds=40)
    fd.cross_validate(survey, k=1, prior="pooled", options=options, client=client, progress=False)
    baseline = [task for task in rounds if not task.shared.scores.k]
    assert not is_exact(baseline[0])
    assert is_exact(baseline[-2])
    assert len(baseline) < 30


def test_rough_rounds_rise_and_end_as_high_as_exact_ones(fit, survey, rounds):
    exact = fit(survey, prior="independent", k=2, options=EXACT)
    assert all(map(is_exact, rounds))
    rounds.clear()
    rough = fit(survey, prior="independent", k=2)
    assert rough.converged
    assert sum(map(is_exact, rounds)) < len(rounds) / 2
    assert is_exact(rounds[-1])
    assert (np.diff(rough.history.objective) > 0).all()
    assert rough.history.objective.iloc[-1] > 1.002 * exact.history.objective.iloc[-1]


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_a_rough_round_that_overshoots_is_made_again(fit, survey, rounds, monkeypatch):
    monkeypatch.setattr(published, "ROUGH", published.ROUGH._replace(momentum=30.0))
    history = fit(survey, prior="independent", k=2, options=fd.Options(max_rounds=6)).history
    assert len(rounds) > len(history)
    assert (np.diff(history.objective) > 0).all()


@pytest.mark.parametrize(
    "formula", ["~ x1", pytest.param("~ x1 + (1 | site)", marks=pytest.mark.slow)]
)
def test_thinned_rounds_end_where_exact_ones_do(fit, survey, rounds, formula):
    model = (survey, survey.covariates.assign(site=np.arange(400) % 8), formula)
    exact = fit(*model, k=2, prior="pooled", options=EXACT)
    assert all(map(is_exact, rounds))
    rounds.clear()
    thinned = fit(*model, k=2, prior="pooled")
    assert thinned.converged
    assert not any(map(is_exact, rounds[:4]))
    assert all(map(is_exact, rounds[-3:]))
    assert_allclose(thinned.history.objective.iloc[-1], exact.history.objective.iloc[-1], 5e-4)
    assert np.abs((thinned.beta - exact.beta) / exact.beta_sd).mean() < 0.05


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize("prior", ["independent", "pooled"])
def test_a_cut_off_fit_ends_exactly_and_alike_on_any_cluster(fit, survey, rounds, prior):
    model = {"k": 2, "prior": prior, "options": fd.Options(max_rounds=3, block_size=256)}
    on_two = fit(survey, **model)
    assert [is_exact(task) for task in (rounds[0], rounds[-1])] == [False, True]
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with Client(
        n_workers=1, threads_per_worker=1, processes=False, set_as_default=False, **loopback
    ) as client:
        assert_array_equal(fit(survey, **model, client=client).beta, on_two.beta)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize(
    ("prior", "model"), [("independent", published.ModeFinder), ("pooled", pooled.PooledModel)]
)
def test_resuming_among_the_shortcuts_changes_nothing(
    fit, survey, rounds, monkeypatch, tmp_path, prior, model
):
    options = {"k": 2, "prior": prior, "options": fd.Options(max_rounds=6, tolerance=1e-6)}
    advance = model.advance

    def interrupted(self, state):
        if state.round == 4:
            raise KeyboardInterrupt
        return advance(self, state)

    with monkeypatch.context() as patch:
        patch.setattr(model, "advance", interrupted)
        with pytest.raises(KeyboardInterrupt):
            fit(survey, **options, out=tmp_path / "fit")
    assert not is_exact(rounds[-1])
    assert_array_equal(
        fit(survey, **options, out=tmp_path / "fit").beta, fit(survey, **options).beta
    )


def test_factors_without_support_are_dropped_and_come_back_empty(fit, rounds):
    survey = fd.simulate(120, 400, k=2, q=2, progress=False)
    covariates = survey.covariates.assign(site=np.arange(120) % 8)
    traits = pd.DataFrame({"size": survey.truth.beta[:, 1]}, survey.species)
    model = {"formula": "~ x1 + (1 | site)", "k": 6, "traits": traits}
    exact = fit(survey, covariates, **model, options=EXACT)
    quick = fit(survey, covariates, **model, draws=25)
    assert (exact.history.k.iloc[-1], quick.history.k.iloc[-1], quick.k) == (6, 2, 6)
    assert not quick.factors[:, 2:].any()
    assert not quick.loadings[:, 2:].any()
    assert "do not support 4 of the 6 factors" in " ".join(quick.summary().split())
    assert np.abs((quick.beta - exact.beta) / exact.beta_sd).mean() < 0.05
    assert_allclose(quick.beta_sd, exact.beta_sd, rtol=0.1)
    new = {"x1": [0.5], "site": [3]}
    assert_allclose(quick.predict(new), exact.predict(new), atol=0.03)
    effects = [each.trait_effects()[["estimate", "sd"]] for each in (quick, exact)]
    assert_allclose(*effects, atol=0.02)
    assert len(quick.discoveries("x1")) == pytest.approx(len(exact.discoveries("x1")), rel=0.05)
    assert np.isfinite(quick.posterior.loadings).all()
