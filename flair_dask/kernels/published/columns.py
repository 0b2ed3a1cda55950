"""Each species' coefficients and loadings given the factors, under the published prior.

Here `y` is (species, sample), `design` is A = [X M] and a row of `theta` is θ_j = (β_j, λ_j).
"""

from typing import NamedTuple

import numpy as np

from flair_dask.kernels.jit import compiled
from flair_dask.kernels.numerics import cholesky, packed
from flair_dask.kernels.numerics.links import Link
from flair_dask.kernels.numerics.newton import Ascent
from flair_dask.kernels.numerics.tiles import Features, cell_sums

# After a shorter step the last Hessian still serves, and a pass costs a fifth as much.
FRESH_HESSIAN_STEP = 0.05


class Modes(NamedTuple):
    theta: np.ndarray
    converged: np.ndarray
    objective_before: np.ndarray


def products_of(design: np.ndarray) -> Features:
    return lambda slab: packed.outer_products(design[slab])


def log_prior(theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
    return -0.5 * np.einsum("ij,ij,ij->i", theta, theta, precision)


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
    fresh_hessian_step: float = FRESH_HESSIAN_STEP,
) -> Modes:
    """Maximise `loglik(θ_j) − ½ Σ precision θ_j²` within the box, for each species."""
    ascent = Ascent.at(theta, bound, tolerance)
    value, gradient = np.empty(len(theta)), np.empty(theta.shape)
    for step in range(max_steps):
        active, fresh = ascent.active, ascent.distance > fresh_hessian_step
        for rows, products in ((fresh, products_of(design)), (~fresh, None)):
            if not rows.any():
                continue
            species, trial = active[rows], ascent.trial[rows]
            sums = cell_sums(
                y, species, trial, design, link, gradient=slice(None), features=products
            )
            _add_prior(trial, precision, species, *sums)
            value[species], gradient[species] = sums.loglik, sums.gradient
            if step == 0:
                objective_before, curvature = value.copy(), sums.weighted
            elif products:
                curvature[species] = sums.weighted
        moving = active if len(active) < len(theta) else slice(None)
        ascent.advance(value[moving], gradient[moving], curvature[moving])
        if not ascent.active.size:
            break
    converged = np.ones(len(theta), bool)
    converged[ascent.active] = False
    return Modes(ascent.point, converged, objective_before)


@compiled
def _add_prior(
    theta: np.ndarray,
    precision: np.ndarray,
    species: np.ndarray,
    value: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
) -> None:
    for row in range(len(species)):
        for i in range(theta.shape[1]):
            weight = precision[species[row], i]
            value[row] -= 0.5 * weight * theta[row, i] ** 2
            gradient[row, i] -= weight * theta[row, i]
            if curvature.size:
                curvature[row, i * (i + 3) // 2] += weight


def laplace_covariance(
    y: np.ndarray, design: np.ndarray, theta: np.ndarray, precision: np.ndarray, link: Link
) -> tuple[np.ndarray, np.ndarray]:
    """Each packed V_j = (AᵀW_jA + prior precision)⁻¹, and each species' total weight."""
    everyone = np.arange(len(theta))
    curvature = cell_sums(y, everyone, theta, design, link, features=products_of(design)).weighted
    total_weight = curvature[:, 0].copy()  # the design's first column is the intercept
    curvature[:, packed.diagonal(theta.shape[1])] += precision
    return cholesky.invert(curvature), total_weight
