"""After the rounds: how the scores depend on groups, space and time, in the formula or not."""

from collections.abc import Sequence

import numpy as np

from flair_dask.fitting.job import Job
from flair_dask.kernels.numerics import packed
from flair_dask.model.terms.forgotten_groups import ignored_groups
from flair_dask.model.terms.score_model import fit_scores
from flair_dask.stores import fit_schema
from flair_dask.stores.metadata import DependenceFacts, RandomEffectFacts, TermFacts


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
