"""The mixed model of the factor scores: its components, its estimates, and what it predicts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from flair_dask.kernels.numerics import packed
from flair_dask.kernels.pooled import mixed
from flair_dask.kernels.pooled.mixed import Component
from flair_dask.model.terms.random_terms import RandomTerms, distinct
from flair_dask.stores.metadata import NOISE, ComponentFacts

# A floor on the noise's variance, so that a new sample's scores are never taken as known.
LEAST_NOISE = 1e-4


@dataclass(frozen=True)
class ScoreModel:
    """`components` has the noise first. `effects` and `errors` have X's rows, then each level's."""

    components: list[ComponentFacts]
    effects: np.ndarray
    errors: np.ndarray

    def predict(
        self, random_terms: RandomTerms, covariates: pd.DataFrame, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and packed covariance of new samples' scores."""
        others = self.components[1:]
        located = [random_terms.places[each.term].locate(covariates, each.range) for each in others]
        weights = sparse.hstack([sparse.csr_array(x), *(each[0] for each in located)], "csr")
        matrices = packed.pack(np.array([_matrix(each) for each in self.components]))
        # `errors` are draws for one column of scores. Each term takes a share, by its variance.
        error = ((weights @ self.errors) ** 2).mean(axis=1) / sum(each.ratio for each in others)
        shares = np.column_stack([np.ones(len(x)), *(each[1] + error for each in located)])
        return weights @ self.effects, shares.astype(np.float32) @ matrices.astype(np.float32)


def _matrix(component: ComponentFacts) -> np.ndarray:
    return np.reshape(component.of_factors, (len(component.of_factors),) * 2)


def fit_scores(
    random_terms: RandomTerms,
    x: np.ndarray,
    scores: np.ndarray,
    spread: np.ndarray,
    strength: np.ndarray,
) -> tuple[ScoreModel, mixed.Covariances, np.ndarray]:
    """The model, its covariances, and the scores' residuals.

    `spread` is the mean of the scores' posterior covariances U_i. In estimating the ranges, each
    factor is weighted by its `strength`, Σ_j λ².
    """
    plain = distinct([p for p in random_terms.by_precedence if p.term.has_level_effects(p)])
    independent = [Component.independent(each.codes) for each in plain]
    correlated = [(p, field) for p in random_terms.places for field in p.term.correlations(p)]

    def build(ranges: np.ndarray) -> list[Component]:
        pairs = zip(correlated, ranges.tolist(), strict=True)
        return [*independent, *(field.at(reach) for (_, field), reach in pairs)]

    limits = np.array([field.limits for _, field in correlated])
    weighted = scores * np.sqrt(strength / max(strength.sum(), 1e-300))
    ratios, ranges = mixed.restricted_optimum(x, weighted, build, limits)
    components = build(ranges)
    found = mixed.covariances(x, scores, components, ratios)
    effects = mixed.best_effects(x, scores, components, found.of_factors)
    found.of_factors[0] += spread + LEAST_NOISE * np.eye(len(spread))
    shared = mixed.Henderson(x, components, ratios)
    numbers = [random_terms.number_of(p.term) for p in (*plain, *(p for p, _ in correlated))]
    labels = zip([NOISE, *numbers], [None] * (1 + len(plain)) + ranges.tolist(), strict=True)
    facts = [
        ComponentFacts(
            term=term,
            range=reach,
            ratio=float(ratio),
            of_factors=of_factors.tolist(),
            of_coefficients=of_coefficients.tolist(),
        )
        for (term, reach), ratio, of_factors, of_coefficients in zip(
            labels, np.r_[1, ratios], found.of_factors, found.of_coefficients, strict=True
        )
    ]
    errors = shared.error_draws(np.random.default_rng(0))
    return ScoreModel(facts, effects, errors), found, shared.residuals(scores)
