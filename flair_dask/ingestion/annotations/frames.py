"""Frames of covariates with plain column types, from text or from other frames."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion.annotations.lineages import as_lineage
from flair_dask.ingestion.roles import naming
from flair_dask.values import numbers
from flair_dask.values.columns import is_text, text_column, typed_column
from flair_dask.values.dates import parse_dates
from flair_dask.values.labels import is_spelling, merges_labels, spelling_of


def typed_frame(
    columns: Mapping[str, np.ndarray],
    decimal: str | None,
    delimiter: str = "\t",
    categorical: frozenset[str] = frozenset(),
) -> pd.DataFrame:
    """Columns of text as numbers, booleans or dates, followed by the text of those that changed.

    Unless it is given, a column's decimal mark is told from the column, then from the others.
    """
    texts = {name: pa.array(values, pa.string()) for name, values in columns.items()}
    proven = {name: numbers.proven_decimal(values) for name, values in texts.items()}
    marks = set(proven.values()) - {None}
    in_common = marks.pop() if len(marks) == 1 else None
    typed, spellings = {}, {}
    for name, values in columns.items():
        if name in categorical:
            levels = pd.Series(values, dtype=object)  # NA may be Namibia or North America
            typed[name] = levels.mask(levels == "").astype("category")
        else:
            mark = decimal or proven[name] or in_common
            typed[name] = typed_column(
                values, mark or numbers.customary_decimal(texts[name], delimiter)
            )
            text = text_column(values)
            if naming.is_label(name) and merges_labels(typed[name], text):
                typed[name] = text.astype("category")
            elif not is_text(typed[name]):
                spellings[spelling_of(name)] = text
    return pd.DataFrame(typed | spellings)


def embedded_covariates(
    columns: Mapping[str, Iterable[object]], decimal: str | None
) -> pd.DataFrame | None:
    """A BIOM file's covariates, typed from their text, since it often holds numbers as text."""
    texts = {name: np.array([*map(as_lineage, values)], object) for name, values in columns.items()}
    return typed_frame(texts, decimal) if texts else None


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """With text for names, and NumPy's types wherever they lose nothing."""
    headers = pd.Index([str(name) for name in frame.columns], dtype=object)
    if isinstance(frame.columns, pd.RangeIndex):
        headers = pd.Index([f"x{j + 1}" for j in range(len(headers))], dtype=object)
    if headers.has_duplicates:
        raise FlairError(
            "The covariates have more than one column named "
            f"{listing(headers[headers.duplicated()].unique())}. Rename or remove the repeats."
        )
    columns = (
        (column if is_spelling(name) else _plain_column(column)).array
        for name, column in frame.items()
    )
    return pd.DataFrame(dict(zip(headers, columns, strict=True)), index=frame.index)


def _plain_column(column: pd.Series) -> pd.Series:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return column
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    values = column.astype(object).where(column.notna(), np.nan)
    kind = pd.api.types.infer_dtype(values)
    if kind == "boolean":
        return values.astype("boolean" if values.hasnans else bool)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return values.astype("int64" if kind == "integer" and not values.hasnans else "float64")
    if kind == "bytes":  # some programs do not mark Parquet's strings as text
        values = values.str.decode("utf-8", "replace")
    text = values.map(str, na_action="ignore").astype(object)
    dates = parse_dates(text)
    return text if dates is None else dates
