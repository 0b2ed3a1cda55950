"""Run the steps of an ingest: in this process, or as tasks on a cluster if that is quicker.

Tasks are sent in batches, called waves, to bound the memory. `distributed` takes as long to import
as a small table takes to read, so it is imported only once a cluster is wanted.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass
from itertools import islice
from threading import Thread
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from flair_dask.errors import ClusterError
from flair_dask.progress.activity import WorkerLoad
from flair_dask.progress.tracking import Progress
from flair_dask.stores.location import Location
from flair_dask.stores.permit import revoke_permits
from flair_dask.stores.stamps import Stamps

if TYPE_CHECKING:
    from distributed import Client

    from flair_dask.runtime.cluster import Cluster
    from flair_dask.runtime.tasks import Runner

# A table is read on a cluster only if one process would need at least this many seconds. That
# depends on whether the cluster is running, has been asked for, or would have to start unasked.
LEAST_SECONDS = {"running": 0.25, "asked": 4.0, "unasked": 12.0}
# The work of one task, by a reader's own rough estimate.
TASK_SECONDS = 0.2
# A wave has a task for each thread. The client may hold the results of all that are under way.
WAVES_AHEAD, LARGEST_WAVE = 4, 256
STAGING = "staging"

Occasion = Literal["running", "asked", "unasked"]
Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Workload:
    """The size of a table that tasks could read."""

    cells: int
    seconds: float  # roughly, in one process
    inputs: tuple[Location, ...] = ()  # the files and folders that tasks would read
    is_dask_array: bool = False


class Workers:
    """Runs the steps that write `store`. They run in this process until `enlist` succeeds."""

    def __init__(
        self,
        store: Location | None = None,
        cluster: Callable[[], "Cluster"] | None = None,
        occasion: Occasion = "running",
    ) -> None:
        self._store, self._cluster, self._occasion = store, cluster, occasion
        self._runner: Runner | None = None
        self._stamps = Stamps()
        self._under_way: set[Future[Any]] = set()

    @property
    def staging(self) -> Location | None:
        """The folder in which one task leaves files for another. None without a cluster."""
        return self._store / STAGING if self._runner and self._store else None

    def are_worth(self, seconds: float) -> bool:
        """Whether a cluster would save time on work that takes one process this long."""
        return self._cluster is not None and seconds >= LEAST_SECONDS[self._occasion]

    def enlist(self, workload: Workload | None) -> bool:
        """Move to the cluster if that saves time and its workers can do the work."""
        if workload and self._store and self._cluster and self.are_worth(workload.seconds):
            from dask.system import CPU_COUNT

            if self._occasion != "unasked" or CPU_COUNT > 1:
                self._stamps = Stamps.take(workload.inputs)
                self._runner = _checked_runner(self._cluster(), workload, self._stamps, self._store)
        return self._runner is not None

    def portions(self, items: Iterable[Item], seconds_each: float) -> Iterator[list[Item]]:
        """Group neighbouring items into about one task's work. One process takes them singly."""
        portion: list[Item] = []
        for item in items:
            portion.append(item)
            if not self._runner or len(portion) * seconds_each >= TASK_SECONDS:
                yield portion
                portion = []
        if portion:
            yield portion

    def map(
        self,
        name: str,
        function: Callable[[Any], Result],
        portions: Iterable[list[Item]],
        argument: Callable[[list[Item]], Any] = list,
    ) -> Iterator[tuple[list[Item], Result]]:
        """Yield each portion in turn with `function(argument(portion))`.

        If a task fails, its items are done again here, one by one. So a fault in the table is
        reported at the same place and in the same words with a cluster as without one.
        """
        if not self._runner:
            yield from ((portion, function(argument(portion))) for portion in portions)
            return
        for portion, result in self._in_waves(self._runner, name, function, portions, argument):
            if result is None:
                yield from (([item], function(argument([item]))) for item in portion)
            else:
                yield portion, result

    def dismiss(self) -> None:
        """Let no task write any more, and remove what this run or an earlier one has staged."""
        wait(self._under_way)
        if self._store:
            if self._runner or (self._store / STAGING).children():
                revoke_permits(self._store)
            (self._store / STAGING).remove()

    def _in_waves(
        self,
        runner: "Runner",
        name: str,
        function: Callable[[Any], Result],
        portions: Iterable[list[Item]],
        argument: Callable[[list[Item]], Any],
    ) -> Iterator[tuple[list[Item], Result | None]]:
        """The workers run the next waves while the caller takes this one."""
        from flair_dask.runtime.tasks import talking_to_scheduler

        waiting, shared = iter(portions), (function, self._stamps)
        sent: deque[tuple[list[list[Item]], Future[list[Result | None]]]] = deque()
        while True:
            with talking_to_scheduler():
                threads = sum(runner.client.nthreads().values())
            if wave := list(islice(waiting, min(max(threads, 1), LARGEST_WAVE))):
                outcome = _in_background(runner.map, name, _attempt, shared, [*map(argument, wave)])
                self._under_way.add(outcome)
                sent.append((wave, outcome))
            elif not sent:
                return
            if not wave or len(sent) == WAVES_AHEAD or sent[0][1].done():
                taken, outcome = sent.popleft()
                results = outcome.result()
                self._under_way.remove(outcome)
                yield from zip(taken, results, strict=True)


def _attempt(shared: tuple[Callable[[Any], Result], Stamps], argument: Any) -> Result | None:
    """A task. None if it fails, or if its worker has joined late and sees other input files."""
    function, stamps = shared
    try:
        return function(argument) if stamps.hold_here() else None
    except Exception:  # the client does the work again, and raises this if it meets it too
        return None


def _in_background(function: Callable[..., Result], *arguments: Any) -> Future[Result]:
    """In a daemon thread and not in a pool, because Ctrl-C must not wait for the tasks."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(function(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    Thread(target=run, daemon=True).start()
    return outcome


def _checked_runner(
    cluster: "Cluster", workload: Workload, stamps: Stamps, store: Location
) -> "Runner | None":
    """Check the workers. If they cannot do this work, tell the user and return None."""
    from flair_dask.runtime.graph import default_client
    from flair_dask.runtime.preflight import UnsharedError, check_inputs, check_workers
    from flair_dask.runtime.tasks import Runner

    progress, stage = cluster.progress, cluster.progress.activity.stage
    # A Dask array stays with the default client, whose workers alone may see its files.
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
    # Dask would otherwise mix the waves of one minute, and the first might end last.
    return Runner(client, _WithoutBar(progress), store, fifo_timeout="0ms")


def _address(client: "Client | None") -> str | None:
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
