"""From each V_j to the uncertainty that is reported."""

import numpy as np

from flair_dask.kernels import draws, packed
from flair_dask.kernels.layout import Layout
from flair_dask.model.design import user_units
from flair_dask.options import CalibrationName
from flair_dask.stores.metadata import FitOutcome, FitSetup


class Calibration:
    """For the standardised design `x`, whose coefficients `β @ to_user` are in the user's units."""

    def __init__(
        self, name: CalibrationName, rho: float, x: np.ndarray, to_user: np.ndarray
    ) -> None:
        self.name, self.rho, self.to_user = name, rho, to_user
        self.n, self.q = x.shape
        self.gram_inverse = np.linalg.inv(x.T @ x)

    @classmethod
    def of(cls, setup: FitSetup, outcome: FitOutcome, x: np.ndarray) -> "Calibration":
        to_user = user_units(np.array(setup.design.centre), np.array(setup.design.scale))
        return cls(setup.settings.calibration, outcome.rho, x, to_user)

    @property
    def inflation(self) -> float:
        """What V_j is multiplied by."""
        return self.rho**2 if self.name == "rho" else 1.0

    @property
    def has_shared_terms(self) -> bool:
        return self.name == "entrywise"

    def beta_variance(
        self, loadings: np.ndarray, covariance: np.ndarray, contrasts: np.ndarray
    ) -> np.ndarray:
        """Var(β_j · c) for each row c of `contrasts`: V_βj, plus ‖λ_j‖² (XᵀX)⁻¹ if entrywise."""
        products = packed.pack(contrasts[:, :, None] * contrasts[:, None, :])
        products = (products * packed.trace_weights(self.q)).T
        variance = self.inflation * (
            covariance[:, Layout(self.q, loadings.shape[1]).fixed_entries] @ products
        )
        if self.has_shared_terms:
            variance += np.outer(
                (loadings**2).sum(axis=1), packed.pack(self.gram_inverse) @ products
            )
        return np.maximum(variance, 0)

    def shared_variances(self, x: np.ndarray) -> tuple[np.ndarray, float] | None:
        """The variance of the factors' mean at each row of `x`, and that of their scale."""
        if not self.has_shared_terms:
            return None
        return np.einsum("ia,ia->i", x @ self.gram_inverse, x), 1 / (2 * self.n)

    def draw_maps(self, seed: int, numbers: range, k: int) -> np.ndarray:
        """For each draw, the matrix that adds its shared terms to a standardised row θ."""
        if not self.has_shared_terms:
            return np.tile(np.eye(self.q + k), (len(numbers), 1, 1))
        streams = (np.random.default_rng([seed, 1, number]) for number in numbers)
        return np.stack([draws.shared_map(rng, self.gram_inverse, self.n, k) for rng in streams])
