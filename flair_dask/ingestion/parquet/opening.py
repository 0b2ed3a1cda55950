"""Parquet files, a batch of rows at a time."""

from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from flair_dask.errors import FlairError
from flair_dask.ingestion import names
from flair_dask.ingestion.files import File
from flair_dask.ingestion.parquet.batches import Columns
from flair_dask.ingestion.parquet.portions import Cursor, DivisibleParquet
from flair_dask.ingestion.sheet import Sheet
from flair_dask.ingestion.table import BLOCK_CELLS

MOST_FRAME_CELLS = 2**27


def open_parquet_sheet(file: File) -> Sheet:
    source = pq.ParquetFile(file.seekable(), pre_buffer=False)  # or it keeps all that it has read
    schema = source.schema_arrow
    # pandas stores its index last.
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    # Other programs drop or rename the column and keep pandas' metadata.
    index = [schema.names.index(name) for name in stored if name in schema.names]
    order = [column for column in range(len(schema)) if column not in index]
    if not _are_stale_row_numbers(source, index):
        order = index + order
    headers = list(map(schema.names.__getitem__, order))
    ranged = _range_index(stored, schema, source.metadata.num_rows)

    columns = Columns(file.name, order, ranged)
    size = min(max(BLOCK_CELLS // max(len(order), 1), 32), 65536)

    # Threads would ask an object store for the columns out of order.
    use_threads = not file.location or file.location.is_local
    cursor = Cursor(source, columns, size, use_threads)
    rest = map(cursor.batch, cursor.starts())
    if not order or (head := next(rest, None)) is None:
        raise FlairError(f"{file.name} has no rows. Check that it is the right file.")
    if ranged is not None:
        headers.insert(0, str(ranged.name or ""))
    sheet = Sheet(file.name, [*map(names.tidy, headers)], head, rest)
    if file.location:
        sheet.divisible = DivisibleParquet(file.location, cursor)
    return sheet


def _are_stale_row_numbers(source: pq.ParquetFile, index: list[int]) -> bool:
    """Frames that were joined end to end repeat their row numbers, beside a column of ids."""
    schema = source.schema_arrow
    if len(index) != 1 or (field := schema.field(index[0])).name != "__index_level_0__":
        return False
    if not pa.types.is_integer(field.type) or not _has_ids(schema):
        return False
    numbers = source.read([field.name]).column(0)
    return len(numbers.unique()) < len(numbers)


def _has_ids(schema: pa.Schema) -> bool:
    has_text = not pa.types.is_primitive(schema.field(0).type)
    return has_text or any(names.key(name) in names.ID_HEADERS for name in schema.names[:256])


def _range_index(stored: list[Any], schema: pa.Schema, rows: int) -> pd.Index | None:
    """pandas writes evenly spaced integer ids as a range in the metadata, and not as a column."""
    if len(stored) != 1 or not isinstance(entry := stored[0], dict) or not len(schema):
        return None
    index = pd.RangeIndex(entry["start"], entry["stop"], entry["step"], name=entry["name"])
    if len(index) != rows or names.is_default(index):
        return None
    # The row numbers of a slice give way to a column of ids.
    return None if index.name is None and _has_ids(schema) else index


def read_parquet_frame(file: File) -> pd.DataFrame:
    source = pq.ParquetFile(file.seekable(), pre_buffer=False)
    if (cells := source.metadata.num_rows * source.metadata.num_columns) > MOST_FRAME_CELLS:
        raise FlairError(
            f"{file.name} has {cells:,} cells, and the limit is {MOST_FRAME_CELLS:,}. Check that "
            "it is the right file, and drop what is unused."
        )
    frame = source.read().to_pandas()
    is_stale = frame.index.name is None and frame.index.dtype.kind in "iu"
    return frame.reset_index(drop=True) if is_stale and frame.index.has_duplicates else frame
