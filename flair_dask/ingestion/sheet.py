"""A header with rows under it: what delimited text, workbooks and Parquet have in common."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import names
from flair_dask.options import option_text
from flair_dask.stores.workers import Workload


class Batch(Protocol):
    """Some consecutive rows of a sheet."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: np.ndarray) -> "Batch":
        """The rows where the mask is true."""

    def texts(self, column: int) -> np.ndarray: ...

    def counts(self, columns: np.ndarray, empty: float | None = None) -> np.ndarray:
        """(row, column), with NaN for unobserved. `empty` overrides the option of that name."""

    def glance(self, columns: np.ndarray) -> np.ndarray:
        """(row, column), refusing nothing: other cells are NaN, `evidence.TEXT` or `BLANK`."""

    def place(self, row: int) -> str:
        """Where a row is, for a message: "line 3 of counts.csv"."""


class Portion(NamedTuple):
    """Neighbouring batches for one task, with what the client knew when it sent them."""

    marks: list[int]  # where each is in the file
    decimal: str | None = None
    topics: frozenset[Hashable] = frozenset()


class Passage(NamedTuple):
    """What a task found that bears on the reading of later batches."""

    rows: int
    size: int = 0
    decimals: tuple[str | None, str | None] = (None, None)  # the mark, before and after
    batch: Batch | None = None  # if the client will need it, and would be slow to read it


Parsed = tuple[Batch, np.ndarray, Passage]  # with its counts


class PortionReader(Protocol):
    """It travels to the workers."""

    def parse(self, portion: Portion, columns: np.ndarray) -> Iterator[Parsed | None]:
        """For each mark; None leaves the batch to the client."""


class Divisible(Protocol):
    """The batches after a sheet's head. Each, in its turn, is either passed over or read."""

    def workload(self) -> Workload | None:
        """None if the file turns out not to divide well."""

    def reader(self) -> PortionReader: ...

    def portions(self) -> Iterator[tuple[list[int], Portion]]:
        """Each with its marks."""

    def pass_over(self, mark: int, passage: Passage) -> Callable[[], Batch] | None:
        """Accept a task's batch, and give a way to read it after all. None refuses it."""

    def agrees_with(self, passage: Passage) -> bool:
        """Whether the task has read the counts as they would be read here and now."""

    def read(self, mark: int) -> Batch | None: ...

    def finish(self) -> None:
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
    divisible: Divisible | None = None  # in place of `rest`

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
