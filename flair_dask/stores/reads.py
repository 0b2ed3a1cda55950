"""The reads of each presence, in a survey or a fit: a compressed sparse row for each species."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from flair_dask.stores.arrays import StoredArray, Variable, read_metadata, spans
from flair_dask.stores.chunks import copy_chunk
from flair_dask.stores.groups import write_group
from flair_dask.stores.location import Location

if TYPE_CHECKING:
    from scipy.sparse import csr_array

GROUP = "reads"
COUNT = Variable("count", ("presence",), "float32", "reads, species by species")
SAMPLE_INDEX = Variable("sample_index", ("presence",), "int32", "position of the count's sample")
OFFSET = Variable("offset", ("boundary",), "int64", "where each species' counts begin, and the end")
CHUNKS_PER_PIECE = 32

Piece = tuple[str, slice]  # an array's name, and the numbers of some of its chunks


@dataclass(frozen=True)
class StoredReads:
    """A light handle, to pass to tasks. A cell is stored exactly if it is a presence."""

    group: Location
    samples: int
    counts: StoredArray
    sample_indices: StoredArray
    offsets: StoredArray

    @classmethod
    def open(cls, store: Location) -> "StoredReads | None":
        """None if the survey or fit keeps no reads."""
        group = store / GROUP
        # A finished store lists its members, so that lost reads are reported as damage.
        index = ((store / "zarr.json").read_json() or {}).get("consolidated_metadata") or {}
        if GROUP not in index.get("metadata", ()) and not (group / "zarr.json").exists():
            return None
        samples = read_metadata(group)["attributes"]["samples"]
        return cls(group, samples, *(each.open(group) for each in (COUNT, SAMPLE_INDEX, OFFSET)))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of species and of samples."""
        return self.offsets.shape[0] - 1, self.samples

    def __getitem__(self, block: slice) -> "csr_array":
        """The (species, sample) reads of neighbouring species, with sorted indices."""
        from scipy.sparse import csr_array

        start, stop, step = block.indices(self.shape[0])
        if step != 1:
            raise IndexError("Reads are stored for slices of neighbouring species.")
        offsets = self.offsets[start : max(start, stop) + 1]
        shape, cells = (len(offsets) - 1, self.samples), slice(int(offsets[0]), int(offsets[-1]))
        if cells.start == cells.stop:
            return csr_array(shape, dtype=np.float32)
        pointers = (offsets - cells.start).astype(
            np.int32 if cells.stop - cells.start < 2**31 else np.int64
        )
        return csr_array((self.counts[cells], self.sample_indices[cells], pointers), shape)

    def take(self, positions: np.ndarray, step: int) -> "csr_array":
        """By rising positions, holding the reads of at most `step` neighbours at a time."""
        from scipy.sparse import vstack

        if not len(positions):
            return self[:0]
        parts = np.split(positions, np.flatnonzero(np.diff(positions // step)) + 1)
        return vstack([self[part[0] : part[-1] + 1][part - part[0]] for part in parts], "csr")

    @property
    def pieces(self) -> list[Piece]:
        """To copy the reads to another store, call `copy_piece` for each, and then `publish`."""
        return [
            (name, chunks)
            for name, array in self._arrays.items()
            for chunks in spans(-(-array.shape[0] // array.chunks[0]), CHUNKS_PER_PIECE)
        ]

    def copy_piece(self, piece: Piece, target: Location) -> None:
        name, chunks = piece
        for number in range(chunks.start, chunks.stop):
            copy_chunk(*(group / f"{name}/c/{number}" for group in (self.group, target / GROUP)))

    def publish(self, target: Location) -> None:
        """Declare the reads in the store `target`, once it has all their chunks."""
        for name, array in self._arrays.items():
            StoredArray(target / GROUP / name, array.metadata).publish()
        write_group(target / GROUP, {"samples": self.samples})

    @property
    def _arrays(self) -> dict[str, StoredArray]:
        return {
            COUNT.name: self.counts,
            SAMPLE_INDEX.name: self.sample_indices,
            OFFSET.name: self.offsets,
        }
