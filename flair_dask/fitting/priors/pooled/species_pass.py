"""A round's one pass over the table: update a block of species, and sum it for what is shared."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flair_dask.fitting.job import Problem
from flair_dask.fitting.priors.pooled.state import Shared, SpeciesArrays
from flair_dask.kernels.inference.status import Status
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.pooled import community, variational
from flair_dask.kernels.pooled.random_effects import Grouping
from flair_dask.kernels.pooled.thinning import Batch, Thinning
from flair_dask.kernels.pooled.variational import Posteriors, Priors, Samples
from flair_dask.model.calibration import PRIOR_GROUPS
from flair_dask.stores.arrays import StoredArray, spans


@dataclass(frozen=True)
class SpeciesPass:
    """`before` was fitted to the mean and basis in `earlier`. `carry` maps it to fewer factors.

    `stream` seeds the round's controls, if it is thinned.
    """

    problem: Problem
    grouping: Grouping | None
    traits: StoredArray | None
    batch: int
    shared: Shared
    before: SpeciesArrays
    after: SpeciesArrays
    earlier: tuple[np.ndarray, np.ndarray]
    pace: float
    carry: np.ndarray | None
    thinning: Thinning | None
    stream: tuple[int, ...]
    may_be_last: bool


class Totals(NamedTuple):
    """Sums over species. `distance` is the part of −2 × `bound` that the tree's pass replaces."""

    bound: float
    distance: float
    force: np.ndarray
    scatter: np.ndarray
    determined: np.ndarray
    loadings_gram: np.ndarray
    effect_sizes: np.ndarray
    rows: np.ndarray


def update_block(task: SpeciesPass, block: slice) -> Totals:
    problem, shared = task.problem, task.shared
    y, multiplicity = problem.y[:, block], problem.multiplicity(block)
    samples = Samples.of(
        problem.x, shared.scores.mean, shared.scores.spread, problem.link, task.grouping
    )
    posteriors, (earlier_mean, prior_mean, scale) = _read(task, block), _prior_now(task, block)
    effect_variances = _effect_variances(task, block)
    bound, weight, force = np.empty(y.shape[1]), np.empty(y.shape[1]), np.empty_like(prior_mean)
    ending = np.empty(y.shape[1], np.int8)
    layout, forms = samples.layout, community.axis_forms(shared.basis)
    volume = 2 * np.linalg.slogdet(shared.basis)[1] + np.log(scale).sum(axis=1)
    row_sums = np.zeros((len(y), layout.k + packed.size(layout.k)), np.float32)
    sizes = np.stack([effect_variances] * 3, axis=-1)
    for batch, rows, absences in _batches(task, block, y):
        precision = (1 / scale[batch]) @ forms
        priors = Priors(prior_mean[batch], precision, -volume[batch], effect_variances[batch])
        cells, used = y.take(batch, axis=1), samples
        if rows is not None and absences is not None:
            cells, used = cells[rows], samples.only(rows, absences)
        now = posteriors[batch].precise()
        # A species that lagged behind a narrow prior's move would lower the bound by much.
        now.mean[:] -= packed.times(now.covariance, priors.force(earlier_mean[batch]))
        update = variational.update(cells, used, now, priors, multiplicity[batch], task.may_be_last)
        ending[batch] = np.where(update.is_converged, Status.OK, Status.NOT_CONVERGED)
        posteriors[batch], force[batch] = update.posteriors, priors.force(update.posteriors.mean)
        bound[batch], weight[batch] = update.bound, update.weight.sum(axis=0, dtype=np.float64)
        row_sums[slice(None) if rows is None else rows] += variational.row_sums(
            used, update.posteriors, multiplicity[batch], update.weight, update.gradient
        )
        if grouping := task.grouping:
            known = 1 - update.effect_variance / priors.effect_variances[:, grouping.terms]
            sizes[batch, :, 1] = grouping.by_term(update.posteriors.effects**2)
            sizes[batch, :, 2] = np.maximum(grouping.by_term(known), 0)
    ratio = effect_variances / shared.effect_variances
    bound -= PRIOR_GROUPS / 2 * (np.log(ratio) + 1 / ratio - 1).sum(axis=1)

    after, mean = task.after, posteriors.mean
    after.theta[block], after.covariance[block] = mean, posteriors.covariance
    after.weight[block], after.ending[block] = weight, ending
    if after.effects and after.effect_sizes:
        after.effects[block] = np.stack([posteriors.effects, posteriors.effect_spread], axis=-1)
        after.effect_sizes[block] = sizes
    if after.prior and after.messages:
        after.prior[block] = np.stack([prior_mean, scale], axis=-1)
        after.messages[block] = _messages(shared.basis, posteriors, force, scale)
    centre = shared.centre if task.traits is None else task.traits[block] @ shared.centre
    scales = scale if after.prior else None
    loadings = mean[:, layout.latent]
    return Totals(
        float(multiplicity @ bound),
        float(multiplicity @ np.einsum("ja,ja->j", force, mean - prior_mean)),
        *community.moments(
            shared.basis, mean - centre, force, posteriors.covariance, scales, multiplicity
        ),
        loadings.T * multiplicity @ loadings,
        np.einsum("j,jtp->tp", multiplicity, sizes[..., 1:]),
        row_sums,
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


def _prior_now(task: SpeciesPass, block: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each species' last prior mean and its next, and its variance by whitened coordinate."""
    before, basis, (used, earlier) = task.before, task.shared.basis, task.earlier
    carry = np.eye(len(basis)) if task.carry is None else task.carry
    if not (before.prior and before.answers):
        ones = np.ones((block.stop - block.start, len(basis)))
        return ones * (used @ carry), ones * task.shared.centre[0], ones
    (used, scale), answers = np.moveaxis(before.prior[block], -1, 0), before.answers[block]
    scale = scale + task.pace * (answers[..., 1] - scale)
    mean = used + task.pace * (answers[..., 0] @ earlier - used)
    shares = (earlier @ carry @ np.linalg.inv(basis)) ** 2
    return used @ carry, mean @ carry, scale @ (shares / shares.sum(axis=0))


def _effect_variances(task: SpeciesPass, block: slice) -> np.ndarray:
    if not task.before.effect_sizes:
        return np.zeros((block.stop - block.start, 0))
    used, squares, known = np.moveaxis(task.before.effect_sizes[block], -1, 0)
    target = (PRIOR_GROUPS * task.shared.effect_variances + squares) / (PRIOR_GROUPS + known)
    return used + task.pace * (target - used)


def _messages(
    basis: np.ndarray, posteriors: Posteriors, force: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """By whitened coordinate: the mean, the likelihood's slope and curvature, and the scale."""
    whiten = np.linalg.inv(basis)
    forms = community.axis_forms(basis) * packed.trace_weights(len(basis))
    variance = posteriors.covariance @ forms.T
    curvature = np.maximum(1 / variance - 1 / scale, 0)
    return np.stack([posteriors.mean @ whiten, force @ basis.T, curvature, scale], axis=-1)
