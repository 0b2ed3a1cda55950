"""Posterior draws of θ_j, with the terms that all species share."""

import numpy as np

from flair_dask.kernels import cholesky, packed
from flair_dask.kernels.layout import Layout


def shared_map(rng: np.random.Generator, gram_inverse: np.ndarray, n: int, k: int) -> np.ndarray:
    """One draw's (d, d) matrix that takes a row (β*, λ*) to (β* + G C λ*, C λ*).

    G has columns N(0, (XᵀX)⁻¹). C is the symmetric root of (n − d − 1)(EᵀE)⁻¹, where the Wishart
    matrix EᵀE comes from Bartlett's triangle, at a cost that does not grow with n.
    """
    q = len(gram_inverse)
    leak = np.linalg.cholesky(gram_inverse) @ rng.standard_normal((q, k))
    triangle = np.tril(rng.standard_normal((k, k)), -1)
    triangle += np.diag(np.sqrt(rng.chisquare(n - q - np.arange(k))))
    values, vectors = np.linalg.eigh(triangle @ triangle.T)
    root = vectors * np.sqrt((n - q - k - 1) / values) @ vectors.T
    return np.block([[np.eye(q), np.zeros((q, k))], [root @ leak.T, root]])


def roots(covariance: np.ndarray) -> np.ndarray:
    """Upper triangles R with RᵀR = V, as (species, d, d) in float32."""
    factors = cholesky.factor(covariance).astype(np.float32)
    upper = packed.unpack(factors)
    upper *= np.triu(np.ones(upper.shape[1:], np.float32))
    return upper


def draw(
    rng: np.random.Generator, theta: np.ndarray, root: np.ndarray, maps: np.ndarray, layout: Layout
) -> tuple[np.ndarray, np.ndarray]:
    """β and λ as (draw, species, ·): N(θ_j, RᵀR) carried through one of `maps` for each draw."""
    noise = rng.standard_normal((len(theta), len(maps), theta.shape[1]), np.float32)
    values = np.empty((len(maps), *theta.shape), np.float32)
    np.matmul(noise, root, out=values.transpose(1, 0, 2))
    values += theta.astype(np.float32)
    maps = maps.astype(np.float32)
    return values @ maps[:, :, layout.fixed], values @ maps[:, :, layout.latent]
