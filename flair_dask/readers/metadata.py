"""Covariates that a file holds as text."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from flair_dask.readers import numbers
from flair_dask.readers.columns import text_column, typed_column
from flair_dask.readers.lineages import as_lineage


def typed_frame(
    columns: Mapping[str, np.ndarray],
    decimal: str | None,
    delimiter: str = "\t",
    categorical: frozenset[str] = frozenset(),
) -> pd.DataFrame:
    """Unless given, a column's decimal mark is told from the column, then from the others."""
    texts = {name: pa.array(values, pa.string()) for name, values in columns.items()}
    proven = {name: numbers.proven_decimal(values) for name, values in texts.items()}
    marks = set(proven.values()) - {None}
    in_common = marks.pop() if len(marks) == 1 else None
    typed = {}
    for name, values in columns.items():
        if name in categorical:
            typed[name] = text_column(values).astype("category")
        else:
            mark = decimal or proven[name] or in_common
            typed[name] = typed_column(
                values, mark or numbers.customary_decimal(texts[name], delimiter)
            )
    return pd.DataFrame(typed)


def embedded_covariates(
    columns: Mapping[str, Iterable[object]], decimal: str | None
) -> pd.DataFrame | None:
    """BIOM files hold numbers as text as often as not."""
    texts = {name: np.array([*map(as_lineage, values)], object) for name, values in columns.items()}
    return typed_frame(texts, decimal) if texts else None
