"""The last pass over the reads: one exact update of every species, and the typical species."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flair_dask.fitting.calibrating import write_calibrated
from flair_dask.fitting.job import Job
from flair_dask.fitting.likelihoods.abundance.visited import (
    FEWEST_PRESENCES,
    LogReads,
    batches,
    rare_counts,
)
from flair_dask.fitting.priors.pooled.footprint import PooledFootprint
from flair_dask.fitting.priors.pooled.intervals import widen_stored_fit
from flair_dask.fitting.priors.pooled.relatedness import Relatedness
from flair_dask.fitting.priors.pooled.solution import community_facts
from flair_dask.fitting.priors.pooled.species_pass import BlockPriors
from flair_dask.fitting.priors.pooled.state import PooledState, SpeciesArrays
from flair_dask.fitting.rounds import Solution
from flair_dask.kernels.inference.hypotheses import PosteriorAndPrior
from flair_dask.kernels.inference.typical import going_with, typical_response
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.rotation import standardise
from flair_dask.kernels.pooled import gaussian
from flair_dask.kernels.pooled.distributions import Priors, Samples
from flair_dask.model.calibration import PRIOR_GROUPS
from flair_dask.stores import fit_schema
from flair_dask.stores.arrays import StoredArray, Variable
from flair_dask.stores.metadata import FitOutcome, FitSetup
from flair_dask.values.formula_text import factors_of

FINISHING = "Finishing the abundances"
# The typical species is the median of at most about so many.
TYPICAL_OF = 10_000


@dataclass(frozen=True)
class LastPass:
    """In the stored coordinates. `layout` counts the presence scores among the factors, and that
    of `samples` does not. `linked` has the columns of each term, or of terms that interact, and
    `sizes` those of the samples' sizes."""

    reads: LogReads
    samples: Samples
    visited: SpeciesArrays
    transform: np.ndarray
    mean: np.ndarray
    basis: np.ndarray
    variances: np.ndarray
    batch: int
    layout: Layout
    linked: list[list[int]]
    sizes: list[int]
    stride: int


class _Sampled(NamedTuple):
    """Some species' loadings, and their unshrunk estimates and covariances by `linked` columns."""

    positions: np.ndarray
    loadings: np.ndarray
    evidence: list[np.ndarray]

    @classmethod
    def joined(cls, *parts: "_Sampled") -> "_Sampled":
        positions, loadings, evidence = zip(*parts, strict=True)
        joined = [*map(np.concatenate, zip(*evidence, strict=True))]
        return cls(np.concatenate(positions), np.vstack(loadings), joined)

    def where(self, is_kept: np.ndarray) -> "_Sampled":
        evidence = [each[is_kept] for each in self.evidence]
        return _Sampled(self.positions[is_kept], self.loadings[is_kept], evidence)


def solve(
    job: Job, reads: LogReads, sizes: list[int], relatedness: Relatedness | None, state: PooledState
) -> Solution[LastPass]:
    """The presence scores, which the rounds had in their design, become the first factors."""
    job.runner.progress.stage(FINISHING)
    x, design, plan, used = job.problem.x, job.design, job.plan, state.learned.used
    own, q = job.problem.layout(used.scores.mean), design.x.shape[1]
    gram, layout = state.learned.loadings_gram, Layout(q, own.d - q)
    rotation = standardise(x, used.scores.mean, gram, used.scores.total_spread)
    facts = community_facts(job, relatedness, state.learned, rotation)
    spread = used.scores.carried(rotation, own).spread
    factor_covariance = np.zeros((plan.n, packed.size(layout.k)), np.float32)
    factor_covariance[:, packed.trailing(layout.k, layout.k - own.k)] = spread
    last_pass = LastPass(
        reads,
        Samples.of(x, rotation.factors, spread, job.problem.link, design.random_terms.grouping),
        state.species,
        rotation.transform,
        np.array(facts.mean),
        np.array(facts.basis),
        used.effect_variances,
        PooledFootprint.of(design, job.species, 0).batch(plan),
        layout,
        _linked_columns(design.terms),
        sizes,
        max(-(-(plan.p - rare_counts(job).sum()) // TYPICAL_OF), 1),
    )
    return Solution(
        np.hstack([x[:, q:], rotation.factors]),
        last_pass,
        facts,
        factor_covariance,
        loadings_strength=plan.p * (np.diag(facts.covariance) + np.square(facts.mean))[q:],
        effect_variances=tuple(used.effect_variances[:-1].tolist()),
    )


def write_species(job: Job, setup: FitSetup, task: LastPass, outcome: FitOutcome) -> FitOutcome:
    plan, libraries = replace(job.plan, q=task.layout.q, k=task.layout.k), job.libraries
    assert libraries
    outputs, extras = _create_outputs(job, task.layout, task.visited)
    items = [(block, block) for block in plan.blocks]
    if positions := task.reads.positions:
        edges = positions[...].searchsorted([*(block.start for block in plan.blocks), plan.p])
        items = [*zip(plan.blocks, map(slice, edges[:-1], edges[1:]), strict=True)]
    shared = (task, outputs)
    sampled = job.runner.reduce("abundance-finish", _finish_block, shared, items, _Sampled.joined)

    totals = libraries.totals.sum(axis=0)
    logs = np.log(np.where(totals > 0, totals, np.nan))
    fit_schema.LOG_TOTAL.write(job.store, np.nan_to_num(logs, nan=float(np.nanmean(logs))))
    extras.append(fit_schema.LOG_TOTAL)
    if libraries.markers:
        fit_schema.MARKER_CODE.write(job.store, libraries.codes, (plan.block,))
        extras.append(fit_schema.MARKER_CODE)
    markers = libraries.codes[sampled.positions]
    typical = [
        _typical(task, sampled.where(markers == marker), job.design.x)
        for marker in range(len(libraries.totals))
    ]
    names = [*(variable.name for variable in extras), *outcome.extras]
    outcome = replace(outcome, extras=names, typical=np.concatenate(typical).tolist())
    calibration, survey = job.settings.calibration, job.survey.location
    outcome = widen_stored_fit(job.runner, job.store, plan, calibration, outcome, survey)
    write_calibrated(job.runner, job.store, setup, outcome, plan.runs)
    return outcome


def _create_outputs(
    job: Job, layout: Layout, visited: SpeciesArrays
) -> tuple[dict[Variable, StoredArray], list[Variable]]:
    """Create the stored arrays, and also return the optional ones among them."""
    optional: dict[Variable, tuple[int, ...]] = {
        fit_schema.RESIDUAL_VARIANCE: (),
        fit_schema.RESIDUAL_DOF: (),
    }
    if visited.prior:
        optional |= dict.fromkeys((fit_schema.PRIOR_MEAN, fit_schema.PRIOR_SCALE), (layout.d,))
    if visited.effects and visited.effect_sizes:
        by_group = (fit_schema.GROUP_EFFECTS, fit_schema.GROUP_SPREAD)
        optional |= dict.fromkeys(by_group, visited.effects.shape[1:2])
        optional[fit_schema.GROUP_VARIANCE] = (visited.effect_sizes.shape[1] - 1,)
    widths = {
        fit_schema.STANDARD_BETA: (layout.q,),
        fit_schema.LOADINGS: (layout.k,),
        fit_schema.COVARIANCE: (layout.entries,),
    } | optional
    rows = (job.store, job.plan.p, job.plan.block)
    return {each: each.create_rows(*rows, *width) for each, width in widths.items()}, [*optional]


def _linked_columns(terms: dict[str, list[int]]) -> list[list[int]]:
    linked: list[tuple[frozenset[str], list[int]]] = []
    for term, columns in list(terms.items())[1:]:
        parts = factors_of(term)
        for other in [each for each in linked if each[0] & parts]:
            linked.remove(other)
            parts, columns = parts | other[0], other[1] + columns
        linked.append((parts, sorted(columns)))
    return [columns for _, columns in linked]


def _priors(task: LastPass, block: slice, visited: slice) -> BlockPriors:
    """Each species' prior. One that the rounds did not visit has the community's."""
    count, species = block.stop - block.start, task.visited
    assert species.effect_sizes
    mean, scale = np.tile(task.mean, (count, 1)), np.ones((count, task.layout.d))
    variances = np.tile(task.variances, (count, 1))
    if visited.stop > visited.start:
        positions = task.reads.positions
        rows = positions[visited] - block.start if positions else slice(None)
        variances[rows] = species.effect_sizes[visited][..., 0]
    if species.prior:
        mean, scale = np.moveaxis(species.prior[visited], -1, 0)
        # Rounded as it is stored, since a test divides this prior out.
        mean, scale = mean @ task.transform, scale.astype(np.float32).astype(np.float64)
    return BlockPriors(task.basis, mean, mean, scale, variances)


def _finish_block(
    shared: tuple[LastPass, dict[Variable, StoredArray]], item: tuple[slice, slice]
) -> _Sampled:
    (task, outputs), (block, visited) = shared, item
    layout = task.layout
    of_block, values = _priors(task, block, visited), replace(task.reads, positions=None)[block]
    found = {
        variable: np.empty((values.shape[0], *array.shape[1:]), array.dtype)
        for variable, array in outputs.items()
    }
    is_sampled = np.diff(values.indptr) >= FEWEST_PRESENCES
    is_sampled &= np.r_[block] % task.stride == 0
    sampled: list[_Sampled] = []
    for batch, part in batches(values, task.batch):
        priors = of_block[batch]
        update = gaussian.update(part, task.samples, priors)
        posteriors, rows = update.posteriors, np.flatnonzero(is_sampled[batch])
        results = {
            fit_schema.STANDARD_BETA: posteriors.mean[:, layout.fixed],
            fit_schema.LOADINGS: posteriors.mean[:, layout.latent],
            fit_schema.COVARIANCE: posteriors.covariance,
            fit_schema.RESIDUAL_VARIANCE: priors.effect_variances[:, -1],
            fit_schema.RESIDUAL_DOF: update.known[:, -1] + PRIOR_GROUPS,
            fit_schema.PRIOR_MEAN: priors.mean,
            fit_schema.PRIOR_SCALE: of_block.scale[batch],
            fit_schema.GROUP_EFFECTS: posteriors.effects,
            fit_schema.GROUP_SPREAD: posteriors.effect_spread,
            fit_schema.GROUP_VARIANCE: priors.effect_variances[:, :-1],
        }
        for variable, array in found.items():
            array[batch] = results[variable]
        if len(rows) or not sampled:
            theta = posteriors.mean[rows]
            evidence = _unshrunk(task, theta, posteriors.covariance[rows], priors[rows])
            positions = block.start + batch.start + rows
            sampled.append(_Sampled(positions, theta[:, layout.latent], evidence))
    for variable, array in found.items():
        outputs[variable][block] = array
    return _Sampled.joined(*sampled)


def _unshrunk(
    task: LastPass, theta: np.ndarray, covariance: np.ndarray, priors: Priors
) -> list[np.ndarray]:
    """Estimates with the prior divided out, for the same columns as in a test."""
    layout, evidence = task.layout, []
    posterior = PosteriorAndPrior.of(
        theta, covariance.astype(np.float32), priors.mean, priors.precision, layout.fixed
    )
    for columns in task.linked:
        freed, own = [0, *going_with(task.samples.design, columns, task.sizes)], len(columns)
        estimate, errors = posterior.unshrunk([*columns, *freed])
        evidence += [estimate[:, :own], errors[:, :own, :own]]
    return evidence


def _typical(task: LastPass, sampled: _Sampled, x: np.ndarray) -> np.ndarray:
    """The typical species' θ, with 0 for its intercept."""
    typical, metric = np.r_[0, task.mean[1:]], np.atleast_2d(np.cov(x.T))
    if len(sampled.loadings):
        typical[task.layout.latent] = sampled.loadings.mean(axis=0)
        for number, columns in enumerate(task.linked):
            estimate, errors = sampled.evidence[2 * number : 2 * number + 2]
            typical[columns] = typical_response(estimate, errors, metric[np.ix_(columns, columns)])
    return typical
