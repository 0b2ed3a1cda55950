"""Intervals for ‖λ_j‖² that allow for species differing in how strongly they follow the factors.

One Σ draws every species' ‖λ‖² towards the same size, so the smallest and the largest are missed.
Here the prior covariance of λ given β, D, is instead s_j D, where s_j varies among species with the
variance ω. All is to first order about s = 1. P is the prior precision, and g = P(m − μ).
"""

from typing import NamedTuple

import numpy as np

from flair_dask.kernels.numerics import packed

# Where few species are well observed, ω is drawn to 0 as if by this much more information.
PRIOR_WEIGHT = 200.0
LARGEST_VARIANCE = 0.5
SMALLEST_SCALE = 0.2


class Scale(NamedTuple):
    """For each species, the score of s, the slope of E‖λ‖² in s, and A = (P − PVP) D for λ."""

    score: np.ndarray
    slope: np.ndarray
    known: np.ndarray

    @property
    def information(self) -> np.ndarray:
        return _trace(self.known, self.known) / 2

    @classmethod
    def of(
        cls,
        deviation: np.ndarray,
        covariance: np.ndarray,
        precision: np.ndarray,
        loadings: np.ndarray,
    ) -> "Scale":
        """`deviation` is m − μ. V and P are packed, and one P may serve all."""
        latent = slice(deviation.shape[1] - loadings.shape[1], None)
        full = packed.unpack(precision)
        given = np.linalg.inv(full[:, latent, latent])
        kept = packed.unpack(covariance) @ full[:, :, latent]
        known = (full[:, latent, latent] - full[:, latent] @ kept) @ given
        pull, kept = packed.times(precision, deviation)[:, latent], kept[:, latent]
        moved = kept @ given
        return cls(
            (np.einsum("ja,jab,jb->j", pull, given, pull) - np.einsum("jaa->j", known)) / 2,
            2 * np.einsum("ja,jab,jb->j", loadings, moved, pull)
            + np.einsum("jab,jab->j", moved, kept),
            known,
        )

    def sums(self, multiplicity: np.ndarray) -> np.ndarray:
        """What `variance_among_species` needs, to be added over blocks."""
        score, information, square = self.score, self.information, self.known @ self.known
        powers = (_trace(square, self.known), _trace(square, square) / 2)
        parts = (information**2, score * information, score**2 - information, *powers)
        return np.array(parts) @ multiplicity

    def correction(self, mean: float, variance: float) -> tuple[np.ndarray, np.ndarray]:
        """What E‖λ‖² and its variance gain if s has this mean and variance among species."""
        left = variance / (1 + variance * self.information)
        scale = 1 + left * (self.score - (mean - 1) * self.information) / mean
        # The effect of a larger s levels off.
        return self.slope * np.log(np.maximum(scale, SMALLEST_SCALE)), self.slope**2 * left


def variance_among_species(sums: np.ndarray) -> float:
    """ω, by moments. With e = s − 1, a score has the mean e I and the variance ½ tr (A + e A²)²."""
    mean, square, cubes, fourths = sums[1:] / (sums[0] + PRIOR_WEIGHT)
    excess = square - mean * cubes - mean**2 * (1 + fourths)
    return float(np.clip(excess / (1 + fourths), 0, LARGEST_VARIANCE))


def _trace(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("jab,jba->j", first, second)
