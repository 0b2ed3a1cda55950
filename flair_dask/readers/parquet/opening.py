"""Parquet files, a batch of rows at a time."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from flair_dask.errors import FlairError
from flair_dask.readers import names
from flair_dask.readers.files import File
from flair_dask.readers.parquet.batches import ArrowBatch, Columns
from flair_dask.readers.parquet.portions import Cursor, DivisibleParquet
from flair_dask.readers.sheet import Sheet
from flair_dask.readers.table import BLOCK_CELLS


def open_parquet_sheet(file: File) -> Sheet:
    source = pq.ParquetFile(file.seekable())
    schema = source.schema_arrow
    # pandas stores its index last.
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    index = [schema.get_field_index(name) for name in stored if isinstance(name, str)]
    order = index + [column for column in range(len(schema)) if column not in index]
    headers = list(map(schema.names.__getitem__, order))
    ranged = _range_index(stored, schema, source.metadata.num_rows)

    columns = Columns(file.name, order, ranged)
    size = min(max(BLOCK_CELLS // max(len(order), 1), 32), 65536)

    def batches() -> Iterator[ArrowBatch]:
        start = 0
        for records in source.iter_batches(size):
            yield columns.batch(records, start)
            start += len(records)

    rest = batches()
    if not order or (head := next(rest, None)) is None:
        raise FlairError(f"{file.name} has no rows. Check that it is the right file.")
    if ranged is not None:
        headers.insert(0, str(ranged.name or ""))
    sheet = Sheet(file.name, [*map(names.tidy, headers)], head, rest)
    if file.location:
        sheet.divisible = DivisibleParquet(file.location, Cursor(source, columns, size))
    return sheet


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
