"""Rows of a Parquet file, and the numbers in their cells."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from flair_dask.errors import FlairError
from flair_dask.ingestion import names
from flair_dask.ingestion.roles.evidence import BLANK, TEXT
from flair_dask.options import option_text
from flair_dask.values.numbers import MISSING, parse_numbers

_PLAIN = (pa.int64(), pa.float64(), pa.int32(), pa.float32())


@dataclass(frozen=True)
class ArrowBatch:
    records: pa.RecordBatch
    numbers: np.ndarray  # of the rows in the file, from 1
    name: str

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: np.ndarray) -> "ArrowBatch":
        return replace(self, records=self.records.filter(rows), numbers=self.numbers[rows])

    def place(self, row: int) -> str:
        return f"row {self.numbers[row]:,} of {self.name}"

    def texts(self, column: int) -> np.ndarray:
        values = self.records.column(column).to_pylist()
        joined = (";".join(map(str, item)) if isinstance(item, list) else item for item in values)
        return names.as_ids(joined).to_numpy()

    def glance(self, columns: np.ndarray) -> np.ndarray:
        values = np.empty((len(self), len(columns)), order="F")
        for slot, column in enumerate(columns.tolist()):
            cells = self.records.column(column)
            try:
                numbers = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            except pa.ArrowException:
                texts = self.texts(column)
                numbers = parse_numbers(pa.array(texts, pa.string()), ".")
                numbers[np.isnan(numbers)] = TEXT
                numbers[pd.Index(texts).isin(("", *MISSING))] = np.nan
            values[:, slot] = BLANK if cells.type == pa.null() else numbers
        return values

    def counts(self, columns: np.ndarray, empty: float | None = None) -> np.ndarray:
        """A null is unobserved: it is how pandas and R store NaN and NA."""
        counts = np.empty((len(self), len(columns)), order="F")
        for slot, column in enumerate(columns.tolist()):
            cells = self.records.column(column)
            if cells.type in _PLAIN and not cells.null_count:  # a cast costs as much again
                counts[:, slot] = cells.to_numpy()
                continue
            try:
                values = cells.cast(pa.float64(), safe=False)
            except pa.ArrowException as error:
                raise FlairError(
                    f"The column {self.records.schema.names[column]!r} of {self.name} does not "
                    f"hold counts ({error}). Correct it, or name it in {option_text('ignore')}."
                ) from error
            values = values if empty is None else values.fill_null(empty)
            counts[:, slot] = values.to_numpy(zero_copy_only=False)
        if (counts < 0).any():
            row, slot = np.argwhere(counts < 0)[0]
            raise FlairError(
                f"The column {self.records.schema.names[columns[slot]]!r} holds "
                f"{counts[row, slot]:g} on {self.place(row)}. Counts cannot be negative."
            )
        return counts


@dataclass(frozen=True)
class Columns:
    """How the columns of a file become those of its sheet."""

    name: str
    order: list[int]
    ranged: pd.Index | None  # ids that are in no column

    def batch(self, records: pa.RecordBatch, start: int) -> ArrowBatch:
        rows = np.arange(start, start + len(records))
        records = records.select(self.order)
        if self.ranged is not None:
            records = records.add_column(0, "index", pa.array(self.ranged[rows].to_numpy()))
        return ArrowBatch(records, rows + 1, self.name)
