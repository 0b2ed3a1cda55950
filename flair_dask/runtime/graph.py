"""One pass over the blocks as a Dask graph, and running it on this process's threads.

Tasks keep nothing between passes: they read their block from the stores and write whole chunks
back. So any task can run again on any worker, and a lost worker loses no result.
"""

import math
import operator
import sys
import uuid
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from contextvars import ContextVar
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, TypeVar

import dask.local
import dask.threaded
from dask.base import get_scheduler

from flair_dask import _version
from flair_dask.errors import ClusterError
from flair_dask.runtime.process import tuned_process
from flair_dask.stores.location import Location
from flair_dask.stores.permit import Permit

if TYPE_CHECKING:
    from distributed import Client

FAN_IN = 8
# In a graph this small, a task that waits for a light shared input costs more than a copy of it.
COPY_SHARED_UP_TO = 16
# The scheduler spends some milliseconds on each task, whatever the number of workers.
MOST_TASKS = 1024

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
Key = tuple[str, int]

# A pass started inside a task runs in that task, since waiting for other workers could deadlock.
is_in_task = ContextVar("is_in_task", default=False)


class _Call:
    """A task body. It hides its arguments from Dask, which would search them for keys.

    It also checks its worker, which may have joined after the checks at the start.
    """

    def __init__(self, function: Callable[..., Any], *last_arguments: Any) -> None:
        self.function, self.last_arguments = function, last_arguments
        self.version = _version.__version__
        self.permit: Permit | None = None

    def __dask_tokenize__(self) -> str:
        """A random name. Otherwise Dask would make one by pickling every argument several times."""
        return uuid.uuid4().hex

    def __call__(self, *results: Any) -> Any:
        if self.version != _version.__version__:
            raise ClusterError(version_mismatch("A worker", _version.__version__, self.version))
        before = is_in_task.set(True)
        try:
            with tuned_process(), self.permit.held() if self.permit else nullcontext():
                return self.function(*results, *self.last_arguments)
        finally:
            is_in_task.reset(before)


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

    def group(self, role: str = "") -> str:
        return "-".join(filter(None, (self.name, role, self.token)))

    def add(self, role: str, function: Callable[..., Any], inputs: list[Key], *rest: Any) -> Key:
        key = (self.group(role), len(self.tasks))
        self.tasks[key] = (_Call(function, *rest), *inputs)
        return key

    def map(
        self,
        function: Callable[[Shared, Item], Any],
        shared: Shared,
        items: Sequence[Item],
        is_heavy: bool = False,
    ) -> list[Key]:
        """If `shared` `is_heavy`, no worker gets it twice, however few the items are."""
        self.blocks += len(items)
        if len(items) <= (1 if is_heavy else COPY_SHARED_UP_TO):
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
            keys = self.map(partial(_reduce_batch, function, combine), shared, batches)
        else:
            keys = self.map(function, shared, items)
        while len(keys) > fan_in:
            groups = [keys[start : start + fan_in] for start in range(0, len(keys), fan_in)]
            keys = [self.add("sum", _combined, group, combine) for group in groups]
        return keys

    def hold(self, permit: Permit | None) -> None:
        """Let the tasks write only until this permit is revoked."""
        for call, *_ in self.tasks.values():
            call.permit = permit


def _identity(value: Result) -> Result:
    return value


def _reduce_batch(
    function: Callable[[Shared, Item], Result],
    combine: Callable[[Result, Result], Result],
    shared: Shared,
    items: Sequence[Item],
) -> Result:
    return reduce(combine, (function(shared, item) for item in items))


def _combined(*parts_then_combine: Any) -> Any:
    return reduce(parts_then_combine[-1], parts_then_combine[:-1])


def add_each(first: Any, second: Any) -> Any:
    """The sum of two named tuples, field by field. A field may be another, or None in both."""
    if isinstance(first, tuple):
        return type(first)(*map(add_each, first, second))
    return None if first is None else first + second


def default_client() -> "Client | None":
    """The client that computes Dask's collections now. Asking does not import `distributed`."""
    owner, distributed = getattr(get_scheduler(), "__self__", None), sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


class Executor:
    """Runs graphs on local threads. `Runner` runs the same graphs, bit for bit, on a cluster.

    Tasks that write to a `store` hold a permit for it.
    """

    def __init__(self, store: Location | None = None) -> None:
        self._permit = Permit.grant(store) if store else None

    def map(
        self,
        name: str,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Sequence[Item],
        is_heavy: bool = False,
    ) -> list[Result]:
        graph = Graph(name)
        return self.compute(graph, graph.map(function, shared, items, is_heavy))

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
        """As `reduce`, but a single item is computed here, which is quicker than sending it."""
        if len(items) == 1:
            return function(shared, items[0])
        return self.reduce(name, function, shared, items, combine)

    def compute(self, graph: Graph, keys: list[Key]) -> list[Any]:
        graph.hold(self._permit)
        is_serial = len(graph.tasks) == 1 or is_in_task.get()
        return list((dask.local.get_sync if is_serial else dask.threaded.get)(graph.tasks, keys))
