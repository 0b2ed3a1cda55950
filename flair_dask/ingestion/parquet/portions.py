"""A Parquet table in portions for tasks. Decoding can begin only at the start of a row group."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain, groupby
from uuid import uuid4

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from flair_dask.errors import FlairError
from flair_dask.ingestion.files import File, explaining
from flair_dask.ingestion.parquet.batches import ArrowBatch, Columns
from flair_dask.ingestion.roles.rows import MOST_END_ROWS
from flair_dask.ingestion.sheet import Batch, Parsed, Passage, Portion
from flair_dask.stores.location import Location
from flair_dask.stores.workers import Workload, portions

SECONDS_A_CELL = 25e-9


class Cursor:
    """Batches of up to `size` rows, each by its first row. It holds one row group at a time."""

    def __init__(
        self, source: pq.ParquetFile, columns: Columns, size: int, use_threads: bool = True
    ) -> None:
        self.source, self.columns, self.size = source, columns, size
        self._use_threads = use_threads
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

    def batch(self, start: int) -> ArrowBatch:
        stop, group = self.stop_of(start), self.group_of(start)
        records, self._records = self._records, None  # until it has proved sound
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


@dataclass(frozen=True)
class ParquetPortionReader:
    location: Location
    columns: Columns
    size: int
    run: str

    def parse(self, portion: Portion, columns: np.ndarray) -> Iterator[Parsed | None]:
        with ExitStack() as resources:
            stream = File.open(self.location, resources).stream
            metadata = _footer(self.location, self.run)
            source = pq.ParquetFile(stream, metadata=metadata, pre_buffer=False)
            cursor = Cursor(source, self.columns, self.size, use_threads=False)
            for mark in portion.marks:
                try:
                    with explaining(self.location.url):
                        batch = cursor.batch(mark)
                        # The client judges the foot, and would have to decode up to it.
                        is_foot = mark + len(batch) + MOST_END_ROWS > metadata.num_rows
                        passage = Passage(len(batch), batch=batch if is_foot else None)
                        parsed = batch, batch.counts(columns), passage
                except FlairError:
                    parsed = None
                yield parsed


@lru_cache(maxsize=1)
def _footer(location: Location, run: str) -> pq.FileMetaData:
    """With an entry for each column of each group, it can take longer to read than a group."""
    with ExitStack() as resources:
        return pq.read_metadata(File.open(location, resources).stream)


@dataclass
class DivisibleParquet:
    location: Location
    cursor: Cursor

    def workload(self) -> Workload | None:
        metadata = self.cursor.source.metadata
        if metadata.num_row_groups < 2:
            return None
        cells = metadata.num_rows * metadata.num_columns
        return Workload(cells, cells * SECONDS_A_CELL, (self.location,))

    def reader(self) -> ParquetPortionReader:
        cursor = self.cursor
        return ParquetPortionReader(self.location, cursor.columns, cursor.size, uuid4().hex)

    def portions(self) -> Iterator[tuple[list[int], Portion]]:
        cursor, metadata = self.cursor, self.cursor.source.metadata
        starts = [*cursor.starts()][1:]
        groups = [list(marks) for _, marks in groupby(starts, cursor.group_of)]
        cells = metadata.num_rows * metadata.num_columns / max(len(groups), 1)
        for portion in portions(groups, cells * SECONDS_A_CELL):
            marks = [mark for group in portion for mark in group]
            yield marks, Portion(marks)

    def pass_over(self, mark: int, passage: Passage) -> Callable[[], Batch]:
        return lambda: passage.batch or self.read(mark)

    def agrees_with(self, passage: Passage) -> bool:
        return True

    def read(self, mark: int) -> Batch:
        return self.cursor.batch(mark)

    def finish(self) -> None:
        """The footer has shown that the file is whole."""
