"""What ingest asks of a cluster, in terms that need no Dask."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeVar

from flair_dask.stores.location import Location
from flair_dask.stores.stamps import Stamps

# The work of one task, by a reader's own rough estimate.
TASK_SECONDS = 0.2

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
Tag = TypeVar("Tag")


@dataclass(frozen=True)
class Workload:
    cells: int
    seconds: float  # roughly, in one process
    inputs: tuple[Location, ...] = ()  # the files and folders that tasks would read
    cluster: str | None = None  # the scheduler that alone may compute the table


class Workers(Protocol):
    staging: Location  # for what one kind of task leaves to the next
    stamps: Stamps  # of the inputs, once the workers are enlisted

    @property
    def are_enlisted(self) -> bool: ...

    def are_worth(self, seconds: float) -> bool:
        """Whether tasks would save time on so much work."""

    def enlist(self, workload: Workload) -> bool:
        """Get ready for tasks. False leaves the work to this process."""

    def stream(
        self,
        name: str,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Iterable[tuple[Tag, Item]],
    ) -> Iterator[tuple[Tag, Result]]:
        """A task for each item, a limited number at a time, and in order. The tags stay here."""

    def dismiss(self) -> None:
        """Let no task write any more, and remove what they have staged."""


def portions(items: Iterable[Item], seconds_each: float) -> Iterator[list[Item]]:
    """Neighbours together, as many as make a task."""
    portion: list[Item] = []
    for item in items:
        portion.append(item)
        if len(portion) * seconds_each >= TASK_SECONDS:
            yield portion
            portion = []
    if portion:
        yield portion
