"""The lineages down to one rank, numbered as they come, and the ids of their taxa."""

from itertools import repeat

import numpy as np
import pandas as pd

from flair_dask.values.lineages import lowest_named, told_apart
from flair_dask.values.ranks import by_depth

UNCLASSIFIED = "unclassified"


class Taxa:
    """Numbers distinct lineages. Those with no name at the rank differ by their higher names."""

    def __init__(self, rank: str) -> None:
        self.rank = rank
        self._numbers: dict[int, int] = {}  # by the lineage's hash
        self._lineages: list[pd.DataFrame] = []

    def number(self, taxonomy: pd.DataFrame) -> np.ndarray:
        """The number of each species' lineage. Blocks of species need not have the same ranks."""
        lineages = self._down_to_rank(taxonomy)
        keys, firsts, codes = np.unique(_hashed(lineages), return_index=True, return_inverse=True)
        known = map(self._numbers.get, keys.tolist(), repeat(-1))
        numbers = np.fromiter(known, np.int64, len(keys))
        new = np.flatnonzero(numbers < 0)
        if len(new := new[firsts[new].argsort()]):
            numbers[new] = len(self._numbers) + np.arange(len(new))
            self._numbers.update(zip(keys[new].tolist(), numbers[new].tolist(), strict=True))
            self._lineages.append(lineages.iloc[firsts[new]])
        return numbers[codes]

    def lineages(self) -> pd.DataFrame:
        """The names of the lineages so far, as (lineage, rank)."""
        return self._down_to_rank(pd.concat(self._lineages, ignore_index=True).fillna(""))

    def _down_to_rank(self, taxonomy: pd.DataFrame) -> pd.DataFrame:
        ranks = by_depth(dict.fromkeys([*taxonomy.columns, self.rank]))
        return taxonomy.reindex(columns=ranks[: ranks.index(self.rank) + 1], fill_value="")


def _hashed(lineages: pd.DataFrame) -> np.ndarray:
    """A rank that is unnamed counts as one that is not there."""
    hashes = np.zeros(len(lineages), np.uint64)
    for rank, names in lineages.items():
        codes, distinct = pd.factorize(names.to_numpy(object))
        labelled = pd.util.hash_array(f"{rank}:" + distinct, categorize=False)
        hashes += np.where(distinct == "", np.uint64(0), labelled)[codes]
    return hashes


def taxon_ids(lineages: pd.DataFrame) -> np.ndarray:
    ranks, taxa = [*lineages], lineages.to_numpy(object)
    names = lowest_named(ranks, taxa)
    is_unnamed = taxa[:, -1] == ""
    names[is_unnamed] = [f"{UNCLASSIFIED} {name}".rstrip() for name in names[is_unnamed]]
    return told_apart(ranks, taxa, names)
