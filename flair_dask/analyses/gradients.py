"""Made-up samples along one covariate, for curves."""

import numpy as np
import pandas as pd

from flair_dask.analyses import covariates
from flair_dask.analyses.stored import StoredFit
from flair_dask.errors import FlairError, listing

POINTS = 61
MOST_LEVELS = 20


def moved_columns(fit: StoredFit, covariate: str) -> np.ndarray:
    """The design columns that change along the covariate, whatever the formula does to it."""
    return np.flatnonzero(np.ptp(fit.design.encode(along(fit, covariate)), axis=0))


def along(fit: StoredFit, covariate: str) -> pd.DataFrame:
    """The covariate over its range, and the formula's other covariates at typical values."""
    column, variables = covariates.covariate(fit, covariate), fit.encoding.variables
    if covariate not in variables:
        others = f"Name one of {listing(variables, 20)}, or fit" if variables else "Fit"
        raise FlairError(
            f"The covariate {covariate!r} is not in the formula, so no response to it was fitted. "
            f"{others} again with it."
        )
    if covariates.has_levels(fit, column):
        values = covariates.commonest_levels(column, MOST_LEVELS)
    elif covariates.is_dates(column):
        values = pd.date_range(column.min(), column.max(), POINTS)
    else:
        values = pd.Index(np.linspace(column.min(), column.max(), POINTS))
    fixed = {name: _typical(fit, fit.covariates[name]) for name in variables}
    # Rows have names, so that no column is taken for the samples' ids.
    return pd.DataFrame(fixed | {covariate: values}, [f"row {i}" for i in range(len(values))])


def _typical(fit: StoredFit, column: pd.Series) -> object:
    if covariates.has_levels(fit, column):
        return covariates.commonest_levels(column, 1)[0]
    return column.median()
