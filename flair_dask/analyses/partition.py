"""Each species' variance of z over the samples, shared out among the terms and the factors."""

from dataclasses import dataclass

import numpy as np

from flair_dask.analyses.blocks import Block
from flair_dask.analyses.stored import StoredFit
from flair_dask.model.calibration import Calibration
from flair_dask.stores import fit_schema
from flair_dask.stores.arrays import StoredArray

LATENT = "latent"


@dataclass(frozen=True)
class Partition:
    """Index it by species for (species, term) shares: the fixed terms but the intercept, the terms
    of the random effects, and last what is left to the factors."""

    names: list[str]
    beta: StoredArray
    loadings: StoredArray
    effect_variances: StoredArray | None
    covariance: np.ndarray
    fixed: list[list[int]]
    calibration: Calibration

    @classmethod
    def of(cls, fit: StoredFit) -> "Partition":
        names, dependence = list(fit.encoding.terms)[1:], fit.metadata.dependence
        for term in dependence.terms if dependence else ():
            names.append(f"(1 | {term.name})" if term.name in names else term.name)
        own = fit_schema.GROUP_VARIANCE
        return cls(
            [*names, f"{LATENT} factors" if LATENT in names else LATENT],
            fit[fit_schema.STANDARD_BETA],
            fit[fit_schema.LOADINGS],
            fit[own] if fit.has(own) else None,
            fit.design_covariance,
            list(fit.encoding.terms.values()),
            fit.calibration,
        )

    def __getitem__(self, species: slice | np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            parts = np.hstack([self._fixed(self.beta[species]), self._random(species)])
            return parts / parts.sum(axis=1, keepdims=True)

    def _fixed(self, beta: np.ndarray) -> np.ndarray:
        """The joint variance, covariances included, divided in proportion to the terms' own."""

        def explained(columns: list[int] | slice) -> np.ndarray:
            part, covariance = beta[:, columns], self.covariance[columns][:, columns]
            return np.maximum(np.einsum("ja,ja->j", part @ covariance, part), 0)

        own = np.column_stack([explained(columns) for columns in self.fixed])[:, 1:]
        return np.nan_to_num(own * (explained(slice(None)) / own.sum(axis=1))[:, None])

    def _random(self, species: slice | np.ndarray) -> np.ndarray:
        """The factors are orthogonal to X, so their part is ‖λ‖². A term also has its σ²."""
        loadings, dependence = self.loadings[species], self.calibration.dependence
        strength = (loadings**2).sum(axis=1, keepdims=True)
        if not dependence:
            return strength
        shares = self.calibration.strengths(loadings)
        shares = np.nan_to_num(shares / shares.sum(axis=1, keepdims=True))
        columns = np.eye(len(dependence.terms) + 1)  # the noise's number, −1, picks the last
        parts = strength * shares @ columns[[each.term for each in dependence.components]]
        if self.effect_variances:
            terms = [each.term for each in dependence.own_effects]
            parts += self.effect_variances[species] @ columns[terms]
        return parts


def shares_by_term(block: Block) -> np.ndarray:
    return Partition.of(block.fit)[block.species].T
