"""Reading (species, rank) arrays of names."""

import numpy as np
import pandas as pd


def lowest_named(ranks: list[str], lineages: np.ndarray) -> np.ndarray:
    """Each species' lowest named taxon. An epithet says nothing alone, so it follows its genus."""
    lowest = pd.Series("", range(len(lineages)), dtype=object)
    for rank, names in zip(ranks, lineages.T, strict=True):
        names = pd.Series(names, dtype=object)
        if rank == "species":
            is_epithet = names.str[:1].str.islower().astype(bool)
            names = names.mask(is_epithet, (lowest + " " + names).str.lstrip())
        lowest = lowest.mask(names != "", names)
    return lowest.to_numpy(object)


def members(ranks: list[str], lineages: np.ndarray, taxa: pd.Index) -> np.ndarray:
    """Rows of (number in `taxa`, species), wherever that taxon is in the species' lineage."""
    names = np.column_stack([lineages, lowest_named(ranks, lineages)])
    found = taxa.get_indexer(names.ravel()).reshape(names.shape)
    species, _ = np.nonzero(is_member := (found >= 0) & (names != ""))
    return np.unique(np.column_stack([found[is_member], species]), axis=0)
