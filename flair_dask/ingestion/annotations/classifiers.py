"""What classifiers write with no header: SINTAX, RDP, mothur, and QIIME 1's assignments."""

import re
from collections.abc import Iterator
from functools import reduce

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError
from flair_dask.ingestion import files, names
from flair_dask.ingestion.annotations import lineages
from flair_dask.ingestion.files import File
from flair_dask.ingestion.table import Reading
from flair_dask.ingestion.text.cells import Rows, split, split_chunks
from flair_dask.ingestion.text.decoding import TextChunks, opening_text
from flair_dask.values.numbers import is_number
from flair_dask.values.ranks import DEPTHS

_SNIFFED_BYTES = 2**18  # a file may begin with many sequences that had no hit
_SNIFFED_LINES = 2000
_SINTAX = re.compile(r"[a-z]:.*\([\d.]+\)")


def headerless_delimiter(file: File) -> str | None:
    """What parts ids from lineages, if the first line that says anything has a lineage."""
    if file.peek().startswith((files.PARQUET, files.ZIP, files.HDF5)):
        return None
    head = "\n".join([*opening_text(file, _SNIFFED_BYTES).splitlines()[:_SNIFFED_LINES], ""])
    for delimiter in "\t" if "\t" in head else ",;":
        rows = split(head.encode(), delimiter, strays=True)
        if _is_rdp(rows) or _begins_with_lineage(rows):
            return delimiter
    return None


def _begins_with_lineage(rows: Rows) -> bool:
    for name, second in zip(rows.column(0), rows.column(1), strict=True):
        # A comma within a lineage is not the delimiter.
        if names.key(name) in names.ID_HEADERS or _SINTAX.match(name.rpartition(";")[2]):
            return False
        if not name.startswith("#") and lineages.taxon(second):
            return lineages.is_lineage(second) or _SINTAX.match(second) is not None
    return False


def _is_rdp(rows: Rows) -> bool:
    """After the id and the strand come a name, its rank and a confidence, again and again."""
    ranks = (pd.Index(rows.column(at)).isin((*DEPTHS, "rootrank")) for at in (3, 6))
    return any(map(is_number, rows[np.logical_and(*ranks)][:100].column(4)))


def without_sizes(ids: np.ndarray) -> np.ndarray:
    """USEARCH and VSEARCH keep `;size=12` on a sequence's id, and leave it out of a table."""
    return pd.Series(ids, dtype=object).str.replace(r";size=\d+;?$", "", regex=True).to_numpy()


def read_lineages(
    file: File, delimiter: str, limit: int | None, reading: Reading
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ids and lineages. A sequence with no hit has an empty lineage."""
    for rows in split_chunks(TextChunks(file, reading, limit), delimiter, file.name):
        ids = rows.column(0)
        rows = rows[~pd.Index(ids, dtype=object).str.startswith("#") & (rows.filled()[0] > 0)]
        if not len(rows):
            continue
        ids = names.as_ids(rows.column(0)).to_numpy()
        if (ids == "").any():
            raise FlairError(
                f"There is no species id on line {rows.lines[(ids == '').argmax()]:,} of "
                f"{file.name}. Give it one, or remove the row."
            )
        yield without_sizes(ids), _lineages(rows, file, reading)


def _lineages(rows: Rows, file: File, reading: Reading) -> np.ndarray:
    if _is_rdp(rows):
        reading.note(f"Every name in {file.basename} was kept, whatever its confidence.")
        joined = np.full(len(rows), "", object)
        for column in range(2, int(rows.widths.max()) - 1, 3):
            ranks = rows.column(column + 1)
            joined += np.where(ranks == "", "", ranks + ":" + rows.column(column) + ";")
        return joined
    if any("__" in text for text in rows[:100].column(2)):  # a column for each rank
        return reduce(np.add, (rows.column(at) + ";" for at in range(1, rows.widths.max())))
    # With a cutoff, SINTAX gives the strand and then the names that pass.
    has_cutoff = (rows.widths > 3) & pd.Index(rows.column(2)).isin(("+", "-"))
    return np.where(has_cutoff, rows.column(3), rows.column(1))
