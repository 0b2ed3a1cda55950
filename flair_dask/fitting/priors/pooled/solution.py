"""From the pooled model's last round to what the fit stores."""

from dataclasses import replace
from functools import partial

import numpy as np

from flair_dask.fitting.job import Job, Problem
from flair_dask.fitting.priors.pooled.intervals import StoredSpecies, widen
from flair_dask.fitting.priors.pooled.relatedness import Relatedness
from flair_dask.fitting.priors.pooled.state import Learned, PooledState, SpeciesArrays
from flair_dask.fitting.rounds import BlockEstimates, PresenceEstimates, Solution, SpeciesRows
from flair_dask.fitting.twins import Merged
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.numerics.rotation import Rotation, standardise
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.arrays import StoredArray, Variable
from flair_dask.stores.metadata import CommunityFacts, TraitFacts

Outputs = dict[Variable, StoredArray]


def solve(
    merged: Merged, relatedness: Relatedness | None, state: PooledState
) -> Solution[PresenceEstimates]:
    """Post-process the distinct species, and expand the results to their twins."""
    job, expand = merged.job, merged.expand
    job.runner.progress.stage("Finding the uncertainty")
    learned, used, plan = state.learned, state.learned.used, job.plan
    x, scores, layout = job.problem.x, used.scores, job.problem.layout(used.scores.mean)
    rotation = standardise(x, scores.mean, learned.loadings_gram, scores.total_spread)
    transform, basis = rotation.transform, used.basis @ rotation.transform
    widths = {fit_schema.THETA: layout.d, fit_schema.COVARIANCE: layout.entries}
    if relatedness:
        widths |= {fit_schema.PRIOR_MEAN: layout.d, fit_schema.PRIOR_SCALE: layout.d}
    if effects := state.species.effects:
        widths |= dict.fromkeys(
            (fit_schema.GROUP_EFFECTS, fit_schema.GROUP_SPREAD), effects.shape[1]
        )
        widths[fit_schema.GROUP_VARIANCE] = len(used.effect_variances)
    folder, mean = job.work / "solution", used.centre[0] @ transform
    outputs = {
        variable: variable.create_rows(folder, plan.p, plan.block, width)
        for variable, width in widths.items()
    }
    task = (job.problem, state.species, transform, outputs)
    total = job.runner.reduce("finish-kinds", _write, task, plan.blocks)
    tallies = (survey_schema.PRESENCES, survey_schema.OBSERVED)
    species = StoredSpecies(
        replace(plan, k=layout.k),
        [outputs[fit_schema.THETA]],
        outputs[fit_schema.COVARIANCE],
        [outputs[fit_schema.PRIOR_MEAN], outputs[fit_schema.PRIOR_SCALE]] if relatedness else [],
        mean,
        basis,
        [merged.select(each.open(job.survey.location)) for each in tallies],
        job.problem.multiplicities,
    )
    widening = widen(job.runner, species, job.settings.calibration, folder)
    if widening.covariance:
        outputs[fit_schema.INTERVAL_COVARIANCE] = widening.covariance

    extras: dict[Variable, SpeciesRows] = {
        variable: expand(array) for variable, array in outputs.items()
    }
    own = (
        extras.pop(fit_schema.THETA),
        extras.pop(fit_schema.COVARIANCE),
        expand(state.species.weight),
        expand(state.species.ending),
    )
    facts = replace(
        community_facts(job, relatedness, learned, rotation),
        # The tree's root is the mean over clades, and not over species.
        mean=(total[1:] / total[0] if relatedness else mean).tolist(),
        widening=widening.c,
        scale_variance=widening.scale_variance,
    )
    spread = scores.carried(rotation, layout).spread
    turn = transform[layout.latent, layout.latent]
    return Solution(
        rotation.factors,
        partial(_estimates, *own),
        facts,
        spread,
        extras,
        (turn.T @ learned.loadings_gram @ turn).diagonal().clip(0),
        tuple(used.effect_variances.tolist()),
    )


def community_facts(
    job: Job, relatedness: Relatedness | None, learned: Learned, rotation: Rotation
) -> CommunityFacts:
    """The learned prior, after post-processing."""
    transform = rotation.transform
    basis = learned.used.basis @ transform
    traits = None
    if design := job.species.traits:
        named = slice(1, 1 + len(design.columns))
        traits = TraitFacts(
            formula=design.formula,
            columns=design.columns,
            scale=design.scale.tolist(),
            effects=(learned.proposed.centre[named] @ transform).tolist(),
            whitened_variances=np.einsum("ctt->tc", learned.trait_covariance)[named].tolist(),
        )
    return CommunityFacts(
        mean=(learned.used.centre[0] @ transform).tolist(),
        covariance=(basis.T @ basis).tolist(),
        basis=basis.tolist(),
        support=(rotation.factors**2).mean(axis=0).tolist(),
        tree_shares=relatedness.shares(learned.used.tau) if relatedness else {},
        traits=traits,
    )


def _write(task: tuple[Problem, SpeciesArrays, np.ndarray, Outputs], block: slice) -> np.ndarray:
    """Return the number of species, and then the sum of their θ."""
    problem, species, transform, outputs = task
    outputs[fit_schema.THETA][block] = theta = species.theta[block] @ transform
    outputs[fit_schema.COVARIANCE][block] = packed.congruence(species.covariance[block], transform)
    if species.prior:
        mean, scale = np.moveaxis(species.prior[block], -1, 0)
        outputs[fit_schema.PRIOR_MEAN][block] = mean @ transform
        outputs[fit_schema.PRIOR_SCALE][block] = scale
    if species.effects and species.effect_sizes:
        effects, spread = np.moveaxis(species.effects[block], -1, 0)
        outputs[fit_schema.GROUP_EFFECTS][block] = effects
        outputs[fit_schema.GROUP_SPREAD][block] = spread
        outputs[fit_schema.GROUP_VARIANCE][block] = species.effect_sizes[block][..., 0]
    multiplicity = problem.multiplicity(block).astype(np.float64)
    return np.r_[multiplicity.sum(), multiplicity @ theta]


def _estimates(
    theta: SpeciesRows,
    covariance: SpeciesRows,
    weight: SpeciesRows,
    ending: SpeciesRows,
    problem: Problem,
    block: slice,
    y: np.ndarray,
) -> BlockEstimates:
    return BlockEstimates(theta[block], covariance[block], weight[block], ending[block])
