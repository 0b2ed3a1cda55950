"""Compressed sparse matrices in HDF5 or Zarr, which BIOM 2 and AnnData store alike."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from flair_dask.errors import FlairError
from flair_dask.ingestion.formats.matrix import Counts
from flair_dask.ingestion.formats.spill import Spill
from flair_dask.ingestion.table import Reading, block_width
from flair_dask.stores.arrays import spans


def sparse_counts(
    group: Any, n: int, p: int, by_species: bool, name: str, reading: Reading
) -> Counts:
    """`by_species` if the compressed axis is that of the species."""
    if by_species:
        yield from _bands(group, p, n, name)
        return
    spill = Spill(reading)
    for span, band in _bands(group, n, p, name):
        spill.add_tile(band.T, span.start)
    yield from spill.blocks(n, p)


def _bands(group: Any, major: int, minor: int, name: str) -> Iterator[tuple[slice, np.ndarray]]:
    """Spans of the compressed axis, each as a dense (minor, span) array."""
    damaged = FlairError(f"The matrix in {name} does not agree with its ids. Export it again.")
    pointers, indices, data = group["indptr"], group["indices"], group["data"]
    if pointers.shape != (major + 1,) or not pointers[-1] == indices.shape[0] == data.shape[0]:
        raise damaged
    for span in spans(major, block_width(minor)):
        bounds = pointers[span.start : span.stop + 1].astype(np.int64)
        entries = slice(bounds[0], bounds[-1])
        lengths, places = np.diff(bounds), indices[entries].astype(np.int64)
        if (lengths < 0).any() or ((places < 0) | (places >= minor)).any():
            raise damaged
        places += np.repeat(np.arange(len(lengths)) * minor, lengths)
        band = np.bincount(places, data[entries], len(lengths) * minor)
        yield span, band.reshape(len(lengths), minor).T
