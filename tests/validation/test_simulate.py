import numpy as np
import pytest
from scipy import special, stats

import flair_dask as fd
from flair_dask.stores.location import Location
from flair_dask.stores.reads import StoredReads


@pytest.mark.parametrize(("link", "h"), [("logit", special.expit), ("probit", special.ndtr)])
@pytest.mark.parametrize("design", ["main", "dense", "intercept", "repeated", "rare"])
def test_presences_follow_the_stored_truth(design, link, h):
    survey = fd.simulate(284, 1500, k=3, design=design, link=link, progress=False)
    truth, y = survey.truth, survey.y.values
    x = np.column_stack([np.ones(284), survey.covariates])
    chance = h(x @ truth.beta.values.T + truth.factors.values @ truth.loadings.values.T)
    for cells in (chance < 0.05, chance > 0.3):
        sd = np.sqrt((chance * (1 - chance))[cells].sum())
        assert abs(y[cells].sum() - chance[cells].sum()) < 4 * sd
    zeros = (truth.loadings.values == 0).mean()
    assert zeros == pytest.approx(0 if design in ("dense", "rare") else 0.5, abs=0.03)
    assert np.array_equal(truth.factors[:142], truth.factors[142:]) == (design == "repeated")
    assert ((y.sum(axis=0) <= 2).mean() > 0.6) == (design == "rare")


def test_the_seed_decides_the_survey():
    first, again, other = (fd.simulate(20, 30, seed=seed, progress=False).y for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize("design", ["main", "grouped"])
def test_reads_follow_the_stored_truth(design, monkeypatch):
    monkeypatch.setattr("flair_dask.validation.simulate.CELLS_PER_BLOCK", 200 * 100)
    plain, survey = (
        fd.simulate(200, 250, k=2, q=3, design=design, abundance=asked, progress=False)
        for asked in (False, True)
    )
    assert survey.y.equals(plain.y)
    assert StoredReads.open(Location(plain.path)) is None
    truth = {name: array.values for name, array in survey.truth.items()}
    x, log_depth = np.c_[np.ones(200), survey.covariates[["x1", "x2"]]], np.log(survey.depth.values)
    mean = (
        truth["abundance_beta"] @ x.T
        + truth["abundance_loadings"] @ truth["factors"].T
        + truth["own_loadings"] @ truth["own_factors"].T
        + np.outer(truth["depth_slope"], log_depth - log_depth.mean())
        + (truth["abundance_effects"] @ truth["basis"].T if design == "grouped" else 0)
    )
    reads = StoredReads.open(Location(survey.path))[:].tocoo()
    noise = (np.log(reads.data) - mean[reads.row, reads.col]) / truth["abundance_sd"][reads.row]
    assert stats.kstest(noise, "norm").pvalue > 0.01
    assert (reads.data % 1 == 0).all()
    assert (reads.sum(axis=0) < survey.depth).all()
