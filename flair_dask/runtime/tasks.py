"""Running graphs on a cluster, and explaining the faults that a cluster can have."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

import dask
from distributed import Client, Future, KilledWorker, LocalCluster
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError
from distributed.core import Status

from flair_dask.errors import ClusterError
from flair_dask.progress.activity import WorkerLoad
from flair_dask.progress.tracking import Progress
from flair_dask.runtime.graph import Executor, Graph, Item, Key, Result, Shared
from flair_dask.runtime.process import shared_context
from flair_dask.stores.location import Location

POLL_SECONDS = 0.5
WORKERS_SECONDS = 2.0
# A cluster that was just told to grow takes a moment to make its workers.
LOST_SECONDS = 3.0
ENDED = (Status.closing, Status.closed, Status.failed)
NO_WORKERS = (
    "The cluster has no workers: waiting for one to join. If none will, stop this run, start "
    "workers or a new cluster, and run it again: it resumes."
)
# A client sends at most every 10 ms, so releasing results at once would hold up the next graph.
LINGER_SECONDS = 0.02


class _NoWorkerLeftError(Exception):
    """A task that prefers one worker has none to run on, and Dask will not give it to a new one."""


@contextmanager
def talking_to_scheduler() -> Iterator[None]:
    """For calls that run no task, so that an OSError is the connection's and not the disk's."""
    try:
        yield
    except (OSError, CancelledError, ClosedClientError) as error:
        raise _scheduler_lost() from error


@contextmanager
def _explaining_losses(stage: str) -> Iterator[None]:
    try:
        yield
    except KilledWorker as error:
        raise ClusterError(
            f"A {stage} task lost its worker {error.allowed_failures + 1} times. If the "
            "workers ran out of memory, raise --memory-limit or run fewer threads on each. "
            "Run the same command again to resume."
        ) from error
    except (CancelledError, CommClosedError) as error:
        raise _scheduler_lost() from error


@shared_context
def _without_large_graph_warning() -> Iterator[None]:
    """A graph carries the samples' scores once. Dask's warning gives a user nothing to act on."""
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
        yield


def _scheduler_lost() -> ClusterError:
    return ClusterError(
        "The connection to the Dask scheduler was lost. Start the cluster again and run the same "
        "command to resume."
    )


class WorkerCheck:
    """Tells `progress` about the workers, and the user what to do while there are none."""

    def __init__(self, client: Client, progress: Progress) -> None:
        self._client, self._progress = client, progress
        self._asked, self._lost_since = -math.inf, math.inf
        self._is_waiting = False

    def if_due(self) -> None:
        if time.monotonic() - self._asked >= WORKERS_SECONDS:
            self.now()

    def now(self) -> None:
        with talking_to_scheduler():
            workers = WorkerLoad(*self._client.run_on_scheduler(_worker_load))
        self._asked = time.monotonic()
        self._progress.note_workers(workers)
        if not workers.count and not self._is_waiting:
            self._progress.say(NO_WORKERS)
        self._is_waiting = not workers.count
        is_lost = self._is_waiting and _has_lost_all_workers(self._client)
        self._lost_since = min(self._lost_since, self._asked) if is_lost else math.inf
        if self._asked - self._lost_since > LOST_SECONDS:
            raise ClusterError(
                "The local cluster has lost all its workers, and will start no more. Close it, "
                "make a new cluster and client, and run the same call again: it resumes."
            )
        self._progress.refresh()


class Runner(Executor):
    """Sends graphs to a cluster and reports how far they are. Every worker must see `store`.

    `submission` goes to `Client.get` with every graph.
    """

    def __init__(
        self, client: Client, progress: Progress, store: Location | None = None, **submission: Any
    ) -> None:
        super().__init__(store)
        self.client, self.progress, self._submission = client, progress, submission
        self._workers = WorkerCheck(client, progress)

    def call_on(
        self,
        workers: list[str],
        name: str,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        item: Item,
    ) -> Result:
        """Run one task, on one of these workers if any of them is still there."""
        graph = Graph(name)
        with suppress(_NoWorkerLeftError):
            return self.compute(graph, graph.map(function, shared, [item]), workers=workers)[0]
        return self.map(name, function, shared, [item])[0]

    def compute(self, graph: Graph, keys: list[Key], workers: Sequence[str] = ()) -> list[Any]:
        graph.hold(self._permit)
        self.progress.begin_pass(graph.name, graph.blocks)
        futures, is_placed = [], bool(workers)
        placement = {"workers": workers, "allow_other_workers": True} if is_placed else {}
        try:
            with _explaining_losses(graph.name):
                with talking_to_scheduler(), _without_large_graph_warning():
                    futures = self.client.get(
                        graph.tasks, keys, sync=False, **self._submission | placement
                    )
                if self.progress.is_watched:
                    self._workers.if_due()
                self._wait(graph, futures, is_placed)
                results = (
                    self._gather_placed(graph, futures)
                    if is_placed
                    else self.client.gather(futures)
                )
        except BaseException:
            _release(futures)
            raise
        if loop := self.client.loop:
            loop.add_callback(loop.call_later, LINGER_SECONDS, _release, futures)
        self.progress.advance(graph.blocks, graph.blocks)
        return results

    def _wait(self, graph: Graph, futures: list[Future], is_placed: bool) -> None:
        """Return when all have ended; raise the first failure as soon as it happens."""
        ended: SimpleQueue[Future] = SimpleQueue()
        for future in futures:
            future.add_done_callback(ended.put)
        pending, reported = len(futures), time.monotonic()
        while pending:
            if time.monotonic() - reported >= POLL_SECONDS:
                self._report(graph, is_placed)
                reported = time.monotonic()
            try:
                future = ended.get(timeout=POLL_SECONDS)
            except Empty:
                continue
            pending -= 1
            if future.status in ("error", "cancelled"):
                future.result()

    def _gather_placed(self, graph: Graph, futures: list[Future]) -> list[Any]:
        """Gather the results. One lost with the last worker raises `_NoWorkerLeftError`."""
        seconds = POLL_SECONDS
        while True:
            try:
                return [future.result(timeout=seconds) for future in futures]
            except TimeoutError:
                self._report(graph, is_placed=True)
                seconds *= 2

    def _report(self, graph: Graph, is_placed: bool) -> None:
        # Holding a future for every block would keep all partial sums in memory. So ask instead.
        with talking_to_scheduler():
            left, without_worker = self.client.run_on_scheduler(_unfinished, graph.group())
        if is_placed and without_worker:
            raise _NoWorkerLeftError
        self._workers.if_due()
        if left is not None and left < graph.blocks:
            self.progress.advance(graph.blocks - left, graph.blocks)
        else:
            self.progress.refresh()


def _has_lost_all_workers(client: Client) -> bool:
    """Whether a local cluster should have workers, yet none is running, starting or restarting."""
    cluster = client.cluster
    if not isinstance(cluster, LocalCluster) or not cluster.worker_spec:
        return False
    # `cluster.workers` leaves out those that are still starting.
    made = getattr(cluster, "_created", None)
    try:
        return made is not None and all(worker.status in ENDED for worker in made)
    except RuntimeError:  # the cluster's thread has just added one
        return False


def _release(futures: list[Future]) -> None:
    for future in futures:
        future.release()


def _unfinished(group: str, dask_scheduler: Any) -> tuple[int | None, int]:
    """How many of a group's tasks are left, if it is known, and how many have no worker."""
    tasks = dask_scheduler.task_groups.get(group)
    pending = ("waiting", "queued", "processing", "no-worker")
    left = sum(tasks.states[state] for state in pending) if tasks else None
    return left, tasks.states["no-worker"] if tasks else 0


def _worker_load(dask_scheduler: Any) -> tuple[int, ...]:
    """The fields of a `WorkerLoad`."""
    workers = dask_scheduler.workers.values()
    memory = [(each.metrics.get("memory", 0), each.memory_limit or 0) for each in workers]
    return len(workers), sum(each.nthreads for each in workers), *max(memory, default=(0, 0))
