"""Each sample's q(η_i) = N(M_i, U_i), with U_i packed.

During the rounds the prior is η_i ~ N(Gᵀx_i, S), with the G and S that suit q best. That gives the
same bound as post-processing to N(0, I) would, and no species has to be carried through a map.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from flair_dask.kernels import cholesky, packed
from flair_dask.kernels.layout import Layout
from flair_dask.kernels.rotation import Rotation, standardise
from flair_dask.kernels.start import without

# In sds of the prior.
LONGEST_STEP = 2.0
# A factor whose scores hold less than this share of its variance is taken to have died.
LEAST_SUPPORT = 0.02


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

    def prior(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each M_i less its prior mean, and S."""
        residual = without(x, self.mean)
        return residual, (residual.T @ residual + self.total_spread) / len(x)

    def divergence(self, x: np.ndarray) -> float:
        volume = len(x) * np.linalg.slogdet(self.prior(x)[1])[1]
        return 0.5 * float(volume - cholesky.log_determinant(self.spread).sum())

    def stepped(self, x: np.ndarray, sums: np.ndarray) -> "Scores":
        """The Newton step, from each sample's gradient and curvature of the log likelihood."""
        residual, covariance = self.prior(x)
        precision = np.linalg.inv(covariance)
        gradient, curvature = np.hsplit(sums, [self.k])
        spread = cholesky.invert(curvature + packed.pack(precision))
        step = packed.times(spread, gradient - residual @ precision)
        length = np.sqrt(np.einsum("ia,ia->i", step @ precision, step))
        step *= (LONGEST_STEP / np.maximum(length, LONGEST_STEP))[:, None]
        return Scores(self.mean + step, spread.astype(np.float32))

    def support(self, x: np.ndarray) -> np.ndarray:
        """The eigenvalues of MᵀM / n after post-processing, largest first.

        They are near 1 for a factor that the data determine, and fall to 0 for one without support.
        """
        residual, covariance = self.prior(x)
        return linalg.eigh(residual.T @ residual / len(x), covariance, eigvals_only=True)[::-1]

    def carried(self, rotation: Rotation, layout: Layout) -> "Scores":
        """After a rotation of all its factors."""
        inverse = np.linalg.inv(rotation.transform[layout.latent, layout.latent]).T
        return Scores(rotation.factors, packed.congruence(self.spread, inverse))

    def strongest(self, x: np.ndarray, k: int) -> tuple["Scores", np.ndarray]:
        """The k best supported factors, post-processed, and the matrix that carries θ to them."""
        residual, covariance = self.prior(x)
        precision = np.linalg.inv(covariance)
        ordering = precision @ residual.T @ residual @ precision
        rotation = standardise(x, self.mean, ordering, self.total_spread)
        turned = self.carried(rotation, Layout(x.shape[1], self.k))
        kept = Scores(turned.mean[:, :k], turned.spread[:, : packed.size(k)])
        return kept, rotation.transform[:, : x.shape[1] + k]
