"""Compiled kernels on disk: a folder for each state of the source, and a file for each kernel.

Numba's own cache watches only the file that defines a function, though helpers from other files
are compiled into it. It also numbers its files in a shared index, so that a failed write or a
second process can leave one kernel's entry pointing at the machine code of another.
"""

import hashlib
import os
import pickle
import shutil
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from flair_dask._version import __version__

# More than one, since environments with other versions of Python or Numba may share the source.
FOLDERS_KEPT = 4
_PREFIX = "compiled-"
_DIGEST_BYTES = hashlib.sha256().digest_size


def _source_digest() -> str:
    digest = hashlib.sha256(
        f"{__version__} {sys.version} {numba.__version__} {np.__version__}".encode()
    )
    for file in sorted(Path(__file__).parent.rglob("*.py")):
        with suppress(OSError):  # an editor's lock file is a link to nothing
            digest.update(file.name.encode() + hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()[:16]


_IMPORTED_SOURCE = _source_digest()


class KernelCache(FunctionCache):
    """Numba still chooses the place, and raises RuntimeError if there is no writable one."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._cache_file = _Files(Path(self.cache_path) / f"{_PREFIX}{_IMPORTED_SOURCE}", name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):  # a full or read-only disk costs only the time to compile again
            super().save_overload(signature, result)


class _Files:
    """One kernel's files. Numba's `key` holds the argument types and the processor's features."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.name = folder, name

    def load(self, key: object) -> Any:
        if _has_source_changed():
            return None
        content = self._file(key).read_bytes()
        checksum, body = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if checksum != hashlib.sha256(body).digest():
            return None
        stored_key, code = pickle.loads(body)
        return code if stored_key == key else None

    def save(self, key: object, code: object) -> None:
        if _has_source_changed():
            return
        if not self.folder.is_dir():
            _remove_oldest(self.folder.parent, keep=FOLDERS_KEPT - 1)
            self.folder.mkdir(exist_ok=True)
        body, draft = dumps((key, code)), self.folder / f"{uuid.uuid4().hex}.partial"
        try:
            draft.write_bytes(hashlib.sha256(body).digest() + body)
            os.replace(draft, self._file(key))
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for file in self.folder.glob(f"{self.name}-*"):
            file.unlink(missing_ok=True)

    def _file(self, key: object) -> Path:
        return self.folder / f"{self.name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}"


def _has_source_changed() -> bool:
    """After an upgrade or an edit, a running process may hold a mixture of old and new modules."""
    return _source_digest() != _IMPORTED_SOURCE


def _remove_oldest(place: Path, keep: int) -> None:
    folders = sorted(place.glob(f"{_PREFIX}*"), key=lambda each: each.stat().st_mtime, reverse=True)
    for folder in folders[keep:]:
        shutil.rmtree(folder, ignore_errors=True)
