"""Species down the side of a figure: a row each, named where there is room."""

import numpy as np
from matplotlib.axes import Axes

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.report.labels import telling_taxa
from flair_dask.report.plots.canvas import LITERAL, LONGEST_LABEL, SMALL, short, tidy

MOST_NAMED = 50
# Rows thinner than a pixel would vanish at random.
MOST_ROWS = 1000


def species_labels(fit: StoredFit, positions: np.ndarray) -> list[str]:
    """Sequences often start and end alike, so a shortened name also gives its position."""
    return [
        short(name) if len(name) <= LONGEST_LABEL else f"{short(name, 21)} #{position}"
        for name, position in zip(fit.names(positions), positions, strict=True)
    ]


def labels_with_taxa(fit: StoredFit, positions: np.ndarray, between: str) -> list[str]:
    pairs = zip(species_labels(fit, positions), telling_taxa(fit, positions), strict=True)
    return [f"{label}{between}{short(taxon)}" if taxon else label for label, taxon in pairs]


def thinning_note(fit: StoredFit) -> str:
    """For a figure of all species that is made from some of them."""
    is_thinned = fit.p < fit.metadata.species
    return f" This rests on {fit.p:,} species, taken evenly from rare to common." * is_thinned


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
    return f" Each line averages about {count / MOST_ROWS:.3g} species." * (count > MOST_ROWS)
