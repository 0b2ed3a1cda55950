"""`Plots`: the figures of a fit."""

from typing import Literal

from matplotlib.figure import Figure

from flair_dask.analyses import hypotheses
from flair_dask.analyses.discoveries import check_fdr
from flair_dask.analyses.species_tests import run_tests
from flair_dask.analyses.stored import Selection, StoredFit
from flair_dask.presenting.plots import (
    associations,
    community,
    curves,
    diagnostics,
    evidence,
    maps,
    network,
    ordination,
    responses,
    traits,
    variance,
)
from flair_dask.readers.aliases import CovariatesLike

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
        self, covariate: str, species: Selection | None = None, *, level: float = 0.95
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

        Returns
        -------
        matplotlib.figure.Figure
            Each species' curve, with its interval.

        Examples
        --------
        >>> fit.plot.response_curves("x2", ["species_6", "species_22"]).savefig("curves.png")
        """
        return curves.draw(self._fit, covariate, species, level)

    def map(
        self,
        grid: CovariatesLike,
        species: Selection | None = None,
        *,
        coordinates: tuple[str, str] | None = None,
    ) -> Figure:
        """Map the expected richness, or some species' probabilities of presence.

        Parameters
        ----------
        grid
            A path or a frame with a row for each place: its coordinates and its covariates.
        species
            Up to 12 species; by default the richness of all is shown.
        coordinates
            The grid's two columns to use as axes; by default those of the formula's `space`.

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
        return maps.draw(self._fit, grid, species, coordinates)

    def variance(self, species: Selection | None = None) -> Figure:
        """Draw the shares of `Fit.variance_partition`.

        Parameters
        ----------
        species
            The species to show; by default the 100 commonest.

        Returns
        -------
        matplotlib.figure.Figure
            A stacked bar for each species.

        Examples
        --------
        >>> fit.plot.variance().savefig("variance.png")
        """
        return variance.draw(self._fit, species)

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
