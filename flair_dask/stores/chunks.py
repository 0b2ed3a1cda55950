"""Checksums, and a direct path to the chunks of a local array.

zarr-python sends each chunk through an event loop and several thread hops. That costs some
milliseconds, as much as a row pass computes on it. The files are the same either way.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numcodecs import Blosc, VLenUTF8, Zstd

from flair_dask.errors import DamageError
from flair_dask.stores.location import Location

CHECKSUM_BYTES = 4
ZSTD_LEVEL = 1
_NUMBERS, _PACKED, _TEXT = (
    ("bytes", "crc32c"),
    ("bytes", "blosc", "crc32c"),
    ("vlen-utf8", "zstd", "crc32c"),
)

Box = tuple[slice, ...]


class Compression(NamedTuple):
    """Blosc's settings, under the names that Zarr gives them."""

    cname: Any
    clevel: int
    shuffle: Any


# BY_BYTES is several times as quick to read where a table is sparse, so it suits the rounds.
# BY_BITS keeps any table of presences in about a bit for each cell, or less.
BY_BYTES, BY_BITS = Compression("lz4", 5, "shuffle"), Compression("zstd", 1, "bitshuffle")


def verified(content: np.ndarray | None, chunk: Location) -> np.ndarray:
    """A chunk's bytes without their checksum, or an error that names the chunk."""
    if content is not None:
        body = content[:-CHECKSUM_BYTES]
        if body.size and _checksum(body) == content[-CHECKSUM_BYTES:].tobytes():
            return body
    fault = "is missing" if content is None else "is damaged (its checksum fails)"
    raise DamageError(
        f"The chunk {chunk} {fault}. Restore it from a copy, "
        "or make the store again with --overwrite.",
        chunk.url,
    )


def copy_chunk(source: Location, target: Location) -> None:
    def remote(url: str) -> np.ndarray:
        return np.frombuffer(source.fs.cat_file(url), np.uint8)

    body = verified(source.read(file_bytes if source.is_local else remote), source)
    target.write_bytes(body, _checksum(body))


def _checksum(body: Any) -> bytes:
    return google_crc32c.value(body).to_bytes(CHECKSUM_BYTES, "little")


@dataclass(frozen=True)
class LocalChunks:
    folder: Location
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    codecs: tuple[str, ...]
    blosc: dict[str, Any]

    @classmethod
    def of(cls, folder: Location, metadata: dict[str, Any]) -> "LocalChunks | None":
        """None for object stores, and for any layout that we did not write."""
        codecs = tuple(codec["name"] for codec in metadata["codecs"])
        keys = metadata["chunk_key_encoding"]
        if (
            not folder.is_local
            or codecs not in (_NUMBERS, _PACKED, _TEXT)
            or metadata["codecs"][0].get("configuration", {}).get("endian") == "big"
            or keys != {"name": "default", "configuration": {"separator": "/"}}
        ):
            return None
        chunks = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        dtype = np.dtype(object if codecs == _TEXT else metadata["data_type"]).newbyteorder("<")
        blosc = metadata["codecs"][1]["configuration"] if codecs == _PACKED else {}
        return cls(folder, tuple(metadata["shape"]), chunks, dtype, codecs, blosc)

    def box(self, selection: Any) -> Box | None:
        """The selection with explicit limits, if it is made of plain slices."""
        parts = list(selection) if isinstance(selection, tuple) else [selection]
        if not all(part is Ellipsis or isinstance(part, slice) for part in parts):
            return None
        at = parts.index(Ellipsis) if Ellipsis in parts else len(parts)
        given = parts[:at] + parts[at + 1 :]
        parts = given[:at] + [slice(None)] * (len(self.shape) - len(given)) + given[at:]
        limits = [part.indices(size) for part, size in zip(parts, self.shape, strict=True)]
        if any(step != 1 or start >= stop for start, stop, step in limits):
            return None
        return tuple(slice(start, stop) for start, stop, _ in limits)

    def covers_whole_chunks(self, box: Box) -> bool:
        return all(
            part.start % chunk == 0 and (part.stop % chunk == 0 or part.stop == size)
            for part, chunk, size in zip(box, self.chunks, self.shape, strict=True)
        )

    def read(self, box: Box) -> np.ndarray:
        shape, pieces = _shape(box), list(self._pieces(box))
        if len(pieces) == 1 and shape == self.chunks:
            return self._decode(pieces[0][0])
        values = np.empty(shape, self.dtype)
        for file, in_chunk, in_box in pieces:
            values[in_box] = self._decode(file)[in_chunk]
        return values

    def write(self, box: Box, values: Any, fill: float | str) -> None:
        if self.codecs == _TEXT and not _are_strings(values):
            values = np.asarray(values, np.dtypes.StringDType())  # convert it as Zarr does
        values = np.broadcast_to(values, _shape(box))
        for file, in_chunk, in_box in self._pieces(box):
            chunk = np.ascontiguousarray(values[in_box], self.dtype)
            if chunk.shape != self.chunks:
                chunk, part = np.full(self.chunks, fill, self.dtype), chunk
                chunk[in_chunk] = part
            body = self._encode(chunk)
            file.write_bytes(body, _checksum(body))

    def _encode(self, chunk: np.ndarray) -> Any:
        if self.codecs == _TEXT:
            return Zstd(ZSTD_LEVEL).encode(VLenUTF8().encode(chunk.reshape(-1)))
        if self.codecs == _PACKED:
            shuffle = Blosc.BITSHUFFLE if self.blosc["shuffle"] == "bitshuffle" else Blosc.SHUFFLE
            return Blosc(self.blosc["cname"], self.blosc["clevel"], shuffle).encode(chunk)
        return chunk.reshape(-1).view(np.uint8)

    def _decode(self, file: Location) -> np.ndarray:
        body = verified(file.read(file_bytes), file)
        if self.codecs == _TEXT:
            return VLenUTF8().decode(Zstd().decode(body)).reshape(self.chunks)
        if self.codecs == _PACKED:
            return Blosc().decode(body, np.empty(self.chunks, self.dtype))
        return body.view(self.dtype).reshape(self.chunks)

    def _pieces(self, box: Box) -> Iterator[tuple[Location, Box, Box]]:
        """Each chunk that the box touches, and where their overlap lies in each."""
        axes = []
        for part, chunk in zip(box, self.chunks, strict=True):
            overlaps = []
            for number in range(part.start // chunk, -(-part.stop // chunk)):
                origin = number * chunk
                low, high = max(part.start, origin), min(part.stop, origin + chunk)
                places = (
                    slice(low - origin, high - origin),
                    slice(low - part.start, high - part.start),
                )
                overlaps.append((str(number), *places))
            axes.append(overlaps)
        for overlap in product(*axes):
            numbers, in_chunk, in_box = zip(*overlap, strict=True)
            yield self.folder / "/".join(("c", *numbers)), in_chunk, in_box


def file_bytes(path: str) -> np.ndarray:
    """A file's content. `np.fromfile` would take a failed read for the end of the file."""
    with open(path, "rb") as file:
        content = np.empty(os.fstat(file.fileno()).st_size, np.uint8)
        return content[: file.readinto(content.data)]


def _are_strings(values: Any) -> bool:
    is_objects = isinstance(values, np.ndarray) and values.dtype == object
    return is_objects and set(map(type, values.ravel().tolist())) == {str}


def _shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)
