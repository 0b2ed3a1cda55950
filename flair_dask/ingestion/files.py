"""Open an input file: local or remote, packed or not, and within stated limits."""

import bz2
import gzip
import hashlib
import io
import lzma
import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any, TypeGuard
from xml.etree.ElementTree import ParseError

from fsspec.caching import ReadAheadCache, register_cache

from flair_dask.errors import FlairError
from flair_dask.stores.location import Location, PathLike, write_guard

MIB, GIB = 2**20, 2**30
MOST_UNPACKED_BYTES = 16 * GIB

HDF5, ZIP, PARQUET, OLD_EXCEL = b"\x89HDF\r\n\x1a\n", b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"
# fsspec tells compression only from a file's suffix, and R's compressed files have none for it.
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
# What the libraries that read these formats raise on a damaged or cut-off file.
_DAMAGE = (
    *(OSError, EOFError, LookupError, ValueError, RuntimeError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, ParseError),
)
_CERTAIN_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, ParseError)
_CUT_OFF = re.compile(r"(?i)truncated|corrupt|magic bytes|checksum|crc|invalid data stream")
# How they say that a sound file needs a codec, a filter or a version that they lack.
_UNSUPPORTED = re.compile(
    r"(?i)not (yet )?(supported|implemented|available|registered|built)|unsupported|plugin"
    r"|unknown ?(codec|compress|filter|encoding)|required filter|no zarr data type|encrypted"
)
# What file managers leave in a folder.
_LITTER = re.compile(r"(?:.*/)?(?:\.DS_Store|\._[^/]*|Thumbs\.db|[dD]esktop\.ini|\.directory)")
_LEAST_AHEAD, _MOST_AHEAD = 2**16, 2**25
_WEB = ("http://", "https://")
_NETWORK_LIBRARIES = ("botocore", "aiobotocore", "aiohttp")  # optional, so known only by name


def is_path(source: object) -> TypeGuard[PathLike | Location]:
    return isinstance(source, str | os.PathLike | Location)


def can_be_shared(location: Location) -> bool:
    """Whether several readers can each seek in the file. In memory:// they share one position."""
    return not location.url.startswith((*_WEB, "memory://"))


@contextmanager
def explaining(name: str) -> Iterator[None]:
    """Turn a library's failure to read into a FlairError that names the input and a remedy."""
    try:
        yield
    except (FileNotFoundError, NotADirectoryError) as error:
        raise FlairError(f"{name} does not exist. Check the path.") from error
    except IsADirectoryError as error:
        raise FlairError(f"{name} is a folder. Give the path of a file.") from error
    except PermissionError as error:
        raise FlairError(f"Cannot read {name}: {error}. Check that you may read it.") from error
    except Exception as error:
        if type(error).__module__.startswith(_NETWORK_LIBRARIES):
            remedy = "Check the address, the network and your credentials."
        elif not isinstance(error, _DAMAGE):
            raise
        elif isinstance(error, NotImplementedError) or _UNSUPPORTED.search(repr(error)):
            remedy = (
                "It uses a compression or a feature that the library which reads it lacks. "
                "Export it again with the usual settings, or as CSV."
            )
        elif isinstance(error, _CERTAIN_DAMAGE) or _CUT_OFF.search(str(error)):
            remedy = "It seems damaged or cut off. Copy or export it again."
        else:
            remedy = (
                "If the program that wrote it can still open it, export it in another format, "
                "such as CSV. If not, it is cut off or corrupt: copy it again."
            )
        raise FlairError(f"Cannot read {name}: {error}. {remedy}") from error


def too_large(name: str, limit: int, remedy: str) -> FlairError:
    size = f"{limit // GIB:,} GiB" if limit >= GIB else f"{limit / MIB:,.4g} MiB"
    return FlairError(f"{name} is larger than the limit of {size}. {remedy}")


@dataclass
class File:
    """An open input, already unpacked if it was compressed."""

    name: str
    stream: IO[bytes]
    resources: ExitStack
    packed: bool = False
    location: Location | None = None  # only if another process can open it there and seek in it

    @classmethod
    def open(cls, source: Any, resources: ExitStack) -> "File":
        location = Location.of(source)
        with explaining(location.url):
            stream = resources.enter_context(_open(location))
            shared = location if can_be_shared(location) else None
            return cls(location.url, stream, resources, location=shared).unpacked()

    @property
    def basename(self) -> str:
        """For notes, which are stored and so should not depend on where the file lay."""
        return os.path.basename(self.name)

    def peek(self, size: int = 4096) -> bytes:
        start = self.stream.read(size)
        self.stream.seek(0)
        return start

    def unpacked(self) -> "File":
        start = self.peek(16)
        for magic, unpack in _UNPACKERS.items():
            if start.startswith(magic):
                stream = self.resources.enter_context(unpack(self.stream))
                return File(self.name, stream, self.resources, packed=True)
        return self

    def seekable(self) -> IO[bytes]:
        """A stream in which seeking is cheap: a packed file is unpacked to a temporary one."""
        if not self.packed:
            return self.stream
        copy = _copied(self.stream, f"Unpacked, {self.name}", "Unpack it yourself first.")
        self.resources.enter_context(copy)
        self.stream, self.packed = copy, False
        return copy

    def check_size(self, limit: int) -> None:
        """Refuse a file over the limit before parsing it, which takes far longer than this."""
        if self.packed:
            size = 0
            while size <= limit and (chunk := self.stream.read(MIB)):
                size += len(chunk)
        else:
            size = self.stream.seek(0, os.SEEK_END)
        self.stream.seek(0)
        if size > limit:
            name = f"Unpacked, {self.name}" if self.packed else self.name
            raise too_large(
                name, limit, "Check that it is the right file, and drop what is unused."
            )

    def archive(self) -> zipfile.ZipFile:
        archive = self.resources.enter_context(zipfile.ZipFile(self.seekable()))
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise FlairError(f"{self.name} is protected by a password. Unpack it yourself first.")
        return archive

    def member(self, archive: zipfile.ZipFile, path: str) -> "File":
        if archive.getinfo(path).file_size > MOST_UNPACKED_BYTES:
            remedy = f"Unpack {path} yourself and give that."
            raise too_large(f"Unpacked, {self.name}", MOST_UNPACKED_BYTES, remedy)
        stream = self.resources.enter_context(archive.open(path))
        return File(self.name, stream, self.resources, packed=True).unpacked()


def _open(location: Location, seekable: bool = True) -> IO[bytes]:
    """A stream that need not be `seekable` is for reading once, from start to end."""
    if location.url.startswith(_WEB):
        remedy = "Download it yourself first."
        if (location.fs.size(location.url) or 0) > MOST_UNPACKED_BYTES:
            raise too_large(location.url, MOST_UNPACKED_BYTES, remedy)
        stream = location.fs.open(location.url, "rb", block_size=0)
        if not seekable:
            return stream
        with stream:  # not every server can send part of a file
            return _copied(stream, location.url, remedy)
    if not location.is_local:
        return location.fs.open(location.url, "rb", cache_type=_GrowingReadAhead.name)
    if "pipe:[" in location.url or _is_special(location.url):
        raise FlairError(
            f"{location} is a pipe or a device, and an input is read more than once. "
            "Save it to a file first."
        )
    return open(location.url, "rb")


class _GrowingReadAhead(ReadAheadCache):
    """Reads ahead by an eighth of what has been read in a row.

    No fixed block serves. At 4 MiB, tasks download a Parquet table five times over. At 256 KiB, a
    gibibyte of gzip takes 4,000 requests, where this takes 84.
    """

    name = "flair-dask"
    in_a_row = 0

    def _fetch(self, start: int | None, end: int | None) -> bytes:
        follows = self.start <= (start or 0) <= self.end
        before = self.in_a_row if follows else 0
        self.blocksize = min(max(before // 8, _LEAST_AHEAD), _MOST_AHEAD)
        data = super()._fetch(start, end)
        self.in_a_row = before + len(data)
        return data


register_cache(_GrowingReadAhead, clobber=True)


def _copied(stream: IO[bytes], name: str, remedy: str) -> IO[bytes]:
    """A copy in the temporary folder, which is removed when it is closed."""
    limit = min(MOST_UNPACKED_BYTES, shutil.disk_usage(tempfile.gettempdir()).free)
    with ExitStack() as on_failure:
        copy = on_failure.enter_context(tempfile.TemporaryFile())
        while chunk := stream.read(MIB):
            if copy.tell() + len(chunk) > limit:
                raise too_large(name, limit, remedy)
            copy.write(chunk)
        copy.seek(0)
        on_failure.pop_all()
    return copy


def _is_special(path: str) -> bool:
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


def is_zarr(location: Location) -> bool:
    if location.is_local and not os.path.isdir(location.url):
        return False
    return any((location / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))


def digest_file(source: Any, scan: Callable[[File], None] | None = None) -> bytes:
    """A hash of a file, or of all the files in a Zarr folder.

    `scan` is given the file while it is being hashed, which saves it a download of its own.
    """
    location = Location.of(source)
    digest = hashlib.sha256()
    with explaining(location.url):
        parts = {"": location}
        if is_zarr(location):
            root = location.fs._strip_protocol(location.url)
            inside = sorted(path[len(root) + 1 :] for path in location.fs.find(location.url))
            parts = {name: location / name for name in inside if not _LITTER.fullmatch(name)}
        for name, part in parts.items():
            digest.update(name.encode())
            with ExitStack() as resources:
                stream = _Hashing(
                    resources.enter_context(_open(part, seekable=False)), digest.update
                )
                if scan and not name:
                    scan(File(part.url, io.BufferedReader(stream), resources))
                while stream.take(8 * MIB):
                    pass
    return digest.digest()


class _Hashing(io.RawIOBase):
    """Passes each byte to `update` once, though a reader may go back and read it again."""

    def __init__(self, stream: IO[bytes], update: Callable[[bytes], None]) -> None:
        self._stream, self._update = stream, update
        self._position = self._hashed = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if (offset, whence) != (0, os.SEEK_CUR):
            assert whence == os.SEEK_SET and offset <= self._hashed  # noqa: PT018
            self._position = self._stream.seek(offset)
        return self._position

    def take(self, size: int) -> bytes:
        write_guard.get()()  # stops a task whose run has ended
        chunk = self._stream.read(size)
        self._update(chunk[self._hashed - self._position :])
        self._position += len(chunk)
        self._hashed = max(self._hashed, self._position)
        return chunk

    def readinto(self, buffer: Any) -> int:
        chunk = self.take(len(buffer))
        buffer[: len(chunk)] = chunk
        return len(chunk)
