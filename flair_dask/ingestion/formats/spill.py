"""Cells that arrive in any order, kept on disk and handed back by species."""

import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from flair_dask.errors import StoreError
from flair_dask.ingestion.table import Reading, block_width
from flair_dask.stores.arrays import spans

RUN_CELLS = 2**20
CELL = np.dtype([("species", "i4"), ("sample", "i4"), ("count", "f8")])
_PAGE = 1024


@dataclass(frozen=True)
class Run:
    """Cells sorted by species, with the species at the start of each page."""

    start: int
    length: int
    page_starts: np.ndarray
    last: int

    @classmethod
    def of(cls, cells: np.ndarray, start: int) -> "Run":
        species = cells["species"]
        return cls(start, len(cells), species[::_PAGE].copy(), species[-1])

    def pages(self, span: slice) -> tuple[int, int]:
        """The cells among which these species are."""
        first, last = self.page_starts.searchsorted([span.start, span.stop]).tolist()
        return max(first - 1, 0) * _PAGE, min(last * _PAGE, self.length)


def within(cells: np.ndarray, span: slice) -> np.ndarray:
    return cells[slice(*cells["species"].searchsorted([span.start, span.stop]))]


def as_counts(parts: Iterable[np.ndarray], samples: int, span: slice) -> np.ndarray:
    """Dense (sample, species) counts, from all the cells of these species, however many repeat."""
    counts = np.zeros((samples, span.stop - span.start))
    flat, is_unobserved, negatives = counts.reshape(-1), np.zeros(counts.size, bool), []
    for cells in _batched(parts):
        places = cells["sample"] * np.int64(counts.shape[1]) + (cells["species"] - span.start)
        values = cells["count"]
        np.add.at(flat, places, np.where(values > 0, values, 0))
        is_unobserved[places[np.isnan(values)]] = True
        negatives.append((places[values < 0], values[values < 0]))
    # A repeat that was seen outweighs one that was not looked for, but hides no negative.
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


class Sorter(ABC):
    """Gathers the cells that are not zero into runs, each sorted by species."""

    def __init__(self) -> None:
        self._pending: list[np.ndarray] = []
        self._waiting = 0

    def add(self, samples: np.ndarray, species: np.ndarray, counts: np.ndarray) -> None:
        cells = np.empty(len(counts), CELL)
        cells["sample"], cells["species"], cells["count"] = samples, species, counts
        self._pending.append(cells)
        self._waiting += len(cells)
        if self._waiting >= RUN_CELLS:
            self.flush()

    def add_tile(self, counts: np.ndarray, first_sample: int, first_species: int = 0) -> None:
        """A dense (sample, species) part of the table."""
        samples, species = np.divmod(np.flatnonzero(counts != 0), counts.shape[1])
        self.add(samples + first_sample, species + first_species, counts[samples, species])

    def flush(self) -> None:
        if self._waiting:
            cells = np.concatenate(self._pending)
            self._keep(cells.take(cells["species"].argsort(kind="stable")))
        self._pending, self._waiting = [], 0

    @abstractmethod
    def _keep(self, cells: np.ndarray) -> None: ...


class Spill(Sorter):
    """An external sort. Repeated cells are added up."""

    def __init__(self, reading: Reading) -> None:
        super().__init__()
        self._file = reading.resources.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
        self._runs: list[Run] = []
        self._written = 0

    def _keep(self, cells: np.ndarray) -> None:
        try:
            unwritten = cells.view(np.uint8).data
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        except OSError as error:
            raise StoreError(
                f"Cannot sort the table in {tempfile.gettempdir()}: {error.strerror}. Free some "
                "space there, or set TMPDIR to a folder on a larger disk, and run it again."
            ) from error
        self._runs.append(Run.of(cells, self._written))
        self._written += len(cells)

    def blocks(self, samples: int, species: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Spans of species, each with its dense (sample, species) counts."""
        for span, cells in self.cells(samples, species):
            yield span, as_counts(cells, samples, span)

    def cells(self, samples: int, species: int) -> Iterator[tuple[slice, Iterator[np.ndarray]]]:
        """Spans of species, each with its cells, to be taken before the next."""
        self.flush()
        for span in spans(species, block_width(samples)):
            yield span, (self._read(run, span) for run in self._runs if run.last >= span.start)

    def _read(self, run: Run, span: slice) -> np.ndarray:
        start, stop = run.pages(span)
        self._file.seek((run.start + start) * CELL.itemsize)
        return within(np.fromfile(self._file, CELL, stop - start), span)
