"""Whether a lazy array can go to the workers, and which files they would need for it."""

import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cloudpickle
import zarr
from zarr.storage import FsspecStore, LocalStore

from flair_dask.stores.arrays import zarr_store
from flair_dask.stores.location import Location
from flair_dask.stores.workers import Workload

# Above this a graph carries data. Sending that costs more than reading it where it is.
MOST_SENT_BYTES = 2**24
SECONDS_A_CELL = 7e-9


@dataclass(frozen=True)
class ZarrAt:
    """A Zarr array that each task opens for itself, so that no credentials travel."""

    location: Location

    @cached_property
    def _array(self) -> Any:
        return zarr.open_array(zarr_store(self.location, read_only=True), mode="r")

    def __getitem__(self, selection: Any) -> Any:
        return self._array[selection]

    def __reduce__(self) -> tuple[Any, ...]:
        return ZarrAt, (self.location,)


@dataclass(frozen=True)
class ComputedInPlace:
    """A Dask array whose slices are computed within the task that asks for them."""

    array: Any

    def __getitem__(self, selection: Any) -> Any:
        return self.array[selection].compute(scheduler="sync")


def is_dask(table: Any) -> bool:
    """Whether it is a Dask array, alone or in xarray."""
    return hasattr(table, "__dask_graph__") and getattr(table, "chunks", None) is not None


def is_lazy(table: Any) -> bool:
    return is_dask(table) or isinstance(table, zarr.Array)


def portable(array: Any) -> Any:
    """What a task can slice in place of the array; None for one that is not lazy."""
    if is_dask(array):
        return ComputedInPlace(array)
    return array if isinstance(array, zarr.Array) else None


def workload_of(array: Any, cells: int) -> Workload | None:
    """`array` comes from `portable`. None if it should stay in this process."""
    inspector = _Inspector()
    try:
        inspector.dump(array)
    except Exception:  # each object refuses to be pickled in its own way
        return None
    is_dask_array = isinstance(array, ComputedInPlace)
    return Workload(cells, cells * SECONDS_A_CELL, tuple(inspector.inputs), is_dask_array)


class _Meter:
    def __init__(self) -> None:
        self._written = 0

    def write(self, data: Any) -> None:
        self._written += memoryview(data).nbytes
        if self._written > MOST_SENT_BYTES:
            raise OverflowError


class _Inspector(cloudpickle.Pickler):
    """Pickling reaches every object of a graph, however its library has wrapped it."""

    def __init__(self) -> None:
        super().__init__(_Meter())
        self.inputs: dict[Location, None] = {}

    def reducer_override(self, found: Any) -> Any:
        if isinstance(found, getattr(sys.modules.get("distributed"), "Future", ())):
            raise TypeError("A task cannot compute the chunks of a persisted array.")
        if isinstance(found, ZarrAt):
            self.inputs[found.location] = None
        elif isinstance(found, zarr.Array) and (root := _root(found.store)):
            self.inputs[Location(f"{root}/{found.path}".rstrip("/"))] = None
        return super().reducer_override(found)


def _root(store: Any) -> str | None:
    """As the store has it: a relative path may mean something else to a worker."""
    if isinstance(store, FsspecStore):
        return store.fs.unstrip_protocol(store.path).removeprefix("file://")
    return str(store.root) if isinstance(store, LocalStore) else None
