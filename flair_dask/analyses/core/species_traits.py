"""A table of traits, as numbers for each of a fit's species."""

import numpy as np
import pandas as pd

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.errors import FlairError, listing
from flair_dask.ingestion.aliases import CovariatesLike
from flair_dask.ingestion.annotations.traits import Traits
from flair_dask.ingestion.table import Reading
from flair_dask.model.formula.functions import is_categorical
from flair_dask.read_options import ReadOptions
from flair_dask.values.labels import without_spellings

MOST_LEVELS = 50


def as_numbers(fit: StoredFit, source: CovariatesLike, trait: str | None) -> pd.DataFrame:
    """NaN where a species has no value. A factor gets a column of 0 and 1 for each level."""
    if isinstance(source, pd.Series):
        source = source.to_frame(source.name or "trait")
    has_ids = list(fit.species[:2]) != ["species_0", "species_1"]
    frame = without_spellings(
        Traits.read(source, Reading(ReadOptions())).of_species(fit.species, has_ids)
    )
    if trait is not None and trait not in frame:
        raise FlairError(f"There is no trait {trait!r}. Name one of {listing(frame.columns, 20)}.")
    columns = {}
    for name, column in frame[frame.columns if trait is None else [trait]].items():
        if column.nunique() < 2:
            continue
        if column.dtype.kind in "biuf":
            columns[name] = column.to_numpy(np.float64, na_value=np.nan)
        elif is_categorical(column) and column.nunique() <= MOST_LEVELS:
            for level in sorted(column.dropna().unique(), key=str):
                is_level = (column == level).to_numpy(np.float64, na_value=np.nan)
                columns[f"{name} = {level}"] = np.where(column.isna(), np.nan, is_level)
        else:
            raise FlairError(
                f"The trait {name!r} is neither numbers nor a few levels. Name another (trait=)."
            )
    if not columns:
        raise FlairError("No trait differs among the fit's species. Give or name another.")
    return pd.DataFrame(columns)
