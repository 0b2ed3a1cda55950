"""What is shown beside a species' id."""

import numpy as np

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.core.taxon_names import lowest_taxa


def telling_taxa(fit: StoredFit, positions: np.ndarray) -> np.ndarray:
    """Each species' lowest named taxon, or "" where its id says as much, as a summed one does."""
    if fit.metadata.summed_to:
        return np.full(len(positions), "", object)
    taxa = lowest_taxa(fit, positions)
    return np.where(taxa == fit.names(positions), "", taxa)
