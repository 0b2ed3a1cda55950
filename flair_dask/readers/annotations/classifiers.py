"""What classifiers write with no header: SINTAX, RDP, mothur, and QIIME 1's assignments."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError
from flair_dask.readers import files, names
from flair_dask.readers.annotations import lineages
from flair_dask.readers.files import File
from flair_dask.readers.table import Reading
from flair_dask.readers.text.cells import Rows, split_chunks
from flair_dask.readers.text.decoding import opening_text, text_chunks
from flair_dask.values.numbers import is_number
from flair_dask.values.ranks import DEPTHS

_SNIFFED_BYTES = 2**18  # a file may begin with many sequences that had no hit
_SINTAX = re.compile(r"[a-z]:.*\([\d.]+\)")


def is_headerless(file: File) -> bool:
    """Whether tabs part ids from lineages, and the first line that says anything has one."""
    if file.peek().startswith((files.PARQUET, files.ZIP, files.HDF5)):
        return False
    for line in opening_text(file, _SNIFFED_BYTES).splitlines():
        cells = _cells(line)
        if names.key(cells[0]) in names.ID_HEADERS:
            return False
        if not line.startswith("#") and (_is_rdp(cells) or lineages.taxon("".join(cells[1:2]))):
            return _is_rdp(cells) or lineages.is_lineage(cells[1]) or bool(_SINTAX.match(cells[1]))
    return False


def _cells(line: str) -> list[str]:
    return [cell.strip(' "\u00a0') for cell in line.split("\t")]


def _is_rdp(cells: list[str]) -> bool:
    """After the id and the strand come a name, its rank and a confidence, again and again."""
    return len(cells) > 4 and cells[3].lower() in (*DEPTHS, "rootrank") and is_number(cells[4])


def without_sizes(ids: np.ndarray) -> np.ndarray:
    """USEARCH and VSEARCH keep `;size=12` on a sequence's id, and leave it out of a table."""
    return pd.Series(ids, dtype=object).str.replace(r";size=\d+;?$", "", regex=True).to_numpy()


def read_lineages(
    file: File, limit: int | None, reading: Reading
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ids and lineages. A sequence with no hit has an empty lineage."""
    for rows in split_chunks(text_chunks(file, reading, limit), "\t", file.name):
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
    if _is_rdp(rows.row(int(rows.widths.argmax()))):
        reading.note(f"Every name in {file.basename} was kept, whatever its confidence.")
        joined = np.full(len(rows), "", object)
        for column in range(2, int(rows.widths.max()) - 1, 3):
            ranks = rows.column(column + 1)
            joined += np.where(ranks == "", "", ranks + ":" + rows.column(column) + ";")
        return joined
    # With a cutoff, SINTAX gives the strand and then the names that pass.
    has_cutoff = (rows.widths > 3) & pd.Index(rows.column(2)).isin(("+", "-"))
    return np.where(has_cutoff, rows.column(3), rows.column(1))
