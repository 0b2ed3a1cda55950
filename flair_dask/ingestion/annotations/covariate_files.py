"""Covariates in CSV, TSV, QIIME metadata, a workbook, Parquet or an R file."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import files, names, r_files
from flair_dask.ingestion.annotations.frames import typed_frame
from flair_dask.ingestion.opening import Role, open_input, open_sheet
from flair_dask.ingestion.sheet import Batch, Sheet, read_ids
from flair_dask.ingestion.table import Reading
from flair_dask.stores.location import Location

_INSDC_TERMS = ("not applicable", "missing", "not collected", "not provided", "restricted access")
_MISSING_TERMS = {"": (), "blank": (), "no-missing": (), "insdc:missing": _INSDC_TERMS}


class CovariateFile(NamedTuple):
    frame: pd.DataFrame
    first_column: pd.Index | None = None  # as it was spelled, if no header marks ids
    row_numbers: pd.Index | None = None  # R's row names, if they were set to 1, 2, …


def read_covariate_file(source: Any, reading: Reading, role: Role) -> CovariateFile:
    with files.explaining(Location.of(source).url):
        file = open_input(source, role, reading)
        if r_files.is_r_file(file):
            found = r_files.read_part(file, role, reading)
            return CovariateFile(found.frame(), row_numbers=found.given_row_numbers())
        if file.peek().startswith(files.PARQUET):
            from flair_dask.ingestion.parquet import read_parquet_frame

            return CovariateFile(read_parquet_frame(file))
        return _read_sheet(open_sheet(file, role, reading), reading)


def _read_sheet(sheet: Sheet, reading: Reading) -> CovariateFile:
    batches = list(sheet.batches())
    if not batches:
        raise FlairError(f"{sheet.name} has a header but no rows. Check that it is not cut off.")
    id_column = _id_column(sheet, batches)
    if id_column is not None:
        # Files that were joined end to end repeat their header.
        header = sheet.header[id_column]
        batches = [
            batch[batch.texts(id_column) != header] if header else batch for batch in batches
        ]
    texts = {}
    for column, name in enumerate(sheet.header):
        if column == id_column or (column == 0 and sheet.keys[0] in names.UNNAMED_HEADERS):
            continue
        values = np.concatenate([batch.texts(column) for batch in batches])
        values = _without_declared_missing(values, sheet, column)
        if name in texts:
            raise FlairError(
                f"{sheet.name} has more than one column named {name!r}. Rename or remove one."
            )
        if name or values.any():
            texts[name or f"column_{column + 1}"] = values
    declared = sheet.declared_types
    if unknown := set(declared.values()) - {"#q2:types", "", "categorical", "numeric"}:
        raise FlairError(
            f"The #q2:types row of {sheet.name} holds {listing(sorted(unknown))}. "
            "Write 'categorical' or 'numeric', or leave the cell empty."
        )
    categorical = frozenset(
        name for column, name in enumerate(sheet.header) if declared.get(column) == "categorical"
    )
    frame = typed_frame(texts, sheet.decimal, sheet.delimiter, categorical)
    for name in texts:
        if name in categorical and "NA" in frame[name].cat.categories:
            reading.note(
                f"'NA' is a level of {name!r}, which is declared categorical. If it means a "
                "missing value, leave those cells empty."
            )
    if id_column is None:
        return CovariateFile(frame, pd.Index(next(iter(texts.values())), dtype=object))
    ids = np.concatenate([read_ids(batch, id_column, "sample") for batch in batches])
    index = pd.Index(ids, dtype=object, name=sheet.header[id_column] or None)
    return CovariateFile(frame.reindex(range(len(ids))).set_axis(index))


def _without_declared_missing(values: np.ndarray, sheet: Sheet, column: int) -> np.ndarray:
    scheme = sheet.declared_missing.get(column, "")
    if scheme not in _MISSING_TERMS:
        raise FlairError(
            f"The #q2:missing row of {sheet.name} holds {scheme!r}. Write 'blank', "
            "'INSDC:missing' or 'no-missing', or leave the cell empty."
        )
    return np.where(pd.Index(values).isin(_MISSING_TERMS[scheme]), "", values)


def _id_column(sheet: Sheet, batches: list[Batch]) -> int | None:
    named = names.find_column(sheet.keys, names.SAMPLE_HEADERS)
    if named is not None and sheet.starts_with_row_numbers():
        return named
    first = sheet.keys[0]
    if first in (*names.UNNAMED_HEADERS, *names.SAMPLE_HEADERS, "id") or sheet.declared_types:
        return 0
    if named is None:
        return None
    ids, others = (pd.Index(np.concatenate([b.texts(at) for b in batches])) for at in (named, 0))
    return None if names.gives_way(ids, others) else named
