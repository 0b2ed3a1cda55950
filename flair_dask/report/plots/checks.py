"""Figures that check a fit: scores, calibration, residuals, the choice of k, and convergence."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from flair_dask.analyses import tables
from flair_dask.analyses.checks import residuals as checks
from flair_dask.analyses.checks import species_scores
from flair_dask.analyses.checks.residuals import CLASSES, Checks
from flair_dask.analyses.core import covariates
from flair_dask.analyses.core.selection import evenly_ranked
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.core.thinned import stands_for
from flair_dask.analyses.prediction.prediction_store import open_held_out
from flair_dask.errors import FlairError
from flair_dask.printing import counted
from flair_dask.report.plots import canvas, maps, species_axis
from flair_dask.stores.location import PathLike

MOST_DOTS = 4000
MOST_PANELS = 12
# A bin of probabilities is drawn if it holds, or should hold, this many presences.
FEWEST_PRESENCES = 10
_LABELS = {"auc": "AUC", "tjur_r2": "Tjur's R²"}
_PLAIN = "{x:,g}"


class CheckPlots(canvas.FitPlots):
    def species_scores(self, held_out: pd.DataFrame | PathLike | None = None) -> Figure:
        """Draw `Fit.species_scores` by prevalence, and beside them the scores held out.

        Parameters
        ----------
        held_out
            What `cross_validate` gave with `by="species"`, or its store of `predictions`.

        Returns
        -------
        matplotlib.figure.Figure
            Each species' AUC and R² against its presences, and with `held_out` its predictive
            against its explanatory power.

        Examples
        --------
        >>> held_out = fd.cross_validate(survey, formula="~ x1 + x2", k=2, by="species")
        >>> fit.plot.species_scores(held_out).savefig("scores.png")
        """
        fit = self._fit
        other = None if held_out is None else species_scores.held_out_scores(fit, held_out)
        return draw_scores(fit, species_scores.unnamed_scores(fit), other)

    def calibration(self, held_out: PathLike | None = None) -> Figure:
        """Draw observed against predicted richness, and presences by class of prevalence.

        Parameters
        ----------
        held_out
            The store of `predictions` that `cross_validate` kept. By default the fitted samples
            are predicted from the formula's fixed terms alone.

        Returns
        -------
        matplotlib.figure.Figure
            Two panels, in which a good formula follows the diagonal.

        Examples
        --------
        >>> fit.plot.calibration().savefig("calibration.png")
        """
        return draw_calibration(self._fit, self._checks(held_out))

    def residuals(
        self,
        covariates: str | Sequence[str] | None = None,
        *,
        coordinates: tuple[str, str] | None = None,
        held_out: PathLike | None = None,
    ) -> Figure:
        """Draw observed over predicted richness along covariates, over time and in space.

        Parameters
        ----------
        covariates
            Up to 12, in the formula or not. By default the formula's, any dates, and a map.
        coordinates
            The two covariates of the map; by default those of `space`, or longitude and latitude.
        held_out
            As for `calibration`.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each covariate, in which a good formula stays near 1.

        Examples
        --------
        >>> fit.plot.residuals(["x1", "group"]).savefig("residuals.png")
        """
        panels = residual_panels(self._fit, covariates, coordinates)
        return draw_residuals(self._fit, self._checks(held_out), *panels)

    def jic(self) -> Figure:
        """Draw the joint information criterion, which chose the number of factors.

        It needs a fit under the published prior, with k left open.

        Returns
        -------
        matplotlib.figure.Figure
            The criterion against k.

        Examples
        --------
        >>> published = fd.fit(survey, formula="~ x2 + group", prior="independent", k_max=5)
        >>> published.plot.jic().savefig("jic.png")
        """
        fit = self._fit
        if (jic := tables.jic(fit)) is None:
            cause = "was given" if fit.settings.k else f"was {fit.prior.rank_choice}"
            raise FlairError(
                f"This fit has no JIC curve, because k = {fit.k} {cause}. Only a fit with "
                "prior='independent' and without k has one. cross_validate compares k for any fit."
            )
        note = "The joint information criterion (JIC) weighs fit against size. "
        note += "The lowest value wins."
        figure = canvas.new_figure("Choosing the number of factors", note, 3.2)
        axes = _line(figure.subplots(), jic, "number of factors, k", "JIC")
        lowest = axes.plot(jic.idxmin(), jic.min(), "o", color=canvas.PALETTE[1], markersize=9)
        canvas.add_legend(axes, lowest, [f"k = {jic.idxmin()}"], "chosen")
        return figure

    def convergence(self) -> Figure:
        """Draw how the fit converged.

        Returns
        -------
        matplotlib.figure.Figure
            The objective and its gain by round, and k where the pooled prior chose it.

        Examples
        --------
        >>> fit.plot.convergence().savefig("convergence.png")
        """
        fit = self._fit
        history = tables.history(fit).reindex(columns=["objective", "k"]).astype(float)
        ending = "converged" if fit.metadata.converged else "had not converged"
        rounds = counted(len(history), "round")
        figure = canvas.new_figure("Convergence", f"The fit {ending} after {rounds}.", 3.0)
        objective = history["objective"]
        gain = objective.diff() / objective.shift().abs()
        panels = {fit.prior.objective_name: objective}
        if (gain > 0).any():
            panels["relative gain in a round"] = gain[gain > 0]
        if fit.settings.k is None and fit.metadata.jic is None:
            panels["factors kept"] = history["k"]
        for number, (label, values) in enumerate(panels.items(), 1):
            axes = _line(figure.add_subplot(1, len(panels), number), values, "round", label)
            if label.startswith("relative"):
                axes.set_yscale("log")
            elif values.name == "k":
                axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return figure

    def _checks(self, held_out: PathLike | None) -> Checks:
        fit = self._fit
        return Checks.of(fit, None if held_out is None else open_held_out(fit, held_out))


def draw_scores(fit: StoredFit, own: pd.DataFrame, held_out: pd.DataFrame | None = None) -> Figure:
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
        axes.axhline(0.5 if score == "auc" else 0, color=canvas.FAINT, lw=0.8, zorder=0)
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
    note = (
        f"{_source_note(fit, found)} On the left, dots are samples and the line joins the means of "
        "their tenths. On the right, cells are binned by their probability."
    )
    if not found.are_held_out:
        note += " Rare species' lines are too steep, since the fit has seen these cells."
    figure = canvas.new_figure("Observed against predicted", note, 3.9)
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
    grid, units = canvas.Grid(count), checks.coarsest_units([fit.design])
    grouped = " that count a group as one sample" if units.max() + 1 < fit.n else ""
    figure = canvas.new_figure(
        "Observed richness over predicted",
        f"{_source_note(fit, found)} Each dot pools the samples of a level or a range. Bars are "
        f"95% intervals{grouped}, and are coloured where they leave out 1.",
        2.1 * grid.down + 1.2,
    )
    turned = np.zeros(grid.down)
    for panel, name in enumerate(names):
        axes = grid.add(figure, panel, "", "observed / predicted")
        axes.xaxis.label.set_text(canvas.short(name))
        column = fit.covariates[name]
        table = checks.ratios_along(fit, found, column, units)
        row = panel // grid.across
        turned[row] = max(turned[row], _draw_ratios(axes, fit, column, table, 90 // grid.across))
    canvas.make_taller(figure, turned.sum())
    if coordinates:
        _residual_map(figure, grid.add(figure, count - 1, "", ""), fit, found, coordinates)
    return figure


def _draw_ratios(
    axes: Axes, fit: StoredFit, column: pd.Series, table: pd.DataFrame, room: int
) -> float:
    has_levels = covariates.has_levels(fit, column)
    x = np.arange(len(table)) if has_levels else canvas.on_axis(table["value"])
    colours = canvas.sign_colours(table["lower"] > 1, table["upper"] < 1)
    axes.scatter(x, table["ratio"], c=colours, s=14, zorder=3)
    axes.vlines(x, table["lower"], table["upper"], colors=colours, lw=1.2)
    axes.axhline(1, color=canvas.FAINT, lw=0.8, zorder=0)
    # A bin with very few expected presences has a long bar, which must not flatten the others.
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


def _line(axes: Axes, values: pd.Series, xlabel: str, ylabel: str) -> Axes:
    canvas.tidy(axes, xlabel, ylabel).plot(values, "o-", color=canvas.PALETTE[0], markersize=3)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axes.ticklabel_format(axis="y", style="plain", useOffset=False)
    return axes
