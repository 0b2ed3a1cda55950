"""Random-effects meta-analysis of species: estimates e_j with covariances V_j, and e_j's true
values spread around their mean with covariance τ²I."""

from typing import NamedTuple

import numpy as np


def inverse(matrices: np.ndarray) -> np.ndarray:
    """LAPACK takes a hundred times as long for a stack of 1 × 1 matrices."""
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


class Moments(NamedTuple):
    """With W = V⁻¹, the sums over species of 1, W, W², We and eᵀWe."""

    species: int
    weight: np.ndarray
    squared_weight: np.ndarray
    weighted: np.ndarray
    squares: float

    @classmethod
    def of(cls, estimate: np.ndarray, covariance: np.ndarray) -> "Moments":
        weight = inverse(covariance)
        weighted = np.einsum("jab,jb->ja", weight, estimate)
        return cls(
            len(estimate),
            weight.sum(axis=0),
            np.einsum("jab,jbc->ac", weight, weight),
            weighted.sum(axis=0),
            float(np.vdot(weighted, estimate)),
        )

    @classmethod
    def empty(cls, size: int) -> "Moments":
        return cls.of(np.zeros((0, size)), np.zeros((0, size, size)))

    def plus(self, other: "Moments") -> "Moments":
        return Moments(*(a + b for a, b in zip(self, other, strict=True)))  # type: ignore[operator]

    def variance_among_species(self) -> float:
        """τ², by DerSimonian and Laird: Cochran's Q beyond its mean, over its slope in τ²."""
        if self.species < 2:
            return 0.0
        spread = np.linalg.inv(self.weight)
        excess = self.squares - self.weighted @ spread @ self.weighted
        excess -= len(spread) * (self.species - 1)
        slope = np.trace(self.weight - spread @ self.squared_weight)
        return float(excess / slope) if excess > 0 and slope > 0 else 0.0


def weighted_terms(
    estimate: np.ndarray, covariance: np.ndarray, among: float, loadings: np.ndarray
) -> np.ndarray:
    """For each species, side by side: W = (V + τ²I)⁻¹, We, and its loadings times tr W."""
    count, size = estimate.shape
    weight = inverse(covariance + among * np.eye(size))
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
