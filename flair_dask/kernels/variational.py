"""The pooled prior's column update: q(θ_j) = N(m_j, V_j) under θ_j ~ N(μ_j, Σ).

Here `y` is (species, sample), `design` is A = [X M], and V_j and Σ⁻¹ are packed.
"""

from typing import NamedTuple

import numpy as np

from flair_dask.kernels import cholesky, packed
from flair_dask.kernels.columns import products_of
from flair_dask.kernels.links import Link
from flair_dask.kernels.newton import shortened
from flair_dask.kernels.tiles import Sums, cell_sums

# Shares of the full update. A species takes the first that does not lower its bound, or none.
DAMPING = (1.0, 0.4, 0.1)


class Update(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    log_determinant: np.ndarray
    bound_before: np.ndarray
    curvature_diagonal: np.ndarray


def expected_sums(
    y: np.ndarray,
    species: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    design: np.ndarray,
    link: Link,
    *,
    with_derivatives: bool,
) -> Sums:
    """E loglik, and on request Aᵀ(y − P) and AᵀWA, with z ~ N(a·m, aᵀVa) in each cell."""
    products = products_of(design)
    doubled = np.multiply(covariance, packed.trace_weights(mean.shape[1]), dtype=np.float32)
    return cell_sums(
        y,
        species,
        mean,
        design,
        link,
        gradient=slice(None if with_derivatives else 0),
        features=products if with_derivatives else None,
        variance=(doubled, products),
    )


def divergence(
    offset: np.ndarray, covariance: np.ndarray, log_determinant: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    """KL(N(μ + offset, V) ‖ N(μ, Σ)) for each species, with Σ⁻¹ as a full matrix."""
    d = len(precision)
    spread = covariance @ (packed.pack(precision) * packed.trace_weights(d))
    distance = np.einsum("ij,ij->i", offset @ precision, offset)
    return 0.5 * (distance + spread - d - log_determinant - np.linalg.slogdet(precision)[1])


def update(
    y: np.ndarray,
    design: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    prior_mean: np.ndarray,
    precision: np.ndarray,
    link: Link,
) -> Update:
    """Move towards V = (AᵀWA + Σ⁻¹)⁻¹ and m + V(Aᵀ(y − P) − Σ⁻¹(m − μ))."""
    mean, covariance = mean.copy(), covariance.astype(np.float64)
    pending = np.arange(len(mean))
    loglik, score, curvature = expected_sums(
        y, pending, mean, covariance, design, link, with_derivatives=True
    )
    log_determinant = cholesky.log_determinant(covariance)
    before = loglik - divergence(mean - prior_mean, covariance, log_determinant, precision)
    diagonal = curvature[:, packed.diagonal(len(precision))]
    curvature += packed.pack(precision)
    step = cholesky.solve(curvature, score - (mean - prior_mean) @ precision)
    step = shortened(step, step)
    change = cholesky.invert(curvature) - covariance

    for share in DAMPING:
        m = mean[pending] + share * step[pending]
        v = covariance[pending] + share * change[pending]
        value = expected_sums(y, pending, m, v, design, link, with_derivatives=False).loglik
        volume = cholesky.log_determinant(v)
        kept = value - divergence(m - prior_mean[pending], v, volume, precision) >= before[pending]
        done, pending = pending[kept], pending[~kept]
        mean[done], covariance[done] = m[kept], v[kept]
        log_determinant[done] = volume[kept]
        if not pending.size:
            break
    return Update(mean, covariance, log_determinant, before, diagonal)
