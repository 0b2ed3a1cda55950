"""Which groups share a sample: the sparsity of the group effects' Hessian, and of its factor.

It is the same for every species, so it is worked out once.
"""

from typing import NamedTuple

import numpy as np


class Pattern(NamedTuple):
    """Groups are numbered term by term from the coarsest, and are eliminated from the last.

    `members` is (sample, term). Below the diagonal, the factor's row g has entries
    `starts[g]` … `starts[g + 1]`, in the rising `columns`. For terms s < t, `pairs[i, t, s]` is
    the entry that joins sample i's groups.
    """

    members: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    pairs: np.ndarray

    @property
    def work(self) -> int:
        """About how many operations one species' factor takes."""
        return int((np.diff(self.starts).astype(np.int64) ** 2).sum())


def find_pattern(members: np.ndarray) -> Pattern:
    """Nested terms fill in nothing. Crossed terms fill in the block of the coarser ones."""
    terms, count = members.shape[1], int(members.max()) + 1
    linked: list[set[int]] = [set() for _ in range(count)]
    for row in np.unique(members, axis=0).tolist():
        for term in range(1, terms):
            linked[row[term]].update(row[:term])
    for group in reversed(range(count)):
        if linked[group]:
            following = max(linked[group])
            linked[following] |= linked[group] - {following}
    starts = np.cumsum([0, *map(len, linked)])
    columns = np.array([other for row in linked for other in sorted(row)], np.int64)
    keys = np.repeat(np.arange(count), np.diff(starts)) * count + columns
    pairs = np.searchsorted(
        keys, members[:, :, None].astype(np.int64) * count + members[:, None, :]
    )
    return Pattern(*(part.astype(np.int32) for part in (members, starts, columns, pairs)))
