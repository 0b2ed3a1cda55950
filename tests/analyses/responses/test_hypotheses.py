"""Interactions, names for terms and species, seasons, and species that have not converged."""

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import flair_dask as fd
from flair_dask.analyses.responses import evidence
from flair_dask.kernels.inference.hypotheses import (
    PosteriorAndPrior,
    at_published_optimum,
    cell_slopes,
    shift_without_factors,
)
from flair_dask.kernels.numerics.links import Link
from flair_dask.kernels.pooled import variational
from flair_dask.kernels.pooled.distributions import Posteriors, Priors, Samples

N, P = 400, 60
NAMES = [f"otu{j}" for j in range(P)]


@pytest.fixture(scope="module")
def crossed():
    """Half of the species respond to the year, in the three quarters of the plots that burnt."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"year": rng.uniform(2015, 2020, N), "plot": np.where(np.arange(N) % 4, "burnt", "calm")}
    )
    z = np.outer((frame.year - 2017.5) * (frame["plot"] == "burnt"), 0.8 * (np.arange(P) % 2))
    z += np.outer(rng.normal(size=N), rng.normal(0, 0.5, P)) + rng.normal(-1.5, 0.7, P)
    return pd.DataFrame(rng.random(z.shape) < expit(z), columns=NAMES), frame


def test_main_effects_are_means_over_the_samples_whatever_the_names(fit, crossed):
    (y, frame), found = crossed, []
    renamed = frame.replace({"calm": "ambient"})
    for covariates in (frame, renamed):
        result = fit(
            y, covariates.assign(year=frame.year - 2010), "~ plot * year", k=1, prior="pooled"
        )
        found.append(result.discoveries(fdr=1).set_index(["term", "species"]).sort_index())
    assert_allclose(*(np.sqrt(-np.log(each.p_value)) for each in found), atol=0.15)
    assert found[1].estimate["year"][NAMES[1::2]].mean() == pytest.approx(0.6, abs=0.08)
    compared = result.discoveries("plot", compare=("burnt", "ambient"), fdr=1).set_index("species")
    assert_allclose(found[1].estimate["plot"], compared.estimate.sort_index(), atol=1e-6)
    assert (result.discoveries("plot").shape[0], result.terms().width.tolist()) == (0, [1, 1, 1])


@pytest.fixture(scope="module")
def seasonal(fit):
    """Three genera peak on the days 120, 200 and 360. One likes bogs."""
    rng, genus = np.random.default_rng(0), np.arange(P) % 3
    day, trap = rng.integers(1, 366, N), np.arange(N) % 20
    frame = pd.DataFrame({"date": pd.Timestamp("2020-12-31") + pd.to_timedelta(day, "D")})
    frame = frame.assign(days=rng.uniform(5, 9, N), habitat=rng.choice(["bog", "fen", "wood"], N))
    frame = frame.assign(site=[f"s{t // 2}" for t in trap], trap=[f"t{t}" for t in trap])
    z = 1.5 * np.cos(2 * np.pi * (day[:, None] - np.array([120, 200, 360])[genus]) / 365) - 1.5
    z += np.outer(frame.habitat == "bog", genus == 0) + np.outer(rng.normal(size=N), genus - 1) / 2
    taxonomy = pd.DataFrame({"genus": np.array(["Acleris", "Idaea", "Tinea"])[genus]}, NAMES)
    taxonomy["species"] = ["laterana", *[""] * (P - 1)]
    y = pd.DataFrame(rng.random(z.shape) < expit(z), columns=NAMES)
    formula = "~ season(date, harmonics=1) + habitat + log(days) + (1 | site / trap)"
    return fit(y, frame, formula, k=1, taxonomy=taxonomy)


def test_a_season_has_a_peak_and_a_length(seasonal, tmp_path):
    found = seasonal.taxon_responses("season", rank="genus").set_index("taxon").sort_index()
    assert_allclose(found.peak_day, [120, 200, 360], atol=5)
    assert ((found.peak_day - found.peak_lower) % 365).between(1, 25).all()
    assert ((found.peak_upper - found.peak_day) % 365).between(1, 25).all()
    length = 365 / np.pi * np.arccos(1 - np.log(2) / 1.5)
    assert ((found.season_lower < length) & (length < found.season_upper)).all()
    assert found.peak_date["Idaea"].endswith(" Jul")
    assert (
        "genus Idaea, peak on" in seasonal.summary() or "genus Tinea, peak on" in seasonal.summary()
    )
    seasonal.report(tmp_path / "report.html")
    assert "); season of " in (tmp_path / "report.html").read_text()


def test_taxa_are_compared_and_tested_jointly(seasonal):
    joint = seasonal.taxon_responses("habitat", joint=True, fdr=1)
    assert (joint.taxon[0], set(joint.covariate), len(joint)) == ("Acleris", {"habitat"}, 3)
    assert joint.q_value[0] < 1e-6
    assert joint.estimate.isna().all()
    bog = seasonal.taxon_responses("habitat", compare=("bog", "wood"), fdr=1).set_index("taxon")
    assert bog.estimate.to_dict() == pytest.approx({"Acleris": 1, "Idaea": 0, "Tinea": 0}, abs=0.2)
    assert seasonal.taxon_responses("habitat", compare=("fen", "wood"), fdr=0.01).empty


def test_terms_and_species_go_by_other_names(seasonal, fit, crossed):
    for short, full in (("days", "log(days)"), ("date", "season(date, harmonics=1)")):
        assert set(seasonal.discoveries(short, fdr=1).term) == {full}
    assert seasonal.pairs([0, 1], term="trap").equals(seasonal.pairs([0, 1], term="site:trap"))
    assert set(seasonal.coefficients("Acleris laterana").species) == {"otu0"}
    with pytest.raises(fd.FlairError, match="'Idaea' has several species, such as 'otu1'"):
        seasonal.partners("Idaea")
    curved = fit(*crossed, "~ year + I((year - 2017)^2) + log(year - 2014)", k=1)
    with pytest.raises(fd.FlairError, match="no fixed term 'plot'"):
        curved.discoveries("plot")
    with pytest.raises(fd.FlairError, match="'year' could mean"):
        fit(*crossed, "~ sqrt(year - 2015) + log(year - 2014)", k=1).discoveries("year")


def test_a_last_round_ends_with_a_covariance_that_belongs_to_its_prior(crossed, monkeypatch):
    """The species start from their fit under a wider prior, and their step is then damped."""
    y, x = crossed[0].to_numpy(np.int8), np.c_[np.ones(N), crossed[1].year - 2017.5]
    samples, once = Samples.of(x, np.zeros((N, 1)), np.ones((N, 1)), Link("logit")), np.ones(P)

    def prior(precision):
        packed = oracle.pack(np.tile(precision * np.eye(3), (P, 1, 1)))
        return Priors(np.zeros((P, 3)), packed, once * 3 * np.log(precision), np.zeros((P, 0)))

    def step(now, precision, may_be_last=False):
        return variational.update(y, samples, now, prior(precision), once, may_be_last).posteriors

    earlier = Posteriors.without_groups(np.zeros((P, 3)), prior(0.01).precision)
    for _ in range(10):
        earlier = step(earlier, 1.0)
    whole = step(earlier, 1.1)
    monkeypatch.setattr(variational, "ROUNDING", -5e-4)  # every step seems to lose a little
    assert not np.allclose(step(earlier, 1.1).covariance, whole.covariance, rtol=1e-4)
    assert_allclose(step(earlier, 1.1, may_be_last=True).covariance, whole.covariance)


def test_a_species_that_has_not_converged_is_flagged_and_not_tested(fit, crossed, monkeypatch):
    update = variational.update

    def stalled(y, *others):
        found = update(y, *others)
        found.is_converged[(crossed[0]["otu1"].to_numpy() == y.T).all(axis=1)] = False
        return found

    monkeypatch.setattr(variational, "update", stalled)
    result = fit(*crossed, "~ year", k=1, prior="pooled")
    assert result.status.to_series().pipe(lambda s: s[s != "ok"]).to_dict() == {
        "otu1": "not_converged"
    }
    assert set(result.discoveries(fdr=1).species) == set(NAMES) - {"otu1"}


def test_a_covariance_wider_than_its_prior_is_no_evidence():
    v, theta = np.diag([1.07, 0.99, 0.5])[None], np.array([[0.3, 1.0, 0.0]])
    rows = (theta, oracle.pack(v), np.zeros((1, 3)), oracle.pack(np.eye(3)[None]))
    stale = PosteriorAndPrior.of(*rows, slice(0, 2))
    for posterior, low, high in ((stale, 9, 11), (stale.without_stale(), 0, 0.02)):
        estimate, variance = posterior.unshrunk([1])
        assert low < estimate[0, 0] / variance[0, 0, 0] ** 0.5 < high


def test_one_stray_presence_is_no_discovery(fit):
    """One sample has almost no reads, and its one presence is of a common species."""
    rng = np.random.default_rng(0)
    depth = np.r_[0, rng.normal(7, 0.25, 89)]
    y = rng.random((90, 300)) < expit(1.5 * (depth[:, None] - 7) + rng.normal(-0.5, 0.5, 300))
    y[0, 0] = True
    found = fit(y, pd.DataFrame({"reads": depth}), k=1, prior="pooled").discoveries(fdr=1)
    assert found.set_index("species").p_value["species_0"] > 0.05


def test_no_discovery_has_the_sign_that_its_own_samples_reverse(fit, monkeypatch):
    """A gradient rises with age on land and falls with it in water. Species of the land follow it,
    so they rise with age in all their samples, although a slope of their own pulls them down."""
    rng, age, is_land = np.random.default_rng(0), np.linspace(-1.7, 1.7, 600), np.arange(600) % 2
    gradient = age * (2 * is_land - 1) + rng.normal(size=600)
    z = np.outer(gradient, rng.normal(0, 1.5, 150))
    z[:, :10] = (2 * gradient - age - 12 * (1 - is_land))[:, None]
    y = rng.random(z.shape) < expit(z)
    result = fit(y, pd.DataFrame({"age": age, "land": is_land}), k=1)
    assert all(age[y[:, j]].mean() > 0.1 for j in range(10))

    def falling():
        return (
            result.discoveries("age").query("estimate < 0").species.str[8:].astype(int) < 10
        ).sum()

    assert falling() == 0
    monkeypatch.setattr(evidence, "CLEAR_STATISTIC", np.inf)
    assert falling() > 2


def test_a_species_far_from_the_published_optimum_steps_back_in_all_coordinates():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(500), rng.normal(size=(500, 2))])
    design[:, 2] += design[:, 1]
    y = (rng.random(500) < expit(design @ [-1, 0.5, 1])).astype(np.int8)
    optimum = LogisticRegression(C=2, fit_intercept=False, tol=1e-9).fit(design, y).coef_
    theta, precision = optimum + np.array([0, -0.1, 0.3]), np.eye(3) / 2
    cells = cell_slopes(y[None], (theta @ design.T).astype(np.float32), Link("logit"))
    covariance = oracle.pack(np.linalg.inv(design.T * cells[1] @ design + precision)[None])
    moved = PosteriorAndPrior.of(
        theta, covariance, 0 * theta, oracle.pack(precision[None]), slice(0, 2)
    )
    found = at_published_optimum(moved, theta, covariance, design.astype(np.float32), cells)
    assert_allclose(found.beta, optimum[:, :2], atol=0.03)


def test_a_curvature_that_rounding_made_negative_gives_a_bounded_shift():
    rng = np.random.default_rng(0)
    roots, precision = rng.normal(size=(2, 9, 30)), np.tile(50 * np.eye(9), (2, 1, 1))
    curvature, theta = roots @ roots.mT, rng.normal(size=(2, 9))
    curvature[1, 0, 0] = -5
    covariance = np.linalg.inv(curvature + precision)
    got = shift_without_factors(theta, oracle.pack(covariance), oracle.pack(precision), 8)
    want = np.linalg.solve(curvature[0, :8, :8], curvature[0, :8, 8] * theta[0, 8])
    assert_allclose(got[0], want, atol=0.01)
    assert np.abs(got[1]).max() < 5
