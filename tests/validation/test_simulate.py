import numpy as np
import pytest
from scipy import special

import flair_dask as fd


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
