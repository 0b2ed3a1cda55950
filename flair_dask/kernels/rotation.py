"""Post-processing: linear maps of θ and M that leave Z unchanged."""

from typing import NamedTuple

import numpy as np

from flair_dask.kernels.layout import Layout


class Rotation(NamedTuple):
    """New factors, and the (d, d) matrix that takes each row θ_j to its new coordinates."""

    factors: np.ndarray
    transform: np.ndarray


def standardise(x: np.ndarray, factors: np.ndarray, loadings_gram: np.ndarray) -> Rotation:
    """Make MᵀM = nI and MᵀX = 0, with ΛᵀΛ diagonal and decreasing.

    Each factor's sign is such that its score of largest size is positive.
    """
    n, layout = len(x), Layout(x.shape[1], factors.shape[1])
    fixed, latent = layout.fixed, layout.latent
    orthonormal, triangle = np.linalg.qr(np.hstack([x, factors]))
    explained = np.linalg.solve(triangle[fixed, fixed], triangle[fixed, latent])
    whitening = triangle[latent, latent].T / np.sqrt(n)
    axes = np.linalg.eigh(whitening.T @ loadings_gram @ whitening)[1][:, ::-1]
    scores = np.sqrt(n) * orthonormal[:, latent] @ axes
    signs = np.sign(scores[np.abs(scores).argmax(axis=0), np.arange(layout.k)])
    transform = np.eye(layout.d)
    transform[latent, fixed] = explained.T
    transform[latent, latent] = whitening @ axes * signs
    return Rotation(scores * signs, transform)
