"""Weighted sums of the species' probabilities, such as richness, and their errors.

By the delta method, a sum's error has an independent part from each θ_j, and a part that all
species share, from the factors' mean and scale and from the pooled prior's mean. Both add up over
blocks, so no draws are needed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from flair_dask.analyses.core.blocks import Block, blocks_within_memory, reduce_species
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.prediction.probabilities import Predictor
from flair_dask.analyses.prediction.sample_design import SampleDesign
from flair_dask.kernels.inference.sum_errors import (
    SumErrors,
    following_the_mean,
    information_on_the_mean,
)
from flair_dask.model.calibration import quantile
from flair_dask.runtime.graph import add_each
from flair_dask.stores import fit_schema
from flair_dask.stores.arrays import spans

TILE_CELLS = 2**19
# A pass takes as many scenarios as keep a block's sums within this many numbers.
SUMS_PER_PASS = 2**21
DENSE_COLUMNS = 16
# What rounding leaves of a species' information on the mean, as a share of the prior's.
LEAST_INFORMATION = 1e-5


@dataclass(frozen=True)
class Scenarios:
    """Each is a weighted sum over some of the `points`: one sample, a mean, or a difference.

    `mix` is (scenario, member), and `points` has each scenario's members in turn.
    """

    points: SampleDesign
    mix: np.ndarray

    @classmethod
    def of(cls, points: SampleDesign, members: int = 1) -> "Scenarios":
        """The mean of each run of `members`."""
        return cls(points, np.full((len(points.names) // members, members), 1 / members))

    def __len__(self) -> int:
        return len(self.mix)

    def __getitem__(self, band: slice) -> "Scenarios":
        members = self.mix.shape[1]
        return Scenarios(self.points[band.start * members : band.stop * members], self.mix[band])


@dataclass(frozen=True)
class Columns:
    """The sums to make. `weights` gives a block's (species, column) matrix.

    They run over the species at `positions`, or all. `carried` has an item for each block.
    """

    count: int
    weights: Callable[[Block], Any]
    positions: np.ndarray | None = None
    carried: list[np.ndarray] | None = None

    @classmethod
    def total(cls, positions: np.ndarray | None = None) -> "Columns":
        return cls(1, _ones, positions)

    @classmethod
    def given(cls, fit: StoredFit, weights: np.ndarray, positions: np.ndarray | None) -> "Columns":
        parts = [weights[block] for block in spans(len(weights), fit.block)]
        return cls(weights.shape[1], _carried, positions, parts)


def _ones(block: Block) -> np.ndarray:
    return np.ones((len(block.positions), 1))


def _carried(block: Block) -> np.ndarray:
    return block.carried


class Estimate(NamedTuple):
    """Each is (scenario, column). `most` is what a sum would be if every species were present."""

    mean: np.ndarray
    variance: np.ndarray
    dof: np.ndarray
    most: np.ndarray

    def limits(self, level: float) -> np.ndarray:
        """(part, scenario, column): the mean, and limits that stay between 0 and `most`."""
        share = (self.mean / self.most).clip(1e-300, 1 - 1e-12)
        half = (
            quantile(level, self.dof) * np.sqrt(self.variance) / (self.most * share * (1 - share))
        )
        lower, upper = self.most * special.expit(special.logit(share) + np.array([-half, half]))
        return np.array([self.mean, np.minimum(lower, self.mean), np.maximum(upper, self.mean)])


class _ScenarioSums(NamedTuple):
    """By (scenario, column). `alignment` and `scale` are as in `Calibration.sum_variance`."""

    mean: np.ndarray
    most: np.ndarray
    own: np.ndarray | None = None
    alignment: np.ndarray | None = None
    scale: np.ndarray | None = None
    in_mean: np.ndarray | None = None


def estimate(
    fit: StoredFit, scenarios: Scenarios, columns: Columns, *, errors: bool, unseen: bool = False
) -> Estimate:
    """Without `errors`, which take most of the time, the variances are zero."""
    size = columns.count * (2 + errors * (fit.k + 1) * fit.layout.d)
    parts, of_mean = [], _error_of_the_mean(fit) if errors and fit.metadata.community else None
    for band in spans(len(scenarios), max(SUMS_PER_PASS // size, 1)):
        task = partial(_of_block, scenarios[band], columns.weights, errors, unseen)
        at_once = blocks_within_memory(fit, 1 + 8 * size * (band.stop - band.start) // fit.block)
        sums = reduce_species(
            fit, "richness", task, add_each, columns.positions, columns.carried, at_once
        )
        variance, dof = np.zeros(sums.mean.shape), np.full(sums.mean.shape, np.inf)
        if sums.own is not None and sums.alignment is not None and sums.scale is not None:
            own = sums.own
            if sums.in_mean is not None and of_mean is not None:
                own = own + ((sums.in_mean @ of_mean) ** 2).sum(axis=-1)
            variance, dof = fit.calibration.sum_variance(own, sums.alignment, sums.scale)
        # The unseen species have no known number.
        parts.append((sums.mean, variance, dof, sums.most * (1e6 if unseen else 1)))
    return Estimate(*map(np.concatenate, zip(*parts, strict=True)))


def _error_of_the_mean(fit: StoredFit) -> np.ndarray:
    """A root of μ's covariance. Rare species follow μ, so its error does not average out."""
    if fit.error_of_the_mean is None:
        # A sample of a fit's species stands for them all.
        values, vectors = np.linalg.eigh(reduce_species(fit, "richness", _information) / fit.p)
        information = np.maximum(np.abs(values), LEAST_INFORMATION) * fit.metadata.species
        fit.error_of_the_mean = vectors / np.sqrt(information)
    return fit.error_of_the_mean


def _information(block: Block) -> np.ndarray:
    covariance, basis, scale = _against_prior(block)
    parts = spans(len(scale), max(TILE_CELLS // basis.size, 1))
    return np.sum([information_on_the_mean(covariance[at], basis, scale[at]) for at in parts], 0)


def _against_prior(block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    fit, prior = block.fit, block.fit.metadata.community
    assert prior
    basis, covariance = np.array(prior.basis), fit.estimates.posterior_covariance[block.species]
    if fit.has(fit_schema.PRIOR_SCALE):
        return covariance, basis, fit[fit_schema.PRIOR_SCALE][block.species]
    return covariance, basis, np.ones((len(covariance), len(basis)))


def _of_block(
    scenarios: Scenarios,
    weights_of: Callable[[Block], Any],
    errors: bool,
    unseen: bool,
    block: Block,
) -> _ScenarioSums:
    species, weights = Predictor.of(block.fit).for_species(block.species), weights_of(block)
    if sparse.issparse(weights) and weights.shape[1] <= DENSE_COLUMNS:
        weights = weights.toarray()
    model, parts = species.model, []
    if errors:
        following = (
            following_the_mean(*_against_prior(block)) if block.fit.metadata.community else None
        )
        of_errors = SumErrors(
            weights, species.theta, species.covariance, model.layout, model.link, following
        )
    cells = weights.shape[0] * scenarios.mix.shape[1]
    for band in spans(len(scenarios), max(TILE_CELLS // cells, 1)):
        points, mix = scenarios[band].points, scenarios.mix[band]
        probability = species.uncorrected(points).reshape(*mix.shape, -1)
        counted = (species.correction(points, unseen) * mix.reshape(-1, 1)).reshape(*mix.shape, -1)
        mean = (counted * probability).sum(axis=1) @ weights
        sums = [mean, np.broadcast_to(weights.sum(axis=0), mean.shape)]
        if errors:
            moments = species.moments(points)
            sums += of_errors.at(points.design, points.spread, moments, probability, counted)
        parts.append(sums)
    return _ScenarioSums(*map(np.concatenate, zip(*parts, strict=True)))
