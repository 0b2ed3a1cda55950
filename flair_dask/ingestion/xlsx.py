"""Excel workbooks. A worksheet is copied to text, so that one reader serves both."""

import csv
import datetime
import io
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion.files import GIB, MIB, File, too_large
from flair_dask.ingestion.sheet import UNCALCULATED, Sheet, uncalculated
from flair_dask.ingestion.table import Reading
from flair_dask.ingestion.text.delimited import open_text_sheet
from flair_dask.options import option_text

MOST_WORKBOOK_BYTES = 2 * GIB
_FORMULA = re.compile(rb"</(?:\w+:)?f>")


def open_workbook_sheet(file: File, reading: Reading, option: str | None) -> Sheet:
    """`option` is the field of ReadOptions that names the worksheet; None for the taxonomy."""
    import openpyxl

    archive = file.archive()
    if sum(member.file_size for member in archive.infolist()) > MOST_WORKBOOK_BYTES:
        raise too_large(f"Unpacked, {file.name}", MOST_WORKBOOK_BYTES, "Save the sheet as CSV.")
    copy = file.resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(file.seekable(), read_only=True, data_only=True)
        file.resources.callback(book.close)
        worksheet = _choose(book, file, reading, option)
        text = io.TextIOWrapper(copy, "utf-8", newline="")
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        decimal = None
        rows = _rows(worksheet)
        if _has_formulas(archive):
            written = openpyxl.load_workbook(file.seekable(), read_only=True)
            file.resources.callback(written.close)
            rows = _marking_formulas(worksheet, written[worksheet.title], _is_stale(archive))
        for number, row in enumerate(_padded(worksheet, rows), start=1):
            if UNCALCULATED in row and (option != "sheet" or number == 1):
                column = openpyxl.utils.get_column_letter(row.index(UNCALCULATED) + 1)
                raise uncalculated(f"Cell {column}{number} of {file.name}")
            writer.writerow(map(_text, row))
            if not decimal and any(isinstance(value, float) and value % 1 for value in row):
                decimal = "."  # Python's, whatever the cells that were typed as text use
    text.detach()
    copy.seek(0)
    as_text = File(file.name, copy, file.resources)
    return open_text_sheet(
        as_text, reading, metadata=option != "sheet", from_workbook=True, decimal=decimal
    )


def _rows(worksheet: Any) -> Iterator[list[object]]:
    worksheet.reset_dimensions()  # some programs record them wrongly
    return map(list, worksheet.iter_rows(values_only=True))


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    """A search of the bytes, which spares most workbooks a second reading."""
    for path in archive.namelist():
        if path.startswith("xl/worksheets/") and path.endswith(".xml"):
            with archive.open(path) as stream:
                seam = b""
                while chunk := stream.read(MIB):
                    if _FORMULA.search(seam + chunk):
                        return True
                    seam = chunk[-16:]
    return False


def _is_stale(archive: zipfile.ZipFile) -> bool:
    """Libraries that cannot calculate store 0 for a formula, and ask for a calculation."""
    return re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")) is not None


def _marking_formulas(values: Any, written: Any, is_stale: bool) -> Iterator[list[object]]:
    def value(cell: Any, source: Any) -> object:
        # A formula that gave an empty string has the type of one.
        is_lacking = cell.data_type == "n" and (cell.value is None or (is_stale and not cell.value))
        return UNCALCULATED if source.data_type == "f" and is_lacking else cell.value

    values.reset_dimensions()
    written.reset_dimensions()
    for cells, sources in zip(values.iter_rows(), written.iter_rows(), strict=True):
        yield list(map(value, cells, sources))


def _padded(worksheet: Any, rows: Iterator[list[object]]) -> Iterator[list[object]]:
    """A workbook leaves out the empty cells at the end of a row."""
    width = max(map(len, islice(_rows(worksheet), 200)), default=0)
    return (row + [""] * (width - len(row)) for row in rows)


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else " ".join(str(value).splitlines())


def _choose(book: Any, file: File, reading: Reading, option: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    wanted = getattr(reading.options, option) if option else None
    if wanted in sheets:
        return sheets[wanted]
    if len(sheets) == 1 and wanted is None:
        return book.worksheets[0]
    tables = [title for title, sheet in sheets.items() if _holds_table(sheet)]
    if word := {None: "tax", "trait_sheet": "trait"}.get(option):
        tables = [title for title in tables if word in title.lower()] or tables
    if len(tables) == 1 and wanted is None:
        reading.note(f"Read the sheet {tables[0]!r} of {file.basename}.")
        return sheets[tables[0]]
    remedy = f"Choose one with {option_text(option)}." if option else "Name one of them 'taxonomy'."
    fault = "has several sheets" if wanted is None else f"has no sheet {wanted!r}, only"
    raise FlairError(f"{file.name} {fault}: {listing(sheets, 12)}. {remedy}")


def _holds_table(worksheet: Any) -> bool:
    wide = [row for row in islice(_rows(worksheet), 50) if len(row) - row.count(None) > 1]
    return worksheet.sheet_state == "visible" and len(wide) > 1
