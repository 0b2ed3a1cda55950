"""Species down the side of a figure: a row each, named where there is room."""

import numpy as np
from matplotlib.axes import Axes

from flair_dask.results.plots.canvas import LITERAL, LONGEST_LABEL, SMALL, short, tidy
from flair_dask.results.stored import StoredFit
from flair_dask.stores import survey_schema

MOST_NAMED = 50
# Rows thinner than a pixel would vanish at random.
MOST_ROWS = 1000


def species_labels(fit: StoredFit, positions: np.ndarray) -> list[str]:
    """Sequences often start and end alike, so a shortened name also gives its position."""
    return [
        short(name) if len(name) <= LONGEST_LABEL else f"{short(name, 21)} #{position}"
        for name, position in zip(fit.names(positions), positions, strict=True)
    ]


def lowest_taxa(fit: StoredFit, positions: np.ndarray) -> list[str]:
    """Each species' lowest named taxon, but for an epithet, which says nothing alone."""
    ranks = [index for index, rank in enumerate(fit.metadata.ranks) if rank != "species"]
    if not ranks:
        return [""] * len(positions)
    lineages = fit[survey_schema.TAXONOMY][positions][:, ranks]
    return [next(filter(None, lineage[::-1]), "") for lineage in lineages]


def rows_height(count: int) -> float:
    """Inches for that many rows."""
    return max(0.15 * count, 1.2) if count <= MOST_NAMED else 4.4


def label_rows(axes: Axes, fit: StoredFit, positions: np.ndarray) -> None:
    """Row i spans i to i + 1, from the top."""
    count = len(positions)
    tidy(axes).set_ylim(count, 0)
    axes.tick_params(axis="y", length=0)
    if count <= MOST_NAMED:
        labels = species_labels(fit, positions)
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
