"""The sums over species that a sample's scores need. `distributions` has the notation."""

import numpy as np

from flair_dask.kernels.jit import compiled
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.numerics.links import expect_cells
from flair_dask.kernels.numerics.tiles import Sums
from flair_dask.kernels.pooled.distributions import Posteriors, Samples

SAMPLES_AT_ONCE = 512


def row_sums(
    samples: Samples,
    posteriors: Posteriors,
    multiplicity: np.ndarray,
    weight: np.ndarray,
    gradient: np.ndarray,
) -> np.ndarray:
    """For each sample: the gradient of its expected log likelihood in η, then the packed
    curvature. `weight`, which may be sparse, and `gradient` are those of the species' updates."""
    layout = samples.layout
    moments = posteriors.second_moments()[:, layout.latent_rows] * multiplicity[:, None]
    sums = np.empty((len(gradient), layout.k + packed.size(layout.k)), np.float32)
    sums[:, : layout.k] = gradient
    for top in range(0, len(gradient), SAMPLES_AT_ONCE):
        band = slice(top, top + SAMPLES_AT_ONCE)
        _split_rows(weight[band] @ moments, samples.design[band], layout.q, sums[band])
    return sums


@compiled
def _split_rows(weighted: np.ndarray, design: np.ndarray, q: int, sums: np.ndarray) -> None:
    """From λ's packed rows of each S_i: take S_i a_i from the gradient, and copy the curvature."""
    k = design.shape[1] - q
    for i in range(len(weighted)):
        a, gradient, start = design[i], sums[i], 0
        for row in range(k):
            entries, total = weighted[i, start:], np.float32(0)
            own, curvature = entries[q:], sums[i, k + row * (row + 1) // 2 :]
            for column in range(q + row + 1):
                total += entries[column] * a[column]
            for column in range(row):
                gradient[column] -= own[column] * a[q + row]
            for column in range(row + 1):
                curvature[column] = own[column]
            gradient[row] -= total
            start += q + row + 1


def sample_sums(
    y: np.ndarray,
    samples: Samples,
    species: Posteriors,
    effects: tuple[np.ndarray, np.ndarray] | None = None,
) -> Sums:
    """Each sample's expected log likelihood, gradient and curvature, with the species fixed.

    `effects` is the mean and variance that groups add to each (sample, species) z.
    """
    linear, square = (np.ascontiguousarray(part.T) for part in samples.predictor(species))
    loglik, shift = np.zeros(len(y)), None
    if effects is not None:
        shift = np.array(effects[0].T, np.float32, order="C")
        square += effects[1].T
    # Transposed, so that the log likelihood is summed by sample.
    once, probit = np.ones(y.shape[1], np.float32), samples.link.is_probit or None
    expect_cells(np.ascontiguousarray(y.T), once, linear, square, shift, loglik, probit)
    gradient = linear.T @ species.mean[:, samples.layout.latent].astype(np.float32)
    sums = row_sums(samples, species, once, square.T, gradient)
    return Sums(loglik, *np.hsplit(sums.astype(np.float64), [samples.layout.k]))
