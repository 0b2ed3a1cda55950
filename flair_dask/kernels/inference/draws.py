"""Posterior draws of θ_j, with the terms that all species share."""

import numpy as np

from flair_dask.kernels.numerics import cholesky, packed
from flair_dask.kernels.numerics.layout import Layout


def shared_map(rng: np.random.Generator, alignment: np.ndarray, dof: float) -> np.ndarray:
    """One draw's (d, d) matrix that takes a row (β*, λ*) to (β* + G C λ*, C λ*).

    G is the `alignment`, the part of the true factors that follows the design.
    C is the symmetric root of (dof − k − 1)(EᵀE)⁻¹, where the Wishart matrix EᵀE comes from
    Bartlett's triangle, at a cost that does not grow with n.
    """
    q, k = alignment.shape
    triangle = np.tril(rng.standard_normal((k, k)), -1)
    triangle += np.diag(np.sqrt(rng.chisquare(dof - np.arange(k))))
    values, vectors = np.linalg.eigh(triangle @ triangle.T)
    root = vectors * np.sqrt((dof - k - 1) / values) @ vectors.T
    return np.block([[np.eye(q), np.zeros((q, k))], [root @ alignment.T, root]])


def root_of(matrices: np.ndarray) -> np.ndarray:
    """The symmetric root of each positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(values.clip(0))[..., None, :] @ np.swapaxes(vectors, -1, -2)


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
