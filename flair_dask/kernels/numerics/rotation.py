"""Post-processing: linear maps of θ and M that leave Z unchanged."""

from typing import NamedTuple

import numpy as np

from flair_dask.kernels.numerics.layout import Layout


class Rotation(NamedTuple):
    """New factors, and the (d, d) matrix that takes each row θ_j to its new coordinates."""

    factors: np.ndarray
    transform: np.ndarray


def standardise(
    x: np.ndarray,
    factors: np.ndarray,
    loadings_gram: np.ndarray,
    total_spread: np.ndarray | None = None,
) -> Rotation:
    """Make MᵀX = 0 and MᵀM + Σ_i U_i = nI, with ΛᵀΛ diagonal and decreasing.

    `total_spread` is Σ_i U_i, if the scores are uncertain. Each factor's sign is such that its
    score of largest size is positive.
    """
    n, layout = len(x), Layout(x.shape[1], factors.shape[1])
    fixed, latent = layout.fixed, layout.latent
    stacked = np.hstack([x, factors])
    if total_spread is not None:
        root = np.linalg.cholesky(total_spread).T
        stacked = np.vstack([stacked, np.hstack([np.zeros((layout.k, layout.q)), root])])
    orthonormal, triangle = np.linalg.qr(stacked)
    explained = np.linalg.solve(triangle[fixed, fixed], triangle[fixed, latent])
    whitening = triangle[latent, latent].T / np.sqrt(n)
    axes = np.linalg.eigh(whitening.T @ loadings_gram @ whitening)[1][:, ::-1]
    scores = np.sqrt(n) * orthonormal[:n, latent] @ axes
    signs = np.where(scores[np.abs(scores).argmax(axis=0), np.arange(layout.k)] < 0, -1, 1)
    transform = np.eye(layout.d)
    transform[latent, fixed] = explained.T
    transform[latent, latent] = whitening @ axes * signs
    return Rotation(scores * signs, transform)
