"""What the data alone say of each species' response, and Wald's test of it."""

from typing import NamedTuple

import numpy as np

from flair_dask.analyses.blocks import Block
from flair_dask.analyses.hypotheses import Hypothesis
from flair_dask.analyses.stored import StoredFit
from flair_dask.errors import FlairError
from flair_dask.kernels.inference.hypotheses import PosteriorAndPrior, wald_p_values
from flair_dask.kernels.inference.status import Status
from flair_dask.stores import fit_schema, survey_schema

# A species is tested if it has this many presences, and as many absences.
FEWEST_PRESENCES = 5
ENTRIES_AT_ONCE = 2**18


class Evidence(NamedTuple):
    """Some species' unshrunk contrasts, and their covariance given the factors."""

    estimate: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, posterior: PosteriorAndPrior, hypothesis: Hypothesis) -> "Evidence":
        estimate, covariance = posterior.unshrunk(hypothesis.columns)
        contrasts = hypothesis.contrasts
        if contrasts.size == 1:
            return cls(estimate * contrasts, covariance * contrasts**2)
        return cls(estimate @ contrasts.T, contrasts @ covariance @ contrasts.T)


def check_testable(fit: StoredFit) -> None:
    if reason := fit.prior.why_untestable(fit.metadata):
        raise FlairError(reason)


def rarer_counts(block: Block) -> np.ndarray:
    """The fewer of each species' presences and absences, or 0 if it must not be tested."""
    tallies = (survey_schema.PRESENCES, survey_schema.OBSERVED)
    presences, observed = (block.fit[each][block.species] for each in tallies)
    rarer = np.minimum(presences, observed - presences)
    if block.fit.prior.averages_over_species:
        rarer[block.fit[fit_schema.STATUS][block.species] == Status.NOT_CONVERGED] = 0
    return rarer


def evidence(block: Block, rows: np.ndarray, hypotheses: list[Hypothesis]) -> list[Evidence]:
    """For each hypothesis, of these rows of the block."""
    found = [
        Evidence(np.empty((len(rows), each.size)), np.empty((len(rows), each.size, each.size)))
        for each in hypotheses
    ]
    # Before format 3, a pooled fit could end with a V_j that belonged to an earlier prior.
    may_be_stale = block.fit.prior.averages_over_species and block.fit.metadata.format_version < 3
    for batch, species in block.fit.against_priors(block.positions[rows], ENTRIES_AT_ONCE):
        posterior = PosteriorAndPrior.of(*species, block.fit.layout.fixed)
        if may_be_stale:
            posterior = posterior.without_stale()
        for whole, hypothesis in zip(found, hypotheses, strict=True):
            whole.estimate[batch], whole.covariance[batch] = Evidence.of(posterior, hypothesis)
    return found


def wald_test(
    fit: StoredFit, hypothesis: Hypothesis, found: Evidence, loadings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance with the factors' own errors added, and the p-values."""
    calibration, contrasts = fit.entrywise, hypothesis.of_all_columns(fit.q)
    shared = contrasts @ calibration.of_coefficients @ contrasts.T
    covariance = found.covariance + np.tensordot(calibration.strengths(loadings), shared, 1)
    dof = calibration.beta_dof(loadings, np.einsum("jaa->ja", covariance), contrasts).min(axis=1)
    return covariance, wald_p_values(found.estimate, covariance, dof)
