"""Probabilities with a normal linear predictor integrated out."""

from functools import cache

import numpy as np

from flair_dask.kernels.jit import compiled
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.numerics.elementary import exp_negative, f32, scaled_normal_tail
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.links import Link


@cache
def _normal_mixture(link: Link) -> tuple[np.ndarray, np.ndarray]:
    """Variances and weights with h(z) = Σ weight × Φ(z / sd).

    The logistic is a normal whose sd is twice a Kolmogorov variable. The trapezoid rule in log sd
    gives it to 1e-6, however large the variance of z. Gauss–Hermite fails at large variances.
    """
    if link.is_probit:
        return np.ones(1, f32), np.ones(1, f32)
    half_sd, terms = np.geomspace(0.28, 3.6, 14)[:, None], np.arange(1, 40)
    series = (-1.0) ** (terms - 1) * (terms * half_sd) ** 2 * np.exp(-2 * (terms * half_sd) ** 2)
    weights = series.sum(axis=1)
    return (4 * half_sd[:, 0] ** 2).astype(f32), (weights / weights.sum()).astype(f32)


def expected_probability(link: Link, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """E h(z) for z ~ N(mean, variance), in float32."""
    mean, variance = (np.ascontiguousarray(part, f32) for part in (mean, variance))
    result = np.zeros_like(mean)
    _add_normal_probabilities(mean, variance, *_normal_mixture(link), result)
    return np.minimum(result, 1, out=result)


@compiled
def _add_normal_probabilities(
    mean: np.ndarray, variance: np.ndarray, noise: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    for i in range(mean.shape[0]):
        for part in range(len(weights)):
            added, weight = noise[part], weights[part]
            for j in range(mean.shape[1]):
                u = mean[i, j] / np.sqrt(variance[i, j] + added)
                tail = exp_negative(f32(-0.5) * u * u) * scaled_normal_tail(abs(u))
                out[i, j] += weight * (f32(1) - tail if u > 0 else tail)


def predictor_moments(
    design: np.ndarray, spread: np.ndarray, theta: np.ndarray, covariance: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of z, as (sample, species).

    A row of `design` is x and the mean of η, and a row of `spread` is η's packed covariance.
    Given the species' packed `covariance`, θ_j is integrated out as well.
    """
    d, k = design.shape[1], packed.order_of(spread.shape[1])
    layout = Layout(d - k, k)
    squares = packed.outer_products(theta[:, layout.latent])
    if covariance is not None:
        squares = squares + covariance[:, layout.latent_entries]
    variance = (spread * packed.trace_weights(k)).astype(f32) @ squares.T
    if covariance is not None:
        variance += (packed.outer_products(design) * packed.trace_weights(d)) @ covariance.T
    return (design @ theta.T).astype(f32), np.maximum(variance, 0)


def predictor_sd(
    design: np.ndarray,
    spread: np.ndarray,
    theta: np.ndarray,
    covariance: np.ndarray,
    slope: np.ndarray,
    layout: Layout,
    shared: tuple[np.ndarray, float] | None,
) -> np.ndarray:
    """The sd, from θ_j, of a predicted probability, expressed as a shift in the mean of z.

    The probability depends on θ_j through mean / √(noise + variance). By the delta method its
    gradient is g = (x, η − slope × Sλ), with `slope` = mean / (noise + variance). `shared` holds
    the variance of the factors' mean at each sample, and that of their scale.
    """
    loadings, matrices = theta[:, layout.latent], packed.unpack(covariance)
    strength = (loadings**2).sum(axis=1)
    variance = np.empty(slope.shape)
    for i, (row, factor_covariance) in enumerate(zip(design, packed.unpack(spread), strict=True)):
        gradient = np.tile(row.astype(f32), (len(theta), 1))
        gradient[:, layout.latent] -= slope[i][:, None] * (loadings @ factor_covariance)
        variance[i] = np.einsum("ja,ja->j", gradient, (matrices @ gradient[:, :, None])[:, :, 0])
        if shared:
            # The shared terms move the factors' mean and scale. They matter only as far as η is
            # drawn from the population, and not inferred from the same species.
            open_part = loadings @ factor_covariance
            share = np.einsum("ja,ja->j", open_part, loadings)
            variance[i] += share * (shared[0][i] + shared[1] * slope[i] ** 2 * strength)
    return np.sqrt(np.maximum(variance, 0))
