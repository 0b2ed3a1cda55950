"""A round's one pass over the table: update a block of species, and sum it for what is shared."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flair_dask.fitting.job import Problem
from flair_dask.fitting.priors.pooled.state import Shared, SpeciesArrays
from flair_dask.kernels.inference.status import SpeciesStatus
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.pooled import community
from flair_dask.kernels.pooled.distributions import Posteriors, Priors, Samples
from flair_dask.kernels.pooled.random_effects import Grouping
from flair_dask.kernels.pooled.thinning import Thinning
from flair_dask.model.calibration import PRIOR_GROUPS
from flair_dask.stores.arrays import StoredArray


@dataclass(frozen=True)
class BlockPriors:
    """Index it for some species' `Priors`. `scale` is their variance by whitened coordinate."""

    basis: np.ndarray
    earlier_mean: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    effect_variances: np.ndarray

    @cached_property
    def _forms(self) -> tuple[np.ndarray, float]:
        return community.axis_forms(self.basis), 2 * np.linalg.slogdet(self.basis)[1]

    def __getitem__(self, species: np.ndarray | slice) -> Priors:
        (forms, volume), scale = self._forms, self.scale[species]
        volume = volume + np.log(scale).sum(axis=1)
        variances = self.effect_variances[species]
        return Priors(self.mean[species], (1 / scale) @ forms, -volume, variances)


class Fitted(NamedTuple):
    """A batch of `species` after its update, with its `row_sums` for the samples `rows`.

    `sizes` is (species, term, 2): the sum of squared effects, and how many the data determine.
    """

    species: np.ndarray | slice
    priors: Priors
    posteriors: Posteriors
    bound: np.ndarray
    weight: np.ndarray
    is_converged: np.ndarray | bool
    sizes: np.ndarray
    rows: np.ndarray | slice
    row_sums: np.ndarray


# Fits a block's species to their cells, a batch at a time.
BlockUpdate = Callable[["SpeciesPass", slice, Samples, BlockPriors], Iterator[Fitted]]


@dataclass(frozen=True)
class SpeciesPass:
    """`before` was fitted to the mean and basis in `earlier`. `carry` maps it to fewer factors.

    `stream` seeds the round's controls, if it is thinned. A residual variance is a species' last.
    """

    update: BlockUpdate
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
    has_residual_variance: bool


class SpeciesTotals(NamedTuple):
    """Sums over species. `distance` is the part of −2 × `bound` that the tree's pass replaces."""

    bound: float
    distance: float
    force: np.ndarray
    scatter: np.ndarray
    determined: np.ndarray
    loadings_gram: np.ndarray
    effect_sizes: np.ndarray
    rows: np.ndarray


def update_block(task: SpeciesPass, block: slice) -> SpeciesTotals:
    problem, shared, after = task.problem, task.shared, task.after
    samples = Samples.of(
        problem.x, shared.scores.mean, shared.scores.spread, problem.link, task.grouping
    )
    layout, multiplicity = samples.layout, problem.multiplicity(block)
    priors = BlockPriors(shared.basis, *_prior_now(task, block), _effect_variances(task, block))
    count, groups = len(multiplicity), after.effects.shape[1] if after.effects else 0
    posteriors = Posteriors(
        np.empty((count, layout.d)),
        np.empty((count, layout.entries), np.float32),
        *np.empty((2, count, groups), np.float32),
    )
    bound, weight, force = np.empty(count), np.empty(count), np.empty((count, layout.d))
    ending, sizes = np.empty(count, np.int8), np.stack([priors.effect_variances] * 3, axis=-1)
    row_sums = np.zeros((len(problem.x), layout.k + packed.size(layout.k)), np.float32)
    for fitted in task.update(task, block, samples, priors):
        batch = fitted.species
        ending[batch] = np.where(fitted.is_converged, SpeciesStatus.OK, SpeciesStatus.NOT_CONVERGED)
        posteriors[batch] = fitted.posteriors
        force[batch] = fitted.priors.force(fitted.posteriors.mean)
        bound[batch], weight[batch], sizes[batch, :, 1:] = fitted.bound, fitted.weight, fitted.sizes
        row_sums[fitted.rows] += fitted.row_sums
    scales = _variance_scales(task, priors.effect_variances)
    ratio = priors.effect_variances / (scales * shared.effect_variances)
    bound -= PRIOR_GROUPS / 2 * (np.log(ratio) + 1 / ratio - 1).sum(axis=1)

    mean, scale = posteriors.mean, priors.scale
    after.theta[block], after.covariance[block] = mean, posteriors.covariance
    after.weight[block], after.ending[block] = weight, ending
    if after.effects:
        after.effects[block] = np.stack([posteriors.effects, posteriors.effect_spread], axis=-1)
    if after.effect_sizes:
        after.effect_sizes[block] = sizes
    if after.prior and after.messages:
        after.prior[block] = np.stack([priors.mean, scale], axis=-1)
        after.messages[block] = _messages(shared.basis, posteriors, force, scale)
    centre = shared.centre if task.traits is None else task.traits[block] @ shared.centre
    sizes[..., 1] /= scales
    loadings = mean[:, layout.latent]
    return SpeciesTotals(
        float(multiplicity @ bound),
        float(multiplicity @ np.einsum("ja,ja->j", force, mean - priors.mean)),
        *community.moments(
            shared.basis,
            mean - centre,
            force,
            posteriors.covariance,
            scale if after.prior else None,
            multiplicity,
        ),
        loadings.T * multiplicity @ loadings,
        np.einsum("j,jtp->tp", multiplicity, sizes[..., 1:]),
        row_sums,
    )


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


def _variance_scales(task: SpeciesPass, variances: np.ndarray) -> np.ndarray:
    """The factors by which each species' prior variances exceed the community's.

    A species whose reads vary much within groups varies much between them too.
    """
    scales = np.ones(variances.shape)
    if task.has_residual_variance:
        scales[:, :-1] = variances[:, -1:] / task.shared.effect_variances[-1]
    return scales


def _effect_variances(task: SpeciesPass, block: slice) -> np.ndarray:
    if not task.before.effect_sizes:
        return np.zeros((block.stop - block.start, 0))
    used, squares, known = np.moveaxis(task.before.effect_sizes[block], -1, 0)
    centre = task.shared.effect_variances * _variance_scales(task, used)
    target = (PRIOR_GROUPS * centre + squares) / (PRIOR_GROUPS + known)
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
