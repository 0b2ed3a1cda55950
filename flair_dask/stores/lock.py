"""One writer at a time for each store."""

import errno
import json
import os
import re
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import psutil

from flair_dask.errors import FlairError
from flair_dask.stores.location import Location, UnreachableError

HEARTBEAT_SECONDS = 15.0
LEASE_SECONDS = 120.0


@contextmanager
def locked(store: Location) -> Iterator[None]:
    """Hold the store for writing. The lock lies beside it, so that the store can be renamed."""
    if store.is_local:
        os.makedirs(os.path.dirname(store.url), exist_ok=True)
    else:
        _check_url(store)
    with ExitStack() as stack:
        if not (store.is_local and _take_file_lock(store, stack)):
            stack.enter_context(_lease(store.beside(".flair-lease"), store))
        yield


def _check_url(store: Location) -> None:
    """Refuse a whole bucket, as its lock would be another bucket, and a name with wildcards.

    fsspec would take such a name for a pattern, and remove everything that matches it.
    """
    if not re.fullmatch(r"\w+://[^/]*/[^*?\[]+", store.url):
        raise FlairError(
            f"Cannot write to {store}. Give a folder inside a bucket, with no *, ? or [ in its "
            "name, such as s3://bucket/fit.zarr."
        )


def _busy(store: Location, detail: str = "") -> FlairError:
    return FlairError(
        f"Another run is writing {store}. Wait for it, or choose another out.{detail}"
    )


def _take_file_lock(store: Location, stack: ExitStack) -> bool:
    """The kernel frees this lock however its holder dies. False where there are no such locks."""
    path = store.beside(".flair-lock")
    # filelock's own fallback would outlive a holder that died on another host. A lease expires.
    lock = filelock.FileLock(path.url, blocking=False, fallback_to_soft=False, thread_local=False)
    try:
        stack.enter_context(lock)
    except filelock.Timeout:
        raise _busy(store) from None
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP):
            raise
        path.remove()
        return False
    if sys.platform != "win32":  # which cannot remove an open file
        stack.callback(path.remove)
    return True


@contextmanager
def _lease(folder: Location, store: Location) -> Iterator[None]:
    """Write a lease, then look for other runs'. Of two that start together, one sees the other."""
    mine = folder / f"{uuid.uuid4().hex}.json"
    holder, released = this_process(), threading.Event()

    def renew() -> None:
        mine.write_json(holder | {"renewed": time.time()})

    def keep_renewing() -> None:
        while not released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError, UnreachableError):
                renew()

    renew()
    heartbeat = threading.Thread(target=keep_renewing, daemon=True)
    heartbeat.start()
    try:
        for other in (folder / name for name in folder.children() if name.endswith(".json")):
            rival = other.read_json() if other != mine else None
            if rival and _is_alive(rival):
                where = json.dumps(rival["host"])
                raise _busy(store, f" If it died on {where}, its lease ends within two minutes.")
            if rival:
                other.remove()
        yield
    finally:
        released.set()
        heartbeat.join()
        with suppress(OSError, UnreachableError):  # a lease that is not removed expires by itself
            mine.remove()
            if folder.is_local:
                os.rmdir(folder.url)


def _process_table() -> str | None:
    """A name for the table of process ids that this process sees; None if it is unknown.

    A host name will not do: containers may share one, and so may machines.
    """
    if sys.platform != "linux":
        return f"{socket.gethostname()} {psutil.boot_time():.0f}"
    with suppress(OSError):
        if os.readlink("/proc/self") == str(os.getpid()):  # otherwise /proc is another namespace's
            boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
            # /proc may hide other users' processes.
            return f"{boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    return None


def _is_alive(holder: dict[str, Any]) -> bool:
    known = is_running(holder)
    return bool(time.time() - holder["renewed"] < LEASE_SECONDS) if known is None else known


def this_process() -> dict[str, Any]:
    """What `is_running` needs to look this process up."""
    table = _process_table()
    born = psutil.Process().create_time() if table else 0
    return {"host": socket.gethostname(), "processes": table, "pid": os.getpid(), "born": born}


def is_running(holder: dict[str, Any]) -> bool | None:
    """Whether the process that `this_process` described still runs; None if unknown from here."""
    ours = _process_table()
    if ours is None or holder.get("processes") != ours or holder["host"] != socket.gethostname():
        return None
    try:
        process = psutil.Process(holder["pid"])
        same = abs(process.create_time() - holder["born"]) < 2
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
