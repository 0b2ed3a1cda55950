"""Predicted probabilities along one covariate, a panel for each species."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flair_dask.analyses import covariates, gradients, selection
from flair_dask.analyses.prediction import Predictor
from flair_dask.analyses.sample_design import SampleDesign
from flair_dask.analyses.stored import Selection, StoredFit
from flair_dask.options import check_between
from flair_dask.presenting.plots import canvas, species_axis

DEFAULT_SPECIES = 6
MOST_SPECIES = 30
PANELS_ACROSS = 3
MOST_FIXED_LISTED = 8
# Room under zero for the ticks that mark the sampled values.
FLOOR = -0.06
COLOUR = canvas.PALETTE[0]


def draw(fit: StoredFit, covariate: str, species: Selection | None, level: float) -> Figure:
    check_between("level", level, 0, 1)
    grid = gradients.along(fit, covariate)
    if species is None:
        positions = selection.clearest(
            fit, gradients.moved_columns(fit, covariate), DEFAULT_SPECIES
        )
        shown = f"The {len(positions)} of {fit.p:,} species with the clearest response. "
    else:
        positions, shown = selection.chosen(fit, species, MOST_SPECIES), ""
    limits = Predictor.of(fit).for_species(positions).tile(SampleDesign.new(fit, grid), level)

    column, name = fit.covariates[covariate], canvas.short(covariate)
    has_levels = covariates.has_levels(fit, column)
    if has_levels and column.nunique() > len(grid):
        shown += f"The {len(grid)} commonest of {column.nunique():,} levels. "
    across = min(len(positions), PANELS_ACROSS)
    down = math.ceil(len(positions) / across)
    figure = canvas.new_figure(
        f"Probability of presence by {name}",
        f"{shown}Means and {canvas.percent(level)} intervals, averaged over the latent factors."
        + _fixed_note(grid.drop(columns=covariate)),
        1.9 * down + 1.4,
    )
    for panel, title in enumerate(species_axis.labels_with_taxa(fit, positions, "\n")):
        axes = figure.add_subplot(down, across, panel + 1)
        is_left, is_lowest = panel % across == 0, panel + across >= len(positions)
        canvas.tidy(axes, name * is_lowest, "probability" * is_left).set_ylim(FLOOR, 1.02)
        axes.set_title(title, loc="left", size=canvas.SMALL, **canvas.LITERAL)
        if has_levels:
            turned = _points(axes, grid[covariate], limits[..., panel], 90 // across)
            if is_left and is_lowest:
                # Panels above a gap in the last row are labelled too.
                canvas.make_taller(figure, turned * (2 if len(positions) % across else 1))
        else:
            _band(axes, grid[covariate], limits[..., panel], column)
        axes.tick_params(labelleft=is_left, labelbottom=is_lowest)
    return figure


def _fixed_note(others: pd.DataFrame) -> str:
    if others.shape[1] > MOST_FIXED_LISTED:
        return " Other covariates are at their median or commonest level."
    values = [
        f"{canvas.short(name)} = {canvas.short(canvas.value_label(column.iloc[0]))}"
        for name, column in others.items()
    ]
    return f" Held fixed: {', '.join(values)}." if values else ""


def _points(axes: Axes, levels: pd.Series, limits: np.ndarray, room: int) -> float:
    places = np.arange(len(levels))
    axes.plot(places, limits[0], "o", color=COLOUR, markersize=5)
    axes.vlines(places, limits[1], limits[2], color=COLOUR, lw=4, alpha=0.3)
    axes.set_xlim(-0.5, len(levels) - 0.5)
    return canvas.label_columns(axes, places, [*map(canvas.value_label, levels)], room)


def _band(axes: Axes, values: pd.Series, limits: np.ndarray, sampled: pd.Series) -> None:
    x = canvas.on_axis(values)
    axes.plot(x, limits[0], color=COLOUR)
    axes.fill_between(x, limits[1], limits[2], color=COLOUR, alpha=0.2, lw=0)
    rug = np.unique(canvas.on_axis(sampled))
    axes.plot(rug, np.full(len(rug), FLOOR), ls="", marker=2, color=canvas.INK, ms=4, mew=0.6)
    if covariates.is_dates(values):
        canvas.show_dates(axes.xaxis)
