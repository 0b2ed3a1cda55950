"""Reading (species, rank) arrays of names."""

import numpy as np
import pandas as pd

from flair_dask.values.lineages import lowest_named
from flair_dask.values.lookup import positions_in
from flair_dask.values.ranks import MARKER


def members(ranks: list[str], lineages: np.ndarray, taxa: pd.Index) -> np.ndarray:
    """Rows of (number in `taxa`, species), wherever that taxon is in the species' lineage."""
    is_taxon = [rank != MARKER for rank in ranks]
    names = np.column_stack([lineages[:, is_taxon], lowest_named(ranks, lineages)])
    found = positions_in(taxa, names.ravel()).reshape(names.shape)
    species, _ = np.nonzero(is_member := (found >= 0) & (names != ""))
    return np.unique(np.column_stack([found[is_member], species]), axis=0)
