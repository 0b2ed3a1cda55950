"""Finding the species of a taxon that a user names."""

import numpy as np
import pandas as pd

from flair_dask.values.lineages import joined, lowest_named, taxon_labels
from flair_dask.values.ranks import MARKER


def candidates(ranks: list[str], lineages: np.ndarray, taxa: np.ndarray) -> np.ndarray:
    """The rows that have one of these names, brackets aside. Two of each lineage are enough."""
    wanted = {_plain(taxon) for taxon in taxa}
    names = np.column_stack([lineages, lowest_named(ranks, lineages)])
    codes, distinct = pd.factorize(names.ravel())
    is_wanted = np.array([_plain(name) in wanted for name in distinct], bool)
    rows = np.flatnonzero(is_wanted[codes].reshape(names.shape).any(axis=1))
    return pd.Series(rows).groupby(joined(lineages[rows])).head(2).to_numpy()


def _plain(name: str) -> str:
    return name.partition(" (")[0].casefold()


def members(ranks: list[str], lineages: np.ndarray) -> dict[str, set[int]]:
    """The rows under each name, and under each label such as "Morus (Chordata)", in lower case."""
    columns = [lowest_named(ranks, lineages)]
    for end, rank in enumerate(ranks, start=1):
        if rank != MARKER:
            columns += [lineages[:, end - 1], taxon_labels(ranks[:end], joined(lineages[:, :end]))]
    found: dict[str, set[int]] = {}
    for row, names in enumerate(zip(*columns, strict=True)):
        for name in filter(None, names):
            found.setdefault(name.casefold(), set()).add(row)
    return found
