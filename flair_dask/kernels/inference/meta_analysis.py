"""Random-effects meta-analysis of species: estimates e_j with covariances V_j, and e_j's true
values spread around their mean with covariance τ²S.

S is the inverse of the covariance of the term's columns, so results do not depend on its coding.
"""

from typing import NamedTuple

import numpy as np


def inverse(matrices: np.ndarray) -> np.ndarray:
    """LAPACK takes a hundred times as long for a stack of 1 × 1 matrices."""
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


class WeightedSums(NamedTuple):
    """With W = V⁻¹, the sums over species of 1, W, WSW, tr WS, We and eᵀWe."""

    species: int
    weight: np.ndarray
    squared_weight: np.ndarray
    trace: float
    weighted: np.ndarray
    squares: float

    @classmethod
    def of(cls, estimate: np.ndarray, covariance: np.ndarray, spread: np.ndarray) -> "WeightedSums":
        """`spread` is S⁻¹."""
        weight, shape = inverse(covariance), inverse(spread)
        weighted = np.einsum("jab,jb->ja", weight, estimate)
        return cls(
            len(estimate),
            weight.sum(axis=0),
            np.einsum("jab,bc,jcd->ad", weight, shape, weight, optimize=True),
            float(np.vdot(weight.sum(axis=0), shape)),
            weighted.sum(axis=0),
            float(np.vdot(weighted, estimate)),
        )

    @classmethod
    def empty(cls, size: int) -> "WeightedSums":
        return cls.of(np.zeros((0, size)), np.zeros((0, size, size)), np.eye(size))

    def plus(self, other: "WeightedSums") -> "WeightedSums":
        return WeightedSums(*(a + b for a, b in zip(self, other, strict=True)))  # type: ignore[operator]

    def variance_among_species(self) -> float:
        """τ², by DerSimonian and Laird: Cochran's Q beyond its mean, over its slope in τ²."""
        if self.species < 2:
            return 0.0
        of_mean = np.linalg.inv(self.weight)
        excess = self.squares - self.weighted @ of_mean @ self.weighted
        excess -= len(of_mean) * (self.species - 1)
        slope = self.trace - np.trace(of_mean @ self.squared_weight)
        return float(excess / slope) if excess > 0 and slope > 0 else 0.0


def weighted_terms(
    estimate: np.ndarray, covariance: np.ndarray, among: np.ndarray, loadings: np.ndarray
) -> np.ndarray:
    """For each species, side by side: W = (V + `among`)⁻¹, We, and its loadings times tr W."""
    count, size = estimate.shape
    weight = inverse(covariance + among)
    weighted, trace = np.einsum("jab,jb->ja", weight, estimate), np.einsum("jaa->j", weight)
    return np.hstack([weight.reshape(count, size**2), weighted, trace[:, None] * loadings])


class Mean(NamedTuple):
    """For each set of species: its weighted mean, that mean's covariance, and its mean loadings."""

    estimate: np.ndarray
    covariance: np.ndarray
    loadings: np.ndarray

    @classmethod
    def of(cls, sums: np.ndarray, size: int) -> "Mean":
        """From sums of `weighted_terms`."""
        flat, weighted, loadings = np.hsplit(sums, [size**2, size**2 + size])
        weight = flat.reshape(-1, size, size)
        covariance, trace = inverse(weight), np.einsum("jaa->j", weight)
        return cls(
            np.einsum("jab,jb->ja", covariance, weighted), covariance, loadings / trace[:, None]
        )
