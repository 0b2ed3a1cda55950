"""Covariates from a file, a frame or an array, as a frame with plain column types."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import names
from flair_dask.ingestion.alignment import mostly_among, respelling_hint
from flair_dask.ingestion.annotations.frames import plain_frame, typed_frame
from flair_dask.ingestion.files import is_path
from flair_dask.ingestion.opening import Role
from flair_dask.ingestion.roles import naming
from flair_dask.ingestion.table import Reading, numeric
from flair_dask.options import option_text
from flair_dask.read_options import ReadOptions
from flair_dask.values.columns import is_text, similar_levels, stray_values
from flair_dask.values.dates import is_date, serial_dates
from flair_dask.values.labels import (
    is_coordinate,
    is_spelling,
    similar_column,
    spelling_of,
    without_spellings,
)
from flair_dask.values.numbers import is_number

_CELL_HEADER = re.compile(r"(grid)?(cell|pixel|point|grid)(id|no|nr|number|index)?|(f|g|object)?id")
_DATE_WORDS = {"date", "dates", "datetime", "datum", "fecha", "timestamp", "collected", "sampled"}


@dataclass
class Covariates:
    """A frame, and the columns that may prove to be its ids once the table's are known."""

    frame: pd.DataFrame
    candidates: dict[str, pd.Index] = field(default_factory=dict)
    id_header: str = ""  # of the column that became the index
    row_numbers: pd.Index | None = None  # from R: they are the ids only if the table has them

    def inform(self, reading: Reading) -> None:
        """Tell `reading` the samples' ids and the covariates, which help it to read the table."""
        choices = [ids for ids in self.candidates.values() if ids.is_unique]
        if not names.is_default(self.frame.index):
            choices.insert(0, self.frame.index)
        reading.known_samples, *reading.other_sample_ids = choices or [None]
        reading.covariate_names = [*without_spellings(self.frame)]
        reading.covariates_of = self._rows_for

    def _rows_for(self, samples: pd.Index) -> pd.DataFrame:
        """The rows of these samples, whose ids are not yet checked. An unknown one's is empty."""
        frame = self.frame if names.is_default(samples) else self.indexed(samples)
        if names.is_default(samples) or names.is_default(frame.index):
            return frame.reset_index(drop=True).reindex(range(len(samples)))
        return frame[~frame.index.duplicated()].reindex(samples)

    def indexed(self, samples: pd.Index) -> pd.DataFrame:
        """The frame, indexed by the column that holds these samples, or that can only be ids."""
        if not names.is_default(self.frame.index):
            return self._by_better_ids(samples)
        matching = [name for name, ids in self.candidates.items() if mostly_among(ids, samples)]
        if not matching and (numbers := self._numbers_holding(samples)) is not None:
            return self.frame.set_axis(numbers)
        distinct = [
            name
            for name, ids in self.candidates.items()
            if ids.is_unique
            and _is_words(self.frame[name])
            and (name == self.frame.columns[0] or respelling_hint(samples, ids))
        ]
        for name in matching + distinct:
            return self.frame.drop(columns=name).set_axis(self.candidates[name])
        return self.frame

    def _numbers_holding(self, samples: pd.Index) -> pd.Index | None:
        """A column such as `plot`, or R's row names, with a number for each of these samples."""
        labels = [
            names.as_ids(column)
            for name, column in without_spellings(self.frame).items()
            if column.dtype.kind in "iuf" and naming.is_label(name)
        ]
        for ids in (*labels, self.row_numbers):
            if ids is not None and ids.is_unique and len(samples) and samples.isin(ids).all():
                return ids
        return None

    def _by_better_ids(self, samples: pd.Index) -> pd.DataFrame:
        """Index by another column if the table uses it, such as an SRA run table's accessions."""
        frame = self.frame
        if mostly_among(frame.index, samples):
            return frame
        for name, ids in self.candidates.items():
            if ids.is_unique and mostly_among(ids, samples):
                former = {self.id_header: frame.index.to_numpy()} if self.id_header else {}
                return frame.drop(columns=name).assign(**former).set_axis(ids)
        return frame


def _is_words(column: pd.Series) -> bool:
    return is_text(column) and not stray_values(column)


def read_covariate_table(
    source: Any,
    options: ReadOptions | None = None,
    variables: Collection[str] | None = None,
    measured: Collection[str] = (),
) -> pd.DataFrame:
    """A (sample, covariate) frame, indexed by id, or by a RangeIndex where there are none.

    If the needed `variables` are given, the ids may also be another first column of distinct
    names, or the numbers of a grid's cells, but never a `measured` column. The frame then keeps
    the text of its numeric columns too: see `values.labels.spelling_of`.
    """
    reading = Reading(options or ReadOptions())
    with reading.resources:
        loaded = load_covariates(source, reading)
    if variables is None:
        return with_serial_dates(without_spellings(loaded.frame), reading)
    # A misspelt column is left in place, to be pointed out.
    lacking = [name for name in variables if name not in loaded.frame]
    taken = {*variables, *(similar_column(name, loaded.frame) for name in lacking)}
    spare = {name: ids for name, ids in loaded.candidates.items() if name not in taken}
    frame = Covariates(loaded.frame, spare).indexed(pd.Index([]))
    frame = frame if loaded.id_header else _with_cell_ids(frame, taken, measured)
    return with_serial_dates(frame, reading)


def _with_cell_ids(
    frame: pd.DataFrame, taken: Collection[str | None], measured: Collection[str]
) -> pd.DataFrame:
    """If the frame has no ids but row numbers, index it by the column that numbers its cells."""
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


def load_covariates(source: Any, reading: Reading, role: Role = "covariates") -> Covariates:
    if is_path(source):
        from flair_dask.ingestion.annotations.covariate_files import read_covariate_file

        frame, first_column, row_numbers = read_covariate_file(source, reading, role)
    else:
        frame, first_column, row_numbers = _as_frame(source), None, None
    id_header = frame.index.name
    frame, id_column = _with_ids(frame)
    frame = plain_frame(frame)
    if not names.is_default(frame.index):
        names.check_ids(frame.index, "sample", str(source) if is_path(source) else "the covariates")
    candidates = {} if first_column is None else {frame.columns[0]: first_column}
    for name, column in without_spellings(frame).items():
        is_free_text = is_text(column) and names.is_default(frame.index)
        if is_free_text or (column.dtype.kind == "O" and column.is_unique):  # a factor too
            candidates.setdefault(name, names.as_ids(column))
    return Covariates(frame, candidates, str(id_column or id_header or ""), row_numbers)


def _as_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return source.to_frame("x1" if source.name is None else source.name)
    if hasattr(source, "to_pandas"):
        frame = _as_frame(source.to_pandas())
        # xarray names the row numbers that it makes up for a dimension without labels.
        unlabelled = frame.index.name not in getattr(source, "indexes", [frame.index.name])
        return frame.reset_index(drop=True) if unlabelled else frame
    if isinstance(source, dict):
        try:
            return pd.DataFrame(source)
        except ValueError as error:
            raise FlairError(f"The covariates do not make a frame: {error}.") from error
    if getattr(getattr(source, "dtype", None), "names", None):
        return pd.DataFrame(source)
    source = np.array(source, object) if isinstance(source, list | tuple) else source
    values = numeric(source, "The array of covariates")
    if values.ndim not in (1, 2):
        raise FlairError(
            f"The covariates have shape {values.shape}. Give a path, a frame, or an array with "
            "a row for each sample."
        )
    values = values[:, None] if values.ndim == 1 else values
    if len(values) > 1 and values.shape[1] and (values[:, 0] == 1).all():
        values = values[:, 1:]  # the design brings its own intercept
    return pd.DataFrame(values, columns=[f"x{j + 1}" for j in range(values.shape[1])])


def _with_ids(frame: pd.DataFrame) -> tuple[pd.DataFrame, object]:
    """Index by a column named like ids, if the index is only row numbers, in whatever order.

    Returns the frame, and the header of that column or None.
    """
    if frame.index.name is None and frame.index.dtype.kind in "iu":
        keys = [names.key(name) for name in frame.columns]
        position = names.find_column(keys, names.SAMPLE_HEADERS)
        if position is None and keys[:1] == ["id"]:
            position = 0
        if position is not None:
            ids = names.as_ids(frame.iloc[:, position])
            if not names.gives_way(ids, names.as_ids(frame.iloc[:, 0])):
                rest = np.arange(frame.shape[1]) != position
                return frame.loc[:, rest].set_axis(ids), frame.columns[position]
    if names.is_default(frame.index):
        return frame, None
    return frame.set_axis(names.as_ids(frame.index)), None


def with_serial_dates(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """A date cell that has lost its format holds the number of days since 1899."""
    for name in frame.columns:
        is_named = not _DATE_WORDS.isdisjoint(naming.words(name))
        if is_named and (dates := serial_dates(frame[name])) is not None:
            first = dates.notna().argmax()
            reading.note(
                f"The covariate {name!r} was read as a spreadsheet's dates: "
                f"{frame[name].iloc[first]:g} is {dates.iloc[first]:%Y-%m-%d}. Rename it if it "
                "holds other numbers."
            )
            frame = frame.assign(**{name: dates})
    return frame


def retyped(kept: pd.DataFrame, whole: pd.DataFrame, decimal: str | None) -> pd.DataFrame:
    """Type the kept rows anew: words in dropped rows, such as controls, had made columns text."""
    texts = {
        name: names.as_ids(kept[name]).to_numpy()
        for name, column in whole.items()
        if is_text(column) and not is_spelling(name) and not all(map(is_number, column.dropna()))
    }
    typed = typed_frame(texts, decimal)
    typed = typed[
        [name for name, column in typed.items() if is_spelling(name) or not is_text(column)]
    ]
    return kept.assign(**{name: column.array for name, column in typed.items()})


def point_out_slips(frame: pd.DataFrame, reading: Reading) -> None:
    """Say what would mislead a fit. None of it stops the ingest: the column may go unused."""
    for name, column in without_spellings(frame).items():
        if strays := stray_values(column):
            if all(map(is_date, strays)):
                remedy = "Day and month are not clear: write dates as 2024-02-01."
            elif all(map(is_number, strays)):
                remedy = (
                    f"For a file, give {option_text('decimal')}. In a frame, use pd.to_numeric."
                )
            else:
                remedy = "Correct them, or write NA, before using it in a formula."
            reading.note(
                f"The covariate {name!r} is kept as text because of {listing(strays, 3)}. {remedy}"
            )
        elif similar := similar_levels(column):
            reading.note(
                f"Levels of the covariate {name!r} differ only in case or spaces: "
                f"{'; '.join(map(listing, similar[:3]))}. They are kept apart."
            )
