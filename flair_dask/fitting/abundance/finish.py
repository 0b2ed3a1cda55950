"""From the last round to the stored abundance part: one exact update of every species."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flair_dask.fitting.abundance.model import AbundanceModel
from flair_dask.fitting.abundance.visited import FEWEST_PRESENCES, LogReads, batches, rare_counts
from flair_dask.fitting.calibrating import write_calibrated
from flair_dask.fitting.dependence import write_dependence
from flair_dask.fitting.job import Job
from flair_dask.fitting.priors.pooled.intervals import widen_stored_fit
from flair_dask.fitting.priors.pooled.solution import community_facts
from flair_dask.fitting.priors.pooled.species_pass import BlockPriors
from flair_dask.fitting.priors.pooled.state import PooledState, SpeciesArrays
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
class _Task:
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
    outputs: dict[Variable, StoredArray]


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


def finish(
    model: AbundanceModel, state: PooledState, setup: FitSetup, sizes: list[int]
) -> FitOutcome:
    job, learned, used = model.unmerged, state.learned, state.learned.used
    job.runner.progress.stage(FINISHING)
    x, design, plan = job.problem.x, job.design, job.plan
    own = job.problem.layout(used.scores.mean)
    rotation = standardise(x, used.scores.mean, learned.loadings_gram, used.scores.total_spread)
    facts = community_facts(job, model.relatedness, learned, rotation)
    spread, q = used.scores.carried(rotation, own).spread, design.x.shape[1]
    factors, layout = np.hstack([x[:, q:], rotation.factors]), Layout(q, own.d - q)
    factor_covariance = np.zeros((plan.n, packed.size(layout.k)), np.float32)
    factor_covariance[:, packed.trailing(layout.k, layout.k - own.k)] = spread
    fit_schema.DESIGN.write(job.store, design.x)
    fit_schema.FACTORS.write(job.store, factors)
    fit_schema.FACTOR_COVARIANCE.write(job.store, factor_covariance)

    outputs, optional = _create_outputs(job, layout, state.species)
    task = _Task(
        model.log_reads,
        Samples.of(x, rotation.factors, spread, job.problem.link, model.grouping),
        state.species,
        rotation.transform,
        np.array(facts.mean),
        np.array(facts.basis),
        used.effect_variances,
        model.footprint.batch(plan),
        layout,
        _linked_columns(design.terms),
        sizes,
        max(-(-(plan.p - rare_counts(job).sum()) // TYPICAL_OF), 1),
        outputs,
    )
    positions = model.log_reads.positions
    items = [(block, block) for block in plan.blocks]
    if positions:
        edges = positions[...].searchsorted([*(block.start for block in plan.blocks), plan.p])
        items = [*zip(plan.blocks, map(slice, edges[:-1], edges[1:]), strict=True)]
    sampled = job.runner.reduce("abundance-finish", _finish_block, task, items, _Sampled.joined)

    strength = plan.p * (np.diag(facts.covariance) + np.square(facts.mean))[layout.latent]
    dependence, _ = write_dependence(
        job, factors, factor_covariance, strength, used.effect_variances[:-1].tolist()
    )
    optional += [fit_schema.FACTOR_COVARIANCE, *[fit_schema.BETA_DOF] * bool(dependence)]
    assert job.libraries
    totals = job.libraries.totals.sum(axis=0)
    logs = np.log(np.where(totals > 0, totals, np.nan))
    fit_schema.LOG_TOTAL.write(job.store, np.nan_to_num(logs, nan=float(np.nanmean(logs))))
    optional.append(fit_schema.LOG_TOTAL)
    markers = job.libraries.codes[sampled.positions]
    typical = [
        _typical(task, sampled.where(markers == marker), design.x)
        for marker in range(len(job.libraries.totals))
    ]
    outcome = FitOutcome(
        k=layout.k,
        rho=1.0,
        converged=state.converged,
        history=list(state.history),
        statuses=[],
        status_counts=[],
        rare_species=0,
        community=facts,
        dependence=dependence,
        extras=[variable.name for variable in optional],
        typical=np.concatenate(typical).tolist(),
    )
    outcome = widen_stored_fit(
        job.runner,
        job.store,
        replace(plan, q=layout.q, k=layout.k),
        job.settings.calibration,
        outcome,
        job.survey.location,
    )
    if job.libraries.markers:
        fit_schema.MARKER_CODE.write(job.store, job.libraries.codes, (plan.block,))
        outcome = replace(outcome, extras=[*outcome.extras, fit_schema.MARKER_CODE.name])
    write_calibrated(job.runner, job.store, setup, outcome, plan.runs)
    return outcome


def _create_outputs(
    job: Job, layout: Layout, visited: SpeciesArrays
) -> tuple[dict[Variable, StoredArray], list[Variable]]:
    """Also return those that not every fit has."""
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


def _priors(task: _Task, block: slice, visited: slice) -> BlockPriors:
    """A species that the rounds did not visit has the community's."""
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


def _finish_block(task: _Task, item: tuple[slice, slice]) -> _Sampled:
    (block, visited), layout = item, task.layout
    of_block, values = _priors(task, block, visited), replace(task.reads, positions=None)[block]
    found = {
        variable: np.empty((values.shape[0], *array.shape[1:]), array.dtype)
        for variable, array in task.outputs.items()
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
        task.outputs[variable][block] = array
    return _Sampled.joined(*sampled)


def _unshrunk(
    task: _Task, theta: np.ndarray, covariance: np.ndarray, priors: Priors
) -> list[np.ndarray]:
    """The same other columns lose their prior as in a test."""
    layout, evidence = task.layout, []
    posterior = PosteriorAndPrior.of(
        theta, covariance.astype(np.float32), priors.mean, priors.precision, layout.fixed
    )
    for columns in task.linked:
        freed, own = [0, *going_with(task.samples.design, columns, task.sizes)], len(columns)
        estimate, errors = posterior.unshrunk([*columns, *freed])
        evidence += [estimate[:, :own], errors[:, :own, :own]]
    return evidence


def _typical(task: _Task, sampled: _Sampled, x: np.ndarray) -> np.ndarray:
    """The typical species' θ, with 0 for its intercept."""
    typical, metric = np.r_[0, task.mean[1:]], np.atleast_2d(np.cov(x.T))
    if len(sampled.loadings):
        typical[task.layout.latent] = sampled.loadings.mean(axis=0)
        for number, columns in enumerate(task.linked):
            estimate, errors = sampled.evidence[2 * number : 2 * number + 2]
            typical[columns] = typical_response(estimate, errors, metric[np.ix_(columns, columns)])
    return typical
