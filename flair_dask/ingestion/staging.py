"""Arrays that one task leaves in the store for another, so that they bypass the client.

Where a species goes in the survey is known only once all before it have been read and filtered. So
the client passes on a `Staged` array, which it can slice without reading. Without a cluster nothing
is staged, and the same code passes on the arrays themselves.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from uuid import uuid4

import google_crc32c
import numpy as np

from flair_dask.errors import StoreError
from flair_dask.stores.location import Location
from flair_dask.stores.permit import SHARE_THE_STORES


@dataclass(frozen=True)
class Staged:
    """Stands for `read()[rows]`."""

    read: Callable[[], np.ndarray]
    rows: range

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: slice) -> "Staged":
        return replace(self, rows=self.rows[rows])


Array = np.ndarray | Staged


def staged(array: np.ndarray, folder: Location | None) -> Array:
    """Stage a one-dimensional array, if there is a folder for that."""
    if folder is None:
        return array
    content = array.tobytes()
    file, checksum = write_staged(folder, content), google_crc32c.value(content)
    read = partial(read_staged, file, array.dtype, 0, len(array), checksum)
    return Staged(read, range(len(array)))


def derived(function: Callable[[np.ndarray], np.ndarray], array: Array, length: int) -> Array:
    """`function(array)`, which has `length` rows. For a staged array it is computed on loading."""
    if isinstance(array, np.ndarray):
        return function(array)
    return Staged(partial(_of_loaded, function, array), range(length))


def _of_loaded(function: Callable[[np.ndarray], np.ndarray], array: Staged) -> np.ndarray:
    return function(loaded(array))


def loaded(array: Array, call: Callable[..., np.ndarray] = operator.call) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return array
    return call(array.read)[array.rows.start : array.rows.stop]


def loader() -> Callable[[Array], np.ndarray]:
    """As `loaded`, but successive slices of one staged array read its file only once."""
    return partial(loaded, call=lru_cache(maxsize=1)(operator.call))


def write_staged(folder: Location, content: bytes) -> Location:
    """Each attempt at a task writes files of its own, so none is ever changed."""
    file = folder / uuid4().hex
    file.write_bytes(content)
    return file


def read_staged(
    file: Location, dtype: np.dtype, start: int, stop: int, checksum: int | None = None
) -> np.ndarray:
    """The items from `start` to `stop` of a staged file."""
    offset, size = start * dtype.itemsize, (stop - start) * dtype.itemsize

    def read_range(url: str) -> bytes:
        if not file.is_local:
            return file.fs.cat_file(url, start=offset, end=offset + size)
        with open(url, "rb") as stream:
            stream.seek(offset)
            return stream.read(size)

    content = file.read(read_range) or b""
    if len(content) != size or (checksum and checksum != google_crc32c.value(content)):
        raise StoreError(
            f"{file} cannot be read back as it was written, so the work is left "
            f"unfinished. {SHARE_THE_STORES} Then run the same command again."
        )
    return np.frombuffer(content, dtype)
