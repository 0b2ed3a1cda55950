"""Predictions along one covariate, in panels: each species' probability, and any other curve."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flair_dask.analyses.checks import residuals as checks
from flair_dask.analyses.core import covariates, selection
from flair_dask.analyses.core.stored import Selection, StoredFit
from flair_dask.analyses.diversity import gradients
from flair_dask.analyses.diversity.gradients import Gradient
from flair_dask.analyses.diversity.species_sums import Columns, estimate
from flair_dask.analyses.prediction.probabilities import Predictor
from flair_dask.options import check_between
from flair_dask.report.plots import canvas, species_axis

DEFAULT_SPECIES = 6
MOST_SPECIES = 30
MOST_FIXED_LISTED = 8
# The share of the y axis that is left free for the ticks that mark the sampled values.
MARGIN = 0.06
# A few rich samples would flatten the curve, so this share of them may lie above the axis.
CLIPPED = 0.02
COLOUR = canvas.PALETTE[0]


class CurvePlots(canvas.FitPlots):
    def response_curves(
        self,
        covariate: str,
        species: Selection | None = None,
        *,
        level: float = 0.95,
        at: Mapping[str, object] | None = None,
        average: bool = False,
    ) -> Figure:
        """Draw the probability of presence along a covariate, with the others at typical values.

        Parameters
        ----------
        covariate
            A covariate that the formula uses.
        species
            Up to 30 species; by default the 6 whose response to it is clearest.
        level
            The level of the intervals, between 0 and 1.
        at
            Values to hold other covariates at, or a group, as in `{"habitat": "forest"}`.
        average
            Average the remaining covariates over the samples, in place of holding them at their
            median or commonest level.

        Returns
        -------
        matplotlib.figure.Figure
            Each species' curve, with its interval.

        Examples
        --------
        >>> fit.plot.response_curves("x2", ["species_6", "species_22"]).savefig("curves.png")
        """
        fit = self._fit
        check_between("level", level, 0, 1)
        gradient = Gradient.of(fit, covariate, at, average)
        if species is None:
            positions = selection.clearest(
                fit, gradients.moved_columns(fit, covariate), DEFAULT_SPECIES
            )
            shown = f"The {len(positions)} of {fit.p:,} species with the clearest response. "
        else:
            positions, shown = selection.chosen(fit, species, MOST_SPECIES), ""
        if gradient.averaged:
            each = Columns.given(fit, np.eye(len(positions)), positions)
            limits = estimate(fit, gradient.scenarios, each, errors=True).limits(level)
        else:
            limits = Predictor.of(fit).for_species(positions).tile(gradient.scenarios.points, level)
        return panels(
            fit,
            gradient,
            limits,
            title="Probability of presence",
            note=f"{shown}Means and {canvas.percent(level)} intervals, averaged over the factors.",
            names=species_axis.labels_with_taxa(fit, positions, "\n"),
            label="probability",
        )


def panels(
    fit: StoredFit,
    gradient: Gradient,
    limits: np.ndarray,
    *,
    title: str,
    note: str,
    names: Sequence[str],
    label: str,
    observed: np.ndarray | None = None,
    from_zero: bool = True,
) -> Figure:
    """`limits` is (mean or limit, value, panel), and `observed` is (sample, panel)."""
    column = fit.covariates[gradient.values.name]
    name, grid = canvas.short(column.name), canvas.Grid(len(names))
    if observed is not None:
        clipped = f", less up to {CLIPPED:.0%} that lie too high" if from_zero else ""
        note += f" Grey dots are the samples{clipped}, and orange ones their means."
    height = (1.9 if len(names) > 1 or observed is None else 2.6) * grid.down + 1.4
    figure = canvas.new_figure(f"{title} by {name}", note + held_note(fit, gradient), height)
    for panel, heading in enumerate(names):
        axes = grid.add(figure, panel, name, label)
        canvas.set_heading(axes, heading, canvas.SMALL)
        curve, dots = limits[..., panel], np.zeros(0) if observed is None else observed[:, panel]
        _set_y_limits(axes, curve, dots[np.isfinite(dots)], from_zero)
        if gradient.has_levels:
            turned = _draw_levels(axes, gradient.values, curve, 90 // grid.across)
            if grid.is_left(panel) and grid.is_lowest(panel):
                # Panels above a gap in the last row are labelled too.
                canvas.make_taller(figure, turned * (2 if len(names) % grid.across else 1))
        else:
            _draw_band(axes, gradient.values, curve, None if len(dots) else column)
        if len(dots):
            _draw_samples(axes, gradient, column, dots)
        axes.tick_params(labelbottom=grid.is_lowest(panel))
    return figure


def held_note(fit: StoredFit, gradient: Gradient) -> str:
    note, levels = "", fit.covariates[gradient.values.name].nunique()
    if gradient.has_levels and levels > len(gradient.values):
        note += f" The {len(gradient.values)} commonest of {levels:,} levels."
    values = [
        f"{canvas.short(name)} = {canvas.short(canvas.value_label(value))}"
        for name, value in gradient.held.items()
    ]
    if len(values) > MOST_FIXED_LISTED:
        note += " Other covariates are as given, or at their median or commonest level."
    elif values:
        note += f" Held fixed: {', '.join(values)}."
    if gradient.averaged:
        which = "all" if gradient.averaged == fit.n else f"{gradient.averaged} representative"
        note += f" Other covariates are averaged over {which} samples."
    return note


def _set_y_limits(axes: Axes, curve: np.ndarray, dots: np.ndarray, from_zero: bool) -> None:
    if from_zero and len(dots):
        dots = np.quantile(dots, [1 - CLIPPED], method="higher")
    shown = np.concatenate([curve.ravel(), dots, [0] if from_zero else []])
    margin = MARGIN * (np.ptp(shown) or 1)
    axes.set_ylim(shown.min() - margin, shown.max() + margin)


def _draw_samples(axes: Axes, gradient: Gradient, column: pd.Series, values: np.ndarray) -> None:
    """A dot for each, and the mean of each level or range. A level's are spread out sideways."""
    if gradient.has_levels:
        bins = pd.Index(gradient.values).get_indexer(column)
        x = np.where(bins < 0, np.nan, bins)
        spread, beside = np.random.default_rng(0).uniform(-0.3, 0.3, len(x)), 0.12
    else:
        x = canvas.on_axis(column)
        bins, spread, beside = checks.quantile_bins(x, checks.RANGES), np.zeros(len(x)), 0
    canvas.dots(axes, x + spread, values)
    means = pd.DataFrame({"x": x + beside, "y": values}).groupby(bins).mean()
    axes.plot(means["x"], means["y"], "D", color=canvas.PALETTE[1], ms=3.5)


def _draw_levels(axes: Axes, levels: pd.Series, limits: np.ndarray, room: int) -> float:
    places = np.arange(len(levels))
    axes.plot(places, limits[0], "o", color=COLOUR, markersize=5)
    axes.vlines(places, limits[1], limits[2], color=COLOUR, lw=4, alpha=0.3)
    axes.set_xlim(-0.5, len(levels) - 0.5)
    return canvas.label_columns(axes, places, [*map(canvas.value_label, levels)], room)


def _draw_band(
    axes: Axes, values: pd.Series, limits: np.ndarray, sampled: pd.Series | None
) -> None:
    x = canvas.on_axis(values)
    axes.plot(x, limits[0], color=COLOUR)
    axes.fill_between(x, limits[1], limits[2], color=COLOUR, alpha=0.2, lw=0)
    if sampled is not None:
        rug, floor = np.unique(canvas.on_axis(sampled)), axes.get_ylim()[0]
        axes.plot(rug, np.full(len(rug), floor), ls="", marker=2, color=canvas.INK, ms=4, mew=0.6)
    if covariates.is_dates(values):
        canvas.show_dates(axes.xaxis)
