"""Each species' coefficients and loadings given the factors, under the published prior.

Here `y` is (species, sample), `design` is A = [X M] and a row of `theta` is θ_j = (β_j, λ_j).
"""

from typing import NamedTuple

import numpy as np

from flair_dask.kernels import cholesky, packed
from flair_dask.kernels.links import Link
from flair_dask.kernels.newton import Ascent
from flair_dask.kernels.tiles import Features, Sums, cell_sums

# After a shorter step the last Hessian still serves, and a pass costs a fifth as much.
FRESH_HESSIAN_STEP = 0.05


class Modes(NamedTuple):
    theta: np.ndarray
    converged: np.ndarray
    objective_before: float


def products_of(design: np.ndarray) -> Features:
    return lambda slab: packed.outer_products(design[slab])


def log_prior(theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
    return -0.5 * np.einsum("ij,ij,ij->i", theta, theta, precision)


def derivatives(
    y: np.ndarray, species: np.ndarray, theta: np.ndarray, design: np.ndarray, link: Link
) -> Sums:
    """The log likelihood, its gradient Aᵀ(y − p) and its curvature AᵀWA."""
    products = products_of(design)
    return cell_sums(y, species, theta, design, link, gradient=slice(None), features=products)


def find_modes(
    y: np.ndarray,
    design: np.ndarray,
    theta: np.ndarray,
    precision: np.ndarray,
    link: Link,
    *,
    bound: np.ndarray,
    tolerance: float,
    max_steps: int,
) -> Modes:
    """Maximise `loglik(θ_j) − ½ Σ precision θ_j²` within the box, for each species."""
    ascent = Ascent.at(theta, bound, tolerance)
    diagonal = packed.diagonal(theta.shape[1])
    fresh = np.ones(len(theta), bool)
    for step in range(max_steps):
        active, trial = ascent.active, ascent.trial
        full = derivatives(y, active[fresh], trial[fresh], design, link)
        full.weighted[:, diagonal] += precision[active[fresh]]
        light = cell_sums(y, active[~fresh], trial[~fresh], design, link, gradient=slice(None))
        value, gradient = log_prior(trial, precision[active]), -precision[active] * trial
        for chosen, sums in ((fresh, full), (~fresh, light)):
            value[chosen] += sums.loglik
            gradient[chosen] += sums.gradient
        if step == 0:
            objective_before, curvature = float(value.sum()), full.weighted
        else:
            curvature[active[fresh]] = full.weighted
        ascent.advance(value, gradient, full.weighted if fresh.all() else curvature[active])
        if not ascent.active.size:
            break
        fresh = ascent.distance() > FRESH_HESSIAN_STEP
    converged = np.ones(len(theta), bool)
    converged[ascent.active] = False
    return Modes(ascent.point, converged, objective_before)


def laplace_covariance(
    y: np.ndarray, design: np.ndarray, theta: np.ndarray, precision: np.ndarray, link: Link
) -> tuple[np.ndarray, np.ndarray]:
    """Each packed V_j = (AᵀW_jA + prior precision)⁻¹, and each species' total weight."""
    everyone = np.arange(len(theta))
    curvature = cell_sums(y, everyone, theta, design, link, features=products_of(design)).weighted
    total_weight = curvature[:, 0].copy()  # the design's first column is the intercept
    curvature[:, packed.diagonal(theta.shape[1])] += precision
    return cholesky.invert(curvature), total_weight
