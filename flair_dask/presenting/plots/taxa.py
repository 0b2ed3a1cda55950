"""Taxonomic order, and the labelled bands that show it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from flair_dask.analyses.stored import StoredFit
from flair_dask.presenting.plots.canvas import FAINT, LITERAL, MUTED, SMALL, short

# The share of the axis that a line of text needs.
THINNEST_LABELLED = 0.022


@dataclass(frozen=True)
class Taxa:
    """`order` sorts some species by lineage. Band i then spans `edges[i]` to `edges[i + 1]`."""

    order: np.ndarray
    rank: str
    edges: np.ndarray
    names: np.ndarray

    @classmethod
    def of(cls, fit: StoredFit, positions: np.ndarray) -> "Taxa":
        lineages = fit.lineages(positions)
        codes = np.column_stack([_alphabetical(names) for names in lineages.T])
        order = np.lexsort(codes.T[::-1])
        # A band is a name with everything above it: one genus under two families is two bands.
        changes = np.logical_or.accumulate(np.diff(codes[order], axis=0) != 0, axis=1)
        edges = [np.r_[0, np.flatnonzero(column) + 1, len(order)] for column in changes.T]
        # The highest rank at which no band takes up most of the figure, or else the finest split.
        widest = [max(np.diff(cuts).max(), len(order) / 2) for cuts in edges]
        rank = min(map(fit.metadata.ranks.index, fit.taxon_ranks), key=widest.__getitem__)
        names = lineages[order[edges[rank][:-1]], rank]
        return cls(order, fit.metadata.ranks[rank], edges[rank], names)

    @property
    def labelled(self) -> list[tuple[int, int, str]]:
        """The start, stop and name of each band that has room for its name."""
        wide = np.flatnonzero(np.diff(self.edges) >= THINNEST_LABELLED * len(self.order))
        return [(self.edges[i], self.edges[i + 1], self.names[i] or "unnamed") for i in wide]

    @property
    def boundaries(self) -> list[int]:
        return sorted({edge for start, stop, _ in self.labelled for edge in (start, stop)})

    def draw(self, axes: Axes) -> None:
        """Brackets and names right of the rows, and a rule between bands."""
        side = axes.get_yaxis_transform()
        gap = 0.003 * len(self.order)
        for start, stop, name in self.labelled:
            bracket = [1.006, 1.016, 1.016, 1.006], np.repeat([start + gap, stop - gap], 2)
            axes.plot(*bracket, transform=side, color=MUTED, clip_on=False, lw=0.8)
            middle = (start + stop) / 2
            axes.text(
                1.025, middle, short(name), transform=side, va="center", size=SMALL, **LITERAL
            )
        for edge in self.boundaries:
            axes.axhline(edge, color=FAINT, lw=0.6)


def _alphabetical(names: np.ndarray) -> np.ndarray:
    """Codes that sort the unnamed last."""
    codes, distinct = pd.factorize(names, sort=True)
    return np.where(names == "", len(distinct), codes)
