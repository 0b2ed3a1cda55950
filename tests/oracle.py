"""The method in plain, dense float64, sharing no code with the package."""

import numpy as np
from scipy import special, stats


def cell_terms(y, z, link="logit"):
    """Each cell's log likelihood, score and weight; 0 where y is -1."""
    sign = np.where(y > 0, 1.0, -1.0)
    if link == "logit":
        loglik, slope = special.log_expit(sign * z), special.expit(-sign * z)
        weight = special.expit(z) * special.expit(-z)
    else:
        loglik = special.log_ndtr(sign * z)
        slope = np.exp(stats.norm.logpdf(z) - loglik)
        weight = slope * (slope + sign * z)
    return (y >= 0) * np.array([loglik, sign * slope, weight])


def expected_terms(y, mean, variance, link="logit", nodes=5):
    points, masses = np.polynomial.hermite_e.hermegauss(nodes)
    terms = [cell_terms(y, mean + point * np.sqrt(variance), link) for point in points]
    return np.average(terms, axis=0, weights=masses)


def expected_probability(mean, variance, link="logit"):
    grid = np.linspace(-9, 9, 1441)
    h = special.expit if link == "logit" else special.ndtr
    values = h(mean[..., None] + np.sqrt(variance)[..., None] * grid)
    return np.average(values, axis=-1, weights=stats.norm.pdf(grid))


def start(y, x, k, link="logit"):
    """B, M and Λ from exact SVDs."""
    n, q = x.shape
    values = np.ma.masked_less(y, 0)
    guess = np.outer(values.mean(axis=1), values.mean(axis=0))
    u, s, vt = np.linalg.svd(np.where(y < 0, guess, y), full_matrices=False)
    smooth = np.clip(u[:, : q + k] * s[: q + k] @ vt[: q + k], 1e-3, 1 - 1e-3)
    z = special.logit(smooth) if link == "logit" else special.ndtri(smooth)
    beta = np.linalg.lstsq(x, z)[0].T
    u, s, vt = np.linalg.svd(z - x @ beta.T, full_matrices=False)
    return beta, np.sqrt(n) * u[:, :k], vt[:k].T * s[:k] / np.sqrt(n)


def rho(loadings, noise):
    a = (loadings**2).sum(axis=1)
    terms = (np.outer(a, a) + (loadings @ loadings.T) ** 2) / (
        np.outer(a, noise) + np.outer(noise, a)
    )
    np.fill_diagonal(terms, a / (2 * noise))
    return np.sqrt(1 + terms.max())


def unpack(triangles):
    d = int(np.sqrt(2 * triangles.shape[-1]))
    full = np.zeros((len(triangles), d, d))
    rows, columns = np.tril_indices(d)
    full[:, rows, columns] = full[:, columns, rows] = triangles
    return full


def pack(matrices):
    return matrices[(..., *np.tril_indices(matrices.shape[-1]))]


def table(n=80, p=60, q=3, k=2, hidden=0.0, seed=0):
    """y with -1 for unobserved, X with an intercept, the factors, and θ."""
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(n), rng.normal(size=(n, q + k - 1))])
    theta = rng.normal(0, 0.9, (p, q + k))
    y = (rng.random((n, p)) < special.expit(design @ theta.T)).astype(np.int8)
    y[rng.random((n, p)) < hidden] = -1
    return y, design[:, :q], design[:, q:], theta


def with_nan(y):
    return np.where(y < 0, np.nan, y)


def outer_error(loadings, truth):
    loadings, truth = np.asarray(loadings), np.asarray(truth)
    return np.linalg.norm(loadings @ loadings.T - truth @ truth.T) / np.linalg.norm(truth @ truth.T)
