import itertools

import numpy as np
from numpy.testing import assert_allclose

from flair_dask.kernels.inference.rarefaction import rarefied


def test_rarefaction_is_the_mean_over_all_subsets():
    y = np.random.default_rng(0).random((7, 40)) < np.linspace(0, 1, 40) ** 2
    subsets = (itertools.combinations(y, size) for size in range(1, 8))
    expected = [np.mean([np.any(rows, axis=0).sum() for rows in each]) for each in subsets]
    frequencies = np.bincount(y.sum(axis=0), minlength=8)
    assert_allclose(rarefied(frequencies, np.arange(1.0, 8)), expected)
