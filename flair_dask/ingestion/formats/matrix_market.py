"""MatrixMarket files, as coordinates or as a dense array."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError
from flair_dask.ingestion.files import File
from flair_dask.ingestion.formats.id_files import label_axes
from flair_dask.ingestion.formats.matrix import labelled
from flair_dask.ingestion.formats.spill import Spill
from flair_dask.ingestion.table import Reading, Table
from flair_dask.ingestion.text.cells import Rows, split_chunks
from flair_dask.ingestion.text.decoding import TextChunks, opening_text
from flair_dask.values.numbers import MISSING

BANNER = "%%matrixmarket"
LONGEST_AXIS, MOST_CELLS = 10**8, 10**12


def read_matrix_market(file: File, reading: Reading) -> Table:
    banner = opening_text(file).splitlines()[0].lower().split()
    dense, pattern, symmetric = (word in banner for word in ("array", "pattern", "symmetric"))
    if "complex" in banner or not ("general" in banner or (symmetric and not dense)):
        raise FlairError(
            f"{file.name} is a MatrixMarket {' '.join(banner[1:])}. "
            "Write it as a general matrix of integers or real numbers."
        )
    pieces = _pieces(file, reading)
    if (first := next(pieces, None)) is None:
        raise FlairError(f"{file.name} ends before its size. Check that it is not cut off.")
    size = _numbers(first[:1], 2 if dense else 3, file)[0]
    if not ((size >= 0) & np.isfinite(size) & (size == size.round())).all():
        raise FlairError(f"Line {first.lines[0]:,} of {file.name} is not a size. Write it again.")
    shape = int(size[0]), int(size[1])
    if max(shape) > LONGEST_AXIS or shape[0] * shape[1] > MOST_CELLS:
        raise FlairError(
            f"{file.name} announces a {shape[0]:,} × {shape[1]:,} matrix. The limits are "
            f"{LONGEST_AXIS:,} a side and {MOST_CELLS:,} cells. Is it the right file?"
        )
    axes = pd.RangeIndex(shape[0]), pd.RangeIndex(shape[1])
    in_rows, samples, species = label_axes(file.name, *axes, None, reading)

    spill, done = Spill(reading), 0
    for rows in chain([first[1:]], pieces):
        entries = _numbers(rows, 1 if dense else 2 if pattern else 3, file)
        if dense:
            places = np.column_stack(np.divmod(done + np.arange(len(rows)), shape[0])[::-1])
        else:
            places = entries[:, :2] - 1
        counts = np.ones(len(rows)) if pattern else entries[:, -1]
        _check(rows, places, counts, shape, file)
        places, counts = places[counts != 0], counts[counts != 0]
        sample, taxon = places.T[::-1] if in_rows else places.T
        spill.add(sample, taxon, counts)
        if symmetric:
            spill.add(taxon, sample, counts * (sample != taxon))
        done += len(rows)
    if done != (expected := shape[0] * shape[1] if dense else int(size[2])):
        raise FlairError(
            f"{file.name} announces {expected:,} entries but holds {done:,}. "
            "Check that it is not cut off."
        )
    return Table(samples, labelled(spill.blocks(len(samples), len(species)), species), len(species))


def _pieces(file: File, reading: Reading) -> Iterator[Rows]:
    plain = (chunk.translate(bytes.maketrans(b'\t"', b"  ")) for chunk in TextChunks(file, reading))
    for rows in split_chunks(plain, " ", file.name):
        rows = rows[rows.widths > 0]
        rows = rows[np.frombuffer(rows.data, np.uint8)[rows.starts[rows.firsts]] != ord("%")]
        if len(rows):
            yield rows


def _numbers(rows: Rows, width: int, file: File) -> np.ndarray:
    if (wrong := rows.widths != width).any():
        raise FlairError(
            f"Line {rows.lines[wrong.argmax()]:,} of {file.name} should hold {width} numbers. "
            "Check that the file is not cut off."
        )
    encoded = rows.raw((rows.firsts[:, None] + np.arange(width)).ravel()).dictionary_encode()
    spellings, which = encoded.dictionary.to_pandas(), encoded.indices.to_numpy()
    values = pd.to_numeric(spellings, errors="coerce").astype(float)
    if (wrong := (values.isna() & ~spellings.isin(MISSING)).to_numpy()[which]).any():
        cell = wrong.argmax()
        raise FlairError(
            f"Line {rows.lines[cell // width]:,} of {file.name} holds "
            f"{spellings[which[cell]]!r:.60}, which is not a number. Correct it."
        )
    return values.to_numpy()[which].reshape(-1, width)


def _check(
    rows: Rows, places: np.ndarray, counts: np.ndarray, shape: tuple[int, int], file: File
) -> None:
    inside = ((places >= 0) & (places < shape) & (places == places.round())).all(axis=1)
    for wrong, fault in (
        (~inside, f"lies outside the {shape[0]:,} × {shape[1]:,} matrix. Indices start at 1"),
        (counts < 0, "holds a negative count. Give untransformed counts"),
    ):
        if wrong.any():
            raise FlairError(f"Line {rows.lines[wrong.argmax()]:,} of {file.name} {fault}.")
