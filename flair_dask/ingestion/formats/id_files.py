"""Lists of ids for the formats that hold none."""

import pandas as pd

from flair_dask.errors import FlairError
from flair_dask.ingestion import names
from flair_dask.ingestion.files import GIB, File, explaining
from flair_dask.ingestion.formats.orientation import species_in_rows
from flair_dask.ingestion.table import Reading
from flair_dask.ingestion.text.cells import split_chunks
from flair_dask.ingestion.text.decoding import TextChunks
from flair_dask.options import option_text

MOST_ID_BYTES = 4 * GIB
_HEADERS = (*names.ID_HEADERS, "x")  # R calls a vector x


def label_axes(
    name: str, rows: pd.Index, columns: pd.Index, by_format: str | None, reading: Reading
) -> tuple[bool, pd.Index, pd.Index]:
    """Whether species are in rows, then the samples' and the species' ids.

    A list of ids that fits only one axis says which that axis is.
    """
    lengths = (len(rows), len(columns))
    given = {
        option: _read_ids(path, lengths, reading)
        for option in ("sample_ids", "species_ids")
        if (path := getattr(reading.options, option))
    }
    for option, ids in given.items():
        if lengths.count(len(ids)) == 1:
            by_format = (
                "rows" if (len(ids) == len(rows)) == (option == "species_ids") else "columns"
            )
        elif len(ids) not in lengths:
            raise _misfit(option, ids, f"{name} is {len(rows):,} × {len(columns):,}", reading)
    in_rows = species_in_rows(name, rows, columns, by_format, reading)
    axes = {"sample_ids": columns if in_rows else rows, "species_ids": rows if in_rows else columns}
    for option, ids in given.items():
        if len(ids) != len(axes[option]):
            raise _misfit(option, ids, f"{name} needs {len(axes[option]):,}", reading)
    axes |= given
    return in_rows, axes["sample_ids"], axes["species_ids"]


def _misfit(option: str, ids: pd.Index, expected: str, reading: Reading) -> FlairError:
    return FlairError(
        f"{getattr(reading.options, option)} lists {len(ids):,} ids, but {expected}. "
        f"Give {option_text(option)} a file with one id a line, in the table's order."
    )


def _read_ids(path: str, lengths: tuple[int, int], reading: Reading) -> pd.Index:
    """The first column of each line."""
    file = File.open(path, reading.resources)
    with explaining(file.name):
        pieces = split_chunks(TextChunks(file, reading, MOST_ID_BYTES), "\t", file.name)
        ids = names.as_ids(text for rows in pieces for text in rows.column(0) if text)
    return ids[1:] if len(ids) - 1 in lengths and names.key(ids[0]) in _HEADERS else ids
