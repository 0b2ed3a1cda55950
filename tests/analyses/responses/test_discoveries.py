"""Tests of species, terms and taxa."""

import shutil
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import flair_dask as fd
from flair_dask.cli import main
from flair_dask.kernels.inference import hypotheses

N, P = 150, 400
NAMES = [f"otu{j}" for j in range(P)]
FORMULA = "~ ph + habitat + noise"


@given(st.integers(0, 2**32), st.integers(1, 3))
def test_dividing_out_the_prior_gives_the_posterior_under_a_flat_one(seed, width):
    rng, columns = np.random.default_rng(seed), list(range(1, 1 + width))
    precision, curvature = (a @ a.T + np.eye(6) for a in rng.normal(size=(2, 6, 6)))
    mean, data = rng.normal(size=(2, 6))
    v = np.linalg.inv(curvature + precision)
    theta = v @ (curvature @ data + precision @ mean)
    rows = (theta[None], oracle.pack(v[None]), mean[None], oracle.pack(precision[None]))
    estimate, covariance = hypotheses.PosteriorAndPrior.of(*rows, slice(0, 4)).unshrunk(columns)
    others, flat = np.ix_(*[np.setdiff1d(range(6), columns)] * 2), np.zeros((6, 6))
    flat[others] = np.linalg.inv(np.linalg.inv(precision)[others])
    want = np.linalg.inv(curvature + flat)
    assert_allclose(estimate[0], (want @ (curvature @ data + flat @ mean))[columns], atol=1e-8)
    assert_allclose(covariance[0], want[np.ix_(columns, columns)], atol=1e-8)


@pytest.mark.parametrize("at_once", [40, 10**6])
def test_q_values_are_exact_in_any_memory(monkeypatch, at_once):
    monkeypatch.setattr(hypotheses, "VALUES_AT_ONCE", at_once)
    rng = np.random.default_rng(0)
    p = rng.permutation(np.r_[rng.random(300), rng.random(100) ** 30, [0.03] * 90, 0, 0, 1])
    assert_allclose(hypotheses.q_values(p), stats.false_discovery_control(p), rtol=1e-12)


@pytest.fixture(scope="module")
def world():
    """A fifth of the common species follow pH or habitat c. So does one family of rare ones."""
    rng, species = np.random.default_rng(0), np.arange(P)
    frame = pd.DataFrame(
        {"ph": rng.normal(6, 0.5, N), "habitat": list("abc") * 50, "noise": rng.normal(size=N)}
    )
    is_rare, family = species >= 200, np.where(species >= 200, species // 40, species // 5 % 5)
    ph = 2.0 * (species % 5 == 0) * (-1) ** species * ~is_rare + 2.5 * (family == 9)
    habitat = 2.0 * (species % 5 == 1) * ~is_rare
    z = np.outer(frame.ph - 6, ph) + np.outer(frame.habitat == "c", habitat)
    z += np.where(is_rare, -5.5, -0.7) + np.outer(rng.normal(size=N), rng.normal(0, 0.7, P))
    taxonomy = pd.DataFrame(
        {"family": [f"F{f}" for f in family], "genus": "", "species": ""}, NAMES
    )
    taxonomy.iloc[0, 1:], taxonomy.iloc[5, 1:] = ("Vibrio", "cholerae"), ("=Evil", "")
    y = pd.DataFrame(rng.random(z.shape) < special.expit(z), columns=NAMES)
    return y, frame, taxonomy, pd.DataFrame({"ph": ph, "habitat": habitat, "noise": 0}, NAMES)


@pytest.fixture(scope="module", params=["independent", "pooled"])
def result(request, fit, world):
    return fit(*world[:2], FORMULA, k=1, prior=request.param, taxonomy=world[2])


def test_true_responses_are_found_and_few_false_ones(result, world):
    y, _, _, truth = world
    every, found, terms = (
        result.discoveries(fdr=1),
        result.discoveries(),
        result.terms().set_index("term"),
    )
    assert list(every.columns) == [
        "species",
        "term",
        "estimate",
        "sd",
        "p_value",
        "q_value",
        "taxon",
    ]
    assert (terms.tested == (y.sum() >= 5).sum()).all()
    assert (terms.tested + terms.too_rare == P).all()
    for term, tests in every.groupby("term"):
        is_true = truth.loc[tests.species, term].to_numpy() != 0
        assert_allclose(tests.q_value, stats.false_discovery_control(tests.p_value))
        assert 0.015 < (tests.p_value[~is_true] < 0.05).mean() < 0.1
        assert terms.p_species[term] == tests.q_value.min()
        is_found = tests.q_value <= 0.05
        assert terms.discovered[term] == is_found.sum() == (found.term == term).sum()
        assert (is_found & ~is_true).sum() <= 1 + 0.1 * is_found.sum()
    assert terms.discovered.to_dict() == pytest.approx({"ph": 40, "habitat": 40, "noise": 0}, abs=6)
    assert terms.up["ph"] == (found.estimate > 0).sum() == terms.discovered["ph"] - terms.down["ph"]
    assert found.estimate[found.term == "habitat"].isna().all()
    strong = every[(every.term == "ph") & every.species.isin(NAMES[:200:5])]
    assert (strong.estimate / truth.ph[strong.species].values).mean() == pytest.approx(1, abs=0.12)
    assert dict(zip(every.species, every.taxon, strict=True))["otu0"] == "Vibrio cholerae"


def test_the_published_priors_estimate_is_a_newton_step_to_no_prior(fit, world):
    """The fit does not store its prior variances, so here they are fixed and known."""
    y = world[0].iloc[:, :30].to_numpy()
    options = fd.Options(min_prior_variance=0.3, max_prior_variance=0.3 + 1e-9)
    got = fit(y, world[1], "~ ph", k=1, options=options)
    stored, tests = xr.open_zarr(got.path).compute(), got.discoveries(fdr=1).set_index("species")
    v, scale = oracle.unpack(stored.theta_covariance.values), stored.attrs["design"]["scale"][1]
    flat = np.linalg.inv(np.linalg.inv(v) - np.diag([0, 1 / 0.3, 0]))[:, 1, 1]
    tests = tests.loc[stored.species.values]
    a = np.hstack([stored.design, stored.factors])
    theta = np.hstack([stored.standard_beta, stored.loadings])
    gradient = (y.T - special.expit(theta @ a.T)) @ a[:, 1]
    assert_allclose(tests.estimate * scale, theta[:, 1] + flat * gradient, rtol=1e-3, atol=1e-5)
    sd = np.sqrt(flat + stored.loadings.values[:, 0] ** 2 / N) / scale
    assert_allclose(tests.sd, sd, rtol=1e-4)
    assert_allclose(tests.p_value, 2 * stats.norm.sf(abs(tests.estimate) / sd), rtol=1e-2)


def test_any_two_levels_can_be_compared(result):
    def estimates(term="habitat", **chosen):
        return result.discoveries(term, fdr=1, **chosen).set_index("species").estimate.sort_index()

    c_a, c_b, b_a = (estimates(compare=pair) for pair in (("c", "a"), ("c", "b"), ("b", "a")))
    assert_allclose(c_b, c_a - b_a, atol=1e-9)
    assert c_b[NAMES[1:200:5]].mean() == pytest.approx(2, abs=0.3)
    assert estimates("habitat[T.c]")[NAMES[1:200:5]].mean() == pytest.approx(2, abs=0.4)
    assert set(result.discoveries("habitat", compare=("c", "b")).term) == {"habitat: c vs b"}
    with pytest.raises(fd.FlairError, match="two of its values"):
        result.discoveries("habitat", compare=3)


def test_a_family_of_rare_species_is_found(result, world):
    assert world[0].iloc[:, 360:].sum().median() <= 2
    every = result.taxon_responses(rank="family", fdr=1)
    best = every[every.covariate == "ph"].iloc[0]
    assert (best.taxon, best.q_value < 0.001, best.difference > 1) == ("F9", True, True)
    assert best.presences == world[0].iloc[:, 360:].sum().sum()
    assert every[every.covariate == "noise"].q_value.min() > 0.01
    summary = result.summary()
    assert (
        summary.index("false discovery rate") < summary.index("family F9") < summary.index("Signs")
    )


def test_results_do_not_depend_on_how_much_is_held(result, monkeypatch):
    want, taxa = result.discoveries(fdr=1), result.taxon_responses(fdr=1)
    monkeypatch.setattr("flair_dask.analyses.core.spool.IN_MEMORY", 48 * 50)
    monkeypatch.setattr("flair_dask.analyses.responses.evidence.ENTRIES_AT_ONCE", 1000)
    monkeypatch.setattr(hypotheses, "VALUES_AT_ONCE", 70)
    pd.testing.assert_frame_equal(result.discoveries(fdr=1), want)
    pd.testing.assert_frame_equal(result.taxon_responses(fdr=1), taxa)


def test_exports(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def exported(flags):
        assert main(["export", result.path, "--out", "t.csv", "--overwrite", *flags.split()]) == 0
        return pd.read_csv("t.csv")

    every = exported("--what discoveries --fdr 1 --term ph").set_index("species")
    want = result.discoveries("ph", fdr=1).set_index("species")
    assert_allclose(every.q_value[want.index], want.q_value)
    assert every.loc["otu0", ["family", "genus", "species_name"]].tolist() == [
        "F0",
        "Vibrio",
        "cholerae",
    ]
    assert every.genus["otu5"] == "'=Evil"
    assert exported("--what terms").discovered.tolist() == result.terms().discovered.tolist()
    assert len(exported("--what discoveries --term habitat --compare c b")) > 25
    assert exported("--what discoveries --term noise --fdr 1e-4").shape == (0, 10)
    assert "F9" in exported("--what taxa").taxon.tolist()
    assert (
        main(["export", result.path, *["--out", "u.csv", "--what", "loadings", "--fdr", "0.1"]])
        == 2
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"term": "pH"}, "Name one of 'ph'"),
        ({"fdr": 5}, "at most 1"),
        ({"compare": ("a", "b")}, "name a covariate"),
        ({"term": "habitat", "compare": ("a", "z")}, "never saw"),
        ({"term": "habitat", "compare": ("a", "a")}, "do not differ"),
    ],
)
def test_mistakes(result, keywords, message):
    with pytest.raises(fd.FlairError, match=message):
        result.discoveries(**keywords)


def test_with_nothing_to_test(fit, tmp_path):
    rng = np.random.default_rng(0)
    rare = np.eye(30)[:, rng.integers(0, 30, 20)] + np.eye(30)[:, :20]
    no_species, no_terms = fit(rare, rng.normal(size=30), k=1), fit(rare, k=1)
    assert no_species.terms()[["tested", "too_rare", "discovered"]].values.tolist() == [[0, 20, 0]]
    assert "0 species tested, 20 too rare" in no_species.summary()
    assert (
        len(no_species.discoveries()) == len(no_terms.discoveries()) == len(no_terms.terms()) == 0
    )


def test_fits_of_format_1_are_tested_where_they_hold_enough(tmp_path, fit):
    shutil.unpack_archive(Path(__file__).parents[2] / "data" / "format-1.zip", tmp_path)
    old = fd.open_fit(tmp_path / "independent.zarr")
    formula = "~ ph + site + season(date, harmonics=1)"
    new = fit(tmp_path / "survey.zarr", formula=formula, prior="independent", k=1)
    assert len(old.discoveries(fdr=1)) == len(new.discoveries(fdr=1))
    old.upgrade(tmp_path / "survey.zarr", progress=False)
    assert_allclose(old.discoveries(fdr=1).p_value, new.discoveries(fdr=1).p_value, rtol=1e-3)
    with_taxonomy = fd.open_fit(tmp_path / "pooled.zarr")
    with pytest.raises(fd.FlairError, match="did not store each species' prior mean"):
        with_taxonomy.discoveries()
    assert "No tests." in with_taxonomy.summary()
