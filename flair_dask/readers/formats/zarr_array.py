"""A user's own two-dimensional Zarr array, alone or in a group as xarray writes it."""

from typing import Any

import numpy as np
import pandas as pd
import zarr

from flair_dask.errors import FlairError, listing
from flair_dask.readers import names
from flair_dask.readers.formats.arrays import decode_presences, species_axis
from flair_dask.readers.formats.id_files import label_axes
from flair_dask.readers.formats.matrix import Matrix, labelled
from flair_dask.readers.table import Reading, Table
from flair_dask.stores.arrays import zarr_store
from flair_dask.stores.location import Location
from flair_dask.stores.survey_schema import Y


def read_zarr_array(location: Location, reading: Reading) -> Table:
    node = zarr.open(zarr_store(location, read_only=True), mode="r")
    members = dict(node.arrays()) if isinstance(node, zarr.Group) else {}
    array: Any = node if isinstance(node, zarr.Array) else _only_table(members, location)
    matrix = Matrix.of(array, location.url).mapped(lambda values: _decoded(values, array.attrs))
    dims = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    rows, columns = (
        names.as_ids(np.asarray(members[dim][...])) if dim in members else pd.RangeIndex(length)
        for dim, length in zip(dims or ("", ""), matrix.shape, strict=True)
    )
    by_format = species_axis(dims) if dims else None
    in_rows, samples, species = label_axes(location.url, rows, columns, by_format, reading)
    counts = (matrix.transposed() if in_rows else matrix).counts(reading)
    return Table(samples, labelled(counts, species), len(species))


def _only_table(members: dict[str, Any], location: Location) -> Any:
    tables = sorted(name for name, array in members.items() if array.ndim == 2)
    if len(tables) != 1:
        raise FlairError(
            f"{location} is a Zarr group with {len(tables)} two-dimensional arrays"
            f"{': ' * bool(tables)}{listing(tables)}. Give the path of the array of counts."
        )
    return members[tables[0]]


def _decoded(values: np.ndarray, attributes: Any) -> np.ndarray:
    if attributes.get("long_name") == Y.description:
        return decode_presences(values)
    if isinstance(missing := attributes.get("_FillValue"), int):
        return np.where(values == missing, np.nan, values)
    return values
