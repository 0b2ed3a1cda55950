import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn import metrics

from flair_dask.kernels.inference import accuracy, prediction
from flair_dask.kernels.numerics import cholesky, packed, rotation
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.links import Link
from flair_dask.kernels.numerics.newton import Ascent
from flair_dask.kernels.numerics.tiles import cell_sums
from flair_dask.kernels.published import columns, rows

both_links = pytest.mark.parametrize("link", ["logit", "probit"])
seeds = st.integers(0, 2**32)


def derivatives(y, species, theta, design, link):
    products = columns.products_of(design)
    return cell_sums(y, species, theta, design, link, gradient=slice(None), features=products)


def covariances(rng, count, d, scale=0.1):
    roots = rng.normal(size=(count, d, d + 2))
    return scale * roots @ roots.transpose(0, 2, 1) / d


@both_links
@pytest.mark.parametrize("outcome", [0, 1])
def test_cell_terms_hold_far_into_the_tails(link, outcome):
    z = np.r_[np.linspace(-12, 12, 481), -300, -38, -29, 29, 38, 300]
    y = np.full((len(z), 1), outcome, np.int8)
    one = np.ones((1, 1), np.float32)
    got = cell_sums(
        y, np.arange(len(z)), z[:, None], one, Link(link), gradient=slice(1), features=lambda _: one
    )
    loglik, score, weight = oracle.cell_terms(y[:, 0], z, link)
    assert_allclose(got.loglik, loglik, rtol=3e-6, atol=2e-7)
    assert_allclose(got.gradient[:, 0], score, rtol=1e-5, atol=1e-15)
    assert_allclose(got.weighted[:, 0], weight, rtol=1e-3, atol=1e-14)


@given(seeds, st.integers(1, 25), st.integers(1, 140))
def test_batched_solves_match_lapack(seed, d, count):
    rng = np.random.default_rng(seed)
    matrices, vectors = covariances(rng, count, d) + 0.01 * np.eye(d), rng.normal(size=(count, d))
    triangles = oracle.pack(matrices)
    want = np.linalg.solve(matrices, vectors[..., None])[..., 0]
    assert_allclose(cholesky.solve(triangles, vectors), want, atol=1e-8)
    assert_allclose(oracle.unpack(cholesky.invert(triangles)), np.linalg.inv(matrices), atol=1e-8)
    assert_allclose(cholesky.log_determinant(triangles), np.linalg.slogdet(matrices)[1], atol=1e-9)


@given(seeds, st.integers(1, 6), st.integers(1, 6))
def test_congruence_carries_covariances(seed, d, e):
    rng = np.random.default_rng(seed)
    matrices, transform = covariances(rng, 3, d), rng.normal(size=(d, e))
    got = packed.congruence(oracle.pack(matrices), transform)
    assert_allclose(oracle.unpack(got), transform.T @ matrices @ transform, atol=1e-12)


@both_links
@pytest.mark.parametrize(("n", "p"), [(7, 1), (1100, 300)])
def test_column_derivatives_match_the_oracle(link, n, p):
    y, x, factors, theta = oracle.table(n, p, hidden=0.2)
    design = np.hstack([x, factors])
    got = derivatives(y.T.copy(), np.arange(p), theta, design, Link(link))
    loglik, score, weight = oracle.cell_terms(y, design @ theta.T, link)
    assert_allclose(got.loglik, loglik.sum(axis=0), rtol=2e-6)
    assert_allclose(got.gradient, score.T @ design, atol=1e-3)
    want = np.einsum("ij,ia,ib->jab", weight, design, design)
    assert_allclose(oracle.unpack(got.weighted), want, atol=1e-3)


@both_links
def test_row_sums_match_the_oracle(link):
    y, x, factors, theta = oracle.table(40, 700, hidden=0.2)
    design, loadings = np.hstack([x, factors]), theta[:, 3:]
    got = rows.row_sums(y, np.arange(40), design, theta, Layout(3, 2), Link(link))
    loglik, score, weight = oracle.cell_terms(y, design @ theta.T, link)
    assert_allclose(got.loglik, loglik.sum(axis=1), rtol=1e-5)
    assert_allclose(got.gradient, score @ loadings, atol=1e-3)
    want = np.einsum("ij,ja,jb->iab", weight, loadings, loadings)
    assert_allclose(oracle.unpack(got.weighted), want, atol=1e-3)


@both_links
@pytest.mark.parametrize("bound", [10.0, 0.8])
def test_column_solves_match_scipy_from_a_bad_start(link, bound):
    y, x, factors, theta = oracle.table(120, 8, hidden=0.1)
    y[:, 0], y[:, 1], y[:, 2] = 0, x[:, 1] > 0, np.arange(120) == 5
    design, precision = np.hstack([x, factors]), np.full((8, 5), 0.05)
    modes = columns.find_modes(
        y.T.copy(),
        design,
        -5 * theta,
        precision,
        Link(link),
        bound=np.full(5, bound),
        tolerance=1e-3,
        max_steps=50,
    )

    def loss(point, j):
        loglik, score, _ = oracle.cell_terms(y[:, j], design @ point, link)
        return 0.025 * point @ point - loglik.sum(), 0.05 * point - score @ design

    assert modes.converged.all()
    for j in range(8):
        box = [(-bound, bound)] * 5
        want = optimize.minimize(loss, np.zeros(5), (j,), "L-BFGS-B", True, bounds=box, tol=1e-14)
        assert_allclose(modes.theta[j], want.x, atol=1e-3)


@given(seeds)
def test_no_species_objective_falls_from_any_start(seed):
    rng = np.random.default_rng(seed)
    y = (rng.random((20, 50)) < 0.03).astype(np.int8)
    design = np.column_stack([np.ones(50), rng.standard_t(2, (50, 3))])
    ascent = Ascent.at(rng.normal(0, 6, (20, 4)), np.full(4, 10.0), 1e-3)

    def objective(theta):
        return oracle.cell_terms(y, theta @ design.T)[0].sum(axis=1) - (theta**2).sum(axis=1) / 40

    for _ in range(60):
        before, trial = objective(ascent.point), ascent.trial.copy()
        sums = derivatives(y, ascent.active, trial, design, Link("logit"))
        value = sums.loglik - (trial**2).sum(axis=1) / 40
        ascent.advance(
            value, sums.gradient - trial / 20, sums.weighted + oracle.pack(np.eye(4)) / 20
        )
        assert (objective(ascent.point) >= before - 1e-5 * (1 + np.abs(before))).all()
    assert not ascent.active.size


@given(seeds, st.integers(1, 4), st.integers(1, 4))
def test_post_processing_keeps_z_and_fixes_the_rotation(seed, q, k):
    _, x, factors, theta = oracle.table(30, 20, q, k, seed=seed)

    def processed(factors, theta):
        result = rotation.standardise(x, factors, theta[:, q:].T @ theta[:, q:])
        return result.factors, theta @ result.transform

    new_factors, new_theta = processed(factors, theta)
    assert_allclose(
        np.hstack([x, new_factors]) @ new_theta.T, np.hstack([x, factors]) @ theta.T, atol=1e-9
    )
    assert_allclose(new_factors.T @ np.hstack([x, new_factors]), 30 * np.eye(q + k)[q:], atol=1e-9)
    gram = new_theta[:, q:].T @ new_theta[:, q:]
    assert_allclose(gram, np.diag(np.sort(gram.diagonal())[::-1]), atol=1e-9)
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(k, k)))[0]
    turned = processed(factors @ turn, np.hstack([theta[:, :q], theta[:, q:] @ turn]))
    assert_allclose(turned[0], new_factors, atol=1e-7)


@both_links
def test_expected_probability_matches_quadrature(link):
    mean, variance = np.meshgrid(np.linspace(-14, 14, 57), [0, 0.01, 1, 9, 100])
    got = prediction.expected_probability(Link(link), mean, variance)
    want = oracle.expected_probability(mean, variance, link)
    assert_allclose(got, want, atol=5e-6)
    assert_allclose(got, want, rtol=2e-3, atol=1e-12)


@given(seeds)
def test_scores_match_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    probability = rng.beta(0.7, 2, 500).round(3).clip(1e-3, 0.999)
    y = (rng.random(500) < probability).astype(np.int8)
    got = accuracy.scores(accuracy.tally(y, probability, rng.integers(0, 2, 500), 2), slice(None))
    assert got["auc"] == pytest.approx(metrics.roc_auc_score(y, probability), abs=1e-9)
    assert got["log_loss"] == pytest.approx(metrics.log_loss(y, probability))
    assert got["tjur_r2"] == pytest.approx(probability[y == 1].mean() - probability[y == 0].mean())


def test_auc_without_presences_is_nan():
    totals = accuracy.tally(np.zeros(4, np.int8), np.full(4, 0.1), np.zeros(4, int), 1)
    assert np.isnan(accuracy.scores(totals, slice(None))["auc"])
