"""Excel workbooks. A worksheet is copied to text, so that one reader serves both."""

import csv
import datetime
import io
import re
import tempfile
import zipfile
from xml.etree import ElementTree

import python_calamine as calamine

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion.files import GIB, File, too_large
from flair_dask.ingestion.sheet import Sheet
from flair_dask.ingestion.table import Reading
from flair_dask.ingestion.text.delimited import open_text_sheet
from flair_dask.options import option_text

MOST_WORKBOOK_BYTES = 2 * GIB


def open_workbook_sheet(file: File, reading: Reading, option: str | None) -> Sheet:
    """`option` is the field of ReadOptions that names the worksheet; None for the taxonomy."""
    archive = file.archive()
    if sum(member.file_size for member in archive.infolist()) > MOST_WORKBOOK_BYTES:
        raise too_large(f"Unpacked, {file.name}", MOST_WORKBOOK_BYTES, "Save the sheet as CSV.")
    file.stream.seek(0)
    try:
        with calamine.load_workbook(file.stream) as book:
            title = _choose(book, file, reading, option)
            _check_formulas(archive, title, file.name)
            worksheet = book.get_sheet_by_name(title, load_merged_cells=False)
    except calamine.CalamineError as error:
        raise FlairError(
            f"Cannot read {file.name}: {error}. If it opens in a spreadsheet program, delete any "
            "stray cells far from the table, or save the sheet as CSV."
        ) from error
    copy = file.resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    text = io.TextIOWrapper(copy, "utf-8", newline="")
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    decimal = None
    for row in worksheet.iter_rows(preserve_errors=True):
        writer.writerow(map(_text, row))
        if not decimal and any(isinstance(value, float) and value % 1 for value in row):
            decimal = "."  # Python's, whatever the cells that were typed as text use
    text.detach()
    copy.seek(0)
    as_text = File(file.name, copy, file.resources)
    return open_text_sheet(
        as_text, reading, metadata=option != "sheet", from_workbook=True, decimal=decimal
    )


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, calamine.CellError):
        return value.value
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return " ".join(str(value).splitlines())


def _choose(
    book: calamine.CalamineWorkbook, file: File, reading: Reading, option: str | None
) -> str:
    """The title of the sheet that the option names, or else of the only one that could serve."""
    sheets = [each for each in book.sheets_metadata if each.typ == calamine.SheetTypeEnum.WorkSheet]
    titles = [sheet.name for sheet in sheets]
    wanted = getattr(reading.options, option) if option else None
    if wanted in titles:
        return wanted
    if len(titles) == 1 and wanted is None:
        return titles[0]
    visible = [each.name for each in sheets if each.visible == calamine.SheetVisibleEnum.Visible]
    tables = [title for title in visible if _holds_table(book, title)]
    if word := {None: "tax", "trait_sheet": "trait"}.get(option):
        tables = [title for title in tables if word in title.lower()] or tables
    if len(tables) == 1 and wanted is None:
        reading.note(f"Read the sheet {tables[0]!r} of {file.basename}.")
        return tables[0]
    remedy = f"Choose one with {option_text(option)}." if option else "Name one of them 'taxonomy'."
    fault = "has several sheets" if wanted is None else f"has no sheet {wanted!r}, only"
    raise FlairError(f"{file.name} {fault}: {listing(titles, 12)}. {remedy}")


def _holds_table(book: calamine.CalamineWorkbook, title: str) -> bool:
    rows = book.get_sheet_by_name(title, load_merged_cells=False).to_python(nrows=50)
    return sum(len(row) - row.count("") > 1 for row in rows) > 1


def _check_formulas(archive: zipfile.ZipFile, title: str, name: str) -> None:
    """calamine gives a formula with no value as empty or 0, which would pass for an absence."""
    workbook = archive.read("xl/workbook.xml")
    sheets = ElementTree.fromstring(workbook).findall("{*}sheets/{*}sheet")
    (sheet,) = (each for each in sheets if each.get("name") == title)
    (link,) = (value for key, value in sheet.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    path = {each.get("Id"): each.get("Target", "") for each in links}[link]
    xml = archive.read(path[1:] if path.startswith("/") else f"xl/{path}")
    if b"f>" not in xml:  # no formula ends anywhere, so most sheets need no parsing
        return
    # Libraries that cannot calculate store 0 for a formula, and ask for a calculation.
    no_values = ("", "0") if re.search(rb'fullCalcOnLoad="(1|true)"', workbook) else ("",)
    for _, row in ElementTree.iterparse(io.BytesIO(xml)):
        if row.tag.endswith("}row"):
            for cell in row.iterfind("{*}c[{*}f]"):
                # A formula that gave an empty string has the type "str".
                if cell.get("t", "n") == "n" and cell.findtext("{*}v", "") in no_values:
                    raise FlairError(
                        f"Cell {cell.get('r')} of {name} is a formula that was never calculated, "
                        "so the workbook holds no value for it. Open the workbook in a "
                        "spreadsheet program, recalculate it and save it."
                    )
            row.clear()
