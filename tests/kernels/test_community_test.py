"""The pieces of the community test, against dense linear algebra and exact enumeration."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.spatial.distance import cdist
from sklearn.linear_model import Ridge

from flair_dask.kernels.inference import community_test, whitening
from flair_dask.kernels.inference.whitening import Relation


@given(st.integers(0, 2**32), st.integers(1, 4))
def test_residuals_are_uncorrelated_and_free_of_the_other_terms(seed, columns):
    others = np.random.default_rng(seed).lognormal(size=(12, columns))
    transform = community_test.residuals(others, np.eye(12))
    assert_allclose(transform @ transform.T, np.eye(12 - columns), atol=1e-10)
    assert_allclose(transform @ others, 0, atol=1e-10)


def designs(rng, n=600):
    plot, places = rng.integers(120, size=n), rng.random((150, 2))
    return {
        "nested": [Relation(plot // 4), Relation(plot)],
        "crossed": [Relation(rng.integers(5, size=n)), Relation(plot)],
        "space": [Relation(rng.integers(150, size=n), places, 0.2)],
        "sites in space": [Relation(plot), Relation(plot, places[:120], 0.2)],
    }


@pytest.mark.parametrize("design", ["nested", "crossed", "space", "sites in space"])
@pytest.mark.parametrize(("largest", "error"), [(600, 1e-5), (200, 0.15)])
def test_whitened_samples_are_uncorrelated(monkeypatch, design, largest, error):
    monkeypatch.setattr(whitening, "LARGEST_MATRIX", largest)
    monkeypatch.setattr(whitening, "LONGEST_RUN", 64)
    relations, covariance = designs(np.random.default_rng(0))[design], np.eye(600)
    for each in relations:
        if each.points is None:
            covariance += 0.5 * (each.codes[:, None] == each.codes)
        else:
            covariance += 0.5 * np.exp(-cdist(*[each.points[each.codes]] * 2) / each.range)
    transform = whitening.whitened(relations, np.eye(600))
    assert np.linalg.norm(transform @ covariance @ transform.T - np.eye(600), 2) < error


def test_p_values_are_those_of_all_sign_patterns():
    rng = np.random.default_rng(1)
    term, others = rng.normal(size=(13, 1)), np.ones((13, 1))
    richness, table = 0.6 * term[:, 0] + rng.normal(size=13), rng.normal(size=(13, 5)) + 0.5 * term
    a, r, b = (community_test.residuals(others, each) for each in (term, richness[:, None], table))
    flipped, gram = np.array([*product((1, -1), repeat=12)]) * a.T, b @ b.T
    flattened = gram @ np.linalg.inv(gram + np.trace(gram) / 5 * np.eye(12))
    statistics = [(flipped @ each * flipped).sum(axis=1) for each in (r @ r.T, gram, flattened)]
    each = np.array([(found >= found[:, None] - 1e-12).mean(axis=1) for found in statistics])
    want = [(p <= p[0]).mean() for p in (each.min(axis=0), each[0], each[1:].min(axis=0))]
    got = community_test.p_values(table.astype(np.float32), richness, others, term, rng)
    assert_allclose(got, want, atol=3 * np.sqrt(max(want) / 2000))


def test_a_sketch_keeps_the_samples_inner_products():
    values = (np.random.default_rng(0).random((20_000, 6)) < 0.2).astype(np.float32)
    found = community_test.sketch(values, np.arange(20_000), 2000, seed=0)
    assert_allclose(found.T @ found, values.T @ values, atol=400)
    small = community_test.narrowed(found.T)
    assert small.shape == (6, 6)
    assert_allclose(small @ small.T, found.T @ found, rtol=1e-4)


def test_p_values_are_uniform_where_nothing_responds():
    rng, others = np.random.default_rng(2), np.ones((90, 1))
    table = (rng.normal(size=(90, 12)) * rng.lognormal(size=(90, 1))).astype(np.float32)
    found = [
        community_test.p_values(table, table[:, 0], others, rng.normal(size=(90, 2)), rng).either
        for _ in range(300)
    ]
    assert stats.kstest(found, "uniform").pvalue > 0.01


def test_each_species_loses_its_own_regression():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(50), rng.normal(size=(50, 2))])
    values = sparse.csr_array(rng.normal(size=(6, 50)) * (rng.random((6, 50)) < 0.3))
    found = community_test.own_residuals(values, design)
    for j in range(6):
        x, y = design[values[[j]].indices, 1:], values[[j]].data
        want = y - Ridge(community_test.RIDGE).fit(x, y).predict(x)
        assert_allclose(found[[j]].data, want, atol=1e-5)
