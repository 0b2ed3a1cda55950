"""A stored covariate, as figures treat it: levels, numbers or dates."""

import numpy as np
import pandas as pd
from matplotlib import dates

from flair_dask.analyses.stored import StoredFit
from flair_dask.errors import FlairError, listing
from flair_dask.model import formula
from flair_dask.model.functions import is_categorical


def covariate(fit: StoredFit, name: str) -> pd.Series:
    known = list(fit.covariates.columns)
    if not isinstance(name, str) or name not in known:
        remedy = f"Name one of {listing(known, 20)}." if known else "Fit with some covariates."
        raise FlairError(f"The fit has no covariate {listing([name])}. {remedy}")
    return fit.covariates[name]


def has_levels(fit: StoredFit, column: pd.Series) -> bool:
    """Numbers count too, if they take two values or the formula makes a factor of them."""
    count = column.nunique()
    return (
        is_categorical(column)
        or count <= 2
        or any(
            len(levels) == count
            and formula.parse(f"~ {factor}", list(fit.covariates.columns)).variables
            == [column.name]
            for factor, levels in fit.encoding.levels.items()
            if factor not in fit.covariates
        )
    )


def commonest_levels(column: pd.Series, most: int) -> pd.Index:
    """In the levels' own order."""
    levels = column.astype("category").cat.remove_unused_categories().cat
    counts = np.bincount(levels.codes[levels.codes >= 0])
    return levels.categories[np.sort(np.argsort(-counts, kind="stable")[:most])]


def is_dates(column: pd.Series) -> bool:
    return column.dtype.kind == "M"


def as_numbers(column: pd.Series) -> np.ndarray:
    """Dates become matplotlib's day numbers, and what is missing NaN."""
    if is_dates(column):
        return dates.date2num(column.dt.tz_localize(None).to_numpy())
    return column.to_numpy(np.float64, na_value=np.nan)


def value_label(value: object) -> str:
    if isinstance(value, pd.Timestamp):
        return value.date().isoformat()
    return f"{value:.6g}" if isinstance(value, float) else str(value)
