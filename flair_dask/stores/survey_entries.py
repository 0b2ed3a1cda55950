"""Reads on their way to a survey: an entry for each presence, by species and then by sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from flair_dask.stores.arrays import spans
from flair_dask.stores.survey_staging import Assembler, Extent, Presences

ENTRY = np.dtype([("sample", "<i4"), ("count", "<f4")])
TILE_CELLS = 2**18  # finding an entry takes several times its own memory
_SINGLE = np.finfo(np.float32)


@dataclass(frozen=True)
class StagedEntries:
    """Entries that are read only where they are needed. It stands for `read()[start:stop]`."""

    read: Callable[[], np.ndarray]
    start: int
    stop: int

    @classmethod
    def of(cls, extent: Extent) -> "StagedEntries":
        return cls(partial(_staged, extent), 0, (extent.stop - extent.start) // ENTRY.itemsize)

    def __len__(self) -> int:
        return self.stop - self.start

    def __getitem__(self, part: slice) -> "StagedEntries":
        positions = range(self.start, self.stop)[part]
        return replace(self, start=positions.start, stop=positions.stop)


Entries = np.ndarray | StagedEntries


def _staged(extent: Extent) -> np.ndarray:
    return np.frombuffer(extent.read(), ENTRY)


def loaded(entries: Entries) -> np.ndarray:
    if isinstance(entries, np.ndarray):
        return entries
    return entries.read()[entries.start : entries.stop]


def entries_of(counts: np.ndarray, present: np.ndarray) -> np.ndarray:
    """From (sample, species) arrays."""
    (n, p), filled = present.shape, 0
    entries = np.empty(np.count_nonzero(present), ENTRY)
    for span in spans(p, max(TILE_CELLS // n, 1)):
        species, samples = np.divmod(np.flatnonzero(present[:, span].T), n)
        part = entries[filled : filled + len(samples)]
        part["sample"], part["count"] = samples, as_reads(counts[:, span][samples, species])
        filled += len(part)
    return entries


def as_reads(counts: np.ndarray) -> np.ndarray:
    """In single precision, in which every presence must still have a logarithm."""
    if counts.dtype.kind == "f" and counts.itemsize > 4:
        counts = np.where(counts == 0, 0, counts.clip(_SINGLE.tiny, _SINGLE.max))
    return counts.astype(np.float32)


def ones(y: Presences) -> np.ndarray:
    """The entries of species whose every count is 1."""
    cells = y if isinstance(y, np.ndarray) else Assembler().joined([y])
    return entries_of(cells, cells > 0)


def of_species(entries: Entries, presences: np.ndarray, kept: np.ndarray) -> Entries:
    """`presences` and the mask `kept` have a value for each species."""
    if isinstance(entries, np.ndarray):
        return entries[np.repeat(kept, presences)]
    read = partial(_of_staged_species, entries, presences, kept)
    return StagedEntries(read, 0, int(presences[kept].sum()))


def _of_staged_species(entries: Entries, presences: np.ndarray, kept: np.ndarray) -> np.ndarray:
    return loaded(of_species(loaded(entries), presences, kept))
