"""Figures of the coefficients: their signs, shares of variance, and means by community or trait."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy import special

from flair_dask.analyses import tables
from flair_dask.analyses.checks.partition import Shares, TermGroups
from flair_dask.analyses.core.blocks import map_species
from flair_dask.analyses.core.selection import chosen_or_commonest
from flair_dask.analyses.core.stored import Selection, as_slice
from flair_dask.errors import FlairError
from flair_dask.options import check_between
from flair_dask.report.plots import canvas, species_axis
from flair_dask.report.summary import effect_unit

# How many of the commonest species a figure shows by default.
SIGN_SPECIES = 500
VARIANCE_SPECIES = 100
COLOURS = {"negative": canvas.NEGATIVE, "unclear": "#f4f4f4", "positive": canvas.POSITIVE}
MOST_TRAITS = 12


class ResponsePlots(canvas.FitPlots):
    def responses(self, species: Selection | None = None, *, probability: float = 0.95) -> Figure:
        """Draw the sign of each species' response to each covariate.

        Parameters
        ----------
        species
            The species to show; by default the 500 commonest.
        probability
            A sign is shown if it has at least this posterior probability.

        Returns
        -------
        matplotlib.figure.Figure
            A row for each species, in taxonomic order where there is a taxonomy.

        Examples
        --------
        >>> fit.plot.responses(probability=0.9).savefig("responses.png")
        """
        fit = self._fit
        check_between("probability", probability, 0.5, 1)
        positions, shown = chosen_or_commonest(fit, species, SIGN_SPECIES)
        block, columns = as_slice(positions), canvas.shown_columns(fit)
        z = fit.normal_scores(block)[:, columns]
        signs = np.sign(z) * (np.abs(z) >= special.ndtri(probability))
        taxa = species_axis.TaxonBands.of(fit, positions) if fit.taxon_ranks else None
        order = taxa.order if taxa else _by_pattern(signs)

        arranged = f"taxonomy and banded by {taxa.rank}" if taxa else "their pattern of responses"
        figure = canvas.new_figure(
            "Responses to the covariates",
            f"{shown}, ordered by {arranged}. A sign is coloured if its posterior probability is "
            f"at least {canvas.percent(probability)}.{species_axis.blending_note(len(order))}",
            species_axis.rows_height(len(order)) + 2,
        )
        axes, count = figure.subplots(), signs.shape[1]
        key = ScalarMappable(Normalize(-1.5, 1.5), ListedColormap(list(COLOURS.values())))
        colours = species_axis.blend_rows(key.to_rgba(signs[order])[..., :3]).clip(0, 1)
        extent = (0, count, len(order), 0)
        axes.imshow(colours, extent=extent, origin="upper", aspect="auto", interpolation="nearest")
        axes.vlines(np.arange(1, count), 0, len(order), color="white", lw=min(3, 40 / count))
        species_axis.label_rows(axes, fit, positions[order])
        axes.spines[:].set_visible(False)
        room = 60 if len(order) <= species_axis.MOST_NAMED else 90
        names = fit.encoding.columns[columns]
        canvas.make_taller(figure, canvas.label_columns(axes, np.arange(count) + 0.5, names, room))
        axes.tick_params(length=0)
        if taxa:
            taxa.draw(axes)
        bar = figure.colorbar(key, ax=axes, location="top", shrink=0.45, aspect=30, anchor=(0, 0))
        bar.set_ticks([-1, 0, 1], labels=list(COLOURS))
        canvas.tidy_colorbar(bar)
        return figure

    def variance(
        self,
        species: Selection | None = None,
        *,
        groups: TermGroups | None = None,
        scaled: bool = False,
    ) -> Figure:
        """Draw the shares of `Fit.variance_partition`.

        Parameters
        ----------
        species
            The species to show; by default the 100 commonest.
        groups, scaled
            As for `Fit.variance_partition`.

        Returns
        -------
        matplotlib.figure.Figure
            A stacked bar for each species.

        Examples
        --------
        >>> fit.plot.variance().savefig("variance.png")
        """
        fit = self._fit
        positions, shown = chosen_or_commonest(fit, species, VARIANCE_SPECIES)
        partition = Shares.of(fit, groups, scaled)
        found = np.hstack([*map_species(fit, "variance", partition.of_block, positions)]).T
        shares, terms = _largest_first(np.nan_to_num(found), partition.names)
        order = np.argsort(-shares.sum(axis=1) if scaled else shares[:, -1], kind="stable")
        if scaled:
            note, label = "their R² in the fitted samples.", "Tjur's R², shared out"
        else:
            note = "the latent factors' share. "
            note += "Chance variation around the linear predictor is not counted."
            label = "share of the linear predictor's variance"
        figure = canvas.new_figure(
            "What explains each species",
            f"{shown}, ordered by {note}{species_axis.blending_note(len(order))}",
            species_axis.rows_height(len(order)) + 1.2,
        )
        axes = figure.subplots()
        ends = species_axis.blend_rows(np.pad(shares[order].cumsum(axis=1), ((0, 0), (1, 0)))).T
        edges = np.linspace(0, len(order), ends.shape[1] + 1)
        colours = [*canvas.PALETTE[: len(terms) - 1], canvas.FAINT]
        bands = [
            axes.stairs(
                right, edges, baseline=left, orientation="horizontal", fill=True, color=colour, lw=0
            )
            for left, right, colour in zip(ends[:-1], ends[1:], colours, strict=True)
        ]
        if len(order) <= species_axis.MOST_NAMED:
            axes.hlines(edges[1:-1], 0, 1, color="white", lw=1.5)
        species_axis.label_rows(axes, fit, positions[order])
        axes.set(xlim=(0, 1), xlabel=label)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        means = zip(terms, shares.mean(axis=0), strict=True)
        labels = [f"{canvas.short(term)} ({mean:.0%})" for term, mean in means]
        canvas.add_legend(axes, bands, labels, "term (mean share)")
        return figure

    def community(self) -> Figure:
        """Draw the community's mean response to each covariate. It needs the pooled prior.

        Returns
        -------
        matplotlib.figure.Figure
            A dot for each mean, and a bar for the spread among species.

        Examples
        --------
        >>> fit.plot.community().savefig("community.png")
        """
        fit = self._fit
        if (community := tables.community(fit)) is None:
            raise FlairError(
                "Only the pooled prior learns the community's mean response. "
                "Fit with prior='pooled'."
            )
        # In the covariates' own units the columns could not share an axis.
        scaled = community.mul(fit.encoding.scale, axis=0)[canvas.shown_columns(fit)]
        mean, half = scaled["mean"], special.ndtri(0.975) * scaled["sd"]
        prior = fit.metadata.community
        spread = "relatives" if prior and prior.relatives else "species"
        figure = canvas.new_figure(
            "The community's mean response",
            f"A bar is the spread of 95% of {spread}, not the uncertainty of the mean. Effects are "
            "for one sd of a continuous column, or for the step between a column's two values.",
            0.28 * len(scaled) + 1.7,
        )
        axes, rows = canvas.tidy(figure.subplots(), effect_unit(fit)), np.arange(len(scaled))
        axes.plot(mean, rows, "o", color=canvas.PALETTE[0])
        axes.hlines(rows, mean - half, mean + half, color=canvas.PALETTE[0], lw=6, alpha=0.3)
        axes.axvline(0, color=canvas.MUTED, lw=0.8, zorder=0)
        axes.set_yticks(rows, [*map(canvas.short, scaled.index)], **canvas.LITERAL)
        axes.set_ylim(len(rows) - 0.5, -0.5)
        return figure

    def trait_effects(self, *, level: float = 0.95) -> Figure:
        """Draw how each trait shifts the response to each covariate. The fit needs traits.

        Parameters
        ----------
        level
            The level of the intervals, between 0 and 1.

        Returns
        -------
        matplotlib.figure.Figure
            The estimates of `Fit.trait_effects`, with their intervals.

        Examples
        --------
        >>> fit.plot.trait_effects(level=0.9).savefig("traits.png")
        """
        fit = self._fit
        table = tables.trait_effects(fit, level)
        assert fit.metadata.community
        traits = fit.metadata.community.traits
        assert traits
        # In their own units the effects could not share an axis.
        units = np.outer(traits.scale, fit.encoding.scale)[..., None]
        values = table[["estimate", "lower", "upper"]].to_numpy().reshape(-1, fit.q, 3) * units
        columns = canvas.shown_columns(fit)
        values, names = values[:, columns], fit.encoding.columns[columns]
        clearness = (np.abs(values[..., 0]) / (values[..., 2] - values[..., 1])).max(axis=1)
        shown = np.sort(np.argsort(-clearness, kind="stable")[:MOST_TRAITS])

        grid, rows, which = canvas.Grid(len(shown)), np.arange(len(names)), ""
        if len(shown) < len(values):
            which = f"The {len(shown)} clearest of {len(values)} trait columns. "
        figure = canvas.new_figure(
            "How traits shift the responses",
            f"{which}Estimates and {canvas.percent(level)} intervals, coloured where they leave "
            "out zero. Effects are for one sd of a continuous trait or covariate, or for the step "
            "between its two values.",
            grid.down * (0.26 * len(names) + 0.8) + 1.1,
        )
        first = None
        for panel, trait in enumerate(shown):
            axes = grid.add(figure, panel, effect_unit(fit), "", sharex=first)
            first = first or axes
            estimate, lower, upper = values[trait].T
            colours = canvas.sign_colours(lower > 0, upper < 0)
            axes.hlines(rows, lower, upper, colors=colours, lw=1.8)
            axes.scatter(estimate, rows, c=colours, s=20, zorder=3)
            axes.axvline(0, color=canvas.FAINT, lw=0.8, zorder=0)
            labels = [canvas.short(name) if grid.is_left(panel) else "" for name in names]
            axes.set_yticks(rows, labels, **canvas.LITERAL)
            axes.set_ylim(len(rows) - 0.5, -0.5)
            canvas.set_heading(axes, canvas.short(traits.columns[trait]))
        return figure


def _by_pattern(signs: np.ndarray) -> np.ndarray:
    """Sort by the column that most species respond to, then by the next, positive first."""
    return np.lexsort(-signs.T[np.argsort(np.abs(signs).sum(axis=0), kind="stable")])


def _largest_first(shares: np.ndarray, terms: list[str]) -> tuple[np.ndarray, list[str]]:
    """The factors stay last. Terms for which there are no colours left are added up."""
    order = np.argsort(-shares[:, :-1].mean(axis=0), kind="stable")
    parts, names = [shares[:, i] for i in order], [terms[i] for i in order]
    if len(order) > len(canvas.PALETTE):
        kept = len(canvas.PALETTE) - 1
        parts[kept:] = [np.sum(parts[kept:], axis=0)]
        names[kept:] = [f"{len(order) - kept} other terms"]
    return np.column_stack([*parts, shares[:, -1]]), [*names, terms[-1]]
