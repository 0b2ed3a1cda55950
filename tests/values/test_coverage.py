import numpy as np
import pytest

from flair_dask.values.coverage import sample_coverage


def test_it_estimates_the_share_of_presences_that_are_of_seen_species():
    rng = np.random.default_rng(0)
    chances = rng.beta(0.2, 20, 50_000)
    seen = rng.binomial(30, chances)
    estimate = sample_coverage(np.bincount(seen)[1:], seen.sum(), 30)
    assert estimate == pytest.approx(chances[seen > 0].sum() / chances.sum(), abs=0.01)


def test_edges():
    assert sample_coverage([0, 0], 40, 5) == sample_coverage([1, 0], 40, 5) == 1
    assert sample_coverage([3, 0], 40, 5) == pytest.approx(1 - 3 / 40 * 8 / 10)
    assert sample_coverage([], 40, 5) is None
    assert sample_coverage([4, 0], 4, 1) is None
