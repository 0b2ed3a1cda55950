"""Probabilities at fitted or new samples, made lazily, a tile at a time."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from flair_dask.analyses.core.blocks import Block, lazy_species
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.prediction.sample_design import SampleDesign
from flair_dask.kernels.inference import prediction
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.links import Link
from flair_dask.model import rare_species
from flair_dask.model.calibration import Calibration, quantile
from flair_dask.options import check_between
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.arrays import StoredArray, spans
from flair_dask.stores.metadata import RarityFacts

TILE_CELLS = 2**22


@dataclass(frozen=True)
class Predictor:
    """What a task needs. Under the pooled prior θ_j is integrated out too, as in its fit."""

    estimates: fit_schema.Estimates
    link: Link
    calibration: Calibration
    averaged: bool
    layout: Layout
    random_effects: tuple[StoredArray, ...]
    presences: StoredArray
    rarity: RarityFacts | None

    @classmethod
    def of(cls, fit: StoredFit) -> "Predictor":
        own = (fit_schema.GROUP_EFFECTS, fit_schema.GROUP_SPREAD, fit_schema.GROUP_VARIANCE)
        arrays = tuple(fit[variable] for variable in own if fit.has(variable))
        averaged = fit.prior.averages_over_species
        rare = (fit[survey_schema.PRESENCES], fit.metadata.rarity)
        return cls(fit.estimates, fit.link, fit.calibration, averaged, fit.layout, arrays, *rare)

    def for_species(self, species: slice | np.ndarray) -> "SpeciesPredictor":
        return SpeciesPredictor(self, species)


@dataclass(frozen=True)
class SpeciesPredictor:
    """Predictions for some species, whose estimates are read once."""

    model: Predictor
    species: slice | np.ndarray

    @cached_property
    def theta(self) -> np.ndarray:
        return self.model.estimates.theta(self.species)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The packed V_j that intervals use."""
        return self.model.calibration.inflation * self.model.estimates.covariance[self.species]

    @cached_property
    def _averaged_over(self) -> np.ndarray | None:
        stored = self.model.estimates.posterior_covariance
        return stored[self.species] if self.model.averaged else None

    @cached_property
    def _random_effects(self) -> list[np.ndarray]:
        return [array[self.species].T for array in self.model.random_effects]

    @cached_property
    def _presences(self) -> np.ndarray:
        return self.model.presences[self.species]

    def correction(self, points: SampleDesign, unseen: bool = False) -> np.ndarray:
        """What multiplies each (sample, species) probability; one column if that is always 1.

        With `unseen`, the rarest species also stand for those that the fit lacks.
        """
        if not (self.model.rarity and points.are_new):
            return np.ones((len(points.names), 1))
        novelty = points.groups.unknown if points.groups else np.zeros((len(points.names), 0))
        by_class = rare_species.weights(self.model.rarity, novelty, unseen)
        return by_class.take(self._presences, axis=1, mode="clip")

    def effects(self, points: SampleDesign) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean and variance that the species' random effects add to each z."""
        if not (groups := points.groups):
            return None
        effects, spread, variance = self._random_effects
        return groups.weights @ effects, groups.weights @ spread + groups.unknown @ variance

    def moments(self, points: SampleDesign) -> tuple[np.ndarray, np.ndarray]:
        """The (sample, species) mean and variance of z."""
        mean, variance = prediction.predictor_moments(
            points.design, points.spread, self.theta, self._averaged_over
        )
        if not (effects := self.effects(points)):
            return mean, variance
        return mean + effects[0], np.maximum(variance + effects[1], 0)

    def probability(self, points: SampleDesign) -> np.ndarray:
        """(sample, species)."""
        return self.uncorrected(points) * self.correction(points)

    def uncorrected(self, points: SampleDesign) -> np.ndarray:
        link = self.model.link
        if not (self.model.averaged or points.spread.any()):
            return link.probability(points.design @ self.theta.T)
        return prediction.expected_probability(link, *self.moments(points)).astype(np.float64)

    def tile(self, points: SampleDesign, level: float | None = None) -> np.ndarray:
        """(part, sample, species): the probability and, given a level, its two limits."""
        probability = self.probability(points)
        if not level:
            return probability[None]
        lower, upper = self._limits(points, level) * self.correction(points)
        return np.array(
            [probability, np.minimum(probability, lower), np.maximum(probability, upper)]
        )

    def _limits(self, points: SampleDesign, level: float) -> np.ndarray:
        link, layout, calibration = self.model.link, self.model.layout, self.model.calibration
        design, spread, theta = points.design, points.spread, self.theta
        mean, variance = prediction.predictor_moments(design, spread, theta, None)
        shift, added = self.effects(points) or (0, 0)
        mean, variance = mean + shift, variance + np.maximum(added, 0)
        slope, x = mean / (link.noise_variance + variance), design[:, layout.fixed]
        shared = calibration.shared_variances(x)
        sd = prediction.predictor_sd(design, spread, theta, self.covariance, slope, layout, shared)
        half = quantile(level, calibration.beta_dof(theta[:, layout.latent], sd.T**2, x)).T * sd
        limits = (mean - half, mean + half)
        return np.array([prediction.expected_probability(link, z, variance) for z in limits])


def tile_shape(fit: StoredFit, species: int, level: float | None) -> tuple[int, int]:
    """The most samples and species in a tile."""
    if level is not None:
        check_between("level", level, 0, 1)
    width = min(fit.block, species, 4096 if level else fit.block)
    return max(TILE_CELLS // max(width, fit.layout.entries), 1), width


def probabilities(
    fit: StoredFit, points: SampleDesign, positions: np.ndarray, level: float | None = None
) -> da.Array:
    """Lazy (part, sample, species), as `SpeciesPredictor.tile`."""
    height, width = tile_shape(fit, len(positions), level)
    bands = [points[band] for band in spans(len(points.names), height)]
    tiles = [partial(_predict, band, level) for band in bands]
    shapes = [(3 if level else 1, len(band.names)) for band in bands]
    return lazy_species(fit, tiles, shapes, positions, width)


def _predict(points: SampleDesign, level: float | None, block: Block) -> np.ndarray:
    return Predictor.of(block.fit).for_species(block.species).tile(points, level)


def labelled(values: da.Array, samples: pd.Index, species: pd.Index) -> xr.DataArray | xr.Dataset:
    coords = {"sample": samples.rename("sample"), "species": species}
    parts = [xr.DataArray(part, coords, ("sample", "species"), "probability") for part in values]
    if len(parts) == 1:
        return parts[0]
    return xr.Dataset(dict(zip(("mean", "lower", "upper"), parts, strict=True)))


def fitted(fit: StoredFit) -> xr.DataArray:
    values = probabilities(fit, SampleDesign.fitted(fit), np.arange(fit.p))
    return cast(xr.DataArray, labelled(values, fit.samples, fit.species))
