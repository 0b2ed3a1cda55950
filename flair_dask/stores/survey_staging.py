"""What the tasks that read a table leave for those that write its chunks.

Where a species goes is known only once all before it have been read and filtered.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

import google_crc32c
import numpy as np

from flair_dask.errors import DamageError, StoreError
from flair_dask.stores.arrays import StoredArray
from flair_dask.stores.location import Location
from flair_dask.stores.permit import SHARE_THE_STORES

FOLDER = "staging"


@dataclass(frozen=True)
class Extent:
    """Some bytes of a staged file."""

    file: Location
    start: int
    stop: int
    checksum: int | None = None

    def read(self) -> bytes:
        content = self.file.read(self._range) or b""
        is_whole = len(content) == self.stop - self.start
        if not is_whole or (self.checksum and self.checksum != google_crc32c.value(content)):
            raise StoreError(
                f"{self.file} cannot be read back as it was written, so the work is left "
                f"unfinished. {SHARE_THE_STORES} Then run the same command again."
            )
        return content

    def _range(self, url: str) -> bytes:
        if not self.file.is_local:
            return self.file.fs.cat_file(url, start=self.start, end=self.stop)
        with open(url, "rb") as file:
            file.seek(self.start)
            return file.read(self.stop - self.start)


def stage(folder: Location, content: bytes) -> Extent:
    """Each attempt at a task writes files of its own, so none is ever changed."""
    file = folder / uuid4().hex
    file.write_bytes(content)
    return Extent(file, 0, len(content), google_crc32c.value(content))


@dataclass(frozen=True)
class StagedBits:
    """A (sample, species) block of Y: a bit for each presence, then for each unobserved cell."""

    extent: Extent
    shape: tuple[int, int]
    by_species: bool  # as it lay in memory

    @classmethod
    def of(cls, y: np.ndarray, folder: Location) -> "StagedBits":
        by_species = not y.flags.c_contiguous
        cells = (y.T if by_species else y).ravel()
        planes = [cells > 0, cells < 0] if cells.min(initial=0) < 0 else [cells.view(bool)]
        packed = b"".join(np.packbits(plane).data for plane in planes)
        return cls(stage(folder, packed), (y.shape[0], y.shape[1]), by_species)

    def read(self) -> np.ndarray:
        content, cells = self.extent.read(), self.shape[0] * self.shape[1]
        planes = np.frombuffer(content, np.uint8).reshape(-1, -(-cells // 8))
        y, *unobserved = (np.unpackbits(plane, count=cells).view(np.int8) for plane in planes)
        y = y - unobserved[0] if unobserved else y
        return y.reshape(self.shape[::-1]).T if self.by_species else y.reshape(self.shape)


@dataclass(frozen=True)
class StagedPresences:
    """Some species of a staged block. It stands for them as `y[:, species]`."""

    bits: StagedBits
    species: np.ndarray

    def __getitem__(self, selection: tuple[slice, Any]) -> "StagedPresences":
        return replace(self, species=self.species[selection[1]])


Presences = np.ndarray | StagedPresences


class Assembler:
    """Joins neighbouring species into one array. It keeps the last block that it has read."""

    def __init__(self) -> None:
        self._last: tuple[StagedBits, np.ndarray] | None = None

    def joined(self, parts: Sequence[Presences]) -> np.ndarray:
        ys = [part if isinstance(part, np.ndarray) else self._read(part) for part in parts]
        return np.ascontiguousarray(ys[0] if len(ys) == 1 else np.concatenate(ys, axis=1))

    def _read(self, part: StagedPresences) -> np.ndarray:
        if self._last is None or self._last[0] != part.bits:
            self._last = part.bits, part.bits.read()
        y, first, last = self._last[1], part.species[0], part.species[-1]
        return y[:, first : last + 1] if last - first < len(part.species) else y[:, part.species]


def put(array: StoredArray, selection: Any, values: np.ndarray, is_resumed: bool) -> None:
    """A resumed store keeps the chunks that are right."""
    if not (is_resumed and _holds(array, selection, values)):
        array[selection] = values


def _holds(array: StoredArray, selection: Any, values: np.ndarray) -> bool:
    try:
        return np.array_equal(array[selection], values)
    except DamageError:
        return False
