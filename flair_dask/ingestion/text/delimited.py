"""Delimited text as a sheet: CSV, TSV, QIIME's classic tables and what R writes."""

import re
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from flair_dask.errors import FlairError
from flair_dask.ingestion import names
from flair_dask.ingestion.files import MIB, PARQUET, File, explaining
from flair_dask.ingestion.sheet import Batch, Divisible, Parse, Parsed, Sheet
from flair_dask.ingestion.table import Reading
from flair_dask.ingestion.text.batches import DIRECTIVES, Body, Format, TextBatch
from flair_dask.ingestion.text.cells import Rows, Splitter
from flair_dask.ingestion.text.decoding import TextChunks, unicode_encoding
from flair_dask.ingestion.text.dialect import find_delimiter, find_header, has_qiime_header
from flair_dask.runtime.waves import Workers, Workload
from flair_dask.stores.location import Location

HEAD_LINES, HEAD_BYTES = 8, 16 * MIB
SECONDS_A_BYTE = 12e-9


def open_text_sheet(
    file: File,
    reading: Reading,
    limit: int | None = None,
    *,
    metadata: bool = False,
    from_workbook: bool = False,
    decimal: str | None = None,
) -> Sheet:
    """In a `metadata` file QIIME's conventions hold: a row of types, comments and short rows."""
    chunks = TextChunks(file, reading, limit)
    head = b""
    while head.count(b"\n") < HEAD_LINES and (len(head) < HEAD_BYTES or head.count(b"\n") < 3):
        if (chunk := next(chunks, None)) is None:
            break
        head += chunk
    delimiter = "\t" if from_workbook else find_delimiter(head)
    splitter = Splitter(delimiter, file.name)
    pieces = splitter.pieces(chain([head or b"\n"], chunks))
    first = next(pieces)
    if (found := find_header(first)) is None:
        raise FlairError(
            f"{file.name} is empty, or has no header. Check that it is the right file."
        )
    for remark in found.remarks:
        reading.note(f"In {file.basename}, {remark}.")

    body = first[found.header_row + 1 :]
    header = [names.tidy(name) for name in found.header]
    margin = 0
    while not header[margin] and len(body) and not body.column(margin).any():
        margin += 1
    unit = "row" if from_workbook else "line"
    shared = Format(file.name, unit, header, margin, delimiter, reading)
    shared.decimal = decimal or reading.options.decimal
    types, missing = (_directive(body, name) for name in DIRECTIVES)
    is_qiime = metadata and bool(types or missing or header[0][:1] == "#")
    shared.hash_is_comment = is_qiime or (metadata and from_workbook)
    # In a mothur file the rows of coarser labels are short, and each states its own length.
    is_mothur = names.is_mothur([*map(names.key, header[:3])])
    shared.pads_short_rows = from_workbook or is_qiime or is_mothur
    if metadata and not shared.pads_short_rows and has_qiime_header(head):
        shared.pads_short_rows = True
        if (body.filled()[0].astype(bool) & (body.widths < len(header))).any():
            reading.note(f"Short rows of {file.basename} were filled with missing values.")
    lines = Body(shared)
    first_rows, rest = lines.batch(body), map(lines.batch, pieces)
    sheet = Sheet(
        file.name, header[margin:], first_rows, rest, delimiter, shared.decimal, types, missing
    )
    if file.location:
        bytes_a_cell = len(first.data) / max(len(first.starts), 1)
        sheet.divisible = DivisibleText(file.location, chunks, splitter, lines, bytes_a_cell)
    return sheet


def _directive(body: Rows, name: str) -> dict[int, str]:
    for row, lead in enumerate(body[:8].column(0)):
        if lead.lower() == name:
            return {column: kind.lower() for column, kind in enumerate(body.row(row))}
    return {}


def find_chunk_starts(starts: list[int], file: File) -> None:
    """Add where each chunk begins, if this is plain text."""
    start = file.peek()
    is_text = unicode_encoding(start) or not re.search(rb"[\0-\x08]", start)
    if is_text and not start.startswith(PARQUET) and not file.unpacked().packed:
        with suppress(UnicodeError):  # reading it will say what is wrong
            starts += [*TextChunks(file, Reading(resources=file.resources)).marks()]


class _Report(NamedTuple):
    """What a task found in a chunk that bears on the reading of later ones."""

    size: int
    decimal_before: str | None
    decimal_after: str | None


@dataclass
class DivisibleText(Divisible):
    """A batch is a chunk of the text, cut exactly where one process would cut it."""

    location: Location
    chunks: TextChunks  # it runs ahead of the reading, to find where the chunks begin
    splitter: Splitter
    body: Body
    bytes_a_cell: float

    def workload(self) -> Workload:
        size = self.location.fs.size(self.location.url)
        return Workload(int(size / self.bytes_a_cell), size * SECONDS_A_BYTE, (self.location,))

    def portions(self, workers: Workers) -> Iterator[list[int]]:
        known = self.body.format.reading.chunk_starts
        remaining = known[self.chunks.taken :] if known else self.chunks.marks()
        return workers.portions(remaining, self.chunks.characters * SECONDS_A_BYTE)

    def parser(self) -> Parse:
        shared = self.body.format
        # Only messages need the names in the header, which may be a million.
        light = replace(shared, header=[], reading=Reading(shared.reading.options))
        width, topics = len(shared.header), frozenset(shared.reading.topics)
        return partial(_parse_chunks, self.location, self.chunks.characters, light, width, topics)

    def read(self, position: int) -> Batch | None:
        line = self.splitter.line + self.splitter.unfinished.count(b"\n")
        data = self._own_chunks.at(position, line)
        self.chunks.count(len(data))
        rows = self.splitter.feed(data)
        return self.body.batch(rows) if len(rows) else None

    def accept(self, position: int, rows: int, report: _Report) -> Callable[[], Batch] | None:
        if self.splitter.unfinished:  # the task began within quotes
            return None
        line = self.splitter.line
        self.splitter.line += rows
        self.body.last_used = self.splitter.line - 1
        self.chunks.count(report.size)
        return partial(self._again, position, line)

    def agrees_with(self, report: _Report) -> bool:
        shared = self.body.format
        if shared.decimal == report.decimal_before:
            shared.decimal = report.decimal_after
            return True
        # Numbers that prove no decimal mark are read as if it were a point, or else refused.
        return report.decimal_before is None and shared.decimal == (report.decimal_after or ".")

    def finish(self) -> None:
        self.splitter.finish()

    def _again(self, position: int, line: int) -> Batch:
        shared = self.body.format
        splitter = Splitter(shared.delimiter, shared.name, line)
        return TextBatch(splitter.feed(self._own_chunks.at(position, line)), shared)

    @cached_property
    def _own_chunks(self) -> TextChunks:
        reading = self.body.format.reading
        return TextChunks(File.open(self.location, reading.resources), reading)


def _parse_chunks(
    location: Location,
    characters: int,
    light: Format,
    width: int,
    topics: frozenset[Hashable],
    positions: list[int],
    columns: np.ndarray,
) -> Iterator[Parsed | None]:
    """A chunk is left to the client unless each line is a row and there is nothing to tell."""
    shared, options = replace(light, header=[""] * width), light.reading.options
    with ExitStack() as resources:
        file = File.open(location, resources)
        chunks = TextChunks(file, Reading(options, resources=resources), characters=characters)
        for position in positions:
            shared.reading = chunks.reading = reading = Reading(options, topics=set(topics))
            splitter, decimal, parsed = Splitter(shared.delimiter, file.name), shared.decimal, None
            with suppress(FlairError), explaining(file.name):
                data = chunks.at(position)
                batch = Body(shared).batch(splitter.feed(data))
                is_plain = not splitter.unfinished and len(batch) == splitter.line - 1
                if is_plain and not (reading.notes or reading.ignored.has_matched):
                    counts = batch.counts(columns)
                    parsed = Parsed(batch, counts, _Report(len(data), decimal, shared.decimal))
            yield parsed
