"""The heat map of residual correlations."""

from typing import Literal

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from flair_dask.analyses.associations import matrix, pair_tests
from flair_dask.analyses.core.selection import chosen_or_commonest
from flair_dask.analyses.core.stored import Selection, StoredFit
from flair_dask.analyses.responses.discoveries import check_fdr
from flair_dask.errors import FlairError
from flair_dask.options import check_choice
from flair_dask.report.plots import canvas, species_axis
from flair_dask.report.plots.taxa import Taxa

DEFAULT_SPECIES = 150
Order = Literal["taxonomy", "cluster"]
ORDERS: tuple[Order, ...] = ("taxonomy", "cluster")


def draw(
    fit: StoredFit,
    species: Selection | None = None,
    order: Order | None = None,
    level: float = 0.95,
    term: str | None = None,
    fdr: float | None = None,
    found: xr.Dataset | None = None,
) -> Figure:
    """`found` is the species' correlations, if they are at hand."""
    by_taxonomy = _is_taxonomic(fit, order)
    positions, shown = chosen_or_commonest(fit, species, DEFAULT_SPECIES, species_axis.MOST_ROWS)
    if found is None:
        found = matrix(fit, positions, level, scaled=True, term=term)
    mean, lower, upper = (found[name].to_numpy() for name in ("mean", "lower", "upper"))
    taxa = Taxa.of(fit, positions) if by_taxonomy else None
    rows = taxa.order if taxa else _clustered(mean)
    is_blank, rule = (
        (lower <= 0) & (upper >= 0),
        f"if its {canvas.percent(level)} interval holds zero",
    )
    if fdr is not None:
        check_fdr(fdr)
        is_blank = squareform(pair_tests(fit, positions, term)[1] > fdr)
        rule = f"unless it passes at a false discovery rate of {canvas.percent(fdr)}"
    drawn = np.ma.masked_where(is_blank, mean)[np.ix_(rows, rows)]

    arranged = f"taxonomy and banded by {taxa.rank}" if taxa else "clustering of the correlations"
    part = f" ({canvas.short(term)})" if term else ""
    figure = canvas.new_figure(
        f"Associations between species{part}, {'by taxonomy' if taxa else 'clustered'}",
        f"{shown}, ordered by {arranged}. A pair is blank {rule}.",
        6.7 if taxa else 7.6,
    )
    axes, count = figure.subplots(), len(rows)
    image = axes.imshow(
        drawn,
        colormaps["RdBu_r"].with_extremes(bad="white"),
        vmin=-1,
        vmax=1,
        extent=(0, count, count, 0),
        origin="upper",
        aspect="equal",
        interpolation="nearest",
    )
    species_axis.label_rows(axes, fit, positions[rows])
    names = [label.get_text() for label in axes.get_yticklabels()]
    axes.set_xticks(axes.get_yticks(), names, rotation=90, size=canvas.SMALL - 1, **canvas.LITERAL)
    axes.set_xlabel(axes.get_ylabel())
    if names:
        side = species_axis.rows_height(count) + canvas.LETTER_WIDTH * max(map(len, names))
        size = np.add(side, (2.6 if taxa else 1.4, 1.0))
        figure.set_size_inches(*np.maximum(size, (canvas.WIDTH, 4.5)))
    axes.tick_params(length=0)
    axes.spines[:].set(visible=True, color=canvas.FAINT)
    if taxa:
        taxa.draw(axes)
        axes.vlines(taxa.boundaries, 0, count, color=canvas.FAINT, lw=0.6)
    bar = figure.colorbar(image, shrink=0.5, aspect=25, pad=0.03, ticks=[-1, -0.5, 0, 0.5, 1])
    canvas.tidy_colorbar(bar, "residual correlation")
    return figure


def _is_taxonomic(fit: StoredFit, order: Order | None) -> bool:
    if order is None:
        return bool(fit.taxon_ranks)
    check_choice("order", order, ORDERS)
    if order == "taxonomy" and not fit.taxon_ranks:
        raise FlairError("This fit has no taxonomy. Use order='cluster', or fit with a taxonomy.")
    return order == "taxonomy"


def _clustered(correlation: np.ndarray) -> np.ndarray:
    if len(correlation) < 3:
        return np.arange(len(correlation))
    distances = squareform(1 - correlation, checks=False).clip(0)
    return hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=True))
