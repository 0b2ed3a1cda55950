"""A user's own two-dimensional Zarr array, alone or in a group as xarray writes it."""

import base64
import os
import posixpath
from typing import Any

import numpy as np
import pandas as pd
import zarr

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import names
from flair_dask.ingestion.files import is_zarr
from flair_dask.ingestion.formats.anndata import read_anndata
from flair_dask.ingestion.formats.arrays import decoded, species_axis
from flair_dask.ingestion.formats.id_files import label_axes
from flair_dask.ingestion.formats.matrix import Matrix, labelled
from flair_dask.ingestion.formats.orientation import species_axis_by_ids
from flair_dask.ingestion.table import Reading, Table
from flair_dask.stores.arrays import zarr_store
from flair_dask.stores.location import Location


def read_zarr_array(location: Location, reading: Reading) -> Table:
    node: Any = _open(location)
    is_matrix = isinstance(node, zarr.Array) or "indptr" in node
    group = _parent(location) if is_matrix else None
    if group is None and isinstance(node, zarr.Group):
        group = node
    if group is not None and "obs" in group and "var" in group:
        return read_anndata(group, location.url, reading, None if node is group else node)
    members = {} if group is None else dict(group.arrays())
    array = _only_table(members, location) if node is group else node
    attributes = _attributes(array)
    path = location / array.basename if node is group else location
    matrix = Matrix.of(array, location.url, path).mapped(lambda values: decoded(values, attributes))
    dims = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    rows, columns = (
        names.as_ids(np.asarray(members[dim][...])) if dim in members else pd.RangeIndex(length)
        for dim, length in zip(dims or ("", ""), matrix.shape, strict=True)
    )
    by_format = (dims and species_axis(dims)) or species_axis_by_ids(rows, columns)
    in_rows, samples, species = label_axes(location.url, rows, columns, by_format, reading)
    counts = (matrix.transposed() if in_rows else matrix).counts(reading)
    return Table(samples, labelled(counts, species), len(species))


def _only_table(members: dict[str, Any], location: Location) -> Any:
    tables = sorted(name for name, array in members.items() if array.ndim == 2)
    if len(tables) != 1:
        found = f": {listing(tables)}" if tables else ""
        raise FlairError(
            f"{location} is a Zarr group with {len(tables)} two-dimensional arrays"
            f"{found}. Give the path of the array of counts."
        )
    return members[tables[0]]


def _open(location: Location) -> Any:
    return zarr.open(zarr_store(location, read_only=True), mode="r")


def _parent(location: Location) -> Any:
    """The group that holds an array's ids, if the array has one."""
    split = os.path.split if location.is_local else posixpath.split
    folder = split(location.url)[0]
    above, name = split(folder)
    group = Location(above if name == "layers" else folder)
    return _open(group) if name and is_zarr(group) else None


def _attributes(array: Any) -> dict[str, Any]:
    """With the mark of a missing cell as a number, wherever xarray has put it."""
    attributes = dict(array.attrs)
    if isinstance(packed := attributes.get("_FillValue"), str):
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(packed), "<f8")[0]
    # Other writers leave Zarr's own fill value at zero, and mean absence by it.
    is_xarray_2 = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes
    if is_xarray_2 and (fill := array.metadata.fill_value):
        attributes.setdefault("_FillValue", fill)
    return attributes
