"""The column that numbers the cells of a grid, or other new samples."""

import re
from collections.abc import Collection

import pandas as pd

from flair_dask.ingestion import names
from flair_dask.ingestion.roles import naming
from flair_dask.values.labels import is_coordinate, spelling_of, without_spellings

_CELL_HEADER = re.compile(r"(grid)?(cell|pixel|point|grid)(id|no|nr|number|index)?|(f|g|object)?id")


def with_cell_ids(
    frame: pd.DataFrame, taken: Collection[str | None], measured: Collection[str]
) -> pd.DataFrame:
    """The frame with that column as its index, if it has no ids but row numbers."""
    is_bare = names.is_default(frame.index)
    if not (is_bare or names.is_row_numbers(frame.index.to_numpy())):
        return frame
    # Rising numbers may be the survey's own ids, which none of its covariates should replace.
    headers = [name for name in without_spellings(frame) if is_bare or name not in measured]
    choices = [name for name in headers if _CELL_HEADER.fullmatch(names.key(name))]
    for first in headers[:1] if is_bare else ():
        is_measure = first in measured or naming.is_measure(first) or is_coordinate(first)
        if frame[first].dtype.kind in "iuf" and (naming.is_label(first) or not is_measure):
            choices.append(first)
    for name in choices:
        column = frame[name]
        is_whole = column.dtype.kind != "f" or (column % 1 == 0).all()
        if name not in taken and is_whole and column.is_unique and not column.hasnans:
            ids = names.as_ids(frame.get(spelling_of(name), column))
            return frame.drop(columns=[name, spelling_of(name)], errors="ignore").set_axis(ids)
    return frame
