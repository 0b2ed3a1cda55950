"""Which species occur together, beyond what the covariates explain."""

import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from flair_dask.errors import FlairError
from flair_dask.kernels import associations
from flair_dask.kernels.associations import Interval, Side
from flair_dask.options import check_between, check_whole
from flair_dask.results.stored import Selection, StoredFit, as_slice
from flair_dask.stores.arrays import spans

MOST_DENSE_BYTES = 2**30
PAIRS_AT_ONCE = 2**19
# Two names, a correlation and its limits, and the matrix that they are taken from.
BYTES_PER_LISTED_PAIR = 64


def matrix(fit: StoredFit, species: Selection, level: float, *, scaled: bool) -> xr.Dataset:
    positions = fit.positions(species)
    _check_size(len(positions), 8 * len(Interval._fields))
    check_between("level", level, 0, 1)
    side, shared = _side(fit, as_slice(positions)), _shared_variance(fit)
    between = associations.correlations if scaled else associations.covariances
    debias = fit.calibration.has_shared_terms and fit.prior.has_noisy_loadings
    within = np.array(associations.variances(side, shared, level, debias))
    result = np.empty((3, len(positions), len(positions)))
    for rows in spans(len(positions), max(PAIRS_AT_ONCE // len(positions), 1)):
        same = positions[rows, None] == positions
        itself = 1.0 if scaled else within[:, rows, None]
        result[:, rows] = np.where(same, itself, between(side[rows], side, shared, level))
    names = fit.names(as_slice(positions))
    return xr.Dataset(
        {
            name: (("species", "other"), part)
            for name, part in zip(Interval._fields, result, strict=True)
        },
        coords={"species": names, "other": names},
        attrs={"level": level},
    )


def pairs(fit: StoredFit, species: Selection, level: float) -> pd.DataFrame:
    positions = pd.unique(fit.positions(species))
    _check_size(len(positions), BYTES_PER_LISTED_PAIR)
    dense = matrix(fit, positions, level, scaled=True)
    first, second = np.triu_indices(len(positions), 1)
    names = dense["species"].to_numpy()
    values = Interval(*(dense[name].to_numpy()[first, second] for name in Interval._fields))
    return _listed(names[first], names[second], values)


def partners(fit: StoredFit, species: str | int, top: int, level: float) -> pd.DataFrame:
    check_whole("top", top, 1)
    check_between("level", level, 0, 1)
    position = fit.positions(species)
    if len(position) != 1:
        raise FlairError("partners takes one species. For pairs within a set, use pairs.")
    focus = _side(fit, position)
    best, values = np.empty(0, int), np.empty(0)
    for block in fit.blocks:
        best = np.r_[best, block.start : block.stop]
        values = np.r_[values, associations.mean_correlation(focus, _side(fit, block))[0]]
        order = np.argsort(values, kind="stable")
        order = order[best[order] != position]
        kept = np.r_[order[values[order] < 0][:top], order[values[order] > 0][-top:]]
        best, values = best[kept], values[kept]
    found = associations.correlations(focus, _side(fit, best), _shared_variance(fit), level)
    names = np.repeat(fit.names(position), len(best))
    return _listed(names, fit.names(best), Interval(*(part[0] for part in found)))


def _listed(species: np.ndarray, other: np.ndarray, values: Interval) -> pd.DataFrame:
    columns = {"correlation": values.mean, "lower": values.lower, "upper": values.upper}
    frame = pd.DataFrame({"species": species, "other": other, **columns})
    return frame.sort_values("correlation", ascending=False, ignore_index=True)


def _side(fit: StoredFit, species: slice | np.ndarray) -> Side:
    covariance = fit.estimates.covariance[species][:, fit.layout.latent_entries]
    inflated = fit.calibration.inflation * covariance.astype(np.float64)
    return Side(fit.estimates.loadings[species], inflated)


def _shared_variance(fit: StoredFit) -> float:
    """An off-diagonal entry's variance in the inverse Wishart matrix C²."""
    return 1 / max(fit.n - fit.q - fit.k - 2, 1) if fit.calibration.has_shared_terms else 0.0


def _check_size(count: int, bytes_per_pair: int) -> None:
    if (size := count**2 * bytes_per_pair) > MOST_DENSE_BYTES:
        most = int((MOST_DENSE_BYTES / bytes_per_pair) ** 0.5)
        raise FlairError(
            f"All pairs of {count:,} species would need {format_bytes(size)}. Ask for at most "
            f"{most:,} species, or use partners, which searches them all for one species."
        )
