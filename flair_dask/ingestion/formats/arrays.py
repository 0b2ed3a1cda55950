"""Tables in memory: NumPy, SciPy sparse, pandas, xarray and Dask."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import names
from flair_dask.ingestion.formats.matrix import Matrix, labelled
from flair_dask.ingestion.formats.orientation import species_axis_by_ids, species_in_rows
from flair_dask.ingestion.roles.evidence import TEXT
from flair_dask.ingestion.roles.judge import IGNORED, Axis, judge_all
from flair_dask.ingestion.roles.selection import with_samples, with_species
from flair_dask.ingestion.table import BLOCK_CELLS, Reading, Table, numeric
from flair_dask.options import option_text
from flair_dask.stores.survey_schema import UNOBSERVED, Y

_NAME = "The table"


@dataclass(frozen=True)
class LabelledMatrix:
    matrix: Matrix
    rows: pd.Index  # a RangeIndex where there are no ids
    columns: pd.Index
    species_in: str | None = "columns"
    may_hold_annotations: bool = False  # as a frame does that was read from a spreadsheet
    text_before: Sequence[int] = ()  # the columns before which ignored text stood

    def table(self, name: str, reading: Reading) -> Table:
        matrix, samples, species = self.matrix, self.rows, self.columns
        by_format = species_axis_by_ids(self.rows, self.columns) or self.species_in
        if in_rows := species_in_rows(name, self.rows, self.columns, by_format, reading):
            matrix, samples, species = matrix.transposed(), species, samples
        table = Table(samples, labelled(matrix.counts(reading), species), len(species))
        if not self.may_hold_annotations:
            return table
        sample_axis = Axis("the table", "column" if in_rows else "row", "samples", reading)
        if not (is_sample := _are_counts(matrix, samples, species, sample_axis)).all():
            table = with_samples(table, is_sample, reading)
        other_axis = Axis("the table", "row" if in_rows else "column", "species", reading)
        text = () if in_rows else self.text_before
        if not (
            is_species := _are_counts(matrix.transposed(), species, samples, other_axis, text)
        ).all():
            aside = species[~is_species]
            table.blocks = (with_species(b, ~pd.Index(b.ids).isin(aside)) for b in table.blocks)
        return table


def _are_counts(
    matrix: Matrix, labels: pd.Index, columns: pd.Index, axis: Axis, text_before: Sequence[int] = ()
) -> np.ndarray:
    """Which rows of the matrix hold counts, and not totals or annotations."""
    if isinstance(labels, pd.RangeIndex) or 0 in matrix.shape:
        return np.ones(len(labels), bool)
    across = slice(0, min(max(BLOCK_CELLS // len(labels), 8), 256))
    values = matrix.read(slice(None), across).astype(float)
    values[np.isinf(values)] = np.nan
    ids = labels.to_numpy()
    reasons = axis.first_reasons(ids, columns[across], values.__getitem__)
    if text_before:
        values = np.insert(values, text_before, TEXT, axis=0)
    at = np.array(text_before, int)
    reasons = judge_all(axis, np.insert(ids, at, ""), values, np.insert(reasons, at, IGNORED))
    return axis.record(ids, np.delete(reasons, at + np.arange(len(at))))


def read_array(table: Any, reading: Reading) -> Table:
    if is_sparse(table):
        # Slices of species are cheap only along the compressed axis.
        table = table.tocsr() if reading.options.species_in == "rows" else table.tocsc()
    return describe(table, reading).table(_NAME, reading)


def is_sparse(table: Any) -> bool:
    return hasattr(table, "tocsc") and len(table.shape) == 2


def digest_array(table: Any, reading: Reading) -> bytes:
    """The table's hash. It is one chain over all cells, so tasks cannot share the work."""
    if is_sparse(table):
        table = table.tocsc()
        digest = hashlib.sha256(f"{table.shape} {table.dtype}".encode())
        for part in (table.indptr, table.indices, table.data):
            digest.update(np.ascontiguousarray(part).data)
        return digest.digest()
    described = describe(table, reading)
    axes = [
        len(ids) if names.is_default(ids) else list(ids)
        for ids in (described.rows, described.columns)
    ]
    digest = hashlib.sha256(json.dumps([*axes, described.species_in]).encode())
    for tile in described.matrix.tiles():
        values = described.matrix.read(*tile)
        digest.update(values.dtype.str.encode())
        values = np.packbits(values) if values.dtype == bool else values
        digest.update(np.ascontiguousarray(values).data)
    return digest.digest()


def describe(table: Any, reading: Reading) -> LabelledMatrix:
    if isinstance(table, pd.DataFrame):
        return _describe_frame(table, reading)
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
    matrix = Matrix.of(table.data, _NAME).mapped(partial(decoded, attributes=table.attrs))
    rows, columns = (
        _ids(table.indexes.get(dim, pd.RangeIndex(table.sizes[dim]))) for dim in table.dims
    )
    return LabelledMatrix(matrix, rows, columns, species_axis(table.dims) or "columns")


def decoded(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Counts from the cells of an array whose attributes follow the CF conventions."""
    if attributes.get("long_name") == Y.description:
        return decode_presences(values)
    given = [np.ravel(attributes.get(name, ())) for name in ("_FillValue", "missing_value")]
    marks: list[Any] = [mark for listed in given for mark in listed if isinstance(mark, Real)]
    if values.dtype.kind == "f":  # 1e20 is another number in single precision
        marks = [values.dtype.type(mark) for mark in marks]
    if marks and (missing := np.isin(values, marks)).any():
        values = np.where(missing, np.nan, values)
    if "scale_factor" in attributes or "add_offset" in attributes:
        values = values * float(attributes.get("scale_factor", 1)) + attributes.get("add_offset", 0)
    return values


def decode_presences(y: np.ndarray) -> np.ndarray:
    """A survey's 1, 0 and -1 as counts."""
    unobserved = y == UNOBSERVED
    return np.where(unobserved, np.float32("nan"), y) if unobserved.any() else y


def _describe_frame(frame: pd.DataFrame, reading: Reading) -> LabelledMatrix:
    if names.is_default(frame.index) and frame.shape[1]:
        first = frame.columns[0]
        if names.key(first) in (*names.SAMPLE_HEADERS, *names.FEATURE_HEADERS, "id"):
            frame = frame.set_index(first)
    text_before = []
    if reading.ignored:
        headers = names.as_ids(frame.columns)
        ignored = reading.ignored.match(headers) & ~reading.kept.match(headers)
        reading.gather("Columns set aside as asked", headers[ignored])
        is_text = np.array([dtype.kind not in "biuf" for dtype in frame.dtypes], bool)
        text_before = np.cumsum(~ignored)[ignored & is_text].tolist()
        frame = frame.loc[:, ~ignored] if ignored.any() else frame
    dtypes = set(frame.dtypes)
    if any(dtype.kind not in "biuf" for dtype in dtypes):
        _refuse_text(frame)
    if len(dtypes) == 1 and isinstance(dtypes.pop(), np.dtype):
        matrix = Matrix.of(frame.to_numpy(), _NAME)
    else:
        matrix = Matrix(frame.shape, lambda rows, columns: _floats(frame.iloc[rows, columns]))
    return LabelledMatrix(
        matrix,
        _ids(frame.index),
        _ids(frame.columns),
        may_hold_annotations=True,
        text_before=text_before,
    )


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
            f"index with set_index, and drop the other columns or name them in "
            f"{option_text('ignore')}."
        )
