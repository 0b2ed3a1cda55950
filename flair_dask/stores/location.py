"""A file or folder, on a disk or behind an fsspec URL."""

import json
import os
import shutil
import sys
import tempfile
import uuid
from atexit import register
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import fsspec

from flair_dask.errors import ClusterError, DamageError, FlairError, import_extra

PathLike = str | os.PathLike[str]


class UnreachableError(ClusterError):
    """A store that may well be sound cannot be reached, so nothing in it is given up as damaged."""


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
        text = os.fspath(path).removeprefix("file://")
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

    def exists(self) -> bool:
        with self.reaching():
            return bool(self.fs.exists(self.url))

    def children(self) -> list[str]:
        """Names in this folder; none if it is not there."""
        paths = []
        with self.reaching(), suppress(FileNotFoundError):
            paths = self.fs.ls(self.url, detail=False)
        return sorted(path.rstrip("/").rsplit("/", 1)[-1] for path in paths)

    def read_json(self) -> Any:
        """The file's content, or None if there is no such file."""
        with self.reaching():
            try:
                data = self.fs.cat_file(self.url)
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return None
            except OSError as error:
                if not self.is_local:
                    raise
                raise UnreachableError(
                    f"Cannot read {self}: {error.strerror}. Check the path and its permissions."
                ) from error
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
        if not self.is_local:
            with self.reaching():
                self.fs.pipe_file(self.url, b"".join(parts))
            return
        os.makedirs(os.path.dirname(self.url), exist_ok=True)
        draft = f"{self.url}.{uuid.uuid4().hex}.partial"
        try:
            with open(draft, "wb") as file:
                file.writelines(parts)
            os.replace(draft, self.url)
        except BaseException:
            Path(draft).unlink(missing_ok=True)
            raise

    def remove(self) -> None:
        with self.reaching(), suppress(FileNotFoundError):
            if not self.is_local:
                self.fs.rm(self.url, recursive=True)
            elif os.path.isdir(self.url) and not os.path.islink(self.url):
                shutil.rmtree(self.url)
            else:
                os.unlink(self.url)

    def remove_drafts(self) -> None:
        """A writer that was killed leaves the file that it was about to rename."""
        if self.is_local:
            for draft in list(Path(self.url).rglob("*.partial")):
                draft.unlink(missing_ok=True)

    def free_bytes(self) -> int | None:
        """Room on the disk that holds this path; None for an object store."""
        if not self.is_local:
            return None
        path = Path(self.url)
        return shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free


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
