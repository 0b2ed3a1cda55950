"""Each sample's factors given the species: the sums that tiles of species add up to.

Here `y` is (sample, species), and a row of `design` is a_i = (x_i, η_i).
"""

import numpy as np

from flair_dask.kernels import packed
from flair_dask.kernels.layout import Layout
from flair_dask.kernels.links import Link
from flair_dask.kernels.tiles import Sums, cell_sums


def row_sums(
    y: np.ndarray,
    samples: np.ndarray,
    design: np.ndarray,
    theta: np.ndarray,
    covariance: np.ndarray | None,
    layout: Layout,
    link: Link,
    *,
    multiplicity: np.ndarray | None = None,
    with_derivatives: bool = True,
) -> Sums:
    """The log likelihood of `y[samples]`, its gradient in η and its packed curvature.

    Given each species' packed `covariance` V_j, they are expectations over θ_j. Then, with
    S_i = Σ_j W_ij V_j, the gradient loses (S_i a_i)[λ] and the curvature gains S_i[λ, λ].
    """
    d, latent = layout.d, layout.latent
    theta = theta.astype(np.float32, copy=False)
    variance = None
    if covariance is not None:
        variance = (packed.outer_products(design) * packed.trace_weights(d), covariance.__getitem__)
    if not with_derivatives:
        return cell_sums(
            y, samples, design, theta, link, multiplicity=multiplicity, variance=variance
        )

    def features(slab: slice) -> np.ndarray:
        products = packed.outer_products(theta[slab, latent])
        # The rows of V_j that belong to λ are the end of its packed form.
        return products if covariance is None else np.hstack([products, covariance[slab, skip:]])

    skip = layout.latent_rows.start
    loglik, gradient, weighted = cell_sums(
        y,
        samples,
        design,
        theta,
        link,
        multiplicity=multiplicity,
        gradient=latent,
        features=features,
        variance=variance,
    )
    if covariance is None:
        return Sums(loglik, gradient, weighted)
    curvature, spread = np.hsplit(weighted, [packed.size(layout.k)])
    pull = np.einsum("ikd,id->ik", spread[:, packed.positions(d)[latent] - skip], design)
    return Sums(loglik, gradient - pull, curvature + spread[:, layout.latent_entries - skip])


def with_prior(sums: Sums, factors: np.ndarray) -> Sums:
    """Add the standard normal prior on η."""
    value = sums.loglik - 0.5 * (factors**2).sum(axis=1)
    return damped(Sums(value, sums.gradient - factors, sums.weighted))


def damped(sums: Sums) -> Sums:
    """Add the prior's curvature, so that a sample with little information takes a short step."""
    return sums._replace(weighted=sums.weighted + packed.pack(np.eye(sums.gradient.shape[1])))
