"""What every reader of a count table is given, and what it gives back."""

import fnmatch
import re
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion.staging import Array
from flair_dask.options import option_text
from flair_dask.progress.tracking import Progress
from flair_dask.read_options import ReadOptions
from flair_dask.runtime.waves import Workers
from flair_dask.stores.metadata import SurveyMetadata

BLOCK_CELLS = 2**21
MOST_NAMED = 40


class Patterns:
    """Names or shell patterns. It remembers which have matched, so that a slip is noticed."""

    def __init__(self, option: str, patterns: Sequence[str]) -> None:
        self._option = option
        self._patterns = {text: re.compile(fnmatch.translate(text)) for text in patterns}
        self._unused = dict.fromkeys(patterns)

    def __bool__(self) -> bool:
        return bool(self._patterns)

    @property
    def has_matched(self) -> bool:
        return len(self._unused) < len(self._patterns)

    def match(self, names: Sequence[str] | np.ndarray | pd.Index) -> np.ndarray:
        matched = np.zeros(len(names), bool)
        for text, pattern in self._patterns.items():
            index = pd.Index(names, dtype=object)
            found = np.asarray(index == text)  # a name may itself hold brackets
            if len(index) and any(wildcard in text for wildcard in "*?["):
                found = found | np.asarray(index.str.match(pattern), bool)
            if found.any():
                self._unused.pop(text, None)
            matched |= found
        return matched

    def refuse_unused(self) -> None:
        for text in self._unused:
            raise FlairError(
                f"{option_text(self._option, text)} matches no row or column of the table. "
                "Check its spelling and case, or leave it out."
            )


@dataclass
class Reading:
    """The state of one read: its options, its notes to the user, and the files it holds open."""

    options: ReadOptions = field(default_factory=ReadOptions)
    progress: Progress = field(default_factory=Progress)
    resources: ExitStack = field(default_factory=ExitStack)
    notes: list[str] = field(default_factory=list)
    # What the covariates tell of the table: their ids can settle its orientation.
    known_samples: pd.Index | None = None
    other_sample_ids: list[pd.Index] = field(default_factory=list)  # columns that might be ids
    covariate_names: list[str] = field(default_factory=list)
    covariates_of: Callable[[pd.Index], pd.DataFrame] = pd.DataFrame  # a row for each sample
    orientation: str = ""  # how the table was found to lie, and why
    workers: Workers = field(default_factory=Workers)
    chunk_starts: list[int] = field(default_factory=list)  # of a text table, if hashing found them
    # Each selection of samples so far, so that tasks can apply the same.
    sample_selections: list[np.ndarray] = field(default_factory=list)
    topics: set[Hashable] = field(default_factory=set)  # of the notes so far
    _gathered: dict[tuple[str, str], dict[str, None]] = field(default_factory=dict)

    @cached_property
    def ignored(self) -> Patterns:
        return Patterns("ignore", self.options.ignore)

    @cached_property
    def kept(self) -> Patterns:
        return Patterns("keep", self.options.keep)

    def note(self, message: str, topic: Hashable = None) -> None:
        """Tell the user now, and in the survey's summary. Only a topic's first note is kept."""
        if message not in self.notes and topic not in self.topics:
            self.notes.append(message)
            self.progress.say(message)
        if topic is not None:
            self.topics.add(topic)

    def warn(self, message: str) -> None:
        """A note that must be seen even when progress is not shown."""
        self.notes.append(message)
        warnings.warn(message, stacklevel=2)

    def gather(self, heading: str, labels: Iterable[str], remedy: str = "") -> None:
        """Collect the names of rows or columns, for one note on them all."""
        for label in labels:
            self._gathered.setdefault((heading, remedy), {})[label] = None

    def note_gathered(self) -> None:
        for (heading, remedy), labels in self._gathered.items():
            self.note(f"{heading}: {listing(labels, MOST_NAMED)}.{remedy}")
        self._gathered.clear()


class Encoded(NamedTuple):
    """A block of counts in the form in which a survey stores them."""

    y: Array  # (species, sample)
    reads: Array | None  # a `tally.ENTRY` for each presence; None if all counts are 0 or 1
    depth: np.ndarray  # (sample,)
    presences: np.ndarray  # (species,)
    low_counts: int  # how many were below `min_count`


@dataclass(frozen=True)
class StagedCounts:
    """(sample, species) counts that a task has encoded. Indexing them reads them again."""

    encoded: Encoded
    read: Callable[[], np.ndarray]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.encoded.presences)

    def __len__(self) -> int:
        return len(self.encoded.depth)

    def __getitem__(self, selection: Any) -> np.ndarray:
        return self.read()[selection]

    def of_samples(self, kept: np.ndarray) -> "StagedCounts":
        """The task has left out the others already."""
        return replace(self, read=lambda: self[kept])


Counts = np.ndarray | StagedCounts
# Slices of the species, in order, each with its counts.
CountsBySpan = Iterable[tuple[slice, Counts]]


@dataclass(frozen=True)
class SpeciesBlock:
    """Some species of a table, in all its samples."""

    ids: Sequence[str] | np.ndarray | None  # None numbers them: species_0, species_1, ...
    counts: Counts  # (sample, species), bool or numeric; NaN is unobserved
    taxonomy: pd.DataFrame | None = None  # (species, rank), "" where unnamed


@dataclass
class Table:
    """A table whose samples are known and whose species are yet to be read."""

    samples: pd.Index  # a RangeIndex where there are no ids
    blocks: Iterable[SpeciesBlock]
    species: int = 0  # 0 while unknown
    covariates: pd.DataFrame | None = None  # in the order of the samples
    depth: np.ndarray | None = None  # where the counts no longer add up to it
    is_numbered: bool = False  # whether `samples` holds names that were made up for them
    origin: SurveyMetadata | None = None  # of the survey store that the table comes from
    summed_to: str | None = None  # the rank whose taxa are the species

    @property
    def has_sample_ids(self) -> bool:
        return not (self.is_numbered or isinstance(self.samples, pd.RangeIndex))


def numbered(prefix: str, start: int, stop: int) -> list[str]:
    return [f"{prefix}_{number}" for number in range(start, stop)]


def block_width(samples: int) -> int:
    """How many species a reader should hand over at a time."""
    return min(max(BLOCK_CELLS // max(samples, 1), 1), 16384)


def numeric(values: Any, name: str) -> np.ndarray:
    """A NumPy array of real numbers or booleans, with NaN for masked and missing cells."""
    values = values.compute() if hasattr(values, "compute") else values
    values = values.todense() if hasattr(values, "todense") else values
    masked = np.ma.getmask(values)
    values = np.asarray(values)
    if values.dtype.kind == "O":
        try:
            values = np.where(pd.isna(values), np.nan, values).astype(float)
        except (TypeError, ValueError) as error:
            raise FlairError(f"{name} holds more than numbers ({error}). Give numbers.") from error
    if values.dtype.kind not in "biuf":
        raise FlairError(f"{name} holds values of type {values.dtype}. Give counts or booleans.")
    return np.where(masked, np.nan, values) if masked.any() else values
