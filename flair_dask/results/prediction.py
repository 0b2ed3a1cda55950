"""Probabilities at fitted or new samples, made lazily, a tile at a time."""

from dataclasses import dataclass

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from flair_dask.errors import FlairError, listing
from flair_dask.kernels import packed, prediction
from flair_dask.kernels.layout import Layout
from flair_dask.kernels.links import Link
from flair_dask.model.calibration import Calibration
from flair_dask.model.design import DEPTH
from flair_dask.options import check_between
from flair_dask.read_options import ReadOptions
from flair_dask.readers.aliases import CovariatesLike
from flair_dask.readers.annotations.covariates import read_covariate_table
from flair_dask.results.stored import StoredFit, as_slice
from flair_dask.stores import fit_schema

TILE_CELLS = 2**22


@dataclass(frozen=True)
class SampleDesign:
    """Samples to predict at. `design` is X and the mean of η; `spread` is η's packed covariance."""

    names: pd.Index
    design: np.ndarray
    spread: np.ndarray

    def __getitem__(self, rows: slice | np.ndarray) -> "SampleDesign":
        return SampleDesign(self.names[rows], self.design[rows], self.spread[rows])

    @classmethod
    def fitted(cls, fit: StoredFit) -> "SampleDesign":
        design = np.hstack([fit.x, fit[fit_schema.FACTORS][...]])
        return cls(fit.samples, design, fit.factor_covariance)

    @classmethod
    def new(
        cls, fit: StoredFit, source: CovariatesLike, options: ReadOptions | None = None
    ) -> "SampleDesign":
        """With nothing seen there, η has its prior."""
        if isinstance(source, np.ndarray | list | tuple):
            source = _named_columns(fit, np.asarray(source))
        covariates = read_covariate_table(source, options, variables=fit.design.variables)
        if not (count := len(covariates)):
            raise FlairError("The new covariates have no rows. Give one for each sample.")
        design = np.hstack([fit.design.encode(covariates), np.zeros((count, fit.k))])
        spread = np.broadcast_to(packed.pack(np.eye(fit.k)), (count, packed.size(fit.k)))
        return cls(covariates.index, design, spread)


def _named_columns(fit: StoredFit, values: np.ndarray) -> pd.DataFrame:
    """An array's columns are the fit's covariates. Only its width can show an intercept."""
    names = [name for name in fit.covariates if name != DEPTH or name in fit.design.variables]
    if values.ndim == 1:
        values = values[:, None] if len(names) == 1 else values[None]
    if values.ndim == 2 and values.shape[1] == len(names) + 1 and (values[:, 0] == 1).all():
        values = values[:, 1:]
    if values.ndim != 2 or values.shape[1] != len(names):
        raise FlairError(
            f"The new covariates have shape {values.shape}, but the fit has the {len(names)} "
            f"columns {listing(names)}. Give an array of those, or a frame with column names."
        )
    return pd.DataFrame(values, columns=names)


@dataclass(frozen=True)
class Predictor:
    """What a task needs. Under the pooled prior θ_j is integrated out too, as in its fit."""

    estimates: fit_schema.Estimates
    link: Link
    calibration: Calibration
    averaged: bool
    layout: Layout

    @classmethod
    def of(cls, fit: StoredFit) -> "Predictor":
        return cls(
            fit.estimates, fit.link, fit.calibration, fit.prior.averages_over_species, fit.layout
        )

    def tile(
        self,
        design: np.ndarray,
        spread: np.ndarray,
        species: slice | np.ndarray,
        level: float | None = None,
    ) -> np.ndarray:
        """(part, sample, species): the probability and, given a level, its two limits."""
        theta = self.estimates.theta(species)
        if not (self.averaged or level or spread.any()):
            return self.link.probability(design @ theta.T)[None]
        averaged_over = self.estimates.posterior_covariance[species] if self.averaged else None
        mean, variance = prediction.predictor_moments(design, spread, theta, averaged_over)
        parts = [prediction.expected_probability(self.link, mean, variance)]
        if level:
            variance = prediction.predictor_moments(design, spread, theta, None)[1]
            slope = mean / (self.link.noise_variance + variance)
            shared = self.calibration.shared_variances(design[:, self.layout.fixed])
            inflated = self.calibration.inflation * self.estimates.covariance[species]
            sd = prediction.predictor_sd(
                design, spread, theta, inflated, slope, self.layout, shared
            )
            half = special.ndtri((1 + level) / 2) * sd
            for side, limit in ((np.minimum, mean - half), (np.maximum, mean + half)):
                parts.append(
                    side(parts[0], prediction.expected_probability(self.link, limit, variance))
                )
        return np.array(parts, np.float64)


def probabilities(
    fit: StoredFit, points: SampleDesign, positions: np.ndarray, level: float | None = None
) -> da.Array:
    """Lazy (part, sample, species), as `Predictor.tile`."""
    if level is not None:
        check_between("level", level, 0, 1)
    width = min(fit.block, len(positions), 4096 if level else fit.block)
    height = max(TILE_CELLS // max(width, fit.layout.entries), 1)
    design, spread = (
        da.from_array(part, (height, -1), name=False) for part in (points.design, points.spread)
    )
    return da.blockwise(
        _predict,
        "cij",
        design,
        "ia",
        spread,
        "ib",
        da.from_array(positions, width),
        "j",
        predictor=Predictor.of(fit),
        level=level,
        new_axes={"c": 3 if level else 1},
        concatenate=True,
        meta=np.empty((0, 0, 0)),
    )


def _predict(
    design: np.ndarray,
    spread: np.ndarray,
    positions: np.ndarray,
    predictor: Predictor,
    level: float | None,
) -> np.ndarray:
    return predictor.tile(design, spread, as_slice(positions), level)


def labelled(values: da.Array, samples: pd.Index, species: pd.Index) -> xr.DataArray | xr.Dataset:
    coords = {"sample": samples.rename("sample"), "species": species}
    parts = [xr.DataArray(part, coords, ("sample", "species"), "probability") for part in values]
    if len(parts) == 1:
        return parts[0]
    return xr.Dataset(dict(zip(("mean", "lower", "upper"), parts, strict=True)))
