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
    is_dask_array: bool = False


class Workers(Protocol):
    staging: Location  # holds what one kind of task writes for the next
    stamps: Stamps  # of the inputs, once the workers are enlisted

    @property
    def are_enlisted(self) -> bool: ...

    def are_worth(self, seconds: float) -> bool:
        """Whether tasks would save time on work that takes one process this long."""

    def enlist(self, workload: Workload) -> bool:
        """Get ready to run tasks. False means that this process must do the work itself."""

    def stream(
        self,
        name: str,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Iterable[tuple[Tag, Item]],
    ) -> Iterator[tuple[Tag, Result]]:
        """Run a task for each item, a few at a time, and yield each result in order with its tag.

        The tags are not sent to the workers.
        """

    def dismiss(self) -> None:
        """Let no task write any more, and remove what they have staged."""


def portions(items: Iterable[Item], seconds_each: float) -> Iterator[list[Item]]:
    """Group neighbouring items into lists that each make about one task's work."""
    portion: list[Item] = []
    for item in items:
        portion.append(item)
        if len(portion) * seconds_each >= TASK_SECONDS:
            yield portion
            portion = []
    if portion:
        yield portion
