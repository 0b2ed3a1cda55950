"""Taxonomic order, and the labelled bands that show it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.report.plots.canvas import FAINT, LITERAL, MUTED, SMALL, short
from flair_dask.values.lineages import merged, told_apart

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
        lineages, bandings = fit.lineages(positions), []
        for rank in fit.taxon_ranks:
            ranks = fit.ranks_down_to(rank)
            numbers, taxa = merged(ranks, lineages[:, : len(ranks)])
            bandings.append(
                (max(np.bincount(numbers).max(), len(numbers) / 2), ranks, numbers, taxa)
            )
        # The highest rank at which no band takes up most of the figure, or else the finest split.
        _, ranks, numbers, taxa = min(bandings, key=lambda banding: banding[0])
        columns = [*taxa[numbers].T, *lineages[:, len(ranks) :].T]
        order = np.lexsort([*map(_alphabetical, reversed(columns))])
        edges = np.r_[0, np.flatnonzero(np.diff(numbers[order])) + 1, len(order)]
        names = told_apart(ranks, taxa, taxa[:, -1])[numbers[order[edges[:-1]]]]
        return cls(order, ranks[-1], edges, names)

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
