"""The taxa of one rank, numbered as they come. A taxon is a name with the names above it."""

from itertools import repeat

import numpy as np
import pandas as pd

from flair_dask.values.lineages import lowest_named
from flair_dask.values.ranks import by_depth

UNCLASSIFIED = "unclassified"


class Taxa:
    """Species with no name at the rank make one taxon with all that share their higher names."""

    def __init__(self, rank: str) -> None:
        self.rank = rank
        self._numbers: dict[int, int] = {}  # by the lineage's hash
        self._lineages: list[pd.DataFrame] = []

    def number(self, taxonomy: pd.DataFrame) -> np.ndarray:
        """Each species' taxon. Blocks of species need not have the same ranks."""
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
        """(taxon, rank)."""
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
    """Each taxon's name, with the nearest higher name that tells it from any namesakes."""
    *above, rank = lineages.columns
    ids = pd.Series(lowest_named(list(lineages), lineages.to_numpy(object)), dtype=object)
    is_unnamed = lineages[rank] == ""
    ids[is_unnamed] = (f"{UNCLASSIFIED} " + ids[is_unnamed]).str.rstrip()
    shared = ids[ids.duplicated(keep=False)]
    for higher in reversed(above):
        longer = shared + " (" + lineages[higher][shared.index].replace("", f"no {higher}") + ")"
        still_shared = shared.isin(shared[longer.duplicated()])
        ids.update(longer[~still_shared])
        shared = shared[still_shared]
    if len(shared):
        first, *others = (lineages[higher][shared.index] for higher in above)
        ids.update(shared + " (" + first.str.cat(others, sep=";") + ")")
    return ids.to_numpy(object)
