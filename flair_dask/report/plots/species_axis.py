"""Species down the side of a figure: a row each, with their names and the bands of their taxa."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.core.taxon_names import taxa_beside_ids
from flair_dask.report.plots.canvas import FAINT, LITERAL, LONGEST_LABEL, MUTED, SMALL, short, tidy
from flair_dask.values.lineages import merged, told_apart

MOST_NAMED = 50
# Rows thinner than a pixel would vanish at random.
MOST_ROWS = 1000
# The share of the axis that a line of text needs.
THINNEST_LABELLED = 0.022


def species_labels(fit: StoredFit, positions: np.ndarray) -> list[str]:
    """Sequences often start and end alike, so a shortened name also gives its position."""
    return [
        short(name) if len(name) <= LONGEST_LABEL else f"{short(name, 21)} #{position}"
        for name, position in zip(fit.names(positions), positions, strict=True)
    ]


def labels_with_taxa(fit: StoredFit, positions: np.ndarray, between: str) -> list[str]:
    pairs = zip(species_labels(fit, positions), taxa_beside_ids(fit, positions), strict=True)
    return [f"{label}{between}{short(taxon)}" if taxon else label for label, taxon in pairs]


def thinning_note(fit: StoredFit) -> str:
    """For a figure of all species that is made from some of them."""
    if fit.p == fit.metadata.species:
        return ""
    return f" This rests on {fit.p:,} species, taken evenly from rare to common."


def rows_height(count: int) -> float:
    """Inches for that many rows."""
    return max(0.15 * count, 1.2) if count <= MOST_NAMED else 4.4


def label_rows(axes: Axes, fit: StoredFit, positions: np.ndarray) -> None:
    """Row i spans i to i + 1, from the top."""
    count = len(positions)
    tidy(axes).set_ylim(count, 0)
    axes.tick_params(axis="y", length=0)
    if count <= MOST_NAMED:
        labels = labels_with_taxa(fit, positions, " · ")
        axes.set_yticks(np.arange(count) + 0.5, labels, size=SMALL - 1, **LITERAL)
    else:
        axes.set_yticks([])
        axes.set_ylabel("species")


def blend_rows(values: np.ndarray) -> np.ndarray:
    """Means of neighbouring rows, if there are more than can be seen."""
    edges = np.linspace(0, len(values), min(len(values), MOST_ROWS) + 1).round().astype(int)
    return (np.add.reduceat(values, edges[:-1]).T / np.diff(edges)).T


def blending_note(count: int) -> str:
    return (
        f" Each line averages about {count / MOST_ROWS:.3g} species." if count > MOST_ROWS else ""
    )


@dataclass(frozen=True)
class TaxonBands:
    """`order` sorts some species by lineage. Band i then spans `edges[i]` to `edges[i + 1]`."""

    order: np.ndarray
    rank: str
    edges: np.ndarray
    names: np.ndarray

    @classmethod
    def of(cls, fit: StoredFit, positions: np.ndarray) -> "TaxonBands":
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
