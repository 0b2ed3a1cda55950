"""Tables that can be read in any order: arrays in memory, and chunked arrays on disk."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError
from flair_dask.ingestion.formats import portable
from flair_dask.ingestion.formats.spill import Spill
from flair_dask.ingestion.formats.staged_spill import RunWriter, StagedRun, StagedSpill
from flair_dask.ingestion.names import as_ids
from flair_dask.ingestion.table import BLOCK_CELLS, Reading, block_width, numeric
from flair_dask.ingestion.tallying import tallied_spans
from flair_dask.stores import survey_tally
from flair_dask.stores.arrays import spans
from flair_dask.stores.location import Location
from flair_dask.stores.stamps import Stamps
from flair_dask.stores.survey_tally import SpeciesBlock
from flair_dask.stores.workers import Workers, portions

# The most to hold for the sake of reading each chunk of the source once and in order.
BAND_CELLS = 2**24

# Spans of species, with their (sample, species) counts.
Counts = Iterable[tuple[slice, survey_tally.Counts]]
Tile = tuple[slice, slice]


@dataclass(frozen=True)
class Matrix:
    shape: tuple[int, int]
    read: Callable[[slice, slice], np.ndarray]
    chunks: tuple[int, int] = (1, 1)  # what the source reads as a whole
    # For a lazy array: what travels to the workers, and the same matrix as a task reads it.
    sent: Any = None
    in_task: "Matrix | None" = None

    @classmethod
    def of(cls, array: Any, name: str, sent: Any = None) -> "Matrix":
        """From anything that slices like a NumPy array. Tasks slice `sent` in its place."""
        if len(array.shape) != 2:
            raise FlairError(
                f"{name} has shape {tuple(array.shape)}. "
                "Give a table with two dimensions, samples × species."
            )
        chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None) or (1, 1)
        sent = sent or portable.portable(array)
        in_task = None if sent is None else cls(array.shape, partial(_sliced, sent, name), chunks)
        return cls(array.shape, partial(_sliced, array, name), chunks, sent, in_task)

    def transposed(self) -> "Matrix":
        read, in_task = self.read, self.in_task and self.in_task.transposed()
        shape, chunks = self.shape[::-1], self.chunks[::-1]
        return Matrix(shape, lambda a, b: read(b, a).T, chunks, self.sent, in_task)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Matrix":
        read, in_task = self.read, self.in_task and self.in_task.mapped(function)
        return replace(self, read=lambda a, b: function(read(a, b)), in_task=in_task)

    def tiles(self) -> Iterator[Tile]:
        """Whole chunks, all rows at a time where that fits in memory."""
        (n, p), (height, width) = self.shape, self.chunks
        if n * min(width, p) <= BAND_CELLS:
            height, width = max(n, 1), width * max(block_width(n) // width, 1)
        else:
            height *= max(BLOCK_CELLS // (height * width), 1)
        return ((rows, columns) for columns in spans(p, width) for rows in spans(n, height))

    def counts(self, reading: Reading) -> Counts:
        """Taking the columns as species."""
        n, p = self.shape
        if reading.workers and self.enlists(reading.workers):
            yield from self._counts_by_tasks(reading, reading.workers)
            return
        spill = None
        for rows, columns in self.tiles():
            if rows.stop - rows.start == n:
                yield columns, self.read(rows, columns)
            else:
                spill = spill or Spill(reading)
                spill.add_tile(self.read(rows, columns), rows.start, columns.start)
        if spill:
            yield from spill.blocks(n, p)

    def enlists(self, workers: Workers) -> bool:
        cells = self.shape[0] * self.shape[1]
        if not (self.in_task and cells and workers.are_worth(cells * portable.SECONDS_A_CELL)):
            return False
        workload = portable.workload_of(self.sent, cells)
        return workload is not None and workers.enlist(workload)

    def _counts_by_tasks(self, reading: Reading, workers: Workers) -> Counts:
        assert self.in_task
        n, p = self.shape
        rows, columns = next(self.tiles())
        seconds = rows.stop * columns.stop * portable.SECONDS_A_CELL
        if rows.stop == n:
            bands, in_task = (span for _, span in self.tiles()), partial(_bands, self.in_task)
            return tallied_spans(
                bands, seconds, in_task, partial(self.read, rows), reading, workers
            )
        spill, shared = (
            StagedSpill(reading, workers),
            (self.in_task, workers.staging, workers.stamps),
        )
        items = ((None, portion) for portion in portions(self.tiles(), seconds))
        for _, (runs, declined) in workers.stream("ingest-sort", _sort_tiles, shared, items):
            spill.add_runs(runs)
            for rows, columns in declined:
                spill.add_tile(self.read(rows, columns), rows.start, columns.start)
        return spill.blocks(n, p)


def _sliced(array: Any, name: str, rows: slice, columns: slice) -> np.ndarray:
    return numeric(array[rows, columns], name)


def _tile_or_none(matrix: Matrix, rows: slice, columns: slice) -> np.ndarray | None:
    try:
        return matrix.read(rows, columns)
    except Exception:  # the client reads it again, and reports the fault if it meets it too
        return None


def _bands(matrix: Matrix, wanted: list[slice]) -> Iterator[np.ndarray | None]:
    return (_tile_or_none(matrix, slice(0, matrix.shape[0]), span) for span in wanted)


def _sort_tiles(
    shared: tuple[Matrix, Location, Stamps], tiles: list[Tile]
) -> tuple[list[StagedRun], list[Tile]]:
    """The runs, and the tiles that are left to the client."""
    matrix, staging, stamps = shared
    runs, declined = RunWriter(staging), []
    for rows, columns in tiles:
        if stamps.hold_here() and (counts := _tile_or_none(matrix, rows, columns)) is not None:
            runs.add_tile(counts, rows.start, columns.start)
        else:
            declined.append((rows, columns))
    return runs.finish(), declined


def labelled(
    counts: Counts, ids: Any, taxonomy: Callable[[slice], pd.DataFrame | None] | None = None
) -> Iterator[SpeciesBlock]:
    """`ids` is an index of text, an array on disk, or a RangeIndex where there are none."""
    for span, values in counts:
        names = None
        if not isinstance(ids, pd.RangeIndex):
            names = (ids[span] if isinstance(ids, pd.Index) else as_ids(ids[span])).to_numpy()
        if names is not None and (empty := np.flatnonzero(names == "")).size:
            number = span.start + empty[0] + 1
            raise FlairError(f"In the table, species number {number} has no id. Give it one.")
        yield SpeciesBlock(names, values, taxonomy(span) if taxonomy else None)
