"""An external sort: cells that arrive in any order are kept on disk and handed back by species."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import IO

import numpy as np

from flair_dask.errors import StoreError
from flair_dask.ingestion.staging import read_staged, write_staged
from flair_dask.ingestion.table import CountsBySpan, Reading, block_width
from flair_dask.ingestion.tally import counts_by_span
from flair_dask.stores.arrays import spans
from flair_dask.stores.location import Location

RUN_CELLS = 2**20
CELL = np.dtype([("species", "i4"), ("sample", "i4"), ("count", "f8")])
# High enough that a task holds the cells of only a few blocks.
SECONDS_A_CELL = 25e-9
LEFT_OUT = -1
_PAGE = 1024

ReadCells = Callable[[int, int], np.ndarray]  # from one position in a run to another
SaveCells = Callable[[np.ndarray], ReadCells]


@dataclass(frozen=True)
class Run:
    """Cells on disk, sorted by species, with the species at the start of each page."""

    read: ReadCells
    length: int
    page_starts: np.ndarray
    last_species: int
    samples: np.ndarray | None = None  # each row's sample, where its task could not know that

    def cells(self, span: slice) -> np.ndarray:
        first, last = self.page_starts.searchsorted([span.start, span.stop]).tolist()
        start, stop = max(first - 1, 0) * _PAGE, min(last * _PAGE, self.length)
        if start >= stop or self.last_species < span.start:
            return np.empty(0, CELL)
        cells = _within(self.read(start, stop), span)
        if self.samples is None:
            return cells
        cells = cells.copy()
        cells["sample"] = self.samples[cells["sample"]]
        return cells[cells["sample"] != LEFT_OUT] if LEFT_OUT in self.samples else cells


class Sorter:
    """Gathers the cells that are not zero into runs."""

    def __init__(self, save: SaveCells) -> None:
        self.save = save
        self._runs: list[Run] = []
        self._pending: list[np.ndarray] = []
        self._waiting = 0

    def add(self, samples: np.ndarray, species: np.ndarray, counts: np.ndarray) -> None:
        cells = np.empty(len(counts), CELL)
        cells["sample"], cells["species"], cells["count"] = samples, species, counts
        self._pending.append(cells)
        self._waiting += len(cells)
        if self._waiting >= RUN_CELLS:
            self._flush()

    def add_tile(self, counts: np.ndarray, first_sample: int, first_species: int = 0) -> None:
        """A dense (sample, species) part of the table."""
        samples, species = np.divmod(np.flatnonzero(counts != 0), counts.shape[1])
        self.add(samples + first_sample, species + first_species, counts[samples, species])

    def runs(self) -> list[Run]:
        self._flush()
        return self._runs

    def _flush(self) -> None:
        if self._waiting:
            cells = np.concatenate(self._pending)
            cells = cells.take(cells["species"].argsort(kind="stable"))
            species = cells["species"]
            self._runs.append(
                Run(self.save(cells), len(cells), species[::_PAGE].copy(), species[-1])
            )
        self._pending, self._waiting = [], 0


class Spill(Sorter):
    """Its runs are in a temporary file, or staged in the store if a cluster has been enlisted."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        if staging := reading.workers.staging:
            super().__init__(partial(_save_staged, staging))
        else:
            file = reading.resources.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
            super().__init__(partial(_save_temporary, file))

    def add_runs(self, runs: list[Run], samples: np.ndarray | None = None) -> None:
        """Runs of another `Sorter`. `samples` may be filled in until the blocks are taken."""
        self._runs += [replace(run, samples=samples) for run in runs]

    def blocks(self, samples: int, species: int) -> CountsBySpan:
        """Dense counts, in which repeated cells are added up."""
        width, read = block_width(samples), partial(_gather, self.runs(), samples)
        seconds = samples * width * SECONDS_A_CELL
        return counts_by_span(read, spans(species, width), seconds, self._reading)


def _save_staged(staging: Location, cells: np.ndarray) -> ReadCells:
    return partial(read_staged, write_staged(staging, cells.tobytes()), CELL)


def _save_temporary(file: IO[bytes], cells: np.ndarray) -> ReadCells:
    offset = file.seek(0, os.SEEK_END)
    try:
        unwritten = cells.view(np.uint8).data
        while unwritten:
            unwritten = unwritten[file.write(unwritten) :]
    except OSError as error:
        raise StoreError(
            f"Cannot sort the table in {tempfile.gettempdir()}: {error.strerror}. Free some "
            "space there, or set TMPDIR to a folder on a larger disk, and run it again."
        ) from error

    def read(start: int, stop: int) -> np.ndarray:
        file.seek(offset + start * CELL.itemsize)
        return np.fromfile(file, CELL, stop - start)

    return read


def _gather(runs: list[Run], samples: int, wanted: list[slice]) -> Iterator[np.ndarray]:
    found: Iterable[np.ndarray] = (
        run.cells(slice(wanted[0].start, wanted[-1].stop)) for run in runs
    )
    if len(wanted) > 1:  # read each run once for them all; a single span need hold no run
        found = list(found)
    for span in wanted:
        yield _as_counts((_within(cells, span) for cells in found), samples, span)


def _within(cells: np.ndarray, span: slice) -> np.ndarray:
    return cells[slice(*cells["species"].searchsorted([span.start, span.stop]))]


def _as_counts(parts: Iterable[np.ndarray], samples: int, span: slice) -> np.ndarray:
    """Dense (sample, species) counts, from all the cells of these species, however many repeat."""
    counts = np.zeros((samples, span.stop - span.start))
    flat, is_unobserved, negatives = counts.reshape(-1), np.zeros(counts.size, bool), []
    for cells in _batched(parts):
        places = cells["sample"] * np.int64(counts.shape[1]) + (cells["species"] - span.start)
        values = cells["count"]
        np.add.at(flat, places, np.where(values > 0, values, 0))
        is_unobserved[places[np.isnan(values)]] = True
        negatives.append((places[values < 0], values[values < 0]))
    # Among the repeats of a cell, a negative count wins, then a presence, then an unobserved one.
    unobserved = np.flatnonzero(is_unobserved)
    flat[unobserved[flat[unobserved] == 0]] = np.nan
    for places, values in negatives:
        flat[places] = values
    return counts


def _batched(parts: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The same cells, about a run's worth at a time."""
    batch, size = [], 0
    for part in parts:
        batch.append(part)
        if (size := size + len(part)) >= RUN_CELLS:
            yield np.concatenate(batch)
            batch, size = [], 0
    if batch:
        yield np.concatenate(batch)
