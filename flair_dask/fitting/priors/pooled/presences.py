"""The pooled model's likelihood for presences and absences."""

from collections.abc import Iterable, Iterator

import numpy as np

from flair_dask.fitting.priors.pooled.species_pass import BlockPriors, Fitted, SpeciesPass
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.pooled import variational
from flair_dask.kernels.pooled.distributions import Posteriors, Samples
from flair_dask.kernels.pooled.rows import row_sums
from flair_dask.kernels.pooled.thinning import Batch
from flair_dask.stores.arrays import spans


def fit_presences(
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


def _batches(task: SpeciesPass, block: slice, y: np.ndarray) -> Iterable[Batch]:
    if task.thinning:
        rng = np.random.default_rng([*task.stream, block.start])
        return task.thinning.batches(y, task.problem.multiplicity(block), task.batch, rng)
    return (Batch(np.arange(span.start, span.stop)) for span in spans(y.shape[1], task.batch))


def _read(task: SpeciesPass, block: slice) -> Posteriors:
    mean, covariance = task.before.theta[block], task.before.covariance[block]
    if task.carry is not None:
        mean, covariance = mean @ task.carry, packed.congruence(covariance, task.carry)
    stored = task.before.effects
    effects = stored[block] if stored else np.zeros((len(mean), 0, 2), np.float32)
    return Posteriors(mean, covariance, effects[..., 0], effects[..., 1])
