"""A token that lets one run's tasks write to the store, until the store is finished or removed.

It is needed because a worker that was cut off from the scheduler goes on with its task, and may
write long after another worker has done that task.
"""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache

from flair_dask.errors import ClusterError
from flair_dask.stores.location import Location, write_guard

FOLDER = "permits"
SHARE_THE_STORES = (
    "Workers need the stores at the same absolute path as the client: keep the inputs and the out "
    "(or the scratch) on a shared file system, or in an object store (s3://) for which the "
    "workers have credentials."
)


@dataclass(frozen=True)
class Permit:
    store: Location
    name: str

    @classmethod
    def grant(cls, store: Location) -> "Permit":
        permit = cls(store, uuid.uuid4().hex)
        permit._file.write_json({})
        return permit

    @contextmanager
    def held(self) -> Iterator[None]:
        """Within this block, the thread's writes fail once the permit is revoked."""
        _check_once(self)
        before = write_guard.set(self.check)
        try:
            yield
        finally:
            write_guard.reset(before)

    def check(self) -> None:
        # Opening a file, unlike asking whether it exists, gets past the caches of NFS.
        if self._file.read_json() is None:
            raise ClusterError(f"A worker cannot see this run in {self.store}. {SHARE_THE_STORES}")

    @property
    def _file(self) -> Location:
        return self.store / FOLDER / self.name


@lru_cache(maxsize=64)
def _check_once(permit: Permit) -> None:
    """Fail before the first read if this worker cannot see the store.

    Otherwise it would report the checkpoints as lost, and the client would discard them.
    """
    permit.check()


def revoke_permits(store: Location) -> None:
    """Stop all tasks from writing.

    A task writes a temporary file, checks its permit and then renames the file. Both the permits
    and those files are removed here, so on a disk no write can follow.
    """
    (store / FOLDER).remove()
    store.remove_drafts()
