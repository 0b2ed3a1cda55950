"""A fit's arrays as lazy xarray objects."""

from typing import TYPE_CHECKING, Any

import numpy as np

from flair_dask.analyses.checks.partition import Shares, TermGroups
from flair_dask.analyses.core.blocks import lazy_species
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.kernels.numerics import packed
from flair_dask.stores import fit_schema
from flair_dask.stores.arrays import Variable

if TYPE_CHECKING:
    import xarray as xr


def labels(fit: StoredFit, *dims: str) -> dict[str, Any]:
    readers = {
        "species": lambda: fit.species,
        "sample": lambda: fit.samples,
        "covariate": lambda: fit.encoding.columns,
        "factor": lambda: np.arange(1, fit.k + 1),
    }
    return {dim: readers[dim]() for dim in dims}


def stored_array(fit: StoredFit, variable: Variable) -> "xr.DataArray":
    import xarray as xr

    values, attrs = fit[variable].lazy(), {"long_name": variable.description}
    return xr.DataArray(values, labels(fit, *variable.dims), variable.dims, variable.name, attrs)


def variance_shares(
    fit: StoredFit, groups: TermGroups | None = None, scaled: bool = False
) -> "xr.DataArray":
    import xarray as xr

    shares, everyone = Shares.of(fit, groups, scaled), np.arange(fit.p)
    values = lazy_species(fit, [shares.of_block], [(len(shares.names),)], everyone, fit.block).T
    return xr.DataArray(values, {"species": fit.species, "term": shares.names}, name="share")


def factors_sd(fit: StoredFit) -> "xr.DataArray":
    sd = np.sqrt(fit.factor_covariance[:, packed.diagonal(fit.k)])
    return stored_array(fit, fit_schema.FACTORS).copy(data=sd).drop_attrs().rename("factors_sd")


def status(fit: StoredFit) -> "xr.DataArray":
    codes, names = stored_array(fit, fit_schema.STATUS), np.array(fit.metadata.statuses)
    return codes.copy(data=codes.data.map_blocks(names.take, dtype=names.dtype)).drop_attrs()


def posterior(fit: StoredFit) -> "xr.Dataset":
    import xarray as xr

    draws, parts = fit.metadata.draws, {}
    for variable in (fit_schema.BETA_DRAWS, fit_schema.LOADING_DRAWS):
        array = variable.open(fit.location / fit_schema.POSTERIOR)
        parts[variable.name] = variable.dims, array.resized((1, draws, *array.shape[2:])).lazy()
    coords = labels(fit, "species", "covariate", "factor")
    return xr.Dataset(parts, {"chain": [0], "draw": np.arange(draws), **coords})
