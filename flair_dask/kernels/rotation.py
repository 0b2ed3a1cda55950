"""Post-processing: linear maps of θ and M that leave Z unchanged."""

from typing import NamedTuple

import numpy as np


class Rotation(NamedTuple):
    """New factors, and the (d, d) matrix that takes each row θ_j to its new coordinates."""

    factors: np.ndarray
    transform: np.ndarray


def standardise(x: np.ndarray, factors: np.ndarray, loadings_gram: np.ndarray) -> Rotation:
    """Make MᵀM = nI and MᵀX = 0, with ΛᵀΛ diagonal and decreasing.

    Each factor's sign is such that its score of largest size is positive.
    """
    (n, q), k = x.shape, factors.shape[1]
    orthonormal, triangle = np.linalg.qr(np.hstack([x, factors]))
    explained = np.linalg.solve(triangle[:q, :q], triangle[:q, q:])
    whitening = triangle[q:, q:].T / np.sqrt(n)
    axes = np.linalg.eigh(whitening.T @ loadings_gram @ whitening)[1][:, ::-1]
    scores = np.sqrt(n) * orthonormal[:, q:] @ axes
    signs = np.sign(scores[np.abs(scores).argmax(axis=0), np.arange(k)])
    transform = np.eye(q + k)
    transform[q:, :q] = explained.T
    transform[q:, q:] = whitening @ axes * signs
    return Rotation(scores * signs, transform)
