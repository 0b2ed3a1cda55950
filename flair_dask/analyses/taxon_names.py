"""A species' taxonomy, to stand beside its id."""

import numpy as np
import pandas as pd

from flair_dask.analyses.blocks import map_items
from flair_dask.analyses.stored import Labels, StoredFit

SPECIES_PER_TASK = 2**17


def keep_labels(fit: StoredFit, positions: np.ndarray) -> None:
    """Have tasks read these species' labels, for all later use of this view of the fit."""
    positions = np.unique(positions)
    parts = np.split(positions, np.flatnonzero(np.diff(positions // SPECIES_PER_TASK)) + 1)
    found = map_items(fit, "names", _read_labels, parts)
    fit.labels = Labels(*map(np.concatenate, zip(*found, strict=True)))


def _read_labels(fit: StoredFit, positions: np.ndarray) -> Labels:
    return Labels(positions, fit.names(positions), fit.lineages(positions))


def lowest_taxa(fit: StoredFit, positions: np.ndarray) -> np.ndarray:
    """Each species' lowest named taxon. An epithet says nothing alone, so it follows its genus."""
    ranks, lowest = fit.metadata.ranks, pd.Series("", range(len(positions)), dtype=object)
    for rank, names in zip(ranks, fit.lineages(positions).T, strict=True):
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
    return table.assign(**dict(zip(names, fit.lineages(positions).T, strict=True)))
