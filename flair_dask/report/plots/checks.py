"""Figures that reveal a poor formula: each species' scores, calibration and residuals."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, LogLocator, NullLocator, StrMethodFormatter

from flair_dask.analyses.checks import residuals as checks
from flair_dask.analyses.checks.residuals import CLASSES, Checks
from flair_dask.analyses.core import covariates
from flair_dask.analyses.core.selection import evenly_ranked
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.core.thinned import stands_for
from flair_dask.errors import FlairError
from flair_dask.report.plots import canvas, maps, species_axis

MOST_DOTS = 4000
MOST_PANELS, PANELS_ACROSS = 12, 3
# A bin of probabilities is drawn if it holds, or should hold, this many presences.
FEWEST_PRESENCES = 10
_LABELS = {"auc": "AUC", "tjur_r2": "Tjur's R²"}
_PLAIN = "{x:,g}"


def draw_scores(fit: StoredFit, own: pd.DataFrame, held_out: pd.DataFrame | None) -> Figure:
    """The frames have a row for each species, with its `presences` and scores."""
    sources = {"explained": own} | ({} if held_out is None else {"held out": held_out})
    figure = canvas.new_figure(
        "How well each species is described",
        "Dots are species, and lines are medians among those of like prevalence. Explained scores "
        "are those of the fitted samples, and flatter rare species most."
        + species_axis.thinning_note(fit),
        3.6,
    )
    presences = own["presences"].where(own["presences"] > 0)
    shown = evenly_ranked(own["presences"].to_numpy(), min(MOST_DOTS, len(own)))
    classes = np.floor(np.log2(presences))
    panels = figure.subplots(1, len(sources) + 1)
    for axes, (score, label) in zip(panels, _LABELS.items(), strict=False):
        canvas.tidy(axes, "presences", label).set(xscale="log", xlim=(0.8, 1.25 * fit.n))
        axes.xaxis.set_major_formatter(StrMethodFormatter(_PLAIN))
        handles = []
        for table, colour in zip(sources.values(), canvas.PALETTE, strict=False):
            canvas.dots(axes, presences.to_numpy()[shown], table[score].to_numpy()[shown], colour)
            medians = (each.groupby(classes).median() for each in (presences, table[score]))
            handles += axes.plot(*medians, "o-", color=colour, ms=3)
        axes.axhline(0.5 * (score == "auc"), color=canvas.FAINT, lw=0.8, zorder=0)
    if held_out is not None:
        panels[1].legend(handles, [*sources], frameon=False, fontsize=canvas.SMALL)
        axes = canvas.tidy(panels[2], "AUC, explained", "AUC, held out")
        explained, predicted = (each["auc"].to_numpy()[shown] for each in sources.values())
        colours = own["presences"].to_numpy()[shown].clip(1)
        points = axes.scatter(explained, predicted, 5, colours, norm="log", lw=0, rasterized=True)
        axes.axline((1, 1), slope=1, color=canvas.MUTED, lw=0.8)
        bar = figure.colorbar(points, ax=axes, aspect=25, format=StrMethodFormatter(_PLAIN))
        bar.ax.yaxis.set(major_locator=LogLocator(subs=(1, 3)), minor_locator=NullLocator())
        canvas.tidy_colorbar(bar, "presences")
    return figure


def _source_note(fit: StoredFit, found: Checks) -> str:
    source = "held out" if found.are_held_out else "from the fixed terms alone, as for a new site"
    return f"Predictions are {source}.{species_axis.thinning_note(fit)}"


def draw_calibration(fit: StoredFit, found: Checks) -> Figure:
    figure = canvas.new_figure(
        "Observed against predicted",
        f"{_source_note(fit, found)} On the left, dots are samples and the line joins the means of "
        "their tenths. On the right, cells are binned by their probability."
        + " Rare species' lines are too steep, since the fit has seen these cells."
        * (not found.are_held_out),
        3.9,
    )
    richness, bins = figure.subplots(1, 2)
    samples = pd.DataFrame(found.samples._asdict()).query("cells > 0") * stands_for(fit)
    canvas.tidy(richness, "predicted richness", "observed richness")
    canvas.dots(richness, samples["predicted"].to_numpy(), samples["observed"].to_numpy())
    means = samples.groupby(checks.quantile_bins(samples["predicted"].to_numpy(), 10)).mean()
    richness.plot(means["predicted"], means["observed"], "o-", color=canvas.PALETTE[0], ms=3)
    richness.axline((0, 0), slope=1, color=canvas.MUTED, lw=0.8)

    canvas.tidy(bins, "predicted probability", "share present").set(xscale="log", yscale="log")
    handles = {}
    for name, colour, (cells, predicted, observed) in zip(
        CLASSES, canvas.PALETTE, zip(*found.bins, strict=True), strict=False
    ):
        if (kept := np.maximum(predicted, observed) >= FEWEST_PRESENCES).any():
            # Half of a presence keeps a bin that has none on the axis.
            shares = (each[kept].clip(0.5) / cells[kept] for each in (predicted, observed))
            handles[name] = bins.plot(*shares, "o-", color=colour, ms=3)[0]
    bins.axline((0.1, 0.1), (1, 1), color=canvas.MUTED, lw=0.8)
    canvas.add_legend(bins, [*handles.values()], [*handles], "presences")
    return figure


def residual_panels(
    fit: StoredFit, names: str | Sequence[str] | None, coordinates: tuple[str, str] | None
) -> tuple[list[str], tuple[str, ...]]:
    """The covariates, and the coordinates of a map if there is one."""
    places = maps.sampled_coordinates(fit, coordinates) if coordinates or names is None else ()
    if names is None:
        return checks.usual_covariates(fit)[: MOST_PANELS - bool(places)], places
    listed = [names] if isinstance(names, str) else list(names)
    if len(listed) > MOST_PANELS:
        raise FlairError(
            f"There is no room for {len(listed)} covariates. Name up to {MOST_PANELS}."
        )
    return [str(covariates.covariate(fit, name).name) for name in listed], places


def draw_residuals(
    fit: StoredFit, found: Checks, names: list[str], coordinates: tuple[str, ...]
) -> Figure:
    if not (count := len(names) + bool(coordinates)):
        raise FlairError("There is nothing to draw residuals along. Name a covariate.")
    across = min(count, PANELS_ACROSS)
    down, units = math.ceil(count / across), checks.coarsest_units([fit.design])
    figure = canvas.new_figure(
        "Observed richness over predicted",
        f"{_source_note(fit, found)} Each dot pools the samples of a level or a range. Bars are "
        f"95% intervals{' that count a group as one sample' * bool(units.max() + 1 < fit.n)}, and "
        "are coloured where they leave out 1.",
        2.1 * down + 1.2,
    )
    turned = np.zeros(down)
    for panel, name in enumerate(names):
        axes = figure.add_subplot(down, across, panel + 1)
        canvas.tidy(axes, canvas.short(name), "observed / predicted" * (panel % across == 0))
        column = fit.covariates[name]
        table = checks.ratios_along(fit, found, column, units)
        row = panel // across
        turned[row] = max(turned[row], _ratios(axes, fit, column, table, 90 // across))
    canvas.make_taller(figure, turned.sum())
    if coordinates:
        _residual_map(figure, figure.add_subplot(down, across, count), fit, found, coordinates)
    return figure


def _ratios(axes: Axes, fit: StoredFit, column: pd.Series, table: pd.DataFrame, room: int) -> float:
    has_levels = covariates.has_levels(fit, column)
    x = np.arange(len(table)) if has_levels else canvas.on_axis(table["value"])
    sides = [table["lower"] > 1, table["upper"] < 1]
    colours = np.select(sides, [canvas.POSITIVE, canvas.NEGATIVE], canvas.MUTED).tolist()
    axes.scatter(x, table["ratio"], c=colours, s=14, zorder=3)
    axes.vlines(x, table["lower"], table["upper"], colors=colours, lw=1.2)
    axes.axhline(1, color=canvas.FAINT, lw=0.8, zorder=0)
    # A bin that expects next to nothing has a long bar, which must not flatten the others.
    low, high = np.nanmin(np.r_[table["ratio"], 1]), np.nanmax(np.r_[table["ratio"], 1])
    axes.set_ylim(min(low - 0.2, 0.6), max(high + 0.2, 1.4))
    if has_levels:
        axes.set_xlim(-0.5, len(table) - 0.5)
        return canvas.label_columns(axes, x, [*map(canvas.value_label, table["value"])], room)
    if covariates.is_dates(column):
        canvas.show_dates(axes.xaxis)
    return 0


def _residual_map(
    figure: Figure, axes: Axes, fit: StoredFit, found: Checks, names: tuple[str, ...]
) -> None:
    sums = pd.DataFrame(found.samples._asdict(), fit.covariates.index)
    sums = sums.groupby([fit.covariates[name] for name in names]).sum().query("cells > 0")
    x, y = (sums.index.get_level_values(level) for level in (0, 1))
    ratio = ((sums["observed"] + 1) / (sums["predicted"] + 1)).clip(1 / 3, 3)
    size = float(np.clip(4000 / len(sums), 3, 30))
    points = canvas.tidy(axes, *map(canvas.short, names)).scatter(
        x, y, size, ratio, cmap="RdBu_r", norm=LogNorm(1 / 3, 3), edgecolors=canvas.FAINT, lw=0.3
    )
    bar = figure.colorbar(points, ax=axes, ticks=FixedLocator([0.5, 1, 2]), format="{x:g}")
    bar.ax.yaxis.set_minor_locator(NullLocator())
    canvas.tidy_colorbar(bar)
