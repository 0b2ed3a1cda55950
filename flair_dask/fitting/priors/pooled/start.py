"""The pooled model's first state, with scores that are nearly points."""

from typing import NamedTuple

import numpy as np

from flair_dask.fitting.job import Job
from flair_dask.fitting.priors.pooled.relatedness import Relatedness
from flair_dask.fitting.priors.pooled.state import Learned, Shared, SpeciesArrays
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.pooled.factor_scores import Scores

SPECIES_VARIANCE = 0.1
SCORE_VARIANCE = 1e-4
TAU = 0.2
EFFECT_VARIANCE = 0.3


class Start(NamedTuple):
    """The scores, the mean and covariance of θ among species, and the variances of their terms."""

    factors: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    effect_variance: float = EFFECT_VARIANCE
    has_theta: bool = False


def first_state(
    job: Job, start: Start, relatedness: Relatedness | None, species: SpeciesArrays
) -> Learned:
    """Fill `species`, and return what they share."""
    (factors, mean, covariance, variance, _), k, d = start, job.plan.k, job.plan.layout.d
    basis = np.linalg.cholesky(covariance).T
    job.runner.reduce(
        "start-pooled", _fill, (species, start._replace(factors=factors[:0]), basis), job.plan.runs
    )

    centre = np.zeros((relatedness.trait_count if relatedness else 1, d))
    centre[0] = mean
    spread = np.tile(packed.pack(SCORE_VARIANCE * np.eye(k, dtype=np.float32)), (len(factors), 1))
    tau = np.full(len(relatedness.levels) if relatedness else 0, TAU)
    terms = species.effect_sizes.shape[1] if species.effect_sizes else 0
    shared = Shared(Scores(factors, spread), centre, basis, tau, np.full(terms, variance))
    return Learned(
        used=shared,
        proposed=shared,
        axes=np.eye(d),
        drift=np.zeros_like(factors),
        loadings_gram=np.eye(k),
        trait_covariance=np.zeros(0),
        support=np.ones((2, k)),
    )


def _fill(shared: tuple[SpeciesArrays, Start, np.ndarray], run: list[slice]) -> int:
    species, (_, mean, _, variance, has_theta), basis = shared
    ones = np.ones(len(mean))
    rows = (
        (None if has_theta else species.theta, mean),
        (species.covariance, packed.pack(SPECIES_VARIANCE * np.diag(ones))),
        (species.weight, 0),
        (species.ending, 0),
        (species.prior, np.column_stack([mean, ones])),
        (species.messages, 0),
        (species.answers, np.column_stack([mean @ np.linalg.inv(basis), ones])),
        (species.effects, 0),
        (species.effect_sizes, [variance, 0, 0]),
    )
    for block in run:
        for array, row in rows:
            if array:
                array[block] = row
    return len(run)
