"""Log reads given presence, and the expected reads of both parts together, a tile at a time.

The parts share the presence scores. At a new sample those are unknown, so a species' z and its log
reads w are jointly normal, with a covariance c. With P(μ) the probability of presence when z has
the mean μ,

    E[w | present] = E w + c d log P / dμ        E reads = exp(E w + Var w / 2) P(μ + c)

A log-normal's mean lies far out in its tail. So reads above the sample's total count as that total.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
from scipy.special import ndtr

from flair_dask.analyses.core.blocks import Block, lazy_species
from flair_dask.analyses.core.stored_abundance import StoredAbundance
from flair_dask.analyses.prediction.probabilities import Predictor, tile_shape
from flair_dask.analyses.prediction.sample_design import SampleDesign
from flair_dask.errors import FlairError
from flair_dask.ingestion.aliases import CovariatesLike
from flair_dask.kernels.inference.prediction import expected_probability
from flair_dask.kernels.numerics import packed
from flair_dask.read_options import ReadOptions
from flair_dask.stores import fit_schema
from flair_dask.stores.arrays import spans

LEAST_PROBABILITY = 1e-30


class Points(NamedTuple):
    """Samples, as each part sees them. `shared` turns loadings for presence into abundance's
    coordinates, and is None where the scores and the sizes are known."""

    presence: SampleDesign
    abundance: SampleDesign
    log_totals: np.ndarray
    shared: np.ndarray | None = None

    @classmethod
    def fitted(cls, fit: StoredAbundance) -> "Points":
        return cls(SampleDesign.fitted(fit.presence), SampleDesign.fitted(fit), fit.log_totals)

    @classmethod
    def new(
        cls,
        fit: StoredAbundance,
        covariates: CovariatesLike,
        total_reads: float | np.ndarray | None = None,
        options: ReadOptions | None = None,
    ) -> "Points":
        presence = SampleDesign.new(fit.presence, covariates, options)
        with warnings.catch_warnings():  # the presence part has just warned of new groups
            warnings.simplefilter("ignore", UserWarning)
            abundance = SampleDesign.new(fit, covariates, options)
        log_totals = np.full(len(presence.names), fit.log_totals.mean())
        if total_reads is not None:
            log_totals[:] = _log_totals(fit, total_reads, len(log_totals))
        if fit.sizes.of_total is None:
            slopes = np.linalg.lstsq(fit.presence.x, fit.log_totals)[0]
            log_totals = presence.design[:, : fit.presence.q] @ slopes
        else:
            shift = np.outer(log_totals - fit.log_totals.mean(), fit.sizes.of_total)
            abundance.design[:, : fit.q] += shift
        scores = (each[fit_schema.FACTORS][...] for each in (fit.presence, fit))
        return cls(presence, abundance, log_totals, next(scores).T @ next(scores) / fit.n)

    def band(self, rows: slice) -> "Points":
        return Points(self.presence[rows], self.abundance[rows], self.log_totals[rows], self.shared)


def _log_totals(fit: StoredAbundance, totals: float | np.ndarray, count: int) -> np.ndarray:
    if fit.sizes.of_total is None:
        raise FlairError(
            "total_reads does not enter this fit: the samples' totals were all alike, or its "
            "formula has a covariate for them. Leave it out."
        )
    values = np.asarray(totals)
    is_sound = values.dtype.kind in "iuf" and values.shape in ((), (count,))
    if not (is_sound and np.isfinite(values).all() and (values > 0).all()):
        raise FlairError(
            f"total_reads must be one number above 0, or one for each of the {count:,} samples."
        )
    return np.log(values)


def log_reads(points: Points, block: Block) -> np.ndarray:
    """(sample, species) given presence."""
    fit = block.fit
    assert isinstance(fit, StoredAbundance)
    own = Predictor.of(fit).for_species(block.species)
    mean = points.abundance.design @ own.theta.T + (own.effects(points.abundance) or (0,))[0]
    if points.shared is None:
        return mean
    covariance, probability = _with_presence(fit, points, block, own.theta)
    higher, lower = (probability(side * covariance).clip(LEAST_PROBABILITY) for side in (0.5, -0.5))
    return mean + np.log(higher / lower)


def expected_reads(points: Points, block: Block) -> np.ndarray:
    """(sample, species), absences included."""
    fit = block.fit
    assert isinstance(fit, StoredAbundance)
    own = Predictor.of(fit).for_species(block.species)
    mean, variance = own.moments(points.abundance)
    variance = variance + fit[fit_schema.RESIDUAL_VARIANCE][block.species]
    if points.shared is not None:
        slopes = own.theta[:, : fit.q]
        variance = variance + np.einsum("ja,ja->j", slopes @ fit.sizes.covariance, slopes)
    covariance, probability = _with_presence(fit, points, block, own.theta)
    uncapped = np.exp(mean + variance / 2) * probability(covariance)
    log_total = points.log_totals[:, None]
    sd = np.sqrt(variance)
    room = (log_total - mean) / sd
    # Where w reaches the total, z has moved by its regression on w.
    at_total = probability(covariance * np.clip(room / sd, 0, 1))
    return uncapped * ndtr(room - sd) + np.exp(log_total) * ndtr(-room) * at_total


def _with_presence(
    fit: StoredAbundance, points: Points, block: Block, theta: np.ndarray
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """c, and the probability of presence after a shift in z."""
    presence = Predictor.of(fit.presence).for_species(block.species)
    (mean, variance), covariance = presence.moments(points.presence), np.zeros(())
    if points.shared is not None:
        ours, theirs = theta[:, fit.q :], presence.theta[:, fit.presence.q :] @ points.shared
        forms = packed.outer_products(ours + theirs) - packed.outer_products(ours - theirs)
        covariance = points.abundance.spread @ (forms * packed.trace_weights(fit.k) / 4).T
    correction = presence.correction(points.presence)

    def probability(shift: np.ndarray) -> np.ndarray:
        return expected_probability(fit.link, mean + shift, variance) * correction

    return covariance, probability


def lazily(
    fit: StoredAbundance,
    function: Callable[[Points, Block], np.ndarray],
    points: Points,
    positions: np.ndarray,
) -> da.Array:
    """(sample, species)."""
    height, width = tile_shape(fit, len(positions), None)
    bands = spans(len(points.presence.names), height)
    tiles = [partial(function, points.band(rows)) for rows in bands]
    return lazy_species(fit, tiles, [(rows.stop - rows.start,) for rows in bands], positions, width)
