"""Rows of delimited text as batches: which lines are rows, and the numbers in their cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flair_dask.errors import FlairError
from flair_dask.ingestion import names
from flair_dask.ingestion.roles.evidence import BLANK, TEXT
from flair_dask.ingestion.table import Reading
from flair_dask.ingestion.text.cells import ZERO, Rows
from flair_dask.options import option_text
from flair_dask.values import numbers

MOST_BLANK_LINES = 2**21  # twice the rows of a worksheet
_EMPTY_AS = {"absent": 0.0, "unobserved": np.nan, None: None}
DIRECTIVES = ("#q2:types", "#q2:missing")
_OTHER = {".": ",", ",": "."}
_DELIMITER_NAMES = {"\t": "tabs", ",": "commas", ";": "semicolons", " ": "spaces"}


@dataclass
class Format:
    """What all batches of a file share."""

    name: str
    unit: str  # "line", or "row" in a workbook
    header: list[str]  # with the blank margin on the left
    margin: int
    delimiter: str
    reading: Reading
    pads_short_rows: bool = False
    hash_is_comment: bool = False  # even on a row that is as long as the header
    decimal: str | None = None  # once given or proven


@dataclass(frozen=True)
class TextBatch:
    rows: Rows
    format: Format

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: np.ndarray) -> "TextBatch":
        return replace(self, rows=self.rows[rows])

    def place(self, row: int) -> str:
        return f"{self.format.unit} {self.rows.lines[row]:,} of {self.format.name}"

    def texts(self, column: int) -> np.ndarray:
        texts = self.rows.column(self.format.margin + column)
        return texts if self.rows.data.isascii() else np.array([*map(names.tidy, texts)], object)

    def counts(self, columns: np.ndarray, empty: float | None = None) -> np.ndarray:
        return self._values(columns, lambda spellings: self._parse(spellings, empty))

    def glance(self, columns: np.ndarray) -> np.ndarray:
        return self._values(columns, self._parse_loosely)

    def _values(
        self, columns: np.ndarray, parse: Callable[[pa.Array], tuple[np.ndarray, np.ndarray]]
    ) -> np.ndarray:
        """Most cells are 0 or 0.0 and are never parsed. The rest are parsed once a spelling."""
        text, header = self.rows, self.format.header
        codes = np.frombuffer(text.data, np.uint8)
        lead, length = codes.take(text.starts), text.ends - text.starts
        cells = np.flatnonzero((lead != ZERO) | (length != 1))
        starts = text.starts[cells]
        is_zero = length[cells] == 3
        for step, code in enumerate(b"0.0"):
            is_zero &= codes.take(starts + step, mode="clip") == code
        cells, rows, positions = text.locate(cells[~is_zero])

        slots = np.full(len(header) + 1, -1)
        slots[self.format.margin + columns] = np.arange(len(columns))
        wanted = slots.take(positions, mode="clip") >= 0
        cells, rows, positions = cells[wanted], rows[wanted], positions[wanted]
        values = (lead[cells] - ZERO).astype(float)
        longer = np.flatnonzero((length[cells] != 1) | (values > 9))
        encoded = text.raw(cells[longer]).dictionary_encode()
        spellings, which = text.cleaned(encoded.dictionary), encoded.indices.to_numpy()
        parsed, valid = parse(spellings)
        if not valid.all():
            first = valid[which].argmin()
            cell = longer[first]
            raise self._refusal(spellings[which[first]].as_py(), rows[cell], positions[cell])
        values[longer] = parsed[which]
        counts = np.zeros((len(self), len(columns)))
        counts[rows, slots[positions]] = values
        return counts

    def _parse(self, spellings: pa.Array, empty: float | None) -> tuple[np.ndarray, np.ndarray]:
        shared = self.format
        shared.decimal = shared.decimal or numbers.proven_decimal(spellings)
        # Among whole counts 1.200 is as likely to be 1200, except in a file of commas.
        plain_csv = shared.delimiter == "," and not numbers.may_be_thousands(spellings, ",")
        decimal = shared.decimal or ("." if plain_csv else None)
        values = numbers.parse_numbers(spellings, decimal)
        valid = np.isfinite(values) & (values >= 0)
        words = dict.fromkeys(numbers.MISSING, np.nan) | numbers.BOOLEANS
        empty = _EMPTY_AS[shared.reading.options.empty] if empty is None else empty
        if empty is not None:
            words[""] = empty
        return values, valid | _look_up(spellings, words, values)

    def _parse_loosely(self, spellings: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        usual = self.format.decimal or numbers.proven_decimal(spellings)
        usual = usual or ("," if self.format.delimiter == ";" else ".")
        values, other = (numbers.parse_numbers(spellings, mark) for mark in (usual, _OTHER[usual]))
        values = np.where(np.isnan(values), other, values)
        values[~np.isfinite(values)] = TEXT
        missing = dict.fromkeys(numbers.MISSING, np.nan)
        _look_up(spellings, missing | numbers.BOOLEANS | {"": BLANK}, values)
        return values, np.ones(len(values), bool)

    def _refusal(self, text: str, row: int, position: int) -> FlairError:
        cell = f"The cell in column {self.format.header[position]!r:.60} on {self.place(row)}"
        lead = self.texts(0)[row]
        aside = (
            f"If the column, or the row {lead!r:.60}, is not counts, give {option_text('ignore')}."
        )
        if not text:
            return FlairError(
                f"{cell} is empty. Say what empty cells mean: {option_text('empty', 'absent')} or "
                f"{option_text('empty', 'unobserved')}. {aside}"
            )
        if numbers.is_number(text) and text[0] in "-−":
            remedy = "Counts cannot be negative. Give untransformed counts, and NA if unobserved."
        elif numbers.is_number(text) and ("," in text or "." in text):
            remedy = (
                f"Its decimal mark is not clear. Use one mark throughout, and give "
                f"{option_text('decimal', '.')} or {option_text('decimal', ',')}."
            )
        else:
            remedy = "That is not a count. Write a number, or NA for a cell that was not observed."
        return FlairError(f"{cell} holds {text!r:.60}. {remedy} {aside}")


def _look_up(spellings: pa.Array, words: dict[str, float], values: np.ndarray) -> np.ndarray:
    """Put the values of the words in place, and return where they were."""
    found = pc.index_in(spellings, pa.array(list(words))).fill_null(-1).to_numpy()
    values[found >= 0] = np.array(list(words.values()))[found[found >= 0]]
    return found >= 0


@dataclass
class Body:
    """The lines below the header, in the order of the file."""

    format: Format
    last_used: int = 0

    def batch(self, rows: Rows) -> TextBatch:
        batch = TextBatch(rows[~_are_remarks(rows, self.format)], self.format)
        self.last_used = batch.rows.lines[-1] if len(batch) else self.last_used
        if rows.next_line - self.last_used > MOST_BLANK_LINES:
            raise FlairError(
                f"{self.format.name} has more than {MOST_BLANK_LINES:,} empty lines in a row, "
                "which is the limit. Is it the right file?"
            )
        _refuse_ragged(batch)
        return batch


def _are_remarks(rows: Rows, shared: Format) -> np.ndarray:
    """Empty rows, comments, QIIME's directives, and short rows that the user has named."""
    width, ignored = len(shared.header), shared.reading.ignored
    remarks = np.zeros(len(rows), bool)
    doubtful = np.flatnonzero(~rows.begin_plainly(shared.margin) | (rows.widths < width))
    if len(doubtful):
        leads = pd.Index(rows[doubtful].column(shared.margin), dtype=object)
        filled, extent = rows[doubtful].filled()
        comment = leads.str.startswith("#") & (shared.hash_is_comment | (extent < width))
        named = ignored.match(leads) & (rows.widths[doubtful] < width)
        shared.reading.gather("Rows set aside as asked", leads[named])
        remarks[doubtful] = (filled == 0) | comment | leads.str.lower().isin(DIRECTIVES) | named
    return remarks


def _refuse_ragged(batch: TextBatch) -> None:
    rows, shared = batch.rows, batch.format
    width = len(shared.header)
    ragged = np.zeros(len(rows), bool) if shared.pads_short_rows else rows.widths < width
    longer = np.flatnonzero(rows.widths > width)
    ragged[longer] = rows[longer].filled()[1] > width
    for column in range(shared.margin):
        ragged |= rows.column(column) != ""
    if ragged.any():
        row = int(ragged.argmax())
        found = rows.widths[row]
        remedy = (
            f"Check that the file is not cut off. Fill in the row, remove it, or name its first "
            f"cell in {option_text('ignore')}."
            if found < width
            else "Give every column a header, and put quotes round cells that hold the delimiter."
        )
        separated = _DELIMITER_NAMES.get(shared.delimiter, repr(shared.delimiter))
        raise FlairError(
            f"There are {found:,} cells on {batch.place(row)}, separated by {separated}, but the "
            f"header calls for {width:,}. {remedy}"
        )
