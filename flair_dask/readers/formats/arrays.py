"""Tables in memory: NumPy, SciPy sparse, pandas, xarray and Dask."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.readers import names
from flair_dask.readers.formats.matrix import Matrix, labelled
from flair_dask.readers.formats.orientation import species_in_rows
from flair_dask.readers.table import Reading, Table, numeric
from flair_dask.stores.survey_schema import UNOBSERVED, Y

_NAME = "The table"


@dataclass(frozen=True)
class LabelledMatrix:
    matrix: Matrix
    rows: pd.Index  # a RangeIndex where there are no ids
    columns: pd.Index
    species_in: str | None = "columns"

    def table(self, name: str, reading: Reading) -> Table:
        matrix, samples, species = self.matrix, self.rows, self.columns
        if species_in_rows(name, self.rows, self.columns, self.species_in, reading):
            matrix, samples, species = matrix.transposed(), species, samples
        return Table(samples, labelled(matrix.counts(reading), species), len(species))


def read_array(table: Any, reading: Reading) -> Table:
    if _is_sparse(table):
        # Slices of species are cheap only along the compressed axis.
        table = table.tocsr() if reading.options.species_in == "rows" else table.tocsc()
    return _describe(table).table(_NAME, reading)


def digest_array(table: Any) -> bytes:
    digest = hashlib.sha256()
    if _is_sparse(table):
        table = table.tocsc()
        digest.update(f"{table.shape} {table.dtype}".encode())
        for part in (table.indptr, table.indices, table.data):
            digest.update(np.ascontiguousarray(part).data)
        return digest.digest()
    described = _describe(table)
    axes = [
        len(ids) if names.is_default(ids) else list(ids)
        for ids in (described.rows, described.columns)
    ]
    digest.update(json.dumps([*axes, described.species_in]).encode())
    for tile in described.matrix.tiles():
        values = described.matrix.read(*tile)
        digest.update(values.dtype.str.encode())
        values = np.packbits(values) if values.dtype == bool else values
        digest.update(np.ascontiguousarray(values).data)
    return digest.digest()


def _is_sparse(table: Any) -> bool:
    return hasattr(table, "tocsc") and len(table.shape) == 2


def _describe(table: Any) -> LabelledMatrix:
    if isinstance(table, pd.DataFrame):
        return _describe_frame(table)
    if hasattr(table, "dims") and hasattr(table, "variable"):
        return _describe_xarray(table)
    if isinstance(table, list | tuple):
        table = np.array(table, object)
    if not hasattr(table, "shape") or not hasattr(table, "dtype"):
        raise FlairError(
            f"Cannot read a {type(table).__name__} as a table. Give a path, a survey, or a "
            "samples × species NumPy, SciPy sparse, pandas, xarray or Dask array."
        )
    if np.isnan(table.shape).any():
        table = table.copy().compute_chunk_sizes()
    matrix = Matrix.of(table, _NAME)
    return LabelledMatrix(matrix, *map(pd.RangeIndex, matrix.shape))


def _ids(index: pd.Index) -> pd.Index:
    return index if names.is_default(index) else names.as_ids(index)


def species_axis(dims: Any) -> str | None:
    """What the names of two dimensions say about where the species are."""
    first, second = (names.key(name) for name in dims)
    if first in names.SPECIES_HEADERS or second in names.SAMPLE_HEADERS:
        return "rows"
    if second in names.SPECIES_HEADERS or first in names.SAMPLE_HEADERS:
        return "columns"
    return None


def _describe_xarray(table: Any) -> LabelledMatrix:
    matrix = Matrix.of(table.data, _NAME)
    if table.attrs.get("long_name") == Y.description:
        matrix = matrix.mapped(decode_presences)
    rows, columns = (
        _ids(table.indexes.get(dim, pd.RangeIndex(table.sizes[dim]))) for dim in table.dims
    )
    return LabelledMatrix(matrix, rows, columns, species_axis(table.dims) or "columns")


def decode_presences(y: np.ndarray) -> np.ndarray:
    """A survey's 1, 0 and -1 as counts."""
    unobserved = y == UNOBSERVED
    return np.where(unobserved, np.float32("nan"), y) if unobserved.any() else y


def _describe_frame(frame: pd.DataFrame) -> LabelledMatrix:
    if names.is_default(frame.index) and frame.shape[1]:
        first = frame.columns[0]
        if names.key(first) in (*names.SAMPLE_HEADERS, *names.FEATURE_HEADERS, "id"):
            frame = frame.set_index(first)
    dtypes = set(frame.dtypes)
    if any(dtype.kind not in "biuf" for dtype in dtypes):
        _refuse_text(frame)
    if len(dtypes) == 1 and isinstance(dtypes.pop(), np.dtype):
        matrix = Matrix.of(frame.to_numpy(), _NAME)
    else:
        matrix = Matrix(frame.shape, lambda rows, columns: _floats(frame.iloc[rows, columns]))
    return LabelledMatrix(matrix, _ids(frame.index), _ids(frame.columns))


def _floats(frame: pd.DataFrame) -> np.ndarray:
    if any(dtype.kind == "O" for dtype in frame.dtypes.unique()):
        return numeric(frame.to_numpy(object), _NAME)
    return frame.to_numpy(float, na_value=np.nan)


def _refuse_text(frame: pd.DataFrame) -> None:
    numbers = ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty")
    text = [name for name, cells in frame.items() if pd.api.types.infer_dtype(cells) not in numbers]
    if text:
        raise FlairError(
            f"The table's columns {listing(text)} do not hold counts. Move sample ids to the "
            "index with set_index, and drop the other columns or pass them as covariates."
        )
