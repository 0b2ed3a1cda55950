"""A plain text table in portions for tasks, cut exactly where one process would cut it."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flair_dask.errors import FlairError
from flair_dask.ingestion.files import PARQUET, File, explaining
from flair_dask.ingestion.sheet import Batch, Parsed, Passage, Portion
from flair_dask.ingestion.table import Reading
from flair_dask.ingestion.text.batches import Body, Format, TextBatch
from flair_dask.ingestion.text.cells import Splitter
from flair_dask.ingestion.text.decoding import TextChunks, unicode_encoding
from flair_dask.read_options import ReadOptions
from flair_dask.stores.location import Location
from flair_dask.stores.workers import Workload, portions

SECONDS_A_BYTE = 12e-9


def find_marks(marks: list[int], file: File) -> None:
    """Add where each chunk begins, if this is plain text."""
    start = file.peek()
    is_text = unicode_encoding(start) or not re.search(rb"[\0-\x08]", start)
    if is_text and not start.startswith(PARQUET) and not file.unpacked().packed:
        with suppress(UnicodeError):  # reading it will say what is wrong
            marks += [*TextChunks(file, Reading(resources=file.resources)).marks()]


@dataclass(frozen=True)
class TextPortionReader:
    location: Location
    characters: int
    options: ReadOptions
    width: int
    format: Format  # without its header, which only messages need, or its reading

    def parse(self, portion: Portion, columns: np.ndarray) -> Iterator[Parsed | None]:
        shared = replace(self.format, header=[""] * self.width, decimal=portion.decimal)
        with ExitStack() as resources:
            file = File.open(self.location, resources)
            opened = Reading(self.options, resources=resources, topics=set(portion.topics))
            chunks = TextChunks(file, opened, characters=self.characters)
            for mark in portion.marks:
                shared.reading = chunks.reading = Reading(self.options, topics=set(portion.topics))
                try:
                    with explaining(file.name):
                        parsed = _parse(chunks.at(mark), shared, columns)
                except FlairError:
                    parsed = None
                yield parsed


def _parse(data: bytes, shared: Format, columns: np.ndarray) -> Parsed | None:
    """None unless each line is a row, and the user need be told nothing."""
    splitter, reading = Splitter(shared.delimiter, shared.name), shared.reading
    batch = Body(shared).batch(splitter.feed(data))
    if splitter.unfinished or len(batch) != splitter.line - 1:
        return None
    if reading.notes or reading.ignored.has_matched:
        return None
    before = shared.decimal
    counts = batch.counts(columns)
    return batch, counts, Passage(len(batch), len(data), (before, shared.decimal))


@dataclass
class DivisibleText:
    """It takes over from the sheet's `rest`, just after the head."""

    location: Location
    scout: TextChunks  # which runs ahead and finds where the chunks begin
    splitter: Splitter
    body: Body
    bytes_a_cell: float

    def workload(self) -> Workload:
        size = self.location.fs.size(self.location.url)
        return Workload(int(size / self.bytes_a_cell), size * SECONDS_A_BYTE, (self.location,))

    def reader(self) -> TextPortionReader:
        shared = self.body.format
        bare = replace(shared, header=[], reading=Reading())
        options, width = shared.reading.options, len(shared.header)
        return TextPortionReader(self.location, self.scout.characters, options, width, bare)

    def portions(self) -> Iterator[tuple[list[int], Portion]]:
        shared = self.body.format
        known = shared.reading.table_marks
        remaining = known[self.scout.taken :] if known else self.scout.marks()
        for marks in portions(remaining, self.scout.characters * SECONDS_A_BYTE):
            yield marks, Portion(marks, shared.decimal, frozenset(shared.reading.topics))

    def pass_over(self, mark: int, passage: Passage) -> Callable[[], Batch] | None:
        if self.splitter.unfinished:  # the task has begun within quotes
            return None
        line = self.splitter.line
        self.splitter.line += passage.rows
        self.body.last_used = self.splitter.line - 1
        self.scout.count(passage.size)
        return lambda: self._again(mark, line)

    def agrees_with(self, passage: Passage) -> bool:
        shared, (before, after) = self.body.format, passage.decimals
        if shared.decimal == before:
            shared.decimal = after
            return True
        # Numbers that prove no mark are read as if it were a point, or else refused.
        return before is None and shared.decimal == (after or ".")

    def read(self, mark: int) -> Batch | None:
        data = self._chunks.at(mark, self.splitter.line + self.splitter.unfinished.count(b"\n"))
        self.scout.count(len(data))
        rows = self.splitter.feed(data)
        return self.body.batch(rows) if len(rows) else None

    def finish(self) -> None:
        self.splitter.finish()

    def _again(self, mark: int, line: int) -> Batch:
        shared = self.body.format
        splitter = Splitter(shared.delimiter, shared.name, line)
        return TextBatch(splitter.feed(self._chunks.at(mark, line)), shared)

    @cached_property
    def _chunks(self) -> TextChunks:
        reading = self.body.format.reading
        return TextChunks(File.open(self.location, reading.resources), reading)
