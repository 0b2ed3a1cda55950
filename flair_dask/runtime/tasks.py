"""Running graphs on a cluster, and explaining the faults that a cluster can have."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from queue import Empty, SimpleQueue
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from flair_dask.errors import ClusterError
from flair_dask.progress import Progress
from flair_dask.runtime.graph import Executor, Graph, Item, Key, Result, Shared
from flair_dask.stores.location import Location

POLL_SECONDS = 0.5
WAITING = "The cluster has no workers: waiting for one to join."
# A client sends at most every 10 ms, so releasing results at once would hold up the next graph.
LINGER_SECONDS = 0.02


class _StrandedError(Exception):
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


def _scheduler_lost() -> ClusterError:
    return ClusterError(
        "The connection to the Dask scheduler was lost. Start the cluster again and run the same "
        "command to resume."
    )


class Runner(Executor):
    """Sends graphs to a cluster and reports how far they are. Every worker must see `store`."""

    def __init__(self, client: Client, progress: Progress, store: Location | None = None) -> None:
        super().__init__(store)
        self.client, self.progress = client, progress
        self._waiting = False

    def map(
        self,
        name: str,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Sequence[Item],
        **submission: Any,
    ) -> list[Result]:
        graph = Graph(name)
        try:
            return self.compute(graph, graph.map(function, shared, items), **submission)
        except _StrandedError:
            return self.map(name, function, shared, items)

    def compute(self, graph: Graph, keys: list[Key], **submission: Any) -> list[Any]:
        graph.hold(self._permit)
        self.progress.advance(0, graph.blocks)
        futures, is_placed = [], "workers" in submission
        try:
            with _explaining_losses(graph.name):
                with talking_to_scheduler():
                    futures = self.client.get(graph.tasks, keys, sync=False, **submission)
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
        """Gather the results. One that was lost with the last worker raises `_StrandedError`."""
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
            left, homeless, workers = self.client.run_on_scheduler(_unfinished, graph.group())
        if is_placed and homeless:
            raise _StrandedError
        if not workers and not self._waiting:
            self.progress.say(WAITING)
        self._waiting = not workers
        if left is not None and left < graph.blocks:
            self.progress.advance(graph.blocks - left, graph.blocks)


def _release(futures: list[Future]) -> None:
    for future in futures:
        future.release()


def _unfinished(group: str, dask_scheduler: Any) -> tuple[int | None, int, int]:
    tasks = dask_scheduler.task_groups.get(group)
    pending = ("waiting", "queued", "processing", "no-worker")
    left = sum(tasks.states[state] for state in pending) if tasks else None
    return left, tasks.states["no-worker"] if tasks else 0, len(dask_scheduler.workers)
