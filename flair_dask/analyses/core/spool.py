"""Records for each species, which wait on disk if there are many."""

import tempfile
import weakref
from collections.abc import Iterator

import numpy as np

from flair_dask.stores.arrays import spans

IN_MEMORY = 2**23


class Spool:
    """Append arrays of one type of record, and iterate for them again in parts of bounded size."""

    def __init__(self, record: np.dtype) -> None:
        self.record, self.count = record, 0
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.read, self.parts)

    @property
    def parts(self) -> list[slice]:
        return spans(self.count, max(IN_MEMORY // self.record.itemsize, 1))

    def append(self, records: np.ndarray) -> slice:
        """Return where they are."""
        self.write(self.count, records)
        self.count += len(records)
        return slice(self.count - len(records), self.count)

    def read(self, span: slice) -> np.ndarray:
        records = np.empty(span.stop - span.start, self.record)
        self._file.seek(span.start * self.record.itemsize)
        self._file.readinto(records.reshape(-1).view(np.uint8).data)
        return records

    def write(self, start: int, records: np.ndarray) -> None:
        self._file.seek(start * self.record.itemsize)
        self._file.write(np.ascontiguousarray(records).reshape(-1).view(np.uint8).data)
