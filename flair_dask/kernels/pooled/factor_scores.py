"""Each sample's q(η_i) = N(M_i, U_i), with U_i packed.

During the rounds the prior is η_i ~ N(Gᵀx_i, S), with the G and S that suit q best. That gives the
same bound as post-processing to N(0, I) would, and no species has to be carried through a map.

With groups the prior is (I + Σ_t K_t) ⊗ S, so that a group's scores may move together at little
cost. Were they independent, each species' random effects would take over what species share.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from flair_dask.kernels.numerics import cholesky, packed
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.rotation import Rotation, standardise
from flair_dask.kernels.pooled.mixed import Component, Henderson
from flair_dask.kernels.pooled.random_effects import Grouping
from flair_dask.kernels.published.start import without

# In sds of the prior.
LONGEST_STEP = 2.0
# A factor whose scores hold less than this share of its variance is taken to have died.
LEAST_SUPPORT = 0.02


class ScorePrior:
    """The prior's precision among samples, P, with X's part taken out."""

    def __init__(self, x: np.ndarray, grouping: Grouping | None) -> None:
        self.project: Callable[[np.ndarray], np.ndarray] = partial(without, x)
        self.diagonal, self.volume = np.ones(len(x)), 0.0
        if grouping:
            members, ones = grouping.pattern.members, np.ones((len(x), 1), np.float32)
            components = [Component.independent(codes - codes.min()) for codes in members.T]
            self.project = Henderson(x, components, np.ones(len(components))).residuals
            given = grouping.condition(ones, ones, np.ones((1, len(components))))
            explained = np.zeros_like(ones)
            grouping.add_variance(given.moments(np.zeros((1, 1))), ones, explained)
            self.diagonal -= explained[:, 0]
            self.volume = float(np.log(given.pivots).sum(dtype=np.float64))


@dataclass(frozen=True)
class Scores:
    mean: np.ndarray
    spread: np.ndarray

    @property
    def k(self) -> int:
        return self.mean.shape[1]

    @property
    def total_spread(self) -> np.ndarray:
        return packed.unpack(self.spread.sum(axis=0, dtype=np.float64))

    def _second_moment(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """M less its regression on X, and the mean of E ηηᵀ for that."""
        residual = without(x, self.mean)
        return residual, (residual.T @ residual + self.total_spread) / len(x)

    def _against(self, prior: ScorePrior) -> tuple[np.ndarray, np.ndarray]:
        """P M, and the best S."""
        pull = prior.project(self.mean)
        return pull, (self.mean.T @ pull + packed.unpack(prior.diagonal @ self.spread)) / len(pull)

    def divergence(self, prior: ScorePrior) -> float:
        volume = (
            len(self.mean) * np.linalg.slogdet(self._against(prior)[1])[1] + self.k * prior.volume
        )
        return 0.5 * float(volume - cholesky.log_determinant(self.spread).sum())

    def stepped(self, prior: ScorePrior, sums: np.ndarray) -> "Scores":
        """The Newton step, from each sample's gradient and curvature of the log likelihood."""
        pull, covariance = self._against(prior)
        precision = np.linalg.inv(covariance)
        gradient, curvature = np.hsplit(sums, [self.k])
        spread = cholesky.invert(curvature + np.outer(prior.diagonal, packed.pack(precision)))
        step = packed.times(spread, gradient - pull @ precision)
        length = np.sqrt(np.einsum("ia,ia->i", step @ precision, step))
        step *= (LONGEST_STEP / np.maximum(length, LONGEST_STEP))[:, None]
        return Scores(self.mean + step, spread.astype(np.float32))

    def support(self, x: np.ndarray) -> np.ndarray:
        """The eigenvalues of MᵀM / n after post-processing, largest first.

        They are near 1 for a factor that the data determine, and fall to 0 for one without support.
        """
        residual, covariance = self._second_moment(x)
        return linalg.eigh(residual.T @ residual / len(x), covariance, eigvals_only=True)[::-1]

    def carried(self, rotation: Rotation, layout: Layout) -> "Scores":
        """After a rotation of all its factors."""
        inverse = np.linalg.inv(rotation.transform[layout.latent, layout.latent]).T
        return Scores(rotation.factors, packed.congruence(self.spread, inverse))

    def strongest(self, x: np.ndarray, k: int) -> tuple["Scores", np.ndarray]:
        """The k best supported factors, post-processed, and the matrix that carries θ to them."""
        residual, covariance = self._second_moment(x)
        precision = np.linalg.inv(covariance)
        ordering = precision @ residual.T @ residual @ precision
        rotation = standardise(x, self.mean, ordering, self.total_spread)
        turned = self.carried(rotation, Layout(x.shape[1], self.k))
        kept = Scores(turned.mean[:, :k], turned.spread[:, : packed.size(k)])
        return kept, rotation.transform[:, : x.shape[1] + k]
