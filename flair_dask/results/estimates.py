"""The properties of `Fit`: what the store holds, labelled."""

from typing import TYPE_CHECKING

import pandas as pd

from flair_dask.analyses import arrays, tables
from flair_dask.analyses.checks.cautions import every_warning
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.core.stored_abundance import StoredAbundance
from flair_dask.results.abundance import Abundance
from flair_dask.runtime.placement import Placement
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.location import Location

if TYPE_CHECKING:
    import xarray as xr


class FitEstimates:
    """The base of each topic's methods."""

    def __init__(self, location: Location, placement: Placement | None = None) -> None:
        self._opened = StoredFit(location, placement)

    @property
    def _stored(self) -> StoredFit:
        self._opened.check_current()
        return self._opened

    @property
    def path(self) -> str:
        """The store's absolute path or URL."""
        return self._opened.location.url

    @property
    def k(self) -> int:
        """The number of factors."""
        return self._stored.k

    @property
    def rho(self) -> float:
        """The paper's inflation of the posterior sd. Only `calibration="rho"` applies it."""
        return self._stored.metadata.rho

    @property
    def converged(self) -> bool:
        """Whether the fit converged within `max_rounds`."""
        return self._stored.metadata.converged

    @property
    def history(self) -> pd.DataFrame:
        """By round: the `objective`, its `seconds`, and `k`."""
        return tables.history(self._stored)

    @property
    def jic(self) -> pd.Series | None:
        """The joint information criterion by k; None unless it chose k."""
        return tables.jic(self._stored)

    @property
    def community(self) -> pd.DataFrame | None:
        """By covariate, the pooled prior's `mean` response and its `sd` among species.

        `sd` is what relatives and traits leave unexplained. None under the published prior.
        """
        return tables.community(self._stored)

    @property
    def tree_shares(self) -> pd.Series | None:
        """The share of the variation among species that follows each rank, or the phylogeny.

        It is a share of what the traits leave. None if the prior used no relatives.
        """
        return tables.tree_shares(self._stored)

    @property
    def dependence(self) -> pd.DataFrame | None:
        """By group, space or time term: its `levels`, the typical `sd` of the random effects,
        its `factor_share` of the latent variance, and its `range` in its `unit`. Or None."""
        return tables.dependence(self._stored)

    @property
    def abundance(self) -> Abundance | None:
        """The model of the log reads given presence. None unless fitted with `abundance=True`."""
        stored = self._stored
        return Abundance(StoredAbundance(stored)) if stored.metadata.abundance else None

    @property
    def warnings(self) -> list[str]:
        """Where this fit cannot be trusted, and what to do."""
        return every_warning(self._stored)

    @property
    def beta(self) -> "xr.DataArray":
        """(species, covariate) coefficients, in the covariates' own units."""
        return arrays.stored_array(self._stored, fit_schema.BETA)

    @property
    def beta_sd(self) -> "xr.DataArray":
        """(species, covariate) calibrated sd of `beta`."""
        return arrays.stored_array(self._stored, fit_schema.BETA_SD)

    @property
    def loadings(self) -> "xr.DataArray":
        """(species, factor), with the strongest factor first."""
        return arrays.stored_array(self._stored, fit_schema.LOADINGS)

    @property
    def factors(self) -> "xr.DataArray":
        """(sample, factor) scores, uncorrelated with the design.

        Their mean square and that of `factors_sd` add up to 1.
        """
        return arrays.stored_array(self._stored, fit_schema.FACTORS)

    @property
    def factors_sd(self) -> "xr.DataArray":
        """(sample, factor) uncertainty of the scores; zeros where the fit took them as points."""
        return arrays.factors_sd(self._stored)

    @property
    def presences(self) -> "xr.DataArray":
        """(species) the number of samples that each species was found in."""
        return arrays.stored_array(self._stored, survey_schema.PRESENCES)

    @property
    def status(self) -> "xr.DataArray":
        """(species) "ok", or why the data say little, such as "seen_once" or "separated"."""
        return arrays.status(self._stored)

    @property
    def posterior(self) -> "xr.Dataset":
        """The stored draws of `beta` and `loadings`, as (chain, draw, species, …)."""
        return arrays.posterior(self._stored)
