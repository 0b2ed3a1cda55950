"""Delimited text as a sheet: CSV, TSV, QIIME's classic tables and what R writes."""

from itertools import chain

from flair_dask.errors import FlairError
from flair_dask.ingestion import names
from flair_dask.ingestion.files import MIB, File
from flair_dask.ingestion.sheet import Sheet
from flair_dask.ingestion.table import Reading
from flair_dask.ingestion.text.batches import DIRECTIVES, Body, Format
from flair_dask.ingestion.text.cells import Rows, Splitter
from flair_dask.ingestion.text.decoding import TextChunks
from flair_dask.ingestion.text.dialect import find_delimiter, find_header, has_qiime_header
from flair_dask.ingestion.text.portions import DivisibleText

HEAD_LINES, HEAD_BYTES = 8, 16 * MIB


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
