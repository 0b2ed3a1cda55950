"""A stored covariate, as analyses and figures treat it: levels, numbers or dates."""

import numpy as np
import pandas as pd

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.errors import FlairError, listing
from flair_dask.model.formula import parsing as formula
from flair_dask.model.formula.functions import as_days, is_categorical
from flair_dask.stores import fit_schema

# Of a factor's levels, this many can be told apart in a figure.
MOST_LEVELS = 14


def covariate(fit: StoredFit, name: str) -> pd.Series:
    known = list(fit.covariates.columns)
    if not isinstance(name, str) or name not in known:
        remedy = f"Name one of {listing(known, 20)}." if known else "Fit with some covariates."
        raise FlairError(f"The fit has no covariate {listing([name])}. {remedy}")
    return fit.covariates[name]


def has_levels(fit: StoredFit, column: pd.Series) -> bool:
    """Whether a covariate is a factor, has two values, or is made a factor by the formula."""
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
    """The levels with the most samples, in the levels' own order."""
    levels = column.astype("category").cat.remove_unused_categories().cat
    counts = np.bincount(levels.codes[levels.codes >= 0])
    return levels.categories[np.sort(np.argsort(-counts, kind="stable")[:most])]


def is_dates(column: pd.Series) -> bool:
    return column.dtype.kind == "M"


def as_numbers(column: pd.Series) -> np.ndarray:
    """Dates become days, and what is missing NaN."""
    return (as_days(column) if is_dates(column) else column).to_numpy(np.float64, na_value=np.nan)


def most_telling(fit: StoredFit) -> str | None:
    """The covariate outside the formula with the best adjusted R² for the first two factors."""
    scores = fit[fit_schema.FACTORS][...][:, :2]
    explained = {}
    of_random_terms = fit.design.random_terms.variables if fit.metadata.dependence else []
    for name, column in fit.covariates.drop(
        columns=[*fit.encoding.variables, *of_random_terms]
    ).items():
        if has_levels(fit, column):
            levels = commonest_levels(column, MOST_LEVELS)
            x = levels.get_indexer(column)[:, None] == np.arange(len(levels))
        else:
            values = as_numbers(column)
            known = np.isfinite(values)
            x = np.where(known, values - values[known].mean(), 0)[:, None]
        x = np.column_stack([np.ones(fit.n), x])
        weights, _, rank, _ = np.linalg.lstsq(x, scores)
        if 1 < rank < fit.n:
            explained[str(name)] = -((scores - x @ weights) ** 2).sum() / (fit.n - rank)
    return max(explained, key=explained.__getitem__, default=None)
