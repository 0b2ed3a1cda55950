"""Whether a worker finds the client's files at the client's paths, without reading them.

Another machine may have another file of that name, and Zarr reads missing chunks as zeros.
"""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from uuid import uuid4

from flair_dask.errors import FlairError
from flair_dask.stores.location import Location


@dataclass(frozen=True)
class Stamps:
    found: tuple[tuple[Location, str | None], ...] = ()
    run: str = ""  # unique, so that a worker's cached answer is never that of an earlier run

    @classmethod
    def take(cls, inputs: Iterable[Location]) -> "Stamps":
        return cls(tuple((each, _stamp(each)) for each in inputs), uuid4().hex)

    def hold_here(self) -> bool:
        """Whether this process finds the same files as the one that took the stamps."""
        return _hold_here(self)


@lru_cache(maxsize=16)
def _hold_here(stamps: Stamps) -> bool:
    return all(stamp and stamp == _stamp(each) for each, stamp in stamps.found)


def _stamp(location: Location) -> str | None:
    """A hash of each file's name, size and version. None if no file is found."""
    try:
        files = _on_disk(location) if location.is_local else location.read(_in_object_store)
    except (OSError, FlairError):
        return None
    return hashlib.sha256(repr(sorted(files)).encode()).hexdigest() if files else None


def _on_disk(location: Location) -> list[tuple[str, int, object]]:
    is_folder = os.path.isdir(location.url)
    paths = [(location / name).url for name in location.files()] if is_folder else [location.url]
    return [(path, (status := os.stat(path)).st_size, status.st_mtime) for path in paths]


def _in_object_store(url: str) -> list[tuple[str, int, object]]:
    found = Location(url).fs.find(url, detail=True)
    return [(path, facts["size"], facts.get("ETag")) for path, facts in found.items()]
