"""From a model to its stored estimates: the rounds, and then the samples' and species' results."""

from typing import Any

from flair_dask.fitting.dependence import write_dependence
from flair_dask.fitting.job import Job
from flair_dask.fitting.likelihoods.base import Likelihood
from flair_dask.fitting.rounds import Model, run_rounds
from flair_dask.stores import fit_schema
from flair_dask.stores.metadata import FitOutcome, FitSetup


def estimate(
    job: Job, setup: FitSetup, model: Model[Any, Any], likelihood: Likelihood[Any]
) -> FitOutcome:
    state = run_rounds(model)
    solution, extras = model.solution(state), []
    fit_schema.FACTORS.write(job.store, solution.factors)
    fit_schema.DESIGN.write(job.store, job.design.x)
    if solution.factor_covariance is not None:
        fit_schema.FACTOR_COVARIANCE.write(job.store, solution.factor_covariance)
        extras.append(fit_schema.FACTOR_COVARIANCE.name)
    dependence, cautions = write_dependence(
        job,
        solution.factors,
        solution.factor_covariance,
        solution.loadings_strength,
        solution.effect_variances,
    )
    if dependence:
        extras.append(fit_schema.BETA_DOF.name)
    outcome = FitOutcome(
        k=solution.factors.shape[1],
        rho=1.0,
        converged=state.converged,
        history=list(state.history),
        statuses=[],
        status_counts=[],
        rare_species=0,
        community=solution.community,
        dependence=dependence,
        ignored_groups=cautions,
        extras=extras,
    )
    return likelihood.finish(job, setup, solution, outcome)
