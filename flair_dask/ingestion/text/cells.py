"""Split delimited text into cells with array operations.

A chunk is two arrays of offsets, and only the cells that are asked for become strings. The counts
of 247,060 species in 226 samples take 0.6 s and 165 MB this way, whichever way round they are.
The libraries cannot serve: with a column for each species pyarrow.csv takes 12 s and 3 GB, and the
csv module, which makes a string of every cell, takes 2.5 to 3 s to give numbers.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flair_dask.errors import FlairError

NEWLINE, QUOTE, ZERO = b'\n"0'
MOST_QUOTED_CHUNKS = 8
_IS_ALPHANUMERIC = np.array([bytes([code]).isalnum() for code in range(256)])
_AFTER_PADDING = re.compile(rb"(?s)(?: |\xc2\xa0)*+(.)")
_PADDING = " \t\n\x0b\x0c\x1a\u00a0\u2007\u2009\u202f\u3000\u200b\u200e\u200f"


@dataclass(frozen=True)
class Rows:
    """Rows of cells, which may differ in length."""

    data: bytes
    starts: np.ndarray  # (cell,) offsets into the data
    ends: np.ndarray
    firsts: np.ndarray  # (row,) the row's first cell
    widths: np.ndarray
    lines: np.ndarray  # (row,) where the row starts in the file, from 1
    next_line: int
    unfinished: bytes  # the last row, left out because it ends inside quotes

    def __len__(self) -> int:
        return len(self.firsts)

    def __getitem__(self, rows: slice | np.ndarray) -> "Rows":
        firsts, widths, lines = self.firsts[rows], self.widths[rows], self.lines[rows]
        return replace(self, firsts=firsts, widths=widths, lines=lines)

    def texts(self, cells: np.ndarray) -> pa.Array:
        """Without quotes or padding. `cells` must rise."""
        return self.cleaned(self.raw(cells))

    def raw(self, cells: np.ndarray) -> pa.Array:
        # View the data as the wanted cells and the gaps between them, then copy every other one.
        offsets = np.full(2 * len(cells) + 1, len(self.data), np.int64)
        offsets[:-1:2], offsets[1::2] = self.starts[cells], self.ends[cells]
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(self.data)]
        view = pa.Array.from_buffers(pa.large_string(), 2 * len(cells), buffers)
        return view.take(np.arange(0, len(view), 2))

    def cleaned(self, raw: pa.Array) -> pa.Array:
        texts = pc.utf8_trim(raw, _PADDING)
        if b'"' not in self.data:
            return texts
        inner = pc.replace_substring_regex(texts, r'(?s)^=?"(.*)"$', r"\1")
        unquoted = pc.utf8_trim(pc.replace_substring(inner, '""', '"'), _PADDING)
        return pc.if_else(pc.equal(inner, texts), texts, unquoted)

    def row(self, row: int) -> list[str]:
        return self.texts(self.firsts[row] + np.arange(self.widths[row])).to_pylist()

    def column(self, column: int) -> np.ndarray:
        """Empty where a row is too short."""
        texts = np.full(len(self), "", object)
        nonempty = self.widths > column
        texts[nonempty] = self.texts(self.firsts[nonempty] + column).to_numpy(zero_copy_only=False)
        return texts

    def begin_plainly(self, column: int) -> np.ndarray:
        """Whether that cell of each row begins with an ASCII letter or digit."""
        plain = self.widths > column
        lead = np.frombuffer(self.data, np.uint8)[self.starts[self.firsts[plain] + column]]
        plain[plain] = _IS_ALPHANUMERIC[lead]
        return plain

    def locate(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of the rising `cells` that lie in these rows, with their rows and columns."""
        lows = cells.searchsorted(self.firsts)
        counts = cells.searchsorted(self.firsts + self.widths) - lows
        rows = np.repeat(np.arange(len(self)), counts)
        if len(rows) < len(cells):
            cells = cells[np.arange(len(rows)) + (lows - (counts.cumsum() - counts))[rows]]
        return cells, rows, cells - self.firsts[rows]

    def filled(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row, how many cells hold something, and its length without trailing blanks."""
        count, extent = np.zeros((2, len(self)), np.int64)
        if len(self):
            cells, rows, columns = self.locate(np.flatnonzero(self.ends > self.starts))
            nonempty = np.ones(len(cells), bool)
            lead = np.frombuffer(self.data, np.uint8)[self.starts[cells]]
            doubtful = np.flatnonzero((lead <= QUOTE) | (lead > 127))
            nonempty[doubtful] = pc.binary_length(self.texts(cells[doubtful])).to_numpy() > 0
            count = np.bincount(rows[nonempty], minlength=len(self))
            np.maximum.at(extent, rows[nonempty], columns[nonempty] + 1)
        return count, extent


def split(data: bytes, delimiter: str, first_line: int = 1, *, strays: bool = False) -> Rows:
    """`data` ends in a line feed. A run of spaces is one delimiter.

    With `strays`, a quote that would swallow other cells is taken as text.
    """
    codes = np.frombuffer(data, np.uint8)
    is_break = codes == NEWLINE
    breaks = np.flatnonzero(is_break)
    is_end = is_break | (codes == ord(delimiter))
    quotes = _quotes(data, delimiter, strays) if b'"' in data else np.empty(0, np.int64)
    if len(quotes):
        lengths = np.diff(quotes, prepend=0, append=len(codes))
        is_end &= np.repeat(np.arange(len(lengths)) % 2 == 0, lengths)
    ends = np.flatnonzero(is_end)
    starts = np.empty_like(ends)
    starts[:1] = 0
    np.add(ends[:-1], 1, out=starts[1:])
    if delimiter == " ":
        starts, ends = starts[ends > starts], ends[ends > starts]
    row_breaks = np.flatnonzero(is_end[breaks])
    bounds = np.concatenate([[0], ends.searchsorted(breaks[row_breaks], side="right")])
    lines = first_line + np.concatenate([[0], row_breaks + 1])
    unfinished = data[breaks[row_breaks[-1]] + 1 :] if len(row_breaks) else data
    return Rows(data, starts, ends, bounds[:-1], np.diff(bounds), lines[:-1], lines[-1], unfinished)


def _quotes(data: bytes, delimiter: str, strays: bool) -> np.ndarray:
    """Offsets of the quotes that open and close cells. One within a cell, as in 5", is text."""
    codes = np.frombuffer(data, np.uint8)
    quotes, bounds = np.flatnonzero(codes == QUOTE), (NEWLINE, QUOTE, ord(delimiter))
    is_regular = bool(np.isin(codes[quotes[::2] - 1], bounds).all())
    if is_regular and strays:
        is_regular = bool(np.isin(codes[quotes[1::2] + 1], bounds).all())
    if is_regular and strays and delimiter == "\t":
        is_regular = not (quotes.searchsorted(np.flatnonzero(codes == NEWLINE)) % 2).any()
    if is_regular:
        return quotes
    cell = re.compile(rf'(?<![^\n{re.escape(delimiter)}]) *=?(")(?:[^"]+|"")*+(")?'.encode())
    found, position = [], 0
    while match := cell.search(data, position):
        if strays and _is_stray(match, delimiter):
            position = match.end(1)
        else:
            found += [match.start(1), match.start(2)]
            position = match.end()
    return np.array([offset for offset in found if offset >= 0], np.int64)


def _is_stray(cell: re.Match[bytes], delimiter: str) -> bool:
    """Whether a cell's first quote is text. Many programs quote nothing in tab-separated files."""
    data, (start, end) = cell.string, cell.span()
    tabs = data.count(b"\t", start, end) if delimiter == "\t" else 0
    if cell[2] is None:
        return tabs > 0
    is_multiline = data.find(b"\n", start, end) >= 0
    following = _AFTER_PADDING.match(data, end)
    if delimiter != " " and following and following[1] not in (b"\n", delimiter.encode()):
        return is_multiline or tabs > 0
    if not (tabs and is_multiline):
        return False
    # The quoted text would hold a whole row's tabs, or join two lines that are complete rows.
    first, last = (
        data.count(b"\t", data.rfind(b"\n", 0, at) + 1, data.find(b"\n", at)) for at in (start, end)
    )
    return 0 < first <= tabs or first == last


@dataclass
class Splitter:
    """Splits successive chunks. A row with a quoted line break may run on into the next one."""

    delimiter: str
    name: str
    line: int = 1
    unfinished: bytes = b""
    _chunks_without_row: int = 0

    def feed(self, data: bytes) -> Rows:
        rows = split(self.unfinished + data, self.delimiter, self.line, strays=True)
        self.line, self.unfinished = rows.next_line, rows.unfinished
        self._chunks_without_row = 0 if len(rows) else self._chunks_without_row + 1
        if self._chunks_without_row > MOST_QUOTED_CHUNKS:
            self.finish()
        return rows

    def finish(self) -> None:
        if self.unfinished:
            raise FlairError(
                f"Line {self.line:,} of {self.name} opens a quote that is never closed. "
                "Close it, or check that the file is not cut off."
            )

    def pieces(self, chunks: Iterator[bytes]) -> Iterator[Rows]:
        yield from filter(len, map(self.feed, chunks))
        self.finish()


def split_chunks(chunks: Iterator[bytes], delimiter: str, name: str) -> Iterator[Rows]:
    return Splitter(delimiter, name).pieces(chunks)
