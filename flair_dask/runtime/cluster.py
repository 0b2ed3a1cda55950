"""Getting a cluster: the user's own, or one on loopback that lives as long as the call."""

import asyncio
import logging
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from multiprocessing import resource_tracker
from typing import Any, ClassVar

import dask
from dask.system import CPU_COUNT
from dask.utils import format_bytes, parse_bytes
from distributed import Client, LocalCluster, Nanny, Worker, WorkerPlugin
from distributed.system import MEMORY_LIMIT
from distributed.utils import silence_logging_cmgr

from flair_dask.errors import ClusterError, FlairError
from flair_dask.options import check_whole
from flair_dask.progress.tracking import Progress
from flair_dask.runtime.connection import check_address, connected, is_scheduler_file
from flair_dask.runtime.process import KEPT_BYTES, LARGEST_KEPT_ARRAY, shared_context
from flair_dask.runtime.tasks import talking_to_scheduler

# Threads start at once, which is faster on small tables. Processes do not share Python's global
# lock, which is faster on large ones.
CELLS_FOR_PROCESSES = 200_000_000
LEAST_WORKER_MEMORY = 2**30
# Below this even an idle worker is killed for its memory, and restarted without end.
IDLE_WORKER_MEMORY = 200_000_000


@dataclass(frozen=True)
class Resources:
    """Where to compute: a client, a scheduler's address or file, or else a local cluster."""

    client: Client | str | None = None
    workers: int | None = None
    memory_limit: int | str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.client, os.PathLike):
            object.__setattr__(self, "client", os.path.abspath(self.client))
        if not isinstance(self.client, Client | str | None):
            raise FlairError(
                "client must be a distributed.Client, or a scheduler's address or file."
            )
        if self.client is not None and (self.workers or self.memory_limit):
            raise FlairError(
                "--workers and --memory-limit size a local cluster, so they cannot be combined "
                "with --scheduler (client=). Leave out one or the other."
            )
        if isinstance(self.client, str) and not is_scheduler_file(self.client):
            check_address(self.client)
        if self.workers is not None:
            check_whole("workers", self.workers, 1)
        if self.memory_limit is not None:
            try:
                check_whole("memory_limit", parse_bytes(self.memory_limit), 1)
            except (ValueError, AttributeError) as error:
                raise FlairError(
                    f"memory_limit must be a size such as '2GB', not {self.memory_limit!r}."
                ) from error
        limit = parse_bytes(self.memory_limit or MEMORY_LIMIT // (self.workers or 1))
        if limit < IDLE_WORKER_MEMORY:
            raise FlairError(
                f"A worker cannot start within a memory limit of {format_bytes(limit)}. Give "
                "each about 1GB with --memory-limit, and no more --workers than that allows."
            )

    @property
    def is_chosen(self) -> bool:
        """Whether the user has asked for a cluster."""
        return (self.client, self.workers, self.memory_limit) != (None, None, None)

    @contextmanager
    def connect(self, cells: int, progress: Progress) -> Iterator[Client]:
        """A client for work on this many cells. Only what is started here is closed here."""
        with ExitStack() as stack:
            if isinstance(self.client, Client):
                client = self.client
                if client.status != "running":
                    raise FlairError(f"The Dask client is {client.status}. Give a running one.")
                with talking_to_scheduler():
                    _shield_from_interrupts(client)
            else:
                target = self.client or stack.enter_context(self._local_cluster(cells, progress))
                client = stack.enter_context(connected(target))
            if link := _dashboard_link(client):
                progress.note_dashboard(link)
            yield client

    @contextmanager
    def _local_cluster(self, cells: int, progress: Progress) -> Iterator[LocalCluster]:
        progress.stage("Starting workers")
        layout: dict[str, Any]
        if self.workers or self.memory_limit or cells > CELLS_FOR_PROCESSES:
            share = parse_bytes(self.memory_limit or LEAST_WORKER_MEMORY)
            count = self.workers or max(min(CPU_COUNT, MEMORY_LIMIT // share), 1)
            limit = share if self.memory_limit else MEMORY_LIMIT // count
            layout = {"n_workers": count, "threads_per_worker": 1, "memory_limit": limit}
            layout["worker_class"] = _NannyWithoutScript
        else:
            # This process also holds the user's data, so its memory must not be limited.
            layout = {"n_workers": 1, "threads_per_worker": CPU_COUNT, "memory_limit": 0}
            layout["processes"] = False
        with (
            _local_settings(),
            tempfile.TemporaryDirectory(prefix="flair-dask-", ignore_cleanup_errors=True) as spill,
            _started_cluster(
                protocol="tcp://",
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address=None,
                silence_logs=logging.CRITICAL,
                local_directory=spill,
                **layout,
            ) as cluster,
        ):
            yield cluster


class Cluster(ExitStack):
    """The one cluster of a call. It starts when it is first needed, and closes with the block."""

    def __init__(self, resources: Resources, progress: Progress) -> None:
        super().__init__()
        self.resources, self.progress = resources, progress
        self._client: Client | None = None

    @classmethod
    @contextmanager
    def opened(
        cls,
        client: "Client | Cluster | str | None",
        workers: int | None,
        memory_limit: int | str | None,
        progress: Progress,
    ) -> Iterator["Cluster"]:
        """Use a command's `Cluster` and leave it open, or make one and close it afterwards."""
        if isinstance(client, Cluster):
            yield client
        else:
            with cls(Resources(client, workers, memory_limit), progress) as cluster:
                yield cluster

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """A failure closes the cluster at once, before the store is tidied up or unlocked."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    @property
    def is_started(self) -> bool:
        return self._client is not None

    def client(self, cells: int) -> Client:
        """The first call's `cells` decide the layout of a local cluster."""
        if self._client is None:
            self._client = self.enter_context(self.resources.connect(cells, self.progress))
        return self._client


@shared_context
def _local_settings() -> Iterator[None]:
    """Dask's settings from before a local cluster starts until after it has closed."""
    settings = {
        "distributed.worker.profile.enabled": False,
        # Timing each event loop every 20 ms takes a twentieth of a core from the workers.
        "distributed.admin.tick.interval": "500ms",
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": KEPT_BYTES,
        "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": LARGEST_KEPT_ARRAY,
    }
    # Dask's own silence ends before its cluster has closed, or when any other cluster closes.
    with dask.config.set(settings), silence_logging_cmgr(logging.CRITICAL):
        yield


def _ignore_lost_connections(loop: asyncio.AbstractEventLoop, event: dict[str, Any]) -> None:
    """A cluster that closes slowly cuts off its own messages, and nobody awaits their answers.

    A connection that is lost while it matters raises a `ClusterError` in the caller instead.
    """
    if not isinstance(event.get("exception"), OSError):
        loop.default_exception_handler(event)


@contextmanager
def _started_cluster(**arguments: Any) -> Iterator[LocalCluster]:
    """Start in a thread: Ctrl-C in the constructor would leave workers that nobody can close."""
    with ThreadPoolExecutor(1) as starter:
        starting = starter.submit(LocalCluster, **arguments)
        try:
            if (error := starting.exception()) is not None:
                raise ClusterError(
                    f"The local workers could not start ({error}). Check --workers and "
                    "--memory-limit against what this machine allows."
                ) from error
            loop: Any = starting.result().loop
            loop.asyncio_loop.set_exception_handler(_ignore_lost_connections)
            yield starting.result()
        finally:
            if starting.exception() is None:
                starting.result().close()


def _dashboard_link(client: Client) -> str:
    try:
        with warnings.catch_warnings(action="ignore"):
            return str(client.dashboard_link or "")
    except KeyError:  # the scheduler serves no dashboard
        return ""


def _shield_children_from_ctrl_c() -> None:
    """Ctrl-C reaches the whole process group, but only the client should act on it.

    A process inherits the signal mask of the thread that starts it, here the cluster's own.
    """
    if sys.platform != "win32":
        resource_tracker.ensure_running()  # starting it would lift the mask
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})


class _QuietWorker(Worker):
    """Logs nothing while it closes. It has a process to itself, so no other logs are lost."""

    async def close(self, *arguments: Any, **keywords: Any) -> Any:
        logging.disable(logging.ERROR)
        return await super().close(*arguments, **keywords)


class _NannyWithoutScript(Nanny):
    """Starts its worker without importing the user's script, which may lack a `__main__` guard.

    `multiprocessing` finds the script through `__main__.__spec__` and `__main__.__file__`.
    All nannies share one event loop, so the count needs no lock.
    """

    _starting = 0
    _hidden: ClassVar[dict[str, Any]] = {}

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        keywords["worker_class"] = _QuietWorker
        super().__init__(*arguments, **keywords)

    async def instantiate(self) -> Any:
        _shield_children_from_ctrl_c()
        main, nannies = vars(sys.modules["__main__"]), _NannyWithoutScript
        if not nannies._starting:
            nannies._hidden = {
                name: main.pop(name) for name in ("__file__", "__spec__") if name in main
            }
            main["__spec__"] = None
        nannies._starting += 1
        try:
            return await super().instantiate()
        finally:
            nannies._starting -= 1
            if not nannies._starting:
                main.update(nannies._hidden)


class _IgnoreInterrupts(WorkerPlugin):
    name = "flair-dask-ignore-interrupts"
    idempotent = True

    def __init__(self) -> None:
        self.owner = multiprocessing.current_process().pid

    def setup(self, worker: Worker) -> None:
        parent = multiprocessing.parent_process()
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and parent and parent.pid == self.owner:
            signal.signal(signal.SIGINT, signal.SIG_IGN)


def _shield_from_interrupts(client: Client) -> None:
    """Keep the workers of a user's `LocalCluster` alive when Jupyter interrupts the process group.

    They still end with their cluster, or with the process that started it.
    """
    if isinstance(client.cluster, LocalCluster) and client.cluster.processes:
        client.register_plugin(_IgnoreInterrupts())
