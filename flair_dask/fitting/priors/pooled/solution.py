"""From the pooled model's last round to what the fit stores."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from flair_dask.fitting.job import Expand, Job, Problem
from flair_dask.fitting.priors.pooled.kinship import Kinship
from flair_dask.fitting.priors.pooled.state import PooledState, SpeciesArrays
from flair_dask.fitting.rounds import BlockEstimates, Solution
from flair_dask.kernels import community, latent_scale, packed, widening
from flair_dask.kernels.layout import Layout
from flair_dask.kernels.rotation import standardise
from flair_dask.stores import fit_schema
from flair_dask.stores.arrays import Gathered, StoredArray, Variable, spans
from flair_dask.stores.metadata import CommunityFacts, TraitFacts


@dataclass(frozen=True)
class _Last:
    """The last round's species. `mean` and `basis` are the prior's, after `transform`."""

    problem: Problem
    layout: Layout
    species: SpeciesArrays
    transform: np.ndarray
    mean: np.ndarray
    basis: np.ndarray

    def read(self, block: slice) -> dict[Variable, np.ndarray]:
        species, transform = self.species, self.transform
        theta = species.theta[block] @ transform
        mean, scale = np.broadcast_to(self.mean, theta.shape), np.ones(theta.shape)
        if species.prior:
            prior = species.prior[block]
            mean, scale = prior[..., 0] @ transform, prior[..., 1]
        return {
            fit_schema.THETA: theta,
            fit_schema.COVARIANCE: packed.congruence(species.covariance[block], transform),
            fit_schema.PRIOR_MEAN: mean,
            fit_schema.PRIOR_SCALE: scale,
        }

    def against_prior(
        self, rows: dict[Variable, np.ndarray], chosen: slice | np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """m − μ, V and P."""
        theta, covariance, mean, scale = (values[chosen] for values in rows.values())
        return theta - mean, covariance, community.precisions(self.basis, scale)


def solve(job: Job, expand: Expand, kinship: Kinship | None, state: PooledState) -> Solution:
    """Post-process one species of each kind. `expand` leads from those to all species."""
    job.runner.progress.stage("Finding the uncertainty")
    learned, used, plan = state.learned, state.learned.used, job.plan
    x, scores, layout = job.problem.x, used.scores, job.problem.layout(used.scores.mean)
    rotation = standardise(x, scores.mean, learned.loadings_gram, scores.total_spread)
    transform, basis = rotation.transform, used.basis @ rotation.transform
    last = _Last(job.problem, layout, state.species, transform, used.centre[0] @ transform, basis)
    c, scale_variance = 1.0, 0.0
    if job.settings.calibration == "entrywise":
        sums = job.runner.reduce("widen", _excess, last, plan.blocks)
        c, scale_variance = widening.factor(sums[:2]), latent_scale.variance_among_species(sums[2:])

    widths = {fit_schema.THETA: layout.d, fit_schema.COVARIANCE: layout.entries}
    if kinship:
        widths |= {fit_schema.PRIOR_MEAN: layout.d, fit_schema.PRIOR_SCALE: layout.d}
    if c > 1:
        widths[fit_schema.INTERVAL_COVARIANCE] = layout.entries
    if effects := state.species.effects:
        widths |= dict.fromkeys(
            (fit_schema.GROUP_EFFECTS, fit_schema.GROUP_SPREAD), effects.shape[1]
        )
        widths[fit_schema.GROUP_VARIANCE] = len(used.effect_variances)
    rows = (job.work / "solution", plan.p, plan.block)
    outputs = {variable: variable.create_rows(*rows, width) for variable, width in widths.items()}
    total = job.runner.reduce("finish-kinds", _write, (last, c, outputs), plan.blocks)

    extras = {variable: expand(array) for variable, array in outputs.items()}
    own = (
        extras.pop(fit_schema.THETA),
        extras.pop(fit_schema.COVARIANCE),
        expand(state.species.weight),
    )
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
    facts = CommunityFacts(
        # The tree's root is the mean over clades, and not over species.
        mean=(total[1:] / total[0] if kinship else last.mean).tolist(),
        covariance=(basis.T @ basis).tolist(),
        basis=basis.tolist(),
        support=(rotation.factors**2).mean(axis=0).tolist(),
        widening=c,
        scale_variance=scale_variance,
        tree_shares=kinship.shares(used.tau) if kinship else {},
        traits=traits,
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


def _excess(last: _Last, block: slice) -> np.ndarray:
    y, multiplicity = last.problem.y[:, block], last.problem.multiplicity(block)
    rarer = np.minimum((y == 1).sum(axis=0), (y == 0).sum(axis=0))
    well_observed, sums = np.flatnonzero(rarer >= widening.WELL_OBSERVED), np.zeros(7)
    rows = last.read(block)
    for batch in spans(len(well_observed), last.problem.batch):
        chosen = well_observed[batch]
        against = last.against_prior(rows, chosen)
        loadings = rows[fit_schema.THETA][chosen, last.layout.latent]
        sums[:2] += widening.excess(*against, multiplicity[chosen])
        sums[2:] += latent_scale.Scale.of(*against, loadings).sums(multiplicity[chosen])
    return sums


def _write(task: tuple[_Last, float, dict[Variable, StoredArray]], block: slice) -> np.ndarray:
    """Return the number of species, and then the sum of their θ."""
    last, c, outputs = task
    rows = last.read(block)
    if c > 1:
        wider = np.empty_like(rows[fit_schema.COVARIANCE])
        for batch in spans(len(wider), last.problem.batch):
            wider[batch] = widening.widened(*last.against_prior(rows, batch), c)
        rows[fit_schema.INTERVAL_COVARIANCE] = wider
    if last.species.effects and last.species.effect_sizes:
        effects = last.species.effects[block]
        rows[fit_schema.GROUP_EFFECTS], rows[fit_schema.GROUP_SPREAD] = np.moveaxis(effects, -1, 0)
        rows[fit_schema.GROUP_VARIANCE] = last.species.effect_sizes[block][..., 0]
    for variable, array in outputs.items():
        array[block] = rows[variable]
    multiplicity = last.problem.multiplicity(block).astype(np.float64)
    return np.r_[multiplicity.sum(), multiplicity @ rows[fit_schema.THETA]]


def _estimates(
    theta: StoredArray | Gathered,
    covariance: StoredArray | Gathered,
    weight: StoredArray | Gathered,
    problem: Problem,
    block: slice,
    y: np.ndarray,
) -> BlockEstimates:
    return BlockEstimates(theta[block], covariance[block], weight[block], np.zeros(len(y), np.int8))
