"""Find the delimiter and the header of a text table from its first lines.

csv.Sniffer finds no delimiter in QIIME's tables or R's, and CleverCSV takes 8 s over the first
lines of a table of 250,000 columns, where this takes 0.14 s.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from flair_dask.ingestion import names
from flair_dask.ingestion.text.cells import Rows, split
from flair_dask.values.columns import is_placeholder
from flair_dask.values.numbers import is_number

ROWS_TO_INSPECT = 200
_DELIMITERS = "\t;,| "  # the first wins a tie
_DECLARED = re.compile(rb'"?sep=(.)"?\s*\n', re.I)  # Excel's hint

_QIIME_HEADER = re.compile(
    rb"(?:#[^\n]*\n|\n)*?(?:#?(?:sample|feature|otu)[- ]?id|id|sample_name)\t[^\t\n,;]", re.I
)


@dataclass(frozen=True)
class HeaderRow:
    header_row: int
    header: list[str]  # a name for every column, empty where the file has none
    remarks: list[str]  # what the user should check


def has_qiime_header(head: bytes) -> bool:
    """QIIME's metadata is separated by tabs, and its rows may end early."""
    return _QIIME_HEADER.match(head) is not None


def find_delimiter(head: bytes) -> str:
    """The one that splits the most lines into the same number of cells."""
    if declared := _DECLARED.match(head):
        return declared[1].decode()
    if has_qiime_header(head):
        return "\t"
    scores = {
        delimiter: _agreement(split(head, delimiter, strays=True), delimiter)
        for delimiter in _DELIMITERS
        if delimiter.encode() in head
    }
    best = max(scores, key=scores.__getitem__, default="\t")
    return best if scores.get(best) else "\t"


def _agreement(rows: Rows, delimiter: str) -> float:
    """About the number of rows that have the usual number of cells, if that is more than one."""
    rows = rows[:ROWS_TO_INSPECT]
    if not len(rows.starts):
        return 0
    lead = np.frombuffer(rows.data, np.uint8)[rows.starts.take(rows.firsts, mode="clip")]
    blank = (rows.widths == 0) | ((rows.widths == 1) & (lead == ord("\n")))
    widths, comment = rows.widths[~blank], lead[~blank] == ord("#")
    if comment.all():
        comment[:] = False
    if not len(widths) or (usual := _most_common(widths[~comment])) == 1:
        return 0
    first = int(np.argmax(widths == usual))
    score = float((widths[first:] == usual).sum())
    if first > 0 and widths[first - 1] == usual - 1:  # R's header is one cell short
        score += 0.5
    if usual == 2 and first == 1 and b'"' not in rows.data:
        return 0 if delimiter in ", " else score  # one column, of phrases or decimal commas
    # Spaces and bars also occur within cells, so they must do clearly better than the others.
    return score / 2 if delimiter in " |" else score


def _most_common(values: np.ndarray) -> int:
    """Of equally common values, the largest."""
    counts = np.bincount(values)
    return len(counts) - 1 - int(counts[::-1].argmax())


def find_header(rows: Rows) -> HeaderRow | None:
    """The first row that is no comment or title; None if there is no such row."""
    rows = rows[:ROWS_TO_INSPECT]
    filled, extent = rows.filled()
    used = np.flatnonzero(filled).tolist()
    if not used:
        return None
    leads = rows.column(0)
    plain = [row for row in used if not leads[row].startswith("#")] or used
    usual = _most_common(filled[plain])
    remarks = []
    for row, following in zip(used, [*used[1:], None], strict=True):
        below = [] if following is None else rows.row(following)
        cells = rows.row(row)
        later = (rows.row(other) for other in plain if other > (following or row))
        if _is_comment(cells, below, usual) or _is_above_header(cells, below, later):
            continue
        if below and _is_title(cells, below, usual):
            if not _DECLARED.match(rows.data) or row:
                remarks.append(f"skipped {' '.join(filter(None, cells))!r:.60} above the header")
            continue
        body = [other for other in plain if other > row]
        header = _column_names(cells, extent[row], rows.widths[body], extent[body], remarks)
        return HeaderRow(row, header, remarks)
    return None


def _column_names(
    cells: list[str], extent: int, widths: np.ndarray, extents: np.ndarray, remarks: list[str]
) -> list[str]:
    """The header's cells, lined up with the rows below. An extent ends at the last filled cell."""
    header = cells[:extent]
    # R writes no cell above the row names. A delimiter that ends each row looks much the same.
    if 2 * (widths == len(cells) + 1).sum() > len(widths):
        has_corner = names.key(cells[0]) in ("", *names.ID_HEADERS)
        if (extents > len(cells)).sum() > (len(widths) / 2 if has_corner else 0):
            header = ["", *header]
        elif not has_corner:
            remarks.append(f"took {cells[0]!r} as the header of the first column, not the second")
    width = min(_most_common(extents), len(cells)) if len(extents) else 0
    return header + [""] * (width - len(header))


def _is_comment(cells: list[str], below: list[str], usual: int) -> bool:
    """Whether a row that begins with # is a comment, and not a header such as QIIME's."""
    if not cells[0].startswith("#") or names.key(cells[0]) in names.ID_HEADERS:
        return False
    above_header = bool(below) and (below[0][:1] == "#" or names.key(below[0]) in names.ID_HEADERS)
    return above_header or sum(map(bool, cells)) < usual or (usual < 3 and cells[0][1:2] == " ")


def _is_above_header(cells: list[str], below: list[str], later: Iterator[list[str]]) -> bool:
    """Whether a full-width row with a # is a comment: the next row has words above numbers."""
    if cells[0][:1] != "#" or names.key(cells[0]) in names.ID_HEADERS or any(map(is_number, below)):
        return False
    if cells[0][1:2] != " " and len(set(cells)) == len(cells):
        return False
    body = list(islice(later, 8))
    return bool(body) and any(
        name
        and not is_placeholder(name)
        and all(is_number("".join(row[at : at + 1])) for row in body)
        for at, name in enumerate(below[:256])
    )


def _is_title(cells: list[str], below: list[str], usual: int) -> bool:
    """A row that is mostly empty, unless it is the header of the numbers right below it."""
    filled = sum(map(bool, cells))
    if filled < sum(map(bool, below)) and names.key(below[0]) in names.ID_HEADERS:
        return names.key(cells[0]) not in names.ID_HEADERS
    if 2 * filled <= usual and filled + 1 < usual:
        return filled <= 2 or not any(map(is_number, below))
    alone = filled == 1 and bool(cells[0]) and names.key(cells[0]) not in names.ID_HEADERS
    if alone and sum(map(bool, below)) > 1:
        return not any(map(is_number, below[1:]))
    return False
