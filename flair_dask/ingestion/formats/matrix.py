"""Tables that can be read in any order: arrays in memory, and dense or sparse arrays on disk."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import zarr
from zarr.storage import FsspecStore, LocalStore

from flair_dask.errors import FlairError
from flair_dask.ingestion.formats.spill import Run, SaveCells, Sorter, Spill
from flair_dask.ingestion.names import as_ids
from flair_dask.ingestion.table import (
    BLOCK_CELLS,
    CountsBySpan,
    Reading,
    SpeciesBlock,
    block_width,
    numeric,
)
from flair_dask.ingestion.tally import counts_by_span
from flair_dask.runtime.waves import Workload
from flair_dask.stores.arrays import spans, zarr_store
from flair_dask.stores.location import Location

# The most to hold for the sake of reading each chunk of the source once and in order.
BAND_CELLS = 2**24
# Above this a graph carries data. Sending that costs more than reading it where it is.
MOST_SENT_BYTES = 2**24
SECONDS_A_CELL = 7e-9

Tile = tuple[slice, slice]


@dataclass(frozen=True)
class Matrix:
    shape: tuple[int, int]
    read: Callable[[slice, slice], np.ndarray]
    chunks: tuple[int, int] = (1, 1)  # what the source reads as a whole
    lazy: Any = None  # the source, if it is a Dask or Zarr array, which tasks could read

    @classmethod
    def of(cls, array: Any, name: str, location: Location | None = None) -> "Matrix":
        """From anything that slices like a NumPy array. `location` is that of a Zarr array."""
        if len(array.shape) != 2:
            raise FlairError(
                f"{name} has shape {tuple(array.shape)}. "
                "Give a table with two dimensions, samples × species."
            )
        chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None) or (1, 1)
        source = _ZarrAt(location, array) if location else array
        lazy = source if is_lazy(array) else None
        return cls(array.shape, partial(_sliced, source, name), chunks, lazy)

    def transposed(self) -> "Matrix":
        read = self.read
        return Matrix(self.shape[::-1], lambda a, b: read(b, a).T, self.chunks[::-1], self.lazy)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Matrix":
        read = self.read
        return replace(self, read=lambda a, b: function(read(a, b)))

    def tiles(self) -> Iterator[Tile]:
        """Whole chunks, all rows at a time where that fits in memory."""
        (n, p), (height, width) = self.shape, self.chunks
        if n * min(width, p) <= BAND_CELLS:
            height, width = max(n, 1), width * max(block_width(n) // width, 1)
        else:
            height *= max(BLOCK_CELLS // (height * width), 1)
        return ((rows, columns) for columns in spans(p, width) for rows in spans(n, height))

    def counts(self, reading: Reading) -> CountsBySpan:
        """With the columns as species. Tiles that do not span all rows are sorted on disk."""
        (n, p), workers = self.shape, reading.workers
        if not (tiles := list(self.tiles())):
            return
        if self.lazy is not None and workers.are_worth(n * p * SECONDS_A_CELL):
            workers.enlist(_workload(self.lazy, n * p))
        height, width = (span.stop for span in tiles[0])
        seconds = height * width * SECONDS_A_CELL
        if height == n:
            yield from counts_by_span(self._bands, [span for _, span in tiles], seconds, reading)
            return
        spill = Spill(reading)
        # One process sorts all tiles in one step, which makes the fewest runs.
        portions = workers.portions(tiles, seconds) if workers.staging else [tiles]
        for _, runs in workers.map("ingest-sort", partial(self._sorted, spill.save), portions):
            spill.add_runs(runs)
        yield from spill.blocks(n, p)

    def _bands(self, wanted: list[slice]) -> Iterator[np.ndarray]:
        return (self.read(slice(0, self.shape[0]), span) for span in wanted)

    def _sorted(self, save: SaveCells, tiles: list[Tile]) -> list[Run]:
        sorter = Sorter(save)
        for rows, columns in tiles:
            sorter.add_tile(self.read(rows, columns), rows.start, columns.start)
        return sorter.runs()


def _sliced(array: Any, name: str, rows: slice, columns: slice) -> np.ndarray:
    tile = array[rows, columns]
    if is_dask(tile):
        from flair_dask.runtime.graph import is_in_task

        tile = tile.compute(scheduler="sync" if is_in_task.get() else None)
    return numeric(tile, name)


def labelled(
    counts: CountsBySpan, ids: Any, taxonomy: Callable[[slice], pd.DataFrame | None] | None = None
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


def sparse_counts(
    group: Any, n: int, p: int, by_species: bool, name: str, reading: Reading
) -> CountsBySpan:
    """A sparse matrix of BIOM 2 or AnnData. `by_species` says which axis is compressed."""
    if by_species:
        yield from _sparse_bands(group, p, n, name)
        return
    spill = Spill(reading)
    for span, band in _sparse_bands(group, n, p, name):
        spill.add_tile(band.T, span.start)
    yield from spill.blocks(n, p)


def _sparse_bands(
    group: Any, major: int, minor: int, name: str
) -> Iterator[tuple[slice, np.ndarray]]:
    """Spans of the compressed axis, each as a dense (minor, span) array."""
    damaged = FlairError(f"The matrix in {name} does not agree with its ids. Export it again.")
    pointers, indices, data = group["indptr"], group["indices"], group["data"]
    if pointers.shape != (major + 1,) or not pointers[-1] == indices.shape[0] == data.shape[0]:
        raise damaged
    for span in spans(major, block_width(minor)):
        bounds = pointers[span.start : span.stop + 1].astype(np.int64)
        entries = slice(bounds[0], bounds[-1])
        lengths, places = np.diff(bounds), indices[entries].astype(np.int64)
        if (lengths < 0).any() or ((places < 0) | (places >= minor)).any():
            raise damaged
        places += np.repeat(np.arange(len(lengths)) * minor, lengths)
        band = np.bincount(places, data[entries], len(lengths) * minor)
        yield span, band.reshape(len(lengths), minor).T


def is_dask(table: Any) -> bool:
    """Whether it is a Dask array, alone or in xarray."""
    return hasattr(table, "__dask_graph__") and getattr(table, "chunks", None) is not None


def is_lazy(table: Any) -> bool:
    return is_dask(table) or isinstance(table, zarr.Array)


@dataclass
class _ZarrAt:
    """A Zarr array that each task opens for itself, so that no credentials travel."""

    location: Location
    array: Any = None

    def __getitem__(self, selection: Any) -> Any:
        if self.array is None:
            self.array = zarr.open_array(zarr_store(self.location, read_only=True), mode="r")
        return self.array[selection]

    def __reduce__(self) -> tuple[Any, ...]:
        return _ZarrAt, (self.location,)


def _workload(array: Any, cells: int) -> Workload | None:
    """None for a lazy array that cannot be sent to workers, or holds too much data."""
    finder = _InputFinder()
    try:
        finder.dump(array)
    except Exception:  # each object refuses to be pickled in its own way
        return None
    return Workload(cells, cells * SECONDS_A_CELL, tuple(finder.inputs), is_dask(array))


class _LimitedSink:
    def __init__(self) -> None:
        self._written = 0

    def write(self, data: Any) -> None:
        self._written += memoryview(data).nbytes
        if self._written > MOST_SENT_BYTES:
            raise OverflowError


class _InputFinder(cloudpickle.Pickler):
    """Finds the Zarr arrays that a graph reads. Pickling reaches them however they are wrapped."""

    def __init__(self) -> None:
        super().__init__(_LimitedSink())
        self.inputs: dict[Location, None] = {}

    def reducer_override(self, found: Any) -> Any:
        if isinstance(found, getattr(sys.modules.get("distributed"), "Future", ())):
            raise TypeError("A task cannot compute the chunks of a persisted array.")
        if isinstance(found, _ZarrAt):
            self.inputs[found.location] = None
        elif isinstance(found, zarr.Array) and (root := _root(found.store)):
            self.inputs[Location(f"{root}/{found.path}".rstrip("/"))] = None
        return super().reducer_override(found)


def _root(store: Any) -> str | None:
    """The path as the store spells it: a relative path may mean something else to a worker."""
    if isinstance(store, FsspecStore):
        return store.fs.unstrip_protocol(store.path).removeprefix("file://")
    return str(store.root) if isinstance(store, LocalStore) else None
