"""A cluster as ingest uses it. Tasks are sent in batches, called waves, to bound the memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from itertools import islice
from threading import Thread
from typing import Any

from distributed import Client

from flair_dask.errors import ClusterError
from flair_dask.progress.activity import WorkerLoad
from flair_dask.progress.tracking import Progress
from flair_dask.runtime.cluster import Cluster
from flair_dask.runtime.graph import default_client
from flair_dask.runtime.preflight import UnsharedError, check_inputs, check_workers
from flair_dask.runtime.tasks import Runner, talking_to_scheduler
from flair_dask.stores.location import Location
from flair_dask.stores.stamps import Stamps
from flair_dask.stores.workers import Item, Result, Shared, Tag, Workload

# A wave has a task for each thread. The client may hold the results of all that are under way.
WAVES_AHEAD, LARGEST_WAVE = 4, 256


class Waves:
    def __init__(self, client: Client, progress: Progress, store: Location) -> None:
        self.client = client
        # Dask would otherwise mix the waves of one minute, and the first might end last.
        self._runner = Runner(client, _WithoutBar(progress), store, fifo_timeout="0ms")
        self._under_way: set[Future[Any]] = set()

    def stream(
        self,
        name: str,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Iterable[tuple[Tag, Item]],
    ) -> Iterator[tuple[Tag, Result]]:
        """Yield results in order. Workers run the next waves while the caller takes this one."""
        waiting, sent = iter(items), deque[tuple[Sequence[Tag], Future[list[Result]]]]()
        while True:
            size = min(max(self._threads(), 1), LARGEST_WAVE)
            if wave := list(islice(waiting, size)):
                tags, batch = zip(*wave, strict=True)
                outcome = self._send(name, function, shared, batch)
                self._under_way.add(outcome)
                sent.append((tags, outcome))
            elif not sent:
                return
            if not wave or len(sent) == WAVES_AHEAD or sent[0][1].done():
                taken, outcome = sent.popleft()
                results = outcome.result()
                self._under_way.remove(outcome)
                yield from zip(taken, results, strict=True)

    def settle(self) -> None:
        """Wait for the waves whose results nobody has taken."""
        wait(self._under_way)

    def _send(
        self,
        name: str,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Sequence[Item],
    ) -> Future[list[Result]]:
        outcome: Future[list[Result]] = Future()

        def run() -> None:
            try:
                outcome.set_result(self._runner.map(name, function, shared, items))
            except BaseException as error:
                outcome.set_exception(error)

        Thread(target=run, daemon=True).start()  # Ctrl-C must not wait for the tasks
        return outcome

    def _threads(self) -> int:
        with talking_to_scheduler():
            return sum(self.client.nthreads().values())


def checked_waves(
    cluster: Cluster, workload: Workload, stamps: Stamps, store: Location
) -> Waves | None:
    """Check the workers. If they cannot do this work, tell the user and return None."""
    progress, stage = cluster.progress, cluster.progress.activity.stage
    # Dask's default client computes such an array now, and may alone see its files.
    required = _address(default_client()) if workload.is_dask_array else None
    if required and cluster.resources.client is None:
        return None
    try:
        client = cluster.client(workload.cells)
        if required and _address(client) != required:
            return None
        check_workers(client, store, [], progress)
        check_inputs(client, stamps)
    except UnsharedError as error:
        progress.say(f"{error.fault}, so the table is read here, in one process.")
        return None
    except ClusterError as error:
        if cluster.resources.is_chosen:
            raise
        progress.say(f"{error} The table is read here, in one process.")
        return None
    finally:
        if progress.activity.stage != stage:
            progress.stage(stage)
    return Waves(client, progress, store)


def _address(client: Client | None) -> str | None:
    return client.scheduler.address if client and client.scheduler else None


class _WithoutBar(Progress):
    """Passes on all but the blocks, since the bar follows the whole table and not each wave."""

    def __init__(self, progress: Progress) -> None:
        super().__init__()
        self._shown, self.cancellation = progress, progress.cancellation

    @property
    def is_watched(self) -> bool:
        return self._shown.is_watched

    def name_task(self, task: str) -> None:
        self._shown.name_task(task)

    def note_workers(self, workers: WorkerLoad) -> None:
        self._shown.note_workers(workers)

    def say(self, message: str) -> None:
        self._shown.say(message)
