"""A file or folder, on a disk or behind an fsspec URL."""

import errno
import glob
import json
import os
import re
import shutil
import stat
import sys
import tempfile
import time
import uuid
from atexit import register
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import unquote, urlsplit

import fsspec

from flair_dask.errors import ClusterError, DamageError, FlairError, import_extra

PathLike = str | os.PathLike[str]
Result = TypeVar("Result")
TEMPORARY_FAULTS = (errno.ESTALE, errno.EIO, errno.ETIMEDOUT, errno.EAGAIN)
RETRY_SECONDS = (0.05, 0.25, 1.0, 3.0, 6.0)
# Raises if the running task may no longer write.
write_guard: ContextVar[Callable[[], None]] = ContextVar("write_guard", default=lambda: None)


class UnreachableError(ClusterError):
    """A store cannot be reached. It may well be intact, so nothing in it is treated as damaged."""


@dataclass(frozen=True)
class Location:
    """An absolute path or a URL. It holds no credentials, so it can be logged and stored."""

    url: str

    @classmethod
    def of(cls, path: "PathLike | Location") -> "Location":
        if isinstance(path, Location):
            return path
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise FlairError(f"Expected a path or URL, not {type(path).__name__} {path!r:.40}.")
        text = os.fspath(path)
        text = _path_of(text) if text.startswith("file://") else text
        if "://" not in text:
            return cls(os.path.realpath(os.path.expanduser(text)))
        parts = urlsplit(text)
        if "@" in text or parts.query:
            raise FlairError(
                f"The {parts.scheme}:// URL seems to hold credentials or a query. Give a plain "
                "URL, and put credentials in the environment or in fsspec's configuration."
            )
        if parts.scheme == "s3":
            import_extra("s3fs", "s3")
        try:
            fsspec.get_filesystem_class(parts.scheme)
        except (ImportError, ValueError) as error:
            raise FlairError(f"Cannot open {text}: {error}") from error
        return cls(text.rstrip("/"))

    @classmethod
    def temporary(cls, name: str) -> "Location":
        """A path that is removed when Python exits; lazy arrays may outlive any one object."""
        folder = tempfile.mkdtemp(prefix="flair-dask-")
        register(shutil.rmtree, folder, ignore_errors=True)
        return cls.of(folder) / name

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}")

    def beside(self, suffix: str) -> "Location":
        return Location(self.url + suffix)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        if self.is_local:
            return fsspec.filesystem("file", auto_mkdir=True)
        # Other processes write here too, so a cached listing would mislead.
        return fsspec.core.url_to_fs(self.url, use_listings_cache=False)[0]

    @contextmanager
    def reaching(self) -> Iterator[None]:
        """Explain an object store's failure. Its own text may quote credentials, so is left out."""
        try:
            yield
        except Exception as error:
            if self.is_local or not (fault := _remote_fault(error)):
                raise
            raise UnreachableError(f"Cannot reach {self}: {fault}") from None

    def read(self, reader: Callable[[str], Result]) -> Result | None:
        """Call `reader` on the URL. None means that there is no such file; other faults raise."""
        with self.reaching():
            try:
                return retrying(lambda: reader(self.url)) if self.is_local else reader(self.url)
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return None
            except OSError as error:
                if not self.is_local:
                    raise
                remedy = "Check the path and its permissions."
                if error.errno in TEMPORARY_FAULTS:
                    remedy = "Run the same command again once the file system has recovered."
                raise UnreachableError(f"Cannot read {self}: {error.strerror}. {remedy}") from error

    def exists(self) -> bool:
        # fsspec's own `exists` returns False on any disk error.
        return bool(self.read(os.stat if self.is_local else self.fs.exists))

    def children(self) -> list[str]:
        """Names in this folder; none if it is not there. A file lists itself."""
        if self.is_local:
            return sorted(self.read(_names) or [])
        paths = self.read(lambda url: self.fs.ls(url, detail=False)) or []
        # A console makes a folder as an empty object, whose key is the folder's own and a slash.
        marker = f"{self.fs._strip_protocol(self.url)}/"
        return sorted({path.rstrip("/").rsplit("/", 1)[-1] for path in paths if path != marker})

    def files(self) -> list[str]:
        """The relative paths of all files in this folder, however deep."""
        if self.is_local:  # `os.walk` would skip a folder that it cannot read
            names = []
            for name, is_folder in self.read(_entries) or []:
                if is_folder:
                    names += [f"{name}/{each}" for each in (self / name).files()]
                else:
                    names.append(name)
            return names
        root = f"{self.fs._strip_protocol(self.url)}/"
        paths = [path for path in self.read(self.fs.find) or [] if path.startswith(root)]
        return [path.removeprefix(root) for path in paths if not path.endswith("/")]

    def read_json(self) -> Any:
        """The file's content, or None if there is no such file."""
        if (data := self.read(_content if self.is_local else self.fs.cat_file)) is None:
            return None
        try:
            return json.loads(data)
        except ValueError as error:
            raise DamageError(
                f"{self} is damaged ({error}). Restore it from a copy, or make the store again.",
                self.url,
            ) from error

    def write_json(self, content: Any) -> None:
        self.write_bytes(json.dumps(content).encode())

    def write_bytes(self, *parts: Any) -> None:
        """Replace the file in one step, so that no reader sees half of it."""
        write_guard.get()()
        if self.is_local:
            retrying(lambda: self._replace(parts))
            return
        with self.reaching():
            self.fs.pipe_file(self.url, b"".join(parts))

    def _replace(self, parts: tuple[Any, ...]) -> None:
        with self._drafted() as file:
            file.writelines(parts)

    @contextmanager
    def _drafted(self) -> Iterator[IO[bytes]]:
        with suppress(FileExistsError):  # `exist_ok` raises it if its own look at the folder fails
            os.makedirs(os.path.dirname(self.url))
        draft = f"{self.url}.{uuid.uuid4().hex}.partial"
        try:
            with open(draft, "wb") as file:
                yield file
            write_guard.get()()
            rename(draft, self.url)
        except BaseException:
            Path(draft).unlink(missing_ok=True)
            raise

    @contextmanager
    def _uploaded(self) -> Iterator[IO[bytes]]:
        with self.reaching():
            file = self.fs.open(self.url, "wb", autocommit=False)
            try:
                with file:
                    yield file
                file.commit()
            except BaseException:
                with suppress(Exception):  # the first error is the one to report
                    file.discard()
                raise

    def writing(self) -> AbstractContextManager[IO[bytes]]:
        """A stream to write to. The file appears under this name only once it is complete."""
        return self._drafted() if self.is_local else self._uploaded()

    def remove(self) -> None:
        if self.is_local:
            # A worker that was presumed lost may still be writing here.
            retrying(lambda: _remove(self.url), (*TEMPORARY_FAULTS, errno.ENOTEMPTY))
            return
        with self.reaching(), suppress(FileNotFoundError):
            if not glob.has_magic(self.url):
                self.fs.rm(self.url, recursive=True)
                return
            for path in self.fs.find(self.url):  # `rm` would take the name for a pattern
                self.fs.rm_file(path)

    def remove_drafts(self) -> None:
        """Remove the temporary files of writers that were killed before they could rename them."""
        if self.is_local:
            for name in self.files():
                if name.endswith(".partial"):
                    (self / name).remove()

    def free_bytes(self) -> int | None:
        """Room on the disk that holds this path; None for an object store."""
        if not self.is_local:
            return None
        path = Path(self.url)
        return shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free


def retrying(action: Callable[[], Result], faults: tuple[int, ...] = TEMPORARY_FAULTS) -> Result:
    """Repeat an action on a disk, which must be safe to repeat, until its fault has passed.

    s3fs retries by itself, but fsspec's local file system gives up at the first ESTALE from NFS.
    """
    for pause in RETRY_SECONDS:
        try:
            return action()
        except OSError as error:
            if error.errno not in faults:
                raise
        time.sleep(pause)
    return action()


def rename(source: str, target: str) -> None:
    """Tried again, because Windows refuses while a reader or a virus scanner has either open."""
    retrying(lambda: os.replace(source, target), (errno.EACCES,))


def _path_of(url: str) -> str:
    """The path of a file:// URL. Escapes are decoded, unless a file has the % in its name."""
    path = re.sub("^localhost(?=/)", "", url.removeprefix("file://"))
    if re.match("/[A-Za-z](:|%3A)", path) and os.path.splitdrive("C:")[0]:
        path = path[1:]
    elif re.match(r"[\w.-]{2,}/", path) and os.path.splitdrive(f"//{path}")[0]:
        path = f"//{path}"  # a share on a Windows server
    return path if os.path.lexists(path) else unquote(path)


def _content(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


def _names(path: str) -> list[str]:
    return os.listdir(path) if stat.S_ISDIR(os.stat(path).st_mode) else [os.path.basename(path)]


def _entries(folder: str) -> list[tuple[str, bool]]:
    with os.scandir(folder) as entries:
        return [(entry.name, entry.is_dir(follow_symlinks=False)) for entry in entries]


def _remove(path: str) -> None:
    while True:  # `rmtree` gives up when a file vanishes under it
        try:
            mode = os.lstat(path).st_mode
        except (FileNotFoundError, NotADirectoryError):
            return
        with suppress(FileNotFoundError):
            (shutil.rmtree if stat.S_ISDIR(mode) else os.unlink)(path)
            return


def _remote_fault(error: Exception) -> str | None:
    """Cause and remedy; None if the error is not the object store's."""
    boto = sys.modules.get("botocore.exceptions")
    if boto and isinstance(error, boto.NoCredentialsError | boto.PartialCredentialsError):
        return (
            "no credentials were found. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or "
            "AWS_PROFILE, for the client and the workers."
        )
    if isinstance(error, PermissionError):
        return "access was denied. Check the credentials, and what they may do in this bucket."
    if isinstance(error, FileNotFoundError):
        return "the bucket does not exist. Create it, or check the URL."
    if isinstance(error, (OSError, boto.BotoCoreError, boto.ClientError) if boto else OSError):
        return (
            f"the request failed ({type(error).__name__}). Check the URL, the endpoint and the "
            "credentials, and run the same command again."
        )
    return None
