"""Entries of ΛΛᵀ and their correlations: means and intervals in closed form, with no draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from flair_dask.kernels.numerics import packed


@dataclass(frozen=True)
class Side:
    """Some species' loadings λ_j and the packed covariances of those loadings."""

    loadings: np.ndarray
    covariance: np.ndarray

    def __getitem__(self, chosen: slice | np.ndarray) -> "Side":
        return Side(self.loadings[chosen], self.covariance[chosen])

    @cached_property
    def strength(self) -> np.ndarray:
        return (self.loadings**2).sum(axis=1)

    @cached_property
    def trace(self) -> np.ndarray:
        return self.covariance[:, packed.diagonal(self.loadings.shape[1])].sum(axis=1)

    @cached_property
    def variance(self) -> np.ndarray:
        """The posterior mean of ‖λ_j‖²."""
        return self.strength + self.trace

    @cached_property
    def doubled(self) -> np.ndarray:
        return self.covariance * packed.trace_weights(self.loadings.shape[1])

    @cached_property
    def squares(self) -> np.ndarray:
        rows, columns = packed.indices(self.loadings.shape[1])
        return self.loadings[:, rows] * self.loadings[:, columns]

    @cached_property
    def covariance_times_loadings(self) -> np.ndarray:
        """V_j λ_j."""
        return np.einsum("jab,jb->ja", packed.unpack(self.covariance), self.loadings)

    @cached_property
    def own(self) -> np.ndarray:
        """λ_jᵀ V_j λ_j."""
        return np.einsum("ja,ja->j", self.covariance_times_loadings, self.loadings)


class Interval(NamedTuple):
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def mean_correlation(left: Side, right: Side) -> np.ndarray:
    return left.loadings @ right.loadings.T / np.sqrt(np.outer(left.variance, right.variance))


def covariances(left: Side, right: Side, shared: float, level: float) -> Interval:
    """λ_j·λ_l for different species. `shared` is the variance of an off-diagonal entry of C²."""
    mean = left.loadings @ right.loadings.T
    half = _quantile(level) * np.sqrt(_product_variance(left, right, mean, shared))
    return Interval(mean, mean - half, mean + half)


def correlations(left: Side, right: Side, shared: float, level: float) -> Interval:
    """The covariances c over the products s of both species' sds, with Fieller's intervals.

    Those hold each r for which c − r s could be 0, so they hold 0 just when the covariance's do.
    The delta method takes the variance at the estimate, which is far too small if s is uncertain.
    """
    product = left.loadings @ right.loadings.T
    scale = np.sqrt(np.outer(left.variance, right.variance))
    u, v = scale / left.variance[:, None], scale / right.variance
    ua, vb = u * left.strength[:, None], v * right.strength
    joint = u * (left.covariance_times_loadings @ right.loadings.T) + v * (
        left.loadings @ right.covariance_times_loadings.T
    )
    joint += shared * product * (ua + vb)
    of_scale = u**2 * left.own[:, None] + v**2 * right.own
    of_scale += shared * ((ua**2 + vb**2) / 2 + u * v * product**2)
    # r is inside where a r² − 2 b r + c ≤ 0.
    z2 = _quantile(level) ** 2
    a, b = scale**2 - z2 * of_scale, product * scale - z2 * joint
    c = product**2 - z2 * _product_variance(left, right, product, shared)
    mean, root = product / scale, np.sqrt(np.maximum(b**2 - a * c, 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        lower = np.where(a + 2 * b + c <= 0, -1, (b - root) / a)
        upper = np.where(a - 2 * b + c <= 0, 1, (b + root) / a)
    return Interval(mean, np.fmin(lower, mean).clip(-1), np.fmax(upper, mean).clip(None, 1))


def p_values(left: Side, right: Side, shared: float) -> np.ndarray:
    """That the covariance of two different species is 0."""
    product = left.loadings @ right.loadings.T
    variance = _product_variance(left, right, product, shared)
    return special.erfc(np.abs(product) / np.sqrt(2 * variance))


def variances(
    side: Side,
    shared: float,
    level: float,
    debias: bool,
    correction: tuple[np.ndarray, np.ndarray] | None = None,
) -> Interval:
    """‖λ_j‖², from the gamma distribution with its posterior mean and variance.

    Noise adds tr V to ‖λ̃‖², and the posterior adds it again. With `debias` the lower limit
    allows for that, so that a species with hardly any loadings can be covered. A `correction` is
    added to the mean and to the variance, for the limits alone.
    """
    mean = side.variance
    variance = (
        4 * side.own + 2 * (side.doubled * side.covariance).sum(axis=1) + 2 * shared * mean**2
    )
    if correction:
        mean = np.maximum(mean + correction[0], mean / 4)
        variance = variance * np.maximum(mean / side.variance, 1) + correction[1]
    shape, tail = mean**2 / variance, (1 - level) / 2
    lower, upper = (special.gammaincinv(shape, at) * mean / shape for at in (tail, 1 - tail))
    if debias:
        lower = np.maximum(lower - 2 * side.trace, 0)
    return Interval(
        side.variance, np.minimum(lower, side.variance), np.maximum(upper, side.variance)
    )


def _product_variance(left: Side, right: Side, product: np.ndarray, shared: float) -> np.ndarray:
    own = left.doubled @ (right.squares + right.covariance).T + left.squares @ right.doubled.T
    return own + shared * (np.outer(left.variance, right.variance) + product**2)


def _quantile(level: float) -> float:
    return float(special.ndtri((1 + level) / 2))
