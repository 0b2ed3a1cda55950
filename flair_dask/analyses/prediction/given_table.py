"""Reading the table that a prediction is given, with the fit's idea of a presence."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.errors import FlairError, NoPresenceError
from flair_dask.fitting.ingesting import ingest_into
from flair_dask.ingestion.aliases import TableLike
from flair_dask.ingestion.files import is_path
from flair_dask.ingestion.sources import Sources
from flair_dask.options import option_text
from flair_dask.progress.tracking import Progress
from flair_dask.read_options import ReadOptions
from flair_dask.stores.location import Location
from flair_dask.stores.survey import StoredSurvey, Survey
from flair_dask.stores.survey_schema import Y


@dataclass(frozen=True)
class GivenTable:
    survey: Survey
    all_absent: bool = False  # the survey's presences are counts below the threshold


def read_given(
    fit: StoredFit,
    table: TableLike,
    ids: pd.Index | None,
    scratch: Location,
    read_options: dict[str, Any],
) -> GivenTable:
    """`ids` are the samples that have covariates. A `min_count` in the options is obeyed."""
    options = ReadOptions.from_keywords(read_options)
    is_chosen = "min_count" in read_options
    threshold = options.min_count if is_chosen else fit.min_count
    # The ids also tell the reader which way round a text file is.
    needs_ids = ids is not None and (is_path(table) or options.shared_samples)
    covariates = pd.DataFrame(index=ids) if needs_ids else None

    def read(source: TableLike, min_count: float) -> Survey:
        keywords: dict[str, Any] = read_options | {"min_count": min_count}
        sources = Sources.of(source, covariates, None, ReadOptions.from_keywords(keywords))
        return ingest_into(scratch, sources, False, Progress())

    table = Sources.of(table, None, None, options).table
    if isinstance(table, Survey):
        _check_survey(table, threshold)
        return GivenTable(read(table, 0) if options.shared_samples else table)
    if not threshold or _states_presences(table):
        survey = read(table, 0)
        if threshold is None and not _holds_only_ones(survey):
            _warn(
                "This fit did not record the min_count of its survey, "
                "so every count above zero in given is read as a presence. Give the "
                f"survey's value, or 0 if it had none, as {option_text('min_count')}."
            )
        return GivenTable(survey)
    try:
        return GivenTable(read(_booleans_as_counts(table, threshold), threshold))
    except NoPresenceError:
        survey = read(table, 0)
    if not is_chosen:
        _question_low_counts(survey, threshold)
    return GivenTable(survey, all_absent=True)


def _check_survey(survey: Survey, threshold: float | None) -> None:
    """Refuse another `min_count` than the survey's own, since it no longer has its counts."""
    own = StoredSurvey.open(survey.path).metadata.min_count
    if threshold is None or own == threshold or max(own, threshold) <= 1:
        return
    message = (
        f"given is a survey ingested with min_count={own:g}, where {threshold:g} is needed. "
        "Give its original table, or take its presences as they are with "
        f"{option_text('min_count', int(own) if own % 1 == 0 else own)}."
    )
    if own < threshold:
        raise FlairError(message)
    _warn(message)


def _question_low_counts(survey: Survey, threshold: float) -> None:
    as_presences = option_text("min_count", 0)
    if _holds_only_ones(survey):
        raise FlairError(
            f"The fit was made with min_count={threshold:g}, and given holds only 0 and 1. If 1 "
            f"is a presence, pass {as_presences}. If it is one read, and so an absence, pass "
            f"{option_text('min_count', int(threshold) if threshold % 1 == 0 else threshold)}."
        )
    _warn(
        f"No count in given reaches the fit's min_count={threshold:g}, so all are read as "
        f"absences. If any value above zero is a presence, pass {as_presences}."
    )


def _holds_only_ones(survey: Survey) -> bool:
    """Whether its counts add up to the number of its presences."""
    return survey.depth.sum() == StoredSurvey.open(survey.path).metadata.presences


def _is_boolean(values: Any) -> bool:
    """True and False, perhaps among missing values."""
    if getattr(values.dtype, "kind", None) == "O" and isinstance(values, np.ndarray | pd.Series):
        cells = np.asarray(values).ravel()
        return pd.api.types.infer_dtype(cells[~pd.isna(cells)]) == "boolean"
    return getattr(values.dtype, "kind", None) == "b"


def _states_presences(table: Any) -> bool:
    """Whether an array is of booleans, or is a survey's `y`."""
    if isinstance(table, pd.DataFrame):
        return False
    values = np.array(table, object) if isinstance(table, list | tuple) else table
    is_y = getattr(values, "attrs", {}).get("long_name") == Y.description
    return is_y or (hasattr(values, "dtype") and _is_boolean(values))


def _booleans_as_counts(table: Any, threshold: float) -> Any:
    """A frame may hold counts of some species, and True or False for others."""
    if not isinstance(table, pd.DataFrame):
        return table
    counts = table.copy(deep=False)
    for position in np.flatnonzero([dtype.kind in "bO" for dtype in table.dtypes]):
        if _is_boolean(column := table.iloc[:, position]):
            counts.isetitem(position, column.to_numpy(float, na_value=np.nan) * threshold)
    return counts


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)
