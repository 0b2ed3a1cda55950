"""How weighted sums of a block's probabilities change with its θ_j, and with the shared terms."""

from typing import Any

import numpy as np
from scipy import sparse

from flair_dask.kernels.inference.prediction import expected_probability
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.links import Link

# Of z, for the probability's derivatives. A smaller one would lose them to rounding.
STEP = 0.2


class SumErrors:
    """For (species, column) `weights`, dense or sparse, and the species' packed `covariance`.

    η's covariance counts as a multiple of I. `following` is that of `following_the_mean`.
    """

    def __init__(
        self,
        weights: Any,
        theta: np.ndarray,
        covariance: np.ndarray,
        layout: Layout,
        link: Link,
        following: np.ndarray | None,
    ) -> None:
        self.weights, self.following = weights, following
        self.layout, self.link, self.squares = layout, link, weights**2
        self.covariance = packed.unpack(covariance.astype(np.float32))
        self.loadings = theta[:, layout.latent].astype(np.float32)
        self.by_loading = _weighted(weights, self.loadings)
        self.by_product = _weighted(weights, packed.outer_products(self.loadings))

    def at(
        self,
        design: np.ndarray,
        spread: np.ndarray,
        moments: tuple[np.ndarray, np.ndarray],
        probability: np.ndarray,
        counted: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        """By (scenario, column): the variance from the V_j, and the gradients in G, C and any μ.

        A scenario adds up `counted` × `probability`, which are (scenario, member, species). The
        other arguments have a row for each member, and `moments` is z's mean and variance.
        """
        layout, (mean, variance), members = self.layout, moments, probability.shape[:2]
        below, above = (
            expected_probability(self.link, mean + step, variance).reshape(probability.shape)
            for step in (-STEP, STEP)
        )
        counted = counted.astype(np.float32)
        slope = counted * (above - below) / (2 * STEP)
        curvature = counted * (above + below - 2 * probability.astype(np.float32)) / STEP**2
        # The shared errors matter only as far as η is unknown, and not inferred from the species.
        unknown = spread[:, packed.diagonal(layout.k)].mean(axis=1, dtype=np.float32)
        unknown = unknown.reshape(members)
        # A probability's slope in the variance of z is half of its curvature in the mean.
        widening = np.einsum("sm,smj->sj", unknown, curvature)
        rows = design.astype(np.float32).reshape(*members, -1)
        gradient = (slope.transpose(0, 2, 1) @ rows).transpose(1, 0, 2)
        gradient[:, :, layout.latent] += widening.T[:, :, None] * self.loadings[:, None]
        own = np.einsum("jsa,jsa->sj", gradient @ self.covariance, gradient).clip(0) @ self.squares
        count, columns = own.shape
        alignment = self.by_loading @ gradient[:, :, layout.fixed].reshape(len(gradient), -1)
        alignment = alignment.reshape(columns, layout.k, count, layout.q).transpose(2, 0, 3, 1)
        scale = (self.by_product @ widening.T).reshape(columns, -1, count).transpose(2, 0, 1)
        alignment = alignment * np.sqrt(unknown.mean(axis=1, dtype=np.float64))[:, None, None, None]
        if self.following is None:
            return own, alignment, scale.astype(np.float64)
        in_mean = self.weights.T @ (gradient @ self.following).reshape(len(gradient), -1)
        return (
            own,
            alignment,
            scale.astype(np.float64),
            in_mean.reshape(columns, count, -1).swapaxes(0, 1),
        )


def following_the_mean(covariance: np.ndarray, basis: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """V P: how each m_j moves with the pooled prior's mean μ, in the coordinates that whiten Σ."""
    return (packed.unpack(covariance) @ np.linalg.inv(basis) / scale[:, None]).astype(np.float32)


def information_on_the_mean(
    covariance: np.ndarray, basis: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Σ_j (P − P V P), in the same coordinates."""
    pulls = np.linalg.inv(basis) / scale[:, None]
    kept = np.tensordot(pulls, packed.unpack(covariance) @ pulls, ((0, 1), (0, 1)))
    return np.diag((1 / scale).sum(axis=0, dtype=np.float64)) - kept


def _weighted(weights: Any, values: np.ndarray) -> Any:
    """The (column × value, species) products of (species, column) and (species, value) arrays."""
    count, width = values.shape
    if not sparse.issparse(weights):
        return (weights.astype(np.float32)[:, :, None] * values[:, None]).reshape(count, -1).T
    entries = weights.tocoo()
    rows = (entries.col[:, None] * width + np.arange(width)).ravel()
    products = (entries.data[:, None] * values[entries.row]).astype(np.float32).ravel()
    shape = (weights.shape[1] * width, count)
    return sparse.csr_array((products, (rows, np.repeat(entries.row, width))), shape)
