"""Zarr arrays whose every chunk is checksummed, and whose reads name a damaged chunk."""

import asyncio
import json
from collections.abc import AsyncIterator, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath

from flair_dask.errors import DamageError
from flair_dask.stores.chunks import (
    BY_BYTES,
    ZSTD_LEVEL,
    Compression,
    LocalChunks,
    file_bytes,
    verified,
)
from flair_dask.stores.location import Location, retrying, write_guard

if TYPE_CHECKING:
    import dask.array


def zarr_store(location: Location, read_only: bool = False) -> Store:
    if location.is_local:
        return LocalStore(location.url, read_only=read_only)
    options = {"use_listings_cache": False}
    return FsspecStore.from_url(location.url, storage_options=options, read_only=read_only)


class CheckedStore(Store):
    """A read-only store in which a missing or damaged chunk is an error that names the chunk.

    Zarr itself reads a missing chunk as the fill value. This is not a `WrapperStore`, because that
    passes each new way of reading that Zarr adds, such as `get_sync`, around the check in `get`.
    """

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, inner: Store, location: Location) -> None:
        super().__init__(read_only=True)
        self._inner, self.location = inner, location

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and other.location == self.location

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        file = self.location / key
        if file.is_local:
            content = await asyncio.to_thread(file.read, file_bytes)
            chunk = None if content is None else prototype.buffer.from_bytes(content.tobytes())
        else:
            chunk = await self._inner.get(key, prototype)
        verified(None if chunk is None else chunk.as_numpy_array(), file)
        return chunk if byte_range is None else await self._inner.get(key, prototype, byte_range)

    async def get_partial_values(  # type: ignore[override]
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> Sequence[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self._inner.exists(key)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self._inner.list()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self._inner.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self._inner.list_dir(prefix)


@lru_cache(maxsize=64)
def _open(location: Location, metadata: str, for_writing: bool) -> zarr.Array:
    store = zarr_store(location, read_only=not for_writing)
    if not for_writing:
        store = CheckedStore(store, location)
    array = zarr.Array.from_dict(StorePath(store), json.loads(metadata))
    return array.with_config({"write_empty_chunks": True})


def read_metadata(node: Location) -> dict[str, Any]:
    """The `zarr.json` of an array or group that the store must have."""
    if (document := (node / "zarr.json").read_json()) is None:
        raise DamageError(
            f"{node / 'zarr.json'} is missing. Restore it from a copy, "
            "or make the store again with --overwrite.",
            node.url,
        )
    return document


_parsed = lru_cache(maxsize=256)(json.loads)


@dataclass(frozen=True)
class StoredArray:
    """A light handle on a Zarr array, to pass to tasks. Index it to read or write."""

    location: Location
    metadata: str

    @classmethod
    def open(cls, location: Location) -> "StoredArray":
        return cls(location, json.dumps(read_metadata(location)))

    def __getitem__(self, selection: Any) -> np.ndarray:
        """Read; an integer array selects along its own axis. Text comes back as objects."""
        if (direct := self._direct) and (box := direct.box(selection)):
            return direct.read(box)
        if direct and _are_positions(selection):
            return self.take(selection)
        values = np.asarray(_open(self.location, self.metadata, False).oindex[selection])
        return values.astype(object) if values.dtype.kind == "T" else values

    def __setitem__(self, selection: Any, values: Any) -> None:
        """Write. The caller must own every chunk that the selection touches."""
        direct = self._direct
        if direct and (box := direct.box(selection)) and direct.covers_whole_chunks(box):
            direct.write(box, values, _fill_value(direct.dtype))
            return
        # Zarr does not broadcast a row over a block, as NumPy and the direct path do.
        values = np.broadcast_to(values, np.broadcast_to(0, self.shape)[selection].shape)
        if self.dtype == object:  # Zarr scrambles text that is not in C order
            values = np.ascontiguousarray(values)
        write_guard.get()()
        array = _open(self.location, self.metadata, True)
        retrying(lambda: array.__setitem__(selection, values))

    @property
    def _direct(self) -> LocalChunks | None:
        return LocalChunks.of(self.location, _parsed(self.metadata))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(_parsed(self.metadata)["shape"])

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(_parsed(self.metadata)["chunk_grid"]["configuration"]["chunk_shape"])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        name = _parsed(self.metadata)["data_type"]
        return np.dtype(object if name == "string" else name)

    def take(self, index: np.ndarray, axis: int = 0) -> np.ndarray:
        """Read some positions along an axis, holding one chunk's width at a time."""
        before: tuple[Any, ...] = (slice(None),) * axis
        width = self.chunks[axis]
        values = np.empty((*self.shape[:axis], len(index), *self.shape[axis + 1 :]), self.dtype)
        for start in np.unique(index // width) * width:
            inside = np.flatnonzero((start <= index) & (index < start + width))
            chunk = self[(*before, slice(start, start + width))]
            values[(*before, inside)] = np.take(chunk, index[inside] - start, axis)
        return values

    def resized(self, shape: Sequence[int]) -> "StoredArray":
        """A handle with another shape. Readers see the old one until `publish`."""
        return replace(self, metadata=json.dumps(json.loads(self.metadata) | {"shape": [*shape]}))

    def publish(self) -> None:
        (self.location / "zarr.json").write_json(json.loads(self.metadata))

    def lazy(self, chunks: Any = None) -> "dask.array.Array":
        import dask.array

        meta = np.empty((0,) * self.ndim, self.dtype)
        return dask.array.from_array(self, chunks or self.chunks, name=False, meta=meta)


@dataclass(frozen=True)
class Gathered:
    """A view of an array's rows, in the order that a stored `index` gives."""

    array: StoredArray
    index: StoredArray

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.index.shape[0], *self.array.shape[1:])

    def __getitem__(self, block: slice) -> np.ndarray:
        return self.array.take(self.index[block])


@dataclass(frozen=True)
class Variable:
    """An array of a store's schema: its name, dimensions and type."""

    name: str
    dims: tuple[str, ...]
    dtype: str
    description: str
    compression: Compression | None = BY_BYTES

    def create(
        self, group: Location, shape: Sequence[int], chunks: Sequence[int] | None = None
    ) -> StoredArray:
        """Declare the array in `group`, in one chunk by default. Chunks already there stay."""
        chunks = tuple(max(int(size), 1) for size in chunks or shape)
        array = StoredArray(group / self.name, _metadata(self, chunks))
        array = array.resized([int(size) for size in shape])
        array.publish()
        return array

    def create_rows(self, group: Location, count: int, chunk: int, *widths: int) -> StoredArray:
        """Declare an array of `count` rows, chunked along the rows alone."""
        return self.create(group, (count, *widths), (chunk, *widths))

    def write(self, group: Location, values: Any, chunks: Sequence[int] | None = None) -> None:
        values = np.asarray(values, object if self.dtype == "str" else self.dtype)
        self.create(group, values.shape, chunks)[...] = values

    def open(self, group: Location) -> StoredArray:
        return StoredArray.open(group / self.name)

    def read(self, group: Location) -> np.ndarray:
        return self.open(group)[...]


def _are_positions(selection: Any) -> bool:
    is_array = isinstance(selection, np.ndarray) and selection.ndim == 1
    return is_array and selection.dtype.kind == "i" and not (selection < 0).any()


def _fill_value(dtype: np.dtype) -> float | str:
    """A value that is never valid data, so that other Zarr readers can tell a lost chunk too."""
    if dtype.kind == "O":
        return ""
    return np.nan if dtype.kind == "f" else np.iinfo(dtype).min


@lru_cache(maxsize=256)
def _metadata(variable: Variable, chunks: tuple[int, ...]) -> str:
    compressors: list[Any] = []  # estimates and draws do not compress
    if variable.dtype == "str":
        compressors = [ZstdCodec(level=ZSTD_LEVEL)]
    elif variable.compression and np.dtype(variable.dtype).kind != "f":
        compressors = [BloscCodec(**variable.compression._asdict())]
    template = zarr.create_array(
        MemoryStore(),
        shape=chunks,
        chunks=chunks,
        dtype=str if variable.dtype == "str" else variable.dtype,
        fill_value="" if variable.dtype == "str" else _fill_value(np.dtype(variable.dtype)),
        compressors=[*compressors, Crc32cCodec()],
        dimension_names=variable.dims,
        attributes={"long_name": variable.description},
    )
    document = template.metadata.to_buffer_dict(zarr.core.buffer.default_buffer_prototype())
    return document["zarr.json"].to_bytes().decode()


def spans(size: int, step: int) -> list[slice]:
    """Consecutive slices of at most `step` that cover `range(size)`."""
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]
