"""Running one pass over the blocks as a Dask graph.

Tasks keep nothing between passes: they read their block from the stores and write whole chunks
back. So any task can run again on any worker, and a lost worker loses no result.
"""

import math
import operator
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext
from functools import partial, reduce
from itertools import chain
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import dask
from distributed import Client, Future, KilledWorker
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from flair_dask import _version
from flair_dask.errors import ClusterError
from flair_dask.progress import Progress
from flair_dask.runtime.bundles import bundle_widths
from flair_dask.runtime.process import tuned_process
from flair_dask.stores.location import Location
from flair_dask.stores.permit import Permit

FAN_IN = 8
POLL_SECONDS = 0.5
WAITING = "The cluster has no workers: waiting for one to join."
# In a graph this small, a task that waits for a shared input costs more than a copy of it.
COPY_SHARED_UP_TO = 16
# The scheduler spends some milliseconds on each task, whatever the number of workers.
MOST_TASKS = 1024
# A priority above that of any bundle, which is its number of blocks.
FIRST = 1000
# A client sends at most every 10 ms, so releasing results at once would hold up the next graph.
LINGER_SECONDS = 0.02

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
Key = tuple[str, int]


class _Call:
    """A task body. It hides its arguments from Dask, which would search them for keys.

    It also checks its worker, which may have joined after the checks at the start.
    """

    def __init__(self, function: Callable[..., Any], *last_arguments: Any) -> None:
        self.function, self.last_arguments = function, last_arguments
        self.version = _version.__version__
        self.permit: Permit | None = None

    def __dask_tokenize__(self) -> str:
        """Or Dask would name the graph by pickling every argument, several times over."""
        return uuid.uuid4().hex

    def __call__(self, *results: Any) -> Any:
        if self.version != _version.__version__:
            raise ClusterError(version_mismatch("A worker", _version.__version__, self.version))
        with tuned_process(), self.permit.held() if self.permit else nullcontext():
            return self.function(*results, *self.last_arguments)


class _StrandedError(Exception):
    """A task that prefers one worker found none. Dask would give it to no other that joins."""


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


def version_mismatch(worker: str, theirs: str, ours: str) -> str:
    return (
        f"{worker} has flair_dask {theirs}, but the client has {ours}. "
        "Install the same version for the client, the scheduler and every worker."
    )


class Graph:
    """Tasks whose keys carry their stage's name, which is what the dashboard shows."""

    def __init__(self, name: str) -> None:
        self.name, self.token = name, uuid.uuid4().hex
        self.tasks: dict[Key, Any] = {}
        self.blocks = 0
        # The sums whose inputs are all blocks.
        self.lowest_sums: dict[Key, Callable[[Any, Any], Any]] = {}

    def group(self, role: str = "") -> str:
        return "-".join(filter(None, (self.name, role, self.token)))

    def add(self, role: str, function: Callable[..., Any], inputs: list[Key], *rest: Any) -> Key:
        key = (self.group(role), len(self.tasks))
        self.tasks[key] = (_Call(function, *rest), *inputs)
        return key

    def map(
        self, function: Callable[[Shared, Item], Any], shared: Shared, items: Sequence[Item]
    ) -> list[Key]:
        self.blocks += len(items)
        if len(items) <= COPY_SHARED_UP_TO:
            return [self.add("", function, [], shared, item) for item in items]
        # A task's result, unlike scattered data, is made again if its worker dies.
        source = self.add("input", _identity, [], shared)
        return [self.add("", function, [source], item) for item in items]

    def fold(
        self,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Sequence[Item],
        combine: Callable[[Result, Result], Result],
        share: float = 1.0,
        fan_in: int = FAN_IN,
    ) -> list[Key]:
        """Map, then combine neighbours in a fixed tree until at most `fan_in` results are left.

        Beyond its `share` of `MOST_TASKS`, each task takes several items, one after another.
        """
        if (length := math.ceil(len(items) / (share * MOST_TASKS))) > 1:
            batches = [items[start : start + length] for start in range(0, len(items), length)]
            keys = self.map(partial(_in_turn, function, combine), shared, batches)
        else:
            keys = self.map(function, shared, items)
        is_lowest = True
        while len(keys) > fan_in:
            groups = [keys[start : start + fan_in] for start in range(0, len(keys), fan_in)]
            keys = [self.add("sum", _combined, group, combine) for group in groups]
            if is_lowest:
                self.lowest_sums |= dict.fromkeys(keys, combine)
            is_lowest = False
        return keys

    def bundle(self, threads: int, wanted: list[Key]) -> tuple[list[Key], dict[Key, int]]:
        """Join blocks into fewer tasks. Give the keys now wanted, and the width of each bundle.

        The same results are combined in the same order, so `threads` cannot change a bit.
        """
        sums, self.lowest_sums = self.lowest_sums, {}
        groups = [self.tasks[key][1:] for key in sums]
        widths = bundle_widths([len(group) for group in groups], threads)
        bundles: dict[Key, int] = {}
        renamed: dict[Key, Key] = {}
        for (key, combine), group, width in zip(sums.items(), groups, widths, strict=True):
            if width == 1:
                continue
            is_whole, inputs = width == len(group), self.tasks[group[0]][1:]
            for start in range(0, len(group), width):
                calls = [self.tasks.pop(block)[0] for block in group[start : start + width]]
                body = _Call(_one_by_one, calls, partial(reduce, combine) if is_whole else list)
                self.tasks[group[start]], bundles[group[start]] = (body, *inputs), len(calls)
                self.blocks -= len(calls) - 1
            if is_whole:
                renamed[key] = group[0]
                del self.tasks[key]
            else:
                self.tasks[key] = (_Call(_combined_lists, combine), *group[::width])
        for key, (call, *inputs) in self.tasks.items():
            self.tasks[key] = (call, *(renamed.get(each, each) for each in inputs))
        return [renamed.get(key, key) for key in wanted], bundles


def _identity(value: Result) -> Result:
    return value


def _in_turn(
    function: Callable[[Shared, Item], Result],
    combine: Callable[[Result, Result], Result],
    shared: Shared,
    items: Sequence[Item],
) -> Result:
    return reduce(combine, (function(shared, item) for item in items))


def _combined(*parts_then_combine: Any) -> Any:
    return reduce(parts_then_combine[-1], parts_then_combine[:-1])


def _one_by_one(*inputs_calls_collect: Any) -> Any:
    *inputs, calls, collect = inputs_calls_collect
    return collect(call(*inputs) for call in calls)


def _combined_lists(*lists_then_combine: Any) -> Any:
    return reduce(lists_then_combine[-1], chain.from_iterable(lists_then_combine[:-1]))


def _priority(blocks: str, bundles: dict[Key, int], key: Key) -> int:
    """Sums first, since they free memory, and then the longest tasks."""
    return bundles.get(key, 0) if key[0] == blocks else FIRST


def add_each(first: Any, second: Any) -> Any:
    """The sum of two named tuples, field by field. A field may be another, or None in both."""
    if isinstance(first, tuple):
        return type(first)(*map(add_each, first, second))
    return None if first is None else first + second


class Runner:
    """Sends graphs to a cluster and reports how far they are. Every worker must see `store`."""

    def __init__(self, client: Client, progress: Progress, store: Location | None = None) -> None:
        self.client, self.progress = client, progress
        self._permit = Permit.grant(store) if store else None
        self._waiting = False
        self._threads = 0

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

    def reduce(
        self,
        name: str,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Sequence[Item],
        combine: Callable[[Result, Result], Result] = operator.add,
        fan_in: int = FAN_IN,
    ) -> Result:
        graph = Graph(name)
        keys = graph.fold(function, shared, items, combine, fan_in=fan_in)
        return reduce(combine, self.compute(graph, keys))

    def reduce_light(
        self,
        name: str,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Sequence[Item],
        combine: Callable[[Result, Result], Result] = operator.add,
    ) -> Result:
        """`reduce`, for items so light that a lone one is done here sooner than it is sent."""
        if len(items) == 1:
            return function(shared, items[0])
        return self.reduce(name, function, shared, items, combine)

    def compute(self, graph: Graph, keys: list[Key], **submission: Any) -> list[Any]:
        for call, *_ in graph.tasks.values():
            call.permit = self._permit
        keys, annotations = self._bundled(graph, keys)
        self.progress.advance(0, graph.blocks)
        futures, is_placed = [], "workers" in submission
        try:
            with _explaining_losses(graph.name):
                with talking_to_scheduler(), dask.annotate(**annotations):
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

    def _bundled(self, graph: Graph, keys: list[Key]) -> tuple[list[Key], dict[str, Any]]:
        if not graph.lowest_sums:
            return keys, {}
        with talking_to_scheduler():
            # The most so far, as an adaptive cluster may be about to grow back.
            self._threads = max(self._threads, sum(self.client.nthreads().values()))
        if not self._threads:
            return keys, {}
        keys, bundles = graph.bundle(self._threads, keys)
        return keys, {"priority": partial(_priority, graph.group(), bundles)} if bundles else {}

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
        """A result that dies with the last worker leaves its task stranded too."""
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
