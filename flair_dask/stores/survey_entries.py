"""Reads on their way to a survey: an entry for each presence, by species and then by sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from flair_dask.stores.survey_staging import Assembler, Extent, Presences

ENTRY = np.dtype([("sample", "<i4"), ("count", "<f4")])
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
    species, samples = np.divmod(np.flatnonzero(present.T), len(present))
    entries, values = np.empty(len(samples), ENTRY), counts[samples, species]
    if values.dtype.kind == "f" and values.itemsize >= 4:  # every presence must have a logarithm
        values = values.clip(_SINGLE.tiny, _SINGLE.max)
    entries["sample"], entries["count"] = samples, values
    return entries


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
