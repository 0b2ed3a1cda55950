"""Tables that can be read in any order: arrays in memory, and chunked arrays on disk."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError
from flair_dask.readers.formats.spill import Spill
from flair_dask.readers.names import as_ids
from flair_dask.readers.table import BLOCK_CELLS, Reading, block_width, numeric
from flair_dask.stores.arrays import spans
from flair_dask.stores.survey_tally import SpeciesBlock

# The most to hold for the sake of reading each chunk of the source once and in order.
BAND_CELLS = 2**24

Counts = Iterable[tuple[slice, np.ndarray]]  # spans of species, with (sample, species) counts


@dataclass(frozen=True)
class Matrix:
    shape: tuple[int, int]
    read: Callable[[slice, slice], np.ndarray]
    chunks: tuple[int, int] = (1, 1)  # what the source reads as a whole

    @classmethod
    def of(cls, array: Any, name: str) -> "Matrix":
        """From anything that slices like a NumPy array."""
        if len(array.shape) != 2:
            raise FlairError(
                f"{name} has shape {tuple(array.shape)}. "
                "Give a table with two dimensions, samples × species."
            )
        chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None) or (1, 1)
        return cls(array.shape, lambda rows, columns: numeric(array[rows, columns], name), chunks)

    def transposed(self) -> "Matrix":
        return Matrix(self.shape[::-1], lambda a, b: self.read(b, a).T, self.chunks[::-1])

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Matrix":
        return replace(self, read=lambda rows, columns: function(self.read(rows, columns)))

    def tiles(self) -> Iterator[tuple[slice, slice]]:
        """Whole chunks, all rows at a time where that fits in memory."""
        (n, p), (height, width) = self.shape, self.chunks
        if n * min(width, p) <= BAND_CELLS:
            height, width = max(n, 1), width * max(block_width(n) // width, 1)
        else:
            height *= max(BLOCK_CELLS // (height * width), 1)
        return ((rows, columns) for columns in spans(p, width) for rows in spans(n, height))

    def counts(self, reading: Reading) -> Counts:
        """Taking the columns as species."""
        n, p = self.shape
        spill = None
        for rows, columns in self.tiles():
            if rows.stop - rows.start == n:
                yield columns, self.read(rows, columns)
            else:
                spill = spill or Spill(reading)
                spill.add_tile(self.read(rows, columns), rows.start, columns.start)
        if spill:
            yield from spill.blocks(n, p)


def labelled(
    counts: Counts, ids: Any, taxonomy: Callable[[slice], pd.DataFrame | None] | None = None
) -> Iterator[SpeciesBlock]:
    """`ids` is an index of text, an array on disk, or a RangeIndex where there are none."""
    for span, values in counts:
        names = None
        if not isinstance(ids, pd.RangeIndex):
            names = (ids[span] if isinstance(ids, pd.Index) else as_ids(ids[span])).to_numpy()
        if names is not None and (empty := np.flatnonzero(names == "")).size:
            number = span.start + empty[0] + 1
            raise FlairError(f"In the table, species number {number} has no id. Give it one.")
        yield SpeciesBlock(names, values, taxonomy(span) if taxonomy else None)
