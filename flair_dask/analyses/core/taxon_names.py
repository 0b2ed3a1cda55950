"""A species' taxonomy, to stand beside its id."""

import numpy as np
import pandas as pd

from flair_dask.analyses.core.blocks import map_items
from flair_dask.analyses.core.stored import Labels, StoredFit
from flair_dask.values.lineages import lowest_named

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
    return lowest_named(fit.metadata.ranks, fit.lineages(positions))


def with_ranks(fit: StoredFit, table: pd.DataFrame, positions: np.ndarray) -> pd.DataFrame:
    """The table, with a column for each rank."""
    if not (ranks := fit.metadata.ranks):
        return table
    names = [f"{rank}_name" if rank in table else rank for rank in ranks]
    return table.assign(**dict(zip(names, fit.lineages(positions).T, strict=True)))


def taxa_beside_ids(fit: StoredFit, positions: np.ndarray) -> np.ndarray:
    """Each species' lowest named taxon, or "" where its id says as much, as a summed one does."""
    if fit.metadata.summed_to:
        return np.full(len(positions), "", object)
    taxa = lowest_taxa(fit, positions)
    return np.where(taxa == fit.names(positions), "", taxa)
