"""A header with rows under it: what delimited text, workbooks and Parquet have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple, Protocol

import numpy as np

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import names
from flair_dask.options import option_text
from flair_dask.runtime.waves import Workers, Workload


class Batch(Protocol):
    """Some consecutive rows of a sheet."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: np.ndarray) -> "Batch":
        """The rows where the mask is true."""

    def texts(self, column: int) -> np.ndarray: ...

    def counts(self, columns: np.ndarray, empty: float | None = None) -> np.ndarray:
        """(row, column), with NaN for unobserved. `empty` overrides the option of that name."""

    def glance(self, columns: np.ndarray) -> np.ndarray:
        """As `counts`, but a cell that is no number is NaN, `evidence.TEXT` or `BLANK`."""

    def place(self, row: int) -> str:
        """Where a row is, for a message: "line 3 of counts.csv"."""


class Parsed(NamedTuple):
    """A batch as a task has parsed it."""

    batch: Batch
    counts: np.ndarray
    report: Any = None  # for the sheet's `Divisible`


# Takes the positions of batches and the columns of counts. None leaves a batch to the client.
Parse = Callable[[list[int], np.ndarray], Iterator[Parsed | None]]


class Divisible(ABC):
    """The batches after a sheet's head, by their positions in the file, for tasks to parse ahead.

    The client goes through the positions in order, and either accepts a task's batch or reads it.
    """

    @abstractmethod
    def workload(self) -> Workload | None:
        """None if the file does not divide well."""

    @abstractmethod
    def portions(self, workers: Workers) -> Iterator[list[int]]:
        """The positions of each task's batches."""

    @abstractmethod
    def parser(self) -> Parse:
        """For a task that is sent now. It must pickle."""

    @abstractmethod
    def read(self, position: int) -> Batch | None:
        """Read a batch here. None if it holds no whole row."""

    @abstractmethod
    def accept(self, position: int, rows: int, report: Any) -> Callable[[], Batch] | None:
        """Move past a task's batch, and give a way to read it here after all. None refuses it."""

    def agrees_with(self, report: Any) -> bool:
        """Whether the task read the counts as they would be read here and now."""
        return True

    def finish(self) -> None:  # noqa: B027
        """Refuse a file that ends too soon."""


@dataclass
class Sheet:
    name: str
    header: list[str]
    head: Batch  # the first rows, from which to tell what the columns hold
    rest: Iterator[Batch]
    delimiter: str = "\t"
    decimal: str | None = None  # where it is known before the cells are read
    declared_types: Mapping[int, str] = field(default_factory=dict)  # QIIME's #q2:types
    declared_missing: Mapping[int, str] = field(default_factory=dict)  # and #q2:missing
    divisible: Divisible | None = None  # the same batches as `rest`, if tasks can read them

    @cached_property
    def keys(self) -> list[str]:
        return names.keys(self.header)

    def batches(self) -> Iterator[Batch]:
        """Every row, once."""
        return (batch for batch in chain([self.head], self.rest) if len(batch))

    def named(self, option: str, name: str) -> int:
        """The column that an option names."""
        if name in self.header:
            return self.header.index(name)
        if self.keys.count(names.key(name)) == 1:
            return self.keys.index(names.key(name))
        raise FlairError(
            f"{option_text(option, name)} names no column of {self.name}. "
            f"Its columns are {listing(self.header, 12)}."
        )

    def starts_with_row_numbers(self) -> bool:
        return self.keys[0] in names.UNNAMED_HEADERS and names.is_row_numbers(self.head.texts(0))


def read_ids(batch: Batch, column: int, kind: str, texts: np.ndarray | None = None) -> np.ndarray:
    """`texts` is the column, if it has been read already."""
    ids = batch.texts(column) if texts is None else texts
    if (empty := np.flatnonzero(ids == "")).size:
        raise FlairError(
            f"There is no {kind} id on {batch.place(empty[0])}. Give it one, or remove the row."
        )
    return ids
