"""`Plots`: the figures of a fit."""

from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd
from matplotlib.figure import Figure

from flair_dask.analyses.checks import species_scores
from flair_dask.analyses.checks.partition import TermGroups
from flair_dask.analyses.checks.residuals import Checks
from flair_dask.analyses.core import species_traits
from flair_dask.analyses.core.stored import Selection, StoredFit
from flair_dask.analyses.diversity.accumulation import Accumulation
from flair_dask.analyses.prediction.prediction_store import open_held_out
from flair_dask.analyses.responses import hypotheses
from flair_dask.analyses.responses.discoveries import check_fdr, results_by_part
from flair_dask.analyses.responses.species_tests import run_tests
from flair_dask.ingestion.aliases import CovariatesLike
from flair_dask.report.plots import (
    associations,
    checks,
    community,
    curves,
    diagnostics,
    diversity,
    evidence,
    maps,
    network,
    ordination,
    parts,
    responses,
    traits,
    variance,
)
from flair_dask.stores.location import PathLike

__all__ = ["Plots"]


class Plots:
    """Figures of a fit, as `fit.plot`. Each method returns a matplotlib figure.

    The figures do not belong to pyplot, so they need no closing. Save one with `savefig`.
    `species` takes names or positions; a note under each figure says which it shows.

    Examples
    --------
    >>> figure = fit.plot.responses()
    >>> title = figure.suptitle("Soil fungi")
    >>> figure.savefig("fungi.pdf")
    """

    def __init__(self, fit: StoredFit) -> None:
        self._opened = fit

    @property
    def _fit(self) -> StoredFit:
        self._opened.check_current()
        return self._opened

    def discoveries(self, term: str | None = None, *, fdr: float = 0.05) -> Figure:
        """Draw each tested species' effect against the evidence for it.

        Parameters
        ----------
        term
            A term of the formula, or one of its columns; by default every term.
        fdr
            The false discovery rate within each term.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each term, with the discoveries in colour.

        Examples
        --------
        >>> fit.plot.discoveries("x2").savefig("discoveries.png")
        """
        check_fdr(fdr)
        fit = self._fit
        found = run_tests(fit, hypotheses.chosen(fit, term, None))
        return evidence.draw(fit, evidence.Panels.of(found), fdr)

    def abundance(self, term: str | None = None, *, fdr: float = 0.05) -> Figure:
        """Draw each species' effect on presence against its effect on abundance.

        The fit needs `abundance=True`.

        Parameters
        ----------
        term
            A term of the formula, or one of its columns; by default every term.
        fdr
            The false discovery rate within each term and part.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each term, with each part's discoveries in their own colour.

        Examples
        --------
        >>> with_reads.plot.abundance("x2").savefig("abundance.png")
        """
        check_fdr(fdr)
        fit = self._fit
        presence, abundance, _ = results_by_part(fit, hypotheses.chosen(fit, term, None), "either")
        return parts.draw(fit, parts.Panels.of(fit, presence, abundance), fdr)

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
        return responses.draw(self._fit, species, probability)

    def associations(
        self,
        species: Selection | None = None,
        *,
        order: Literal["taxonomy", "cluster"] | None = None,
        level: float = 0.95,
        term: str | None = None,
        fdr: float | None = None,
    ) -> Figure:
        """Draw the residual correlations between species.

        Parameters
        ----------
        species
            Up to 1,000 species; by default the 150 commonest.
        order
            "taxonomy", the default where there is one, or "cluster".
        level
            A cell is blank where its interval of this level includes zero.
        term
            One part of the associations, as for `Fit.covariance`.
        fdr
            In place of `level`, show only the pairs that pass at this false discovery rate.

        Returns
        -------
        matplotlib.figure.Figure
            A heat map of species against species.

        Examples
        --------
        >>> fit.plot.associations(order="cluster").savefig("associations.png")
        """
        return associations.draw(self._fit, species, order, level, term, fdr)

    def network(
        self, species: Selection | None = None, *, fdr: float = 0.05, term: str | None = None
    ) -> Figure:
        """Draw the species as points, joined where they occur together or avoid each other.

        Parameters
        ----------
        species
            Up to 500 species; by default the 40 commonest. Up to 60 are named.
        fdr
            The false discovery rate at which pairs are joined.
        term
            One part of the associations, as for `Fit.covariance`.

        Returns
        -------
        matplotlib.figure.Figure
            The strongest of those associations, at most four times as many as there are species.

        Examples
        --------
        >>> fit.plot.network(fdr=0.01).savefig("network.png")
        """
        return network.draw(self._fit, species, fdr, term)

    def ordination(
        self, color: str | None = None, *, factors: tuple[int, int] | None = None
    ) -> Figure:
        """Draw the samples' scores on two factors.

        The factors are uncorrelated with the formula's terms, so look at the other covariates.

        Parameters
        ----------
        color
            The covariate to colour the samples by. It need not be in the formula.
        factors
            The two factors to show, counted from 1; by default (1, 2).

        Returns
        -------
        matplotlib.figure.Figure
            A point for each sample.

        Examples
        --------
        >>> fit.plot.ordination("group").savefig("ordination.png")
        """
        return ordination.draw(self._fit, color, factors)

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
        return curves.draw(self._fit, covariate, species, level, at, average)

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
        return diversity.draw_richness(fit, covariate, species, by, unseen, level, at, average)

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
        values = species_traits.as_numbers(fit, traits, trait)
        return diversity.draw_mean_trait(fit, covariate, values, level, at, average)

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
        return diversity.draw_turnover(self._fit, covariate, species, unseen, at)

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
        return diversity.draw_accumulation(fit, Accumulation.of(fit))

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
        return checks.draw_scores(fit, species_scores.unnamed_scores(fit), other)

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
        return checks.draw_calibration(self._fit, self._checks(held_out))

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
        panels = checks.residual_panels(self._fit, covariates, coordinates)
        return checks.draw_residuals(self._fit, self._checks(held_out), *panels)

    def _checks(self, held_out: PathLike | None) -> Checks:
        fit = self._fit
        return Checks.of(fit, None if held_out is None else open_held_out(fit, held_out))

    def map(
        self,
        grid: CovariatesLike,
        species: Selection | None = None,
        *,
        coordinates: tuple[str, str] | None = None,
        show: Literal["mean", "uncertainty", "composition"] = "mean",
        level: float = 0.95,
        within: float | None = None,
    ) -> Figure:
        """Map the expected richness, some species' probabilities of presence, or composition.

        Parameters
        ----------
        grid
            A path or a frame with a row for each place: its coordinates and its covariates.
        species
            Up to 12 species; by default the richness of all is shown.
        coordinates
            The grid's two columns to use as axes; by default those of the formula's `space`.
        show
            The "mean", or its "uncertainty", or the "composition" of any number of `species`,
            in which places of like colour hold like species.
        level
            The uncertainty is the width of an interval of this level.
        within
            Leave blank the places that are farther than this from every sample. It is in the
            coordinates' unit, or in kilometres for `space(…, degrees=True)`.

        Returns
        -------
        matplotlib.figure.Figure
            A map of the richness, or one for each species.

        Examples
        --------
        >>> places = [(east, north) for east in range(10) for north in range(10)]
        >>> grid = pd.DataFrame(places, columns=["east", "north"])
        >>> grid = grid.assign(x1=grid["east"] / 10, x2=grid["north"] / 10)
        >>> fit.plot.map(grid, coordinates=("east", "north")).savefig("map.png")
        """
        return maps.draw(self._fit, grid, species, coordinates, show, level, within)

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
        return variance.draw(self._fit, species, groups, scaled)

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
        return community.draw(self._fit)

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
        return traits.draw(self._fit, level)

    def jic(self) -> Figure:
        """Draw the joint information criterion, which chose the number of factors.

        It needs a fit under the published prior, with k left open.

        Returns
        -------
        matplotlib.figure.Figure
            The criterion against k.

        Examples
        --------
        >>> published = fd.fit(survey, formula="~ x2 + group", k_max=5, draws=0)
        >>> published.plot.jic().savefig("jic.png")
        """
        return diagnostics.draw_jic(self._fit)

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
        return diagnostics.draw_convergence(self._fit)
