"""The name by which users know a lineage."""

import numpy as np
import pandas as pd

from flair_dask.values.ranks import MARKER


def lowest_named(ranks: list[str], lineages: np.ndarray) -> np.ndarray:
    """Each species' lowest named taxon. An epithet says nothing alone, so it follows its genus."""
    lowest = pd.Series("", range(len(lineages)), dtype=object)
    for rank, names in zip(ranks, lineages.T, strict=True):
        if rank == MARKER:
            continue
        names = pd.Series(names, dtype=object)
        if rank == "species":
            is_epithet = names.str[:1].str.islower().astype(bool)
            names = names.mask(is_epithet, (lowest + " " + names).str.lstrip())
        lowest = lowest.mask(names != "", names)
    return lowest.to_numpy(object)
