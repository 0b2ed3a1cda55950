"""Each sample's factors given the species: the sums that tiles of species add up to.

Here `y` is (sample, species), and a row of `design` is a_i = (x_i, η_i).
"""

import numpy as np

from flair_dask.kernels.numerics import packed
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.links import Link
from flair_dask.kernels.numerics.tiles import Sums, cell_sums


def row_sums(
    y: np.ndarray,
    samples: np.ndarray,
    design: np.ndarray,
    theta: np.ndarray,
    layout: Layout,
    link: Link,
    multiplicity: np.ndarray | None = None,
) -> Sums:
    """The log likelihood of `y[samples]`, its gradient in η and its packed curvature."""
    theta = theta.astype(np.float32, copy=False)
    return cell_sums(
        y,
        samples,
        design,
        theta,
        link,
        multiplicity=multiplicity,
        gradient=layout.latent,
        features=lambda slab: packed.outer_products(theta[slab, layout.latent]),
    )


def with_prior(sums: Sums, offset: np.ndarray, precision: np.ndarray | None = None) -> Sums:
    """Add a normal prior, from η's `offset` from its mean and its packed precision, or I."""
    pull = offset if precision is None else packed.times(precision, offset)
    curvature = packed.pack(np.eye(offset.shape[1])) if precision is None else precision
    value = sums.loglik - 0.5 * (offset * pull).sum(axis=1)
    return Sums(value, sums.gradient - pull, sums.weighted + curvature)
