"""The method in plain, dense float64, sharing no code with the package."""

from types import SimpleNamespace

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


def variational_terms(y, design, spread, latent, prior_mean, precision, mean, v, link="logit"):
    """The pooled model for species q = N(mean, v), when the `latent` columns have a `spread`."""
    loadings = mean[:, latent]
    squares = loadings[:, :, None] * loadings[:, None] + v[:, latent, latent]
    variance = np.einsum("ia,jab,ib->ij", design, v, design, optimize=True)
    variance += np.einsum("iab,jab->ij", spread, squares)
    loglik, score, weight = expected_terms(y, design @ mean.T, variance, link)
    force = np.einsum("jab,jb->ja", precision, mean - prior_mean)
    divergence = (force * (mean - prior_mean)).sum(axis=1) - mean.shape[1]
    divergence += np.einsum("jab,jab->j", precision, v) - np.linalg.slogdet(precision @ v)[1]
    weighted_spread = np.einsum("ij,iab->jab", weight, spread)
    gradient = score.T @ design - force
    gradient[:, latent] -= np.einsum("jab,jb->ja", weighted_spread, loadings)
    curvature = np.einsum("ij,ia,ib->jab", weight, design, design, optimize=True) + precision
    curvature[:, latent, latent] += weighted_spread
    pull = np.einsum("ij,jab,ib->ia", weight, v[:, latent], design, optimize=True)
    return SimpleNamespace(
        mean=mean,
        covariance=v,
        variance=variance,
        loglik=loglik,
        bound=loglik.sum(axis=0) - divergence / 2,
        gradient=gradient,
        curvature=curvature,
        row_gradient=score @ loadings - pull,
        row_curvature=np.einsum("ij,jab->iab", weight, squares),
    )


def variational_optimum(y, design, spread, latent, prior_mean, precision, link):
    mean, v = prior_mean, 0.1 * np.linalg.inv(precision)
    for _ in range(60):
        at = variational_terms(y, design, spread, latent, prior_mean, precision, mean, v, link)
        target = np.linalg.inv(at.curvature)
        mean, v = mean + np.einsum("jab,jb->ja", target, at.gradient) / 2, (v + target) / 2
    return at


def score_divergence(mean, spread):
    """Σ KL(N(mean, spread) ‖ N(0, I))."""
    each = (mean**2).sum(axis=1) + np.einsum("iaa->i", spread) - np.linalg.slogdet(spread)[1]
    return (each - mean.shape[1]).sum() / 2


def tree_covariances(tree, nodes):
    """(level, species, species) what each τ multiplies, and last the identity."""
    below = np.eye(len(tree.parent))
    for node in range(1, len(below)):
        below[node] += below[tree.parent[node]]
    paths = below[nodes]
    parts = [
        paths * (tree.length * (tree.level == level)) @ paths.T + np.diag(private[nodes])
        for level, private in enumerate(tree.private.T)
    ]
    return np.array([*parts, np.eye(len(nodes))])
