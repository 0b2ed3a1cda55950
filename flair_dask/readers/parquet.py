"""Parquet files, a batch of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from flair_dask.errors import FlairError
from flair_dask.option_fields import option_text
from flair_dask.readers import names
from flair_dask.readers.files import File
from flair_dask.readers.roles.evidence import BLANK, TEXT
from flair_dask.readers.sheet import Sheet
from flair_dask.readers.table import BLOCK_CELLS
from flair_dask.values.numbers import MISSING, parse_numbers


@dataclass(frozen=True)
class ArrowBatch:
    records: pa.RecordBatch
    numbers: np.ndarray  # of the rows in the file, from 1
    name: str

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: np.ndarray) -> "ArrowBatch":
        return replace(self, records=self.records.filter(rows), numbers=self.numbers[rows])

    def place(self, row: int) -> str:
        return f"row {self.numbers[row]:,} of {self.name}"

    def texts(self, column: int) -> np.ndarray:
        values = self.records.column(column).to_pylist()
        joined = (";".join(map(str, item)) if isinstance(item, list) else item for item in values)
        return names.as_ids(joined).to_numpy()

    def glance(self, columns: np.ndarray) -> np.ndarray:
        values = np.empty((len(self), len(columns)), order="F")
        for slot, column in enumerate(columns.tolist()):
            cells = self.records.column(column)
            try:
                numbers = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            except pa.ArrowException:
                texts = self.texts(column)
                numbers = parse_numbers(pa.array(texts, pa.string()), ".")
                numbers[np.isnan(numbers)] = TEXT
                numbers[pd.Index(texts).isin(("", *MISSING))] = np.nan
            values[:, slot] = BLANK if cells.type == pa.null() else numbers
        return values

    def counts(self, columns: np.ndarray, empty: float | None = None) -> np.ndarray:
        """A null is unobserved: it is how pandas and R store NaN and NA."""
        counts = np.empty((len(self), len(columns)), order="F")
        for slot, column in enumerate(columns.tolist()):
            try:
                values = self.records.column(column).cast(pa.float64(), safe=False)
            except pa.ArrowException as error:
                raise FlairError(
                    f"The column {self.records.schema.names[column]!r} of {self.name} does not "
                    f"hold counts ({error}). Correct it, or name it in {option_text('ignore')}."
                ) from error
            values = values if empty is None else values.fill_null(empty)
            counts[:, slot] = values.to_numpy(zero_copy_only=False)
        if (counts < 0).any():
            row, slot = np.argwhere(counts < 0)[0]
            raise FlairError(
                f"The column {self.records.schema.names[columns[slot]]!r} holds "
                f"{counts[row, slot]:g} on {self.place(row)}. Counts cannot be negative."
            )
        return counts


def open_parquet_sheet(file: File) -> Sheet:
    source = pq.ParquetFile(file.seekable())
    schema = source.schema_arrow
    # pandas stores its index last.
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    index = [schema.get_field_index(name) for name in stored if isinstance(name, str)]
    order = index + [column for column in range(len(schema)) if column not in index]
    headers = list(map(schema.names.__getitem__, order))
    ranged = _range_index(stored, schema, source.metadata.num_rows)

    def batches() -> Iterator[ArrowBatch]:
        start = 1
        for records in source.iter_batches(min(max(BLOCK_CELLS // len(order), 32), 65536)):
            numbers = np.arange(start, start := start + len(records))
            records = records.select(order)
            if ranged is not None:
                records = records.add_column(0, "index", pa.array(ranged[numbers - 1].to_numpy()))
            yield ArrowBatch(records, numbers, file.name)

    rest = batches()
    if not order or (head := next(rest, None)) is None:
        raise FlairError(f"{file.name} has no rows. Check that it is the right file.")
    if ranged is not None:
        headers.insert(0, str(ranged.name or ""))
    return Sheet(file.name, [*map(names.tidy, headers)], head, rest)


def _range_index(stored: list[Any], schema: pa.Schema, rows: int) -> pd.Index | None:
    """pandas writes evenly spaced integer ids as a range in the metadata, and not as a column."""
    if len(stored) != 1 or not isinstance(entry := stored[0], dict) or not len(schema):
        return None
    index = pd.RangeIndex(entry["start"], entry["stop"], entry["step"], name=entry["name"])
    if len(index) != rows or names.is_default(index):
        return None
    # The row numbers of a slice give way to a column of ids.
    first = schema.field(0).type
    has_text = not pa.types.is_primitive(first)
    has_ids = has_text or any(names.key(name) in names.ID_HEADERS for name in schema.names[:256])
    return None if index.name is None and has_ids else index


def read_parquet_frame(file: File) -> pd.DataFrame:
    return pq.ParquetFile(file.seekable()).read().to_pandas()
