"""The likelihood of presences and absences."""

from collections.abc import Iterable, Iterator

import numpy as np

from flair_dask.fitting.job import Job
from flair_dask.fitting.likelihoods.base import Likelihood, Visit
from flair_dask.fitting.likelihoods.presence.finish import write_species
from flair_dask.fitting.panel import CENSUS_SPECIES, gather_panel
from flair_dask.fitting.priors.pooled.empty_factors import with_empty_factors
from flair_dask.fitting.priors.pooled.relatedness import Relatedness
from flair_dask.fitting.priors.pooled.solution import solve
from flair_dask.fitting.priors.pooled.species_pass import BlockPriors, Fitted, SpeciesPass
from flair_dask.fitting.priors.pooled.start import SPECIES_VARIANCE, Start
from flair_dask.fitting.priors.pooled.state import PooledState, SpeciesArrays
from flair_dask.fitting.rounds import PresenceEstimates, Solution, takes_shortcuts
from flair_dask.fitting.start import find_start
from flair_dask.fitting.twins import Merged, merge_twins
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.pooled import variational
from flair_dask.kernels.pooled.distributions import Posteriors, Samples
from flair_dask.kernels.pooled.rows import row_sums
from flair_dask.kernels.pooled.thinning import SpeciesBatch, Thinning
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import StoredArray, spans
from flair_dask.stores.metadata import FitOutcome, FitSetup

# With fewer rare species, a sample is a control in too few batches for its sums to even out.
THINNED_FROM_SPECIES = 8192


class Presence(Likelihood[PresenceEstimates]):
    title, pass_name = "Learning the pooled prior", "columns"

    def visit(self, job: Job, relatedness: Relatedness | None) -> Visit:
        merged = merge_twins(job, relatedness.key if relatedness else None)
        return Visit(merged, _update, _thinning(merged), takes_shortcuts(merged.job))

    def start(self, job: Job, visit: Visit, species: SpeciesArrays) -> Start:
        """The published start."""
        panel, job = gather_panel(job), visit.species.job
        factors = find_start(job, panel, job.plan.k, species.theta)
        stored = (species.theta, job.problem.multiplicities)
        moments = job.runner.reduce("start-moments", _moments, stored, job.plan.runs)
        mean = moments[0, 1:] / moments[0, 0]
        covariance = moments[1:, 1:] / moments[0, 0] - np.outer(mean, mean)
        covariance += SPECIES_VARIANCE * np.eye(len(mean))
        return Start(factors, mean, covariance, has_theta=True)

    def solution(
        self, job: Job, visit: Visit, relatedness: Relatedness | None, state: PooledState
    ) -> Solution[PresenceEstimates]:
        found = solve(visit.species, relatedness, state)
        return with_empty_factors(found, job.settings.k or found.factors.shape[1])

    def finish(
        self, job: Job, setup: FitSetup, solution: Solution[PresenceEstimates], outcome: FitOutcome
    ) -> FitOutcome:
        return write_species(job, setup, solution, outcome)


def _thinning(merged: Merged) -> Thinning | None:
    """None unless the table is large, and most of its kinds of species are rare."""
    job, survey = merged.job, merged.job.survey.location
    if job.problem.options.exact_rounds or job.plan.p < THINNED_FROM_SPECIES:
        return None
    richness = survey_schema.SAMPLE_PRESENCES.read(survey)
    if not (thinning := Thinning.of(richness, job.design.random_terms.grouping)):
        return None
    presences = merged.select(survey_schema.PRESENCES.open(survey))
    rare = sum(
        int(thinning.is_rare(presences[span], job.problem.multiplicity(span)).sum())
        for span in spans(job.plan.p, CENSUS_SPECIES)
    )
    return thinning if rare >= max(THINNED_FROM_SPECIES, job.plan.p / 2) else None


def _moments(stored: tuple[StoredArray, StoredArray | None], run: list[slice]) -> np.ndarray:
    theta, multiplicities = stored
    total = np.zeros((theta.shape[1] + 1,) * 2)
    for block in run:
        rows = np.pad(theta[block], ((0, 0), (1, 0)), constant_values=1)
        total += rows.T * (multiplicities[block] if multiplicities else 1) @ rows
    return total


def _update(
    task: SpeciesPass, block: slice, samples: Samples, of_block: BlockPriors
) -> Iterator[Fitted]:
    y, multiplicity = task.problem.y[:, block], task.problem.multiplicity(block)
    before = _read(task, block)
    small_gain = -np.inf if task.problem.options.exact_rounds else variational.SMALL_GAIN
    for batch, rows, absences in _batches(task, block, y):
        priors, cells, used = of_block[batch], y.take(batch, axis=1), samples
        if rows is not None and absences is not None:
            cells, used = cells[rows], samples.only(rows, absences)
        now = before[batch].precise()
        # A species that lagged behind a narrow prior's move would lower the bound by much.
        now.mean[:] -= packed.times(now.covariance, priors.force(of_block.earlier_mean[batch]))
        update = variational.update(
            cells, used, now, priors, multiplicity[batch], task.may_be_last, small_gain
        )
        sizes = np.zeros((*priors.effect_variances.shape, 2))
        if grouping := task.grouping:
            known = 1 - update.effect_variance / priors.effect_variances[:, grouping.terms]
            sizes[..., 0] = grouping.by_term(update.posteriors.effects**2)
            sizes[..., 1] = np.maximum(grouping.by_term(known), 0)
        yield Fitted(
            batch,
            priors,
            update.posteriors,
            update.bound,
            update.weight.sum(axis=0, dtype=np.float64),
            update.is_converged,
            sizes,
            slice(None) if rows is None else rows,
            row_sums(used, update.posteriors, multiplicity[batch], update.weight, update.gradient),
        )


def _batches(task: SpeciesPass, block: slice, y: np.ndarray) -> Iterable[SpeciesBatch]:
    if task.thinning:
        rng = np.random.default_rng([*task.stream, block.start])
        return task.thinning.batches(y, task.problem.multiplicity(block), task.batch, rng)
    return (
        SpeciesBatch(np.arange(span.start, span.stop)) for span in spans(y.shape[1], task.batch)
    )


def _read(task: SpeciesPass, block: slice) -> Posteriors:
    mean, covariance = task.before.theta[block], task.before.covariance[block]
    if task.carry is not None:
        mean, covariance = mean @ task.carry, packed.congruence(covariance, task.carry)
    stored = task.before.effects
    effects = stored[block] if stored else np.zeros((len(mean), 0, 2), np.float32)
    return Posteriors(mean, covariance, effects[..., 0], effects[..., 1])
