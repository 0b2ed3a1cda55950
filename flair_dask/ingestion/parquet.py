"""Parquet files as sheets and frames, and Arrow's records as batches."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import chain, groupby
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from flair_dask.errors import FlairError
from flair_dask.ingestion import names
from flair_dask.ingestion.files import File
from flair_dask.ingestion.roles.evidence import BLANK, TEXT
from flair_dask.ingestion.roles.rows import MOST_END_ROWS
from flair_dask.ingestion.sheet import Batch, Divisible, Parse, Parsed, Sheet
from flair_dask.ingestion.table import BLOCK_CELLS
from flair_dask.options import option_text
from flair_dask.runtime.waves import Workers, Workload
from flair_dask.stores.location import Location
from flair_dask.values.numbers import MISSING, parse_numbers

MOST_FRAME_CELLS = 2**27
SECONDS_A_CELL = 25e-9
_PLAIN = (pa.int64(), pa.float64(), pa.int32(), pa.float32())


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

    # Threads would ask an object store for the columns out of order.
    use_threads = not file.location or file.location.is_local
    batches = ParquetBatches(
        source, ColumnOrder(file.name, order, ranged), file.location, use_threads
    )
    rest = map(batches.read, batches.starts())
    if not order or (head := next(rest, None)) is None:
        raise FlairError(f"{file.name} has no rows. Check that it is the right file.")
    if ranged is not None:
        headers.insert(0, str(ranged.name or ""))
    return Sheet(file.name, [*map(names.tidy, headers)], head, rest, divisible=batches)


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


def batch_rows(columns: int) -> int:
    return min(max(BLOCK_CELLS // max(columns, 1), 32), 65536)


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
            cells = self.records.column(column)
            if cells.type in _PLAIN and not cells.null_count:  # a cast costs as much again
                counts[:, slot] = cells.to_numpy()
                continue
            try:
                values = cells.cast(pa.float64(), safe=False)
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


@dataclass(frozen=True)
class ColumnOrder:
    """How the columns of a file become those of its sheet."""

    name: str
    order: list[int]
    ranged: pd.Index | None  # ids that are in no column

    def batch(self, records: pa.RecordBatch, start: int) -> ArrowBatch:
        rows = np.arange(start, start + len(records))
        records = records.select(self.order)
        if self.ranged is not None:
            records = records.add_column(0, "index", pa.array(self.ranged[rows].to_numpy()))
        return ArrowBatch(records, rows + 1, self.name)


class ParquetBatches(Divisible):
    """A batch's position is its first row. Decoding can begin only at the start of a row group."""

    def __init__(
        self,
        source: pq.ParquetFile,
        columns: ColumnOrder,
        location: Location | None,
        use_threads: bool,
    ) -> None:
        self.source, self.columns, self.size = source, columns, batch_rows(len(columns.order))
        self._location, self._use_threads = location, use_threads
        self._run = uuid4().hex  # so that no footer of an earlier run is remembered
        self._records: Iterator[pa.RecordBatch] | None = None
        self._held: list[pa.RecordBatch] = []
        self._first = self._next = 0  # the rows that are held

    @cached_property
    def bounds(self) -> np.ndarray:
        """The first row of each group, and the number of rows."""
        metadata = self.source.metadata
        lengths = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
        return np.cumsum([0, *lengths])

    def group_of(self, row: int) -> int:
        return int(self.bounds.searchsorted(row, side="right")) - 1

    def stop_of(self, start: int) -> int:
        """After the head, a batch ends where a group does, so that no two tasks read one group."""
        stop = min(start + self.size, int(self.bounds[-1]))
        bound = int(self.bounds[self.group_of(stop)])
        return bound if 0 < start < bound else stop

    def starts(self) -> Iterator[int]:
        start = 0
        while start < self.bounds[-1]:
            yield start
            start = self.stop_of(start)

    def read(self, start: int) -> ArrowBatch:
        stop, group = self.stop_of(start), self.group_of(start)
        records, self._records = self._records, None  # it is not reused if decoding fails
        if records is None or start < self._first or self.bounds[group] > self._next:
            records = chain.from_iterable(
                self.source.iter_batches(self.size, [each], use_threads=self._use_threads)
                for each in range(group, len(self.bounds) - 1)
            )
            self._held, self._first, self._next = [], *[int(self.bounds[group])] * 2
        while self._next < stop:
            self._held.append(next(records))
            self._next += len(self._held[-1])
            while self._held and self._first + len(self._held[0]) <= start:
                self._first += len(self._held.pop(0))
        self._records = records
        rows = pa.Table.from_batches(self._held).slice(start - self._first, stop - start)
        return self.columns.batch(rows.combine_chunks().to_batches()[0], start)

    def workload(self) -> Workload | None:
        metadata = self.source.metadata
        if self._location is None or metadata.num_row_groups < 2:
            return None
        cells = metadata.num_rows * metadata.num_columns
        return Workload(cells, cells * SECONDS_A_CELL, (self._location,))

    def portions(self, workers: Workers) -> Iterator[list[int]]:
        metadata, after_head = self.source.metadata, [*self.starts()][1:]
        groups = [list(starts) for _, starts in groupby(after_head, self.group_of)]
        cells = metadata.num_rows * metadata.num_columns / max(len(groups), 1)
        return ([*chain(*portion)] for portion in workers.portions(groups, cells * SECONDS_A_CELL))

    def parser(self) -> Parse:
        assert self._location
        return partial(_parse_batches, self._location, self.columns, self._run)

    def accept(self, position: int, rows: int, report: Batch | None) -> Callable[[], Batch]:
        return lambda: report or self.read(position)


def _parse_batches(
    location: Location, layout: ColumnOrder, run: str, starts: list[int], columns: np.ndarray
) -> Iterator[Parsed | None]:
    with ExitStack() as resources:
        stream, metadata = File.open(location, resources).stream, _footer(location, run)
        source = pq.ParquetFile(stream, metadata=metadata, pre_buffer=False)
        batches = ParquetBatches(source, layout, location, use_threads=False)
        for start in starts:
            try:
                batch = batches.read(start)
                counts = batch.counts(columns)
            except (FlairError, OSError, pa.ArrowException):
                yield None
                continue
            # The client judges the last rows, and would have to decode their group to get them.
            is_foot = start + len(batch) + MOST_END_ROWS > metadata.num_rows
            yield Parsed(batch, counts, batch if is_foot else None)


@lru_cache(maxsize=1)
def _footer(location: Location, run: str) -> pq.FileMetaData:
    """With an entry for each column of each group, it can take longer to read than a group."""
    with ExitStack() as resources:
        return pq.read_metadata(File.open(location, resources).stream)
