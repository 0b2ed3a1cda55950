"""The pooled model's normal distributions: of each sample's a_i, and of each species' θ_j.

With K_i = E a_i a_iᵀ and Q_j = E θ_j θ_jᵀ, both packed, and the cells' weights W,

    E z² = ⟨K_i, Q_j⟩        H_j = Σ_i W_ij K_i        S_i = Σ_j W_ij Q_j

so the uncertainty of both sides costs one matrix product each. With t = score + W × (a·m), the
gradients are Σ_i t_ij a_i − H_j m_j for a species and Σ_j t_ij m_j − S_i a_i for a sample.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from flair_dask.kernels.numerics import packed
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.links import Link, expect_cells
from flair_dask.kernels.pooled.random_effects import Grouping


@dataclass(frozen=True)
class Samples:
    """What all species share: the mean of each a_i, its second moment K_i, and its groups.

    Each of a sample's absences counts `absences` times.
    """

    design: np.ndarray
    moments: np.ndarray
    absences: np.ndarray
    layout: Layout
    link: Link
    grouping: Grouping | None

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        scores: np.ndarray,
        spread: np.ndarray,
        link: Link,
        grouping: Grouping | None = None,
    ) -> "Samples":
        """`spread` is each sample's packed U_i."""
        design, layout = (
            np.hstack([x, scores], dtype=np.float32),
            Layout(x.shape[1], scores.shape[1]),
        )
        moments = packed.outer_products(design)
        for row in range(layout.k):
            first = packed.size(layout.q + row) + layout.q
            moments[:, first : first + row + 1] += spread[
                :, packed.size(row) : packed.size(row + 1)
            ]
        return cls(design, moments, np.ones(len(x), np.float32), layout, link, grouping)

    def only(self, rows: np.ndarray, absences: np.ndarray) -> "Samples":
        grouping = self.grouping.only(rows) if self.grouping else None
        return Samples(
            self.design[rows], self.moments[rows], absences, self.layout, self.link, grouping
        )

    def predictor(self, posteriors: "Posteriors") -> tuple[np.ndarray, np.ndarray]:
        """The first two moments of a·θ, as (sample, species)."""
        doubled = posteriors.second_moments()
        doubled *= packed.trace_weights(self.layout.d)
        return self.design @ posteriors.mean.T.astype(np.float32), self.moments @ doubled.T

    def expect(
        self,
        y: np.ndarray,
        moments: tuple[np.ndarray, np.ndarray],
        shift: np.ndarray | None,
        loglik: np.ndarray,
    ) -> None:
        expect_cells(y, self.absences, *moments, shift, loglik, self.link.is_probit or None)


class _BySpecies:
    """Every field has a row for each species."""

    def __getitem__(self, chosen: slice | np.ndarray) -> Self:
        return type(self)(*(getattr(self, each.name)[chosen] for each in fields(self)))  # type: ignore[arg-type]

    def __setitem__(self, chosen: slice | np.ndarray, other: Self) -> None:
        for each in fields(self):  # type: ignore[arg-type]
            getattr(self, each.name)[chosen] = getattr(other, each.name)


@dataclass(frozen=True)
class Posteriors(_BySpecies):
    """m_j and the packed V_j; each group's effect u, and what it adds to a cell's variance."""

    mean: np.ndarray
    covariance: np.ndarray
    effects: np.ndarray
    effect_spread: np.ndarray

    @classmethod
    def without_groups(cls, mean: np.ndarray, covariance: np.ndarray) -> "Posteriors":
        return cls(mean, covariance, *np.zeros((2, len(mean), 0), np.float32))

    def second_moments(self) -> np.ndarray:
        """Each packed Q_j, in float32."""
        moments = packed.outer_products(self.mean)
        return np.add(moments, self.covariance, out=moments, casting="same_kind")

    def precise(self) -> "Posteriors":
        """V_j is stored in float32, and solved with in float64."""
        return replace(self, covariance=self.covariance.astype(np.float64))


@dataclass(frozen=True)
class Priors(_BySpecies):
    """μ_j, the packed precision and its log determinant, and σ²_j for each group term."""

    mean: np.ndarray
    precision: np.ndarray
    log_determinant: np.ndarray
    effect_variances: np.ndarray

    def force(self, theta: np.ndarray) -> np.ndarray:
        """Minus the gradient of the log prior."""
        return packed.times(self.precision, theta - self.mean)

    def divergence(self, posteriors: Posteriors, volume: np.ndarray) -> np.ndarray:
        """KL(q ‖ prior) for each θ_j. `volume` is log |V_j|."""
        d, offset = posteriors.mean.shape[1], posteriors.mean - self.mean
        spread = packed.traces(posteriors.covariance, self.precision)
        distance = np.einsum("ij,ij->i", self.force(posteriors.mean), offset)
        return 0.5 * (distance + spread - d - volume - self.log_determinant)
