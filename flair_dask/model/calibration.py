"""From each species' posterior covariance V_j to the uncertainty that is reported."""

import numpy as np
from scipy import special

from flair_dask.kernels.inference import draws
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.options import CalibrationName
from flair_dask.stores.metadata import DependenceFacts, FitOutcome, FitSetup

# A species' σ² is drawn towards the community's as if by this many groups.
PRIOR_GROUPS = 4.0
FEWEST_DOF, MOST_DOF = 2.0, 1e9


class Calibration:
    """For the standardised design `x`, whose coefficients `β @ to_user` are in the user's units.

    The true factors are not exactly orthogonal to X, which adds Σ_t (λᵀS_tλ) wᵀK_t w to the
    variance of a coefficient. Independent samples have one such term, with S = I and K = I.
    """

    def __init__(
        self,
        name: CalibrationName,
        rho: float,
        x: np.ndarray,
        to_user: np.ndarray,
        k: int,
        dependence: DependenceFacts | None = None,
    ) -> None:
        self.name, self.rho, self.to_user, self.dependence = name, rho, to_user, dependence
        self.n, self.layout = len(x), Layout(x.shape[1], k)
        self.of_coefficients, self.of_factors = np.linalg.inv(x.T @ x)[None], np.eye(k)[None]
        # How many independent samples would tell the factors' covariance as well as these do.
        self.dof: float = self.n - self.layout.q
        if dependence:
            parts = dependence.components
            self.of_coefficients = np.array([each.of_coefficients for each in parts])
            self.of_factors = np.reshape([each.of_factors for each in parts], (len(parts), k, k))
            self.dof = max(dependence.dof, k + 4)

    @classmethod
    def of(cls, setup: FitSetup, outcome: FitOutcome, x: np.ndarray) -> "Calibration":
        to_user = user_units(np.array(setup.design.centre), np.array(setup.design.scale))
        name = setup.settings.calibration
        return cls(name, outcome.rho, x, to_user, outcome.k, outcome.dependence)

    @property
    def inflation(self) -> float:
        """What V_j is multiplied by."""
        return self.rho**2 if self.name == "rho" else 1.0

    @property
    def has_shared_terms(self) -> bool:
        return self.name == "entrywise"

    def strengths(self, loadings: np.ndarray) -> np.ndarray:
        """(species, component) λᵀS_tλ."""
        return np.einsum("tja,ja->jt", loadings @ self.of_factors, loadings)

    def leverages(self, contrasts: np.ndarray) -> np.ndarray:
        """(component, contrast) wᵀK_t w."""
        return np.einsum("tca,ca->tc", contrasts @ self.of_coefficients, contrasts)

    def beta_variance(
        self, loadings: np.ndarray, covariance: np.ndarray, contrasts: np.ndarray
    ) -> np.ndarray:
        """Var(β_j · c) for each row c of `contrasts`: V_βj, and the shared term if entrywise."""
        products = packed.pack(contrasts[:, :, None] * contrasts[:, None, :])
        products = (products * packed.trace_weights(self.layout.q)).T
        variance = self.inflation * (covariance[:, self.layout.fixed_entries] @ products)
        if self.has_shared_terms:
            variance += self.strengths(loadings) @ self.leverages(contrasts)
        return np.maximum(variance, 0)

    def beta_dof(
        self, loadings: np.ndarray, variance: np.ndarray, contrasts: np.ndarray
    ) -> np.ndarray:
        """Satterthwaite's degrees of freedom of that `variance`; infinite without groups."""
        if not (self.dependence and self.has_shared_terms):
            return np.full(variance.shape, np.inf)
        leverages = self.leverages(contrasts)
        share = self.strengths(loadings) @ leverages / variance
        return self._with_own_dof(self.combined_dof(leverages), share)

    def sum_variance(
        self, own: np.ndarray, alignment: np.ndarray, scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The variance of sums over species, and its degrees of freedom.

        `own` is the variance from the V_j. `alignment` is a sum's (q, k) gradient in G, the part
        of the true factors that follows X, and `scale` its packed gradient in their scale C.
        """
        if not self.has_shared_terms:
            return own, np.full(own.shape, np.inf)
        flat = alignment.reshape(own.size, *alignment.shape[-2:])
        carried = self.of_coefficients[:, None] @ flat
        shared = np.einsum("tsak,sak->s", carried @ self.of_factors[:, None], flat)
        shared = shared.reshape(own.shape)
        shared += scale**2 @ packed.trace_weights(self.layout.k) / (2 * self.dof)
        variance = own + shared
        if not self.dependence:
            return variance, np.full(own.shape, np.inf)
        leverages = np.einsum("tsak,sak->ts", carried, flat)
        leverages = leverages / leverages.max(axis=0).clip(1e-300)
        dof = self.combined_dof(leverages).reshape(own.shape)
        return variance, self._with_own_dof(dof, shared / variance.clip(1e-300))

    @staticmethod
    def _with_own_dof(dof: np.ndarray, share: np.ndarray) -> np.ndarray:
        """The degrees of freedom of a variance, of which a `share` is estimated with `dof`."""
        share = np.clip(share, 0, 1)
        # The rest is the species' own. Its σ² has the same groups, and the community's as well.
        return 1 / (share**2 / dof + (1 - share) ** 2 / (dof + PRIOR_GROUPS))

    def combined_dof(self, weights: np.ndarray) -> np.ndarray:
        """The degrees of freedom of Σ_t weight_t S_t, for each column of (component, ·) weights."""
        assert self.dependence
        ratios = np.array([each.ratio for each in self.dependence.components])
        spread = np.einsum("tc,tc->c", np.array(self.dependence.uncertainty) @ weights, weights)
        dof = 2 * (ratios @ weights) ** 2 / np.maximum(spread, 1e-300)
        return np.clip(dof, FEWEST_DOF, MOST_DOF)

    def shared_variances(self, x: np.ndarray) -> tuple[np.ndarray, float] | None:
        """The variance of the factors' mean at each row of `x`, and that of their scale."""
        if not self.has_shared_terms:
            return None
        shares = np.einsum("taa->t", self.of_factors) / max(self.layout.k, 1)
        return shares @ self.leverages(x), 1 / (2 * (self.dof + self.layout.q))

    def draw_maps(self, seed: int, numbers: range) -> np.ndarray:
        """For each draw, the matrix that adds its shared terms to a standardised row θ."""
        if not self.has_shared_terms:
            return np.tile(np.eye(self.layout.d), (len(numbers), 1, 1))
        streams = [np.random.default_rng([seed, 1, number]) for number in numbers]
        return np.stack([draws.shared_map(rng, self._leak(rng), self.dof) for rng in streams])

    def _leak(self, rng: np.random.Generator) -> np.ndarray:
        """One draw of G, the (q, k) part of the true factors that follows X."""
        shape = (self.layout.q, self.layout.k)
        if not self.dependence:
            return np.linalg.cholesky(self.of_coefficients[0]) @ rng.standard_normal(shape)
        # Each S_t is itself uncertain, which gives the draws the tails of a t distribution.
        dof = np.maximum(self.combined_dof(np.eye(len(self.of_factors))), 4)
        noise = (
            rng.standard_normal((len(dof), *shape))
            * np.sqrt(dof / rng.chisquare(dof))[:, None, None]
        )
        return (draws.root_of(self.of_coefficients) @ noise @ draws.root_of(self.of_factors)).sum(
            axis=0
        )


def user_units(centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    transform = np.diag(1 / scale)
    transform[:, 0] -= centre / scale
    return transform


def quantile(level: float, dof: np.ndarray | float) -> np.ndarray:
    """How many sds an interval of this level reaches to each side."""
    if np.isinf(dof).all():
        return special.ndtri((1 + level) / 2)
    return special.stdtrit(np.asarray(dof, np.float64), (1 + level) / 2)


def distribution(z: np.ndarray, dof: np.ndarray | float) -> np.ndarray:
    return special.ndtr(z) if np.isinf(dof).all() else special.stdtr(np.asarray(dof, np.float64), z)
