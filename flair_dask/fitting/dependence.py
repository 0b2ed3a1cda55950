"""After the rounds: how the scores depend on groups, space and time, in the formula or not."""

from collections.abc import Sequence

import numpy as np

from flair_dask.fitting.job import Job
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.pooled import fields
from flair_dask.model.terms.ignored_groups import ignored_groups
from flair_dask.model.terms.random_terms import RandomEffects, RandomTerms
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
    if grouping := random_terms.grouping:
        fit_schema.GROUP_MEMBERS.write(job.store, grouping.pattern.members)
        fit_schema.GROUP.write(
            job.store,
            [name for own in random_terms.random_effects for name in _names(random_terms, own)],
        )
    facts = DependenceFacts(
        terms=[
            TermFacts(name=each.term.name, levels=each.count, unit=each.unit)
            for each in random_terms.places
        ],
        components=model.components,
        own_effects=[
            RandomEffectFacts(term=own.term, variance=variance, width=_width(random_terms, own))
            for own, variance in zip(random_terms.random_effects, effect_variances, strict=True)
        ],
        strength=strength.tolist(),
        uncertainty=found.uncertainty.tolist(),
        dof=found.dof,
    )
    return facts, ignored_groups(design, residuals)


def _names(random_terms: RandomTerms, own: RandomEffects) -> list[str]:
    places, count = random_terms.places[own.term], int(own.codes.max()) + 1
    clusters = (f"cluster {number + 1} of {count}" for number in range(count))
    labels = places.labels if places.term.kind == "group" else clusters
    return [f"{places.term.name} = {label}" for label in labels]


def _width(random_terms: RandomTerms, own: RandomEffects) -> float | None:
    places = random_terms.places[own.term]
    if places.term.kind == "group":
        return None
    return fields.cluster_width(places.positions[places.codes], own.codes)
