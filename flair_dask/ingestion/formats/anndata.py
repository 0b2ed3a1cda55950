"""AnnData in HDF5 or Zarr: X as the table, obs as covariates and var as taxonomy."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError
from flair_dask.ingestion import names
from flair_dask.ingestion.annotations import lineages
from flair_dask.ingestion.annotations.frames import plain_frame
from flair_dask.ingestion.formats.matrix import Matrix, labelled, sparse_counts
from flair_dask.ingestion.formats.orientation import refuse_other_orientation
from flair_dask.ingestion.table import Reading, Table


def read_anndata(root: Any, name: str, reading: Reading, layer: Any = None) -> Table:
    """`layer` is a matrix to read in place of X."""
    refuse_other_orientation(name, "columns", reading)
    obs, var = root["obs"], root["var"]
    if (layer is None and "X" not in root) or "_index" not in obs.attrs:
        raise FlairError(
            f"{name} has no matrix X, or was written before anndata 0.7. "
            "Put the counts in X and write it again with a newer anndata."
        )
    samples, species = (names.as_ids(_column(axis, axis.attrs["_index"])) for axis in (obs, var))
    matrix, shape = root["X"] if layer is None else layer, (len(samples), len(species))
    if tuple(matrix.attrs.get("shape", getattr(matrix, "shape", ()))) != shape:
        raise FlairError(f"The matrix X in {name} does not agree with obs and var. Write it again.")
    if hasattr(matrix, "shape"):
        counts = Matrix.of(matrix, name).counts(reading)
    else:
        by_species = names.id_text(matrix.attrs["encoding-type"]) == "csc_matrix"
        counts = sparse_counts(matrix, *shape, by_species, name, reading)
    headers = _headers(var)
    chosen = lineages.headers_to_read(headers, reading.options.marker)
    taxa = {headers[column]: _column(var, headers[column]) for column in chosen}
    covariates = pd.DataFrame({header: _column(obs, header) for header in _headers(obs)}, samples)
    blocks = labelled(
        counts, species, partial(lineages.taxonomy_among, taxa, reading.options.marker)
    )
    return Table(samples, blocks, len(species), plain_frame(covariates))


def _headers(frame: Any) -> list[str]:
    return [*frame.attrs["column-order"]]


def _column(frame: Any, header: str) -> Any:
    member = frame[header]
    if hasattr(member, "shape"):
        if "categories" in member.attrs:  # anndata 0.7
            return pd.Categorical.from_codes(
                member[...], _column(frame, member.attrs["categories"])
            )
        if member.dtype.kind in "OS" and hasattr(member, "asstr"):
            return member.asstr()[...]
        return member[...].astype(object) if member.dtype.kind in "TU" else member[...]
    if "codes" in member:
        ordered = bool(member.attrs.get("ordered"))
        return pd.Categorical.from_codes(
            member["codes"][...], _column(member, "categories"), ordered
        )
    return np.where(member["mask"][...], None, _column(member, "values").astype(object))
