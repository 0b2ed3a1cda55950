"""A fit's reads as they would be had no sample been sequenced beyond a common depth.

Depth acts on each species through its own curve, which no one term of a formula can take out.
"""

import numpy as np
from scipy import sparse, special

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.stores import fit_schema
from flair_dask.stores.reads import StoredReads


def reads_of(fit: StoredFit, positions: np.ndarray) -> sparse.csr_array:
    """(species, sample), of neighbouring species."""
    reads = StoredReads.open(fit.location)
    assert reads
    return reads[positions[0] : positions[-1] + 1]


def chances_of_presence(fit: StoredFit, positions: np.ndarray) -> sparse.csr_array:
    """That enough of a cell's reads would be left for a presence."""
    reads, least = reads_of(fit, positions), fit.metadata.effort.least_count
    kept = _shares_kept(fit, positions, reads)
    if least == 1:
        reads.data = 1 - (1 - kept) ** reads.data
    else:
        reads.data = special.betainc(least, reads.data - least + 1, kept)
    return reads.astype(np.float32)


def rarefied_reads(fit: StoredFit, positions: np.ndarray) -> sparse.csr_array:
    """One draw, which the fit's seed decides."""
    reads = reads_of(fit, positions)
    rng = np.random.default_rng([fit.metadata.seed, 8, positions[0]])
    left = rng.binomial(reads.data.astype(np.int64), _shares_kept(fit, positions, reads))
    reads.data = np.where(left >= fit.metadata.effort.least_count, left, 0).astype(np.float32)
    reads.eliminate_zeros()
    return reads


def _shares_kept(fit: StoredFit, positions: np.ndarray, reads: sparse.csr_array) -> np.ndarray:
    """For each entry, the share of its sample's reads that rarefying keeps."""
    effort, markers = fit.metadata.effort, np.zeros(len(positions), int)
    if effort.markers:
        markers = fit[fit_schema.MARKER_CODE][positions]
    markers = markers.repeat(np.diff(reads.indptr))
    totals = fit[fit_schema.LIBRARY_SIZE][...][markers, reads.indices]
    return np.minimum(np.array(effort.common_depths)[markers] / totals, 1)
