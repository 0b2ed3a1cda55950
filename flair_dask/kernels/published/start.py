"""The SVD start. Ẑ exists one tile at a time; `y` is (sample, species) with every sample."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from flair_dask.kernels.jit import compiled
from flair_dask.kernels.numerics.elementary import log_positive
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.links import Link
from flair_dask.kernels.numerics.tiles import cell_sums

TILE_CELLS = 2**17
OVERSAMPLING = 10


@dataclass(frozen=True)
class Smoother:
    """How a block of Y becomes real numbers: filled, and given a `basis`, turned into Ẑ."""

    sample_means: np.ndarray
    link: Link
    clip: float
    basis: np.ndarray | None = None

    def tiles(self, y: np.ndarray) -> Iterator[np.ndarray]:
        width = max(TILE_CELLS // len(y), 64)
        basis = None if self.basis is None else self.basis.astype(np.float32)
        for left in range(0, y.shape[1], width):
            tile = filled(y[:, left : left + width], self.sample_means)
            if basis is not None:
                np.matmul(basis, basis.T @ tile, out=tile)
                tile = self._predictor(tile)
            yield tile

    def _predictor(self, probability: np.ndarray) -> np.ndarray:
        limits = np.array([self.clip, 1 - self.clip], np.float32)
        if self.link.is_probit:
            return special.ndtri(np.clip(probability, *limits, out=probability))
        _clipped_logit(probability.reshape(-1), *limits)
        return probability


@compiled
def _clipped_logit(values: np.ndarray, low: float, high: float) -> None:
    for i in range(len(values)):
        probability = min(max(values[i], low), high)
        values[i] = log_positive(probability / (np.float32(1) - probability))


def filled(y: np.ndarray, sample_means: np.ndarray) -> np.ndarray:
    """Y in float32, with (row mean × column mean) in its unobserved cells."""
    values = y.astype(np.float32, order="C")
    if y.min() < 0:
        hidden = y < 0
        species_means = (y > 0).sum(axis=0) / np.maximum(len(y) - hidden.sum(axis=0), 1)
        guess = np.outer(sample_means.astype(np.float32), species_means.astype(np.float32))
        values += hidden * (guess + 1)
    return values


def gram_product(
    tiles: Iterator[np.ndarray], multiplicity: np.ndarray, subspace: np.ndarray
) -> np.ndarray:
    """T Tᵀ Q, for the matrix T whose columns come in `tiles`, each `multiplicity` times."""
    total, subspace = np.zeros(subspace.shape), subspace.astype(np.float32)
    for tile in tiles:
        mine, multiplicity = np.split(multiplicity, [tile.shape[1]])
        total += tile @ (mine[:, None] * (tile.T @ subspace))
    return total


def refined(subspace: np.ndarray, product: np.ndarray) -> np.ndarray:
    """Left singular vectors of T, strongest first, from orthonormal Q and T Tᵀ Q (Nyström)."""
    values, vectors = np.linalg.eigh(subspace.T @ product)
    floor = max(values[-1], 1.0) * 1e-6  # what float32 products can tell from zero
    root = (product + floor * subspace) @ (vectors / np.sqrt(np.maximum(values, 0) + floor))
    return np.linalg.svd(root, full_matrices=False)[0]


def beyond(x: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Orthonormal columns, orthogonal to X, that span what `vectors` add to X, in their order."""
    return np.linalg.qr(np.hstack([x, vectors]))[0][:, x.shape[1] :]


def without(x: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The residuals of `vectors` after regression on X."""
    return vectors - x @ np.linalg.solve(x.T @ x, x.T @ vectors)


def regress(tiles: Iterator[np.ndarray], design: np.ndarray) -> np.ndarray:
    """Least-squares coefficients of each column. With MᵀM = nI and MᵀX = 0, Λ is RS/√n."""
    projection = np.linalg.solve(design.T @ design, design.T).T.astype(np.float32)
    return np.vstack([tile.T @ projection for tile in tiles]).astype(np.float64)


def prior_variances(theta: np.ndarray, layout: Layout, limits: tuple[float, float]) -> np.ndarray:
    """Per species, the clipped mean squares of the starting β and λ."""
    squares = (theta[:, layout.fixed] ** 2, theta[:, layout.latent] ** 2)
    means = [part.sum(axis=1) / max(part.shape[1], 1) for part in squares]
    return np.clip(np.column_stack(means), *limits)


def start_loglik(
    y: np.ndarray, x: np.ndarray, smoother: Smoother, subspace: np.ndarray, k: int
) -> float:
    """The log likelihood of the start with k factors, on a table small enough to hold."""
    tiles, once = list(smoother.tiles(y)), np.ones(y.shape[1], np.float32)
    subspace = beyond(x, subspace[:, : x.shape[1] + k + OVERSAMPLING])
    for _ in range(2):
        subspace = beyond(
            x, refined(subspace, without(x, gram_product(iter(tiles), once, subspace)))
        )
    design = np.hstack([x, subspace[:, :k]])
    theta = regress(iter(tiles), design)
    return float(cell_sums(y, np.arange(len(y)), design, theta, smoother.link).loglik.sum())
