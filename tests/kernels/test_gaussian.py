"""The update for log reads against dense float64 algebra, with the groups as plain columns."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernels.test_pooled_kernels import GROUPINGS, Case, D, K, N, P, Q
from numpy.testing import assert_allclose
from scipy import sparse, stats

from flair_dask.kernels.inference.typical import typical_response, weighted_median
from flair_dask.kernels.pooled import gaussian
from flair_dask.kernels.pooled.distributions import Priors


@pytest.mark.parametrize("terms", GROUPINGS)
def test_one_update_is_the_dense_posterior(terms):
    case, rng = Case(GROUPINGS[terms], "logit"), np.random.default_rng(1)
    logs, noise = rng.normal(3, 2, (P, N)).round(), rng.uniform(0.3, 2, P)
    species, samples = np.nonzero(case.y.T > 0)  # the first species has none, and some logs are 0
    values = sparse.csr_array((logs[species, samples].astype("f4"), (species, samples)), (P, N))
    variances = np.column_stack([case.priors.effect_variances, noise])
    priors = Priors(*list(vars(case.priors).values())[:3], variances)
    multiplicity = rng.integers(1, 4, P).astype("f4")
    got = gaussian.update(values, case.samples, priors)

    gradient, curvature = np.zeros((N, K)), np.zeros((N, K, K))
    for j in range(P):
        rows = samples[species == j]
        a, w, s2, precision = case.design[rows], logs[j, rows], noise[j], case.precision[j]
        spread = np.zeros_like(precision)
        spread[Q:D, Q:D] = case.spread[rows].sum(axis=0)
        v = np.linalg.inv((a.T @ a + spread) / s2 + precision)
        m = v @ (a.T @ w / s2 + precision @ case.prior_mean[j])
        second, offset = v + np.outer(m, m), m - case.prior_mean[j]
        squares = w @ w - 2 * w @ a @ m + np.sum((a.T @ a + spread) * second)
        divergence = np.sum(precision * v) + offset @ precision @ offset - len(m)
        divergence -= np.linalg.slogdet(precision @ v)[1]
        bound = -(len(w) * np.log(2 * np.pi * s2) + squares / s2 + divergence) / 2
        own = got.posteriors[j]
        assert_allclose(np.r_[own.mean, own.effects], m, atol=2e-4)
        assert_allclose(oracle.unpack(own.covariance[None])[0], v[:D, :D], atol=1e-4)
        assert_allclose(own.effect_spread, v.diagonal()[D:], atol=1e-4)
        assert_allclose(got.bound[j], bound, atol=2e-3)
        residual_dof = len(w) - np.sum((a.T @ a + spread) * v) / s2
        assert_allclose(got.known[j, -1], max(residual_dof, 0), atol=2e-3)
        assert_allclose(got.squares[j, -1], np.sum((w - a @ m) ** 2) + m @ spread @ m, atol=0.01)
        gradient[rows] += multiplicity[j] / s2 * (np.outer(w, m) - a @ second)[:, Q:D]
        curvature[rows] += multiplicity[j] / s2 * second[Q:D, Q:D]
    sums = gaussian.row_sums(values, case.samples, priors, got, multiplicity)
    assert_allclose(sums[:, :K], gradient, atol=5e-3)
    assert_allclose(oracle.unpack(sums[:, K:]), curvature, atol=5e-3)


@given(st.integers(0, 2**32))
def test_one_column_has_the_plain_median(seed):
    points = stats.t.rvs(2, size=(41, 1), random_state=seed)
    assert_allclose(weighted_median(points, np.ones(41), np.eye(1)), np.median(points), atol=5e-3)


@given(st.integers(0, 2**32))
def test_the_typical_response_does_not_depend_on_the_coding(seed):
    rng = np.random.default_rng(seed)
    estimate, roots = rng.normal(size=(50, 3)), rng.normal(size=(50, 3, 3))
    covariance, recode = roots @ roots.mT, rng.normal(size=(3, 3)) + 4 * np.eye(3)
    back = np.linalg.inv(recode)
    recoded = typical_response(estimate @ recode, recode.T @ covariance @ recode, back @ back.T)
    assert_allclose(recoded @ back, typical_response(estimate, covariance, np.eye(3)), atol=1e-5)
