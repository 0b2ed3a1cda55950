"""A read-only Zarr store in which a missing or damaged chunk is an error that names it."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from flair_dask.stores.chunks import file_bytes, verified
from flair_dask.stores.location import Location


class CheckedStore(Store):
    """Zarr reads a missing chunk as the fill value and does not say which checksum failed.

    This is no `WrapperStore`, which hands every way of reading that Zarr adds, such as
    `get_sync`, straight to the inner store. Here `get` is the only way to a chunk.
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
