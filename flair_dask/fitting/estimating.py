"""From a model to its stored estimates: the rounds, and then the samples' and species' results."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flair_dask.fitting.job import Job
from flair_dask.fitting.likelihoods.base import Likelihood
from flair_dask.fitting.rounds import Model, run_rounds
from flair_dask.kernels.numerics import packed
from flair_dask.model.terms.forgotten_groups import ignored_groups
from flair_dask.model.terms.score_model import fit_scores
from flair_dask.stores import fit_schema
from flair_dask.stores.metadata import (
    DependenceFacts,
    FitOutcome,
    FitSetup,
    RandomEffectFacts,
    TermFacts,
)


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


def write_dependence(
    job: Job,
    factors: np.ndarray,
    factor_covariance: np.ndarray | None,
    strength: np.ndarray,
    effect_variances: Sequence[float],
) -> tuple[DependenceFacts | None, list[str]]:
    """Store the scores' mixed model, if the formula has one. Also return any caution.

    The arguments are as in a `Solution`.
    """
    design, random_terms = job.design, job.design.random_terms
    if not random_terms.places:
        return None, ignored_groups(design, factors)
    job.runner.progress.stage("Modelling the scores")
    assert factor_covariance is not None
    spread = packed.unpack(factor_covariance.mean(axis=0, dtype=np.float64))
    model, found, residuals = fit_scores(random_terms, design.x, factors, spread, strength)
    fit_schema.SCORE_EFFECTS.write(job.store, model.effects)
    fit_schema.SCORE_ERRORS.write(job.store, model.errors)
    effects = random_terms.random_effects
    if grouping := random_terms.grouping:
        fit_schema.GROUP_MEMBERS.write(job.store, grouping.pattern.members)
        names = [f"{own.term.name} = {label}" for own in effects for label in own.labels]
        fit_schema.GROUP.write(job.store, names)
    facts = DependenceFacts(
        terms=[
            TermFacts(name=each.term.name, levels=each.count, unit=each.term.unit(each))
            for each in random_terms.places
        ],
        components=model.components,
        own_effects=[
            RandomEffectFacts(
                term=random_terms.number_of(own.term), variance=variance, width=own.width
            )
            for own, variance in zip(effects, effect_variances, strict=True)
        ],
        strength=strength.tolist(),
        uncertainty=found.uncertainty.tolist(),
        dof=found.dof,
    )
    return facts, ignored_groups(design, residuals)
