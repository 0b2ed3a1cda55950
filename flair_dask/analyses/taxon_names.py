"""A species' taxonomy, to stand beside its id."""

import numpy as np
import pandas as pd

from flair_dask.analyses.stored import StoredFit
from flair_dask.stores.survey_schema import TAXONOMY


def lowest_taxa(fit: StoredFit, positions: np.ndarray) -> np.ndarray:
    """Each species' lowest named taxon. An epithet says nothing alone, so it follows its genus."""
    ranks, lowest = fit.metadata.ranks, pd.Series("", range(len(positions)), dtype=object)
    for rank, names in zip(ranks, fit[TAXONOMY].take(positions).T if ranks else (), strict=True):
        names = pd.Series(names, dtype=object)
        if rank == "species":
            is_epithet = names.str[:1].str.islower().astype(bool)
            names = names.mask(is_epithet, (lowest + " " + names).str.lstrip())
        lowest = lowest.mask(names != "", names)
    return lowest.to_numpy(object)


def with_ranks(fit: StoredFit, table: pd.DataFrame, positions: np.ndarray) -> pd.DataFrame:
    """The table, with a column for each rank."""
    if not (ranks := fit.metadata.ranks):
        return table
    names = [f"{rank}_name" if rank in table else rank for rank in ranks]
    return table.assign(**dict(zip(names, fit[TAXONOMY].take(positions).T, strict=True)))
