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
    """

    def __init__(self, fit: StoredFit) -> None:
        self._opened = fit

    @property
    def _fit(self) -> StoredFit:
        self._opened.check_current()
        return self._opened

    def discoveries(self, term: str | None = None, *, fdr: float = 0.05) -> Figure:
        """Each tested species' effect against its evidence, for one `term` or for each."""
        check_fdr(fdr)
        fit = self._fit
        found = run_tests(fit, hypotheses.chosen(fit, term, None))
        return evidence.draw(fit, evidence.Panels.of(found), fdr)

    def responses(self, species: Selection | None = None, *, probability: float = 0.95) -> Figure:
        """The sign of each response that has at least this posterior `probability`.

        By default of the 500 commonest species, in taxonomic order where there is a taxonomy.
        """
        return responses.draw(self._fit, species, probability)

    def associations(
        self,
        species: Selection | None = None,
        *,
        order: Literal["taxonomy", "cluster"] | None = None,
        level: float = 0.95,
        term: str | None = None,
    ) -> Figure:
        """Residual correlations, blank where the interval of this `level` holds zero.

        By default of the 150 commonest species. `order` is "taxonomy", the default where there
        is one, or "cluster". `term` is as for `Fit.covariance`.
        """
        return associations.draw(self._fit, species, order, level, term)

    def ordination(
        self, color: str | None = None, *, factors: tuple[int, int] | None = None
    ) -> Figure:
        """The samples on two `factors`, by default (1, 2), coloured by the covariate `color`.

        The factors are uncorrelated with the formula's terms, so look at the other covariates.
        """
        return ordination.draw(self._fit, color, factors)

    def response_curves(
        self, covariate: str, species: Selection | None = None, *, level: float = 0.95
    ) -> Figure:
        """The probability of presence along a covariate, with the others at typical values.

        By default of the 6 species whose response to it is clearest.
        """
        return curves.draw(self._fit, covariate, species, level)

    def map(
        self,
        grid: CovariatesLike,
        species: Selection | None = None,
        *,
        coordinates: tuple[str, str] | None = None,
    ) -> Figure:
        """Up to 12 species' probabilities over a `grid` of covariates; by default the richness.

        The axes are the columns of the formula's `space`, or the two `coordinates`.
        """
        return maps.draw(self._fit, grid, species, coordinates)

    def variance(self, species: Selection | None = None) -> Figure:
        """The shares of `Fit.variance_partition`, by default of the 100 commonest species."""
        return variance.draw(self._fit, species)

    def community(self) -> Figure:
        """The community's mean response and the spread of species. It needs the pooled prior."""
        return community.draw(self._fit)

    def trait_effects(self, *, level: float = 0.95) -> Figure:
        """How each trait shifts each response, with intervals of this `level`."""
        return traits.draw(self._fit, level)

    def jic(self) -> Figure:
        """The criterion that chose k, against k."""
        return diagnostics.draw_jic(self._fit)

    def convergence(self) -> Figure:
        """The objective and its gain by round, and k where the pooled prior chose it."""
        return diagnostics.draw_convergence(self._fit)
