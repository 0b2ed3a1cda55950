"""Richness, mean traits and turnover along a covariate, and the accumulation of species."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from flair_dask.analyses.core import covariates, species_traits
from flair_dask.analyses.core.stored import Selection, StoredFit
from flair_dask.analyses.core.thinned import stands_for
from flair_dask.analyses.diversity import richness, turnover
from flair_dask.analyses.diversity.accumulation import Accumulation
from flair_dask.analyses.diversity.gradients import Gradient
from flair_dask.analyses.diversity.species_sums import estimate
from flair_dask.errors import FlairError
from flair_dask.ingestion.aliases import CovariatesLike
from flair_dask.options import check_between
from flair_dask.report.plots import canvas, curves, species_axis
from flair_dask.stores import fit_schema

MOST_PANELS = 9


class DiversityPlots(canvas.FitPlots):
    def richness(
        self,
        covariate: str,
        species: Selection | None = None,
        *,
        by: str | None = None,
        unseen: bool | None = None,
        level: float = 0.95,
        at: Mapping[str, object] | None = None,
        average: bool = True,
    ) -> Figure:
        """Draw the expected richness along a covariate, over the samples' own.

        Parameters
        ----------
        covariate
            A covariate that the formula uses.
        species
            Count only these.
        by
            A rank, whose nine taxa with the most presences get a panel each.
        unseen
            As for `Fit.richness`. By default they count wherever the fit can count them, unless
            `min_presences` dropped some species, which the dots then lack.
        level, at, average
            As for `response_curves`.

        Returns
        -------
        matplotlib.figure.Figure
            The mean with its interval, and a dot for each sample.

        Examples
        --------
        >>> fit.plot.richness("x2", by="family").savefig("richness.png")
        """
        fit = self._fit
        check_between("level", level, 0, 1)
        # The dots lack the species that were dropped, and the unseen ones would include them.
        is_cut = unseen is None and fit.metadata.dropped_presences
        unseen = not is_cut and turnover.counts_unseen(fit, species, unseen)
        columns, taxa = richness.counted(fit, species, by, unseen)
        count = fit.p if columns.positions is None else len(columns.positions)
        gradient = Gradient.of(fit, covariate, at, average, count)
        note, names = f"{_species_note(fit, count, unseen)} ", [""]
        if taxa is not None:
            if len(taxa) > MOST_PANELS:
                note += f"The {MOST_PANELS} of {len(taxa):,} taxa with the most presences. "
            columns, taxa = richness.commonest_taxa(fit, columns, taxa, MOST_PANELS)
            names = [*map(canvas.short, taxa)]
        note += f"The mean in a new sample, and that mean's {canvas.percent(level)} interval."
        found = estimate(fit, gradient.scenarios, columns, errors=True, unseen=unseen)
        scale = stands_for(fit)
        return curves.panels(
            fit,
            gradient,
            scale * found.limits(level),
            title="Richness",
            note=note,
            names=names,
            label="species",
            observed=scale * richness.observed(fit, columns) if fit.has(fit_schema.Y) else None,
        )

    def mean_trait(
        self,
        covariate: str,
        traits: "CovariatesLike | pd.Series",
        trait: str | None = None,
        *,
        level: float = 0.95,
        at: Mapping[str, object] | None = None,
        average: bool = True,
    ) -> Figure:
        """Draw the mean trait of the species that are present, along a covariate.

        Parameters
        ----------
        covariate
            A covariate that the formula uses.
        traits
            A path, frame or series with a row for each species. The fit need not have used it.
        trait
            One of its columns; by default all. For a factor, each level's share is drawn.
        level, at, average
            As for `response_curves`.

        Returns
        -------
        matplotlib.figure.Figure
            For each trait, the mean with its interval, and a dot for each sample.

        Examples
        --------
        >>> fit.plot.mean_trait("x2", traits, "spore_size").savefig("spores.png")
        """
        fit = self._fit
        table = species_traits.as_numbers(fit, traits, trait)
        check_between("level", level, 0, 1)
        if table.shape[1] > MOST_PANELS:
            raise FlairError(
                f"These traits and their levels would need {table.shape[1]:,} panels, and there "
                f"is room for {MOST_PANELS}. Name one with trait=, or merge its levels."
            )
        gradient = Gradient.of(fit, covariate, at, average, fit.p)
        values = table.to_numpy(np.float64)
        observed = richness.observed_mean_traits(fit, values) if fit.has(fit_schema.Y) else None
        return curves.panels(
            fit,
            gradient,
            richness.mean_traits(fit, gradient.scenarios, values, level),
            title="The community's mean trait",
            note="Each species that has the trait's value weighs by its probability of presence. "
            f"Means and {canvas.percent(level)} intervals.",
            names=[*map(canvas.short, table)],
            label="mean trait",
            observed=observed,
            from_zero=False,
        )

    def turnover(
        self,
        covariate: str,
        species: Selection | None = None,
        *,
        unseen: bool | None = None,
        at: Mapping[str, object] | None = None,
    ) -> Figure:
        """Draw `Fit.turnover` along a covariate, with the others at typical values.

        Parameters
        ----------
        covariate
            A covariate that the formula uses.
        species, unseen
            What to count, as for `Fit.turnover`.
        at
            As for `response_curves`.

        Returns
        -------
        matplotlib.figure.Figure
            A heat map of each value against each, and the turnover from either end beside that
            between replicates.

        Examples
        --------
        >>> fit.plot.turnover("x2", at={"x1": 1}).savefig("turnover.png")
        """
        fit = self._fit
        gradient = Gradient.of(fit, covariate, at)
        unseen = turnover.counts_unseen(fit, species, unseen)
        matrix = turnover.turnover(fit, gradient.scenarios.points, species, unseen).to_numpy()
        values, name = gradient.values, canvas.short(covariate)
        count = fit.p if species is None else len(np.unique(fit.positions(species)))
        figure = canvas.new_figure(
            f"Turnover by {name}",
            f"{_species_note(fit, count, unseen)} The expected Sørensen dissimilarity between two "
            "new samples. Replicates differ too, which is the baseline."
            + curves.held_note(fit, gradient),
            4.2,
        )
        labels = [canvas.short(canvas.value_label(value)) for value in values]
        x = np.arange(len(values)) if gradient.has_levels else canvas.on_axis(values)
        pairs, lines = figure.subplots(1, 2)
        canvas.tidy(pairs, name, name)
        cells = pairs.pcolormesh(x, x, matrix, cmap="viridis", rasterized=True)
        canvas.tidy_colorbar(figure.colorbar(cells, ax=pairs, aspect=25))
        canvas.tidy(lines, name, "dissimilarity")
        drawn = {"from a replicate": (matrix.diagonal(), canvas.MUTED)}
        for end, colour in zip((0, -1), canvas.PALETTE, strict=False):
            drawn[f"from {labels[end]}"] = (matrix[end], colour)
        style = "o" if gradient.has_levels else "-"
        handles = [lines.plot(x, each, style, color=colour)[0] for each, colour in drawn.values()]
        handles[0].set_markersize(10)  # or the ends' own points would hide these
        canvas.add_legend(lines, handles, [*drawn], "")
        if gradient.has_levels:
            pairs.set_yticks(x, labels, **canvas.LITERAL)
            canvas.make_taller(
                figure, max(canvas.label_columns(a, x, labels, 32) for a in (pairs, lines))
            )
        elif covariates.is_dates(values):
            for axis in (pairs.xaxis, pairs.yaxis, lines.xaxis):
                canvas.show_dates(axis)
        return figure

    def accumulation(self) -> Figure:
        """Draw how many species are met as samples are added, up to twice the survey's.

        Returns
        -------
        matplotlib.figure.Figure
            The curve, with the survey's sample coverage in its note.

        Examples
        --------
        >>> fit.plot.accumulation().savefig("accumulation.png")
        """
        fit = self._fit
        return draw_accumulation(fit, Accumulation.of(fit))


def _species_note(fit: StoredFit, count: int, unseen: bool) -> str:
    which = f"the fit's {fit.metadata.species:,}" if count == fit.p else f"{count:,} chosen"
    lacking = ", and those that it lacks" if unseen else ""
    return f"Of {which} species{lacking}.{species_axis.thinning_note(fit)}"


def draw_accumulation(fit: StoredFit, found: Accumulation) -> Figure:
    note = "The mean number of species in so many of the samples, drawn at random."
    if found.coverage is None:
        note += (
            " Only the fit's species count. Rarer ones were not recorded, so it is not extended."
        )
    else:
        if fit.metadata.dropped_presences:
            note += " Species that min_presences dropped count too."
        note += (
            " The dashes extend it to twice as many of the same kind, and tend to lie too low. "
            f"The sample coverage is {found.coverage:.1%}."
        )
    figure = canvas.new_figure("Species met as samples are added", note, 3.3)
    axes = canvas.tidy(figure.subplots(), "samples", "species")
    end = found.samples.searchsorted(fit.n)
    for style, part in {
        "-": np.s_[: end + 1],
        "--": np.s_[end:],
        "o": np.s_[end : end + 1],
    }.items():
        axes.plot(found.samples[part], found.species[part], style, color=curves.COLOUR)
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    return figure
