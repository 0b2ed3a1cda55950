"""`Abundance`: the public interface to a fit's model of the reads."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from flair_dask.analyses import arrays, tables
from flair_dask.analyses.checks.partition import TermGroups
from flair_dask.analyses.core.stored import Selection, as_slice
from flair_dask.analyses.core.stored_abundance import StoredAbundance
from flair_dask.errors import FlairError
from flair_dask.printing import printable
from flair_dask.read_options import ReadOptions
from flair_dask.stores import fit_schema

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import ArrayLike

    from flair_dask.analyses.prediction.predicted_reads import Points
    from flair_dask.ingestion.aliases import CovariatesLike


class Abundance:
    """The model of each species' natural log reads, in the samples where it is present.

    It is `Fit.abundance`, for a fit made with `abundance=True`. Reads are shares of a library, so
    one species' bloom lowers all the others. Each effect is therefore a log fold change against
    the `typical` species. For tests, give `part="abundance"` to the fit's own methods.

    Examples
    --------
    >>> with_reads.abundance.beta.sel(covariate="x2").shape
    (40,)
    """

    def __init__(self, stored: StoredAbundance) -> None:
        self._opened = stored

    @property
    def _stored(self) -> StoredAbundance:
        self._opened.check_current()
        return self._opened

    @property
    def beta(self) -> "xr.DataArray":
        """(species, covariate) log fold changes for one unit, less the `typical` species'.

        The intercept is the species' own. Unless the formula has the samples' total reads, the
        last covariate is "log(total reads)", of which each marker has its own.
        """
        return arrays.stored_array(self._stored, fit_schema.BETA)

    @property
    def beta_sd(self) -> "xr.DataArray":
        """(species, covariate) calibrated sd of `beta`."""
        return arrays.stored_array(self._stored, fit_schema.BETA_SD)

    @property
    def typical(self) -> pd.Series | pd.DataFrame:
        """By covariate, the median species' effect. Add it to `beta` for the plain slopes.

        With several markers it is a frame, with a column for each.
        """
        stored = self._stored
        slopes = stored.typical.by_marker[:, : stored.q] / stored.encoding.scale
        index = pd.Index(stored.encoding.columns, name="covariate")
        if markers := stored.metadata.effort.markers:
            return pd.DataFrame(slopes.T, index, pd.Index(markers, name="marker"))
        return pd.Series(slopes[0], index, name="typical")

    @property
    def converged(self) -> bool:
        """Whether this part converged within `max_rounds`."""
        return self._stored.metadata.converged

    def coefficients(self, species: Selection | None = None, level: float = 0.95) -> pd.DataFrame:
        """`beta` as a table, with intervals.

        Parameters
        ----------
        species
            Names, positions, a slice or a mask; by default every species.
        level
            The level of the intervals, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            The columns of `Fit.coefficients`.

        Examples
        --------
        >>> list(with_reads.abundance.coefficients(0)["covariate"])
        ['Intercept', 'x1', 'x2', 'log(total reads)']
        """
        return tables.coefficients(self._stored, as_slice(self._stored.positions(species)), level)

    def variance_partition(self, groups: TermGroups | None = None) -> "xr.DataArray":
        """Split the variance of each species' expected log reads, as `Fit.variance_partition` does.

        Parameters
        ----------
        groups
            Terms to add up under one name, as in `{"effort": "days + reads"}`.

        Returns
        -------
        xarray.DataArray
            Lazy (species, term) shares, which add up to 1. "latent" is that of the presence scores
            and this part's own factors together. The residual noise is left out.

        Examples
        --------
        >>> with_reads.abundance.variance_partition().term.values.tolist()
        ['x1', 'x2', 'log(total reads)', 'group', 'latent']
        """
        return arrays.variance_shares(self._stored, groups)

    def fitted(self) -> "xr.DataArray":
        """Log reads given presence in the fitted samples, at their estimated scores.

        Returns
        -------
        xarray.DataArray
            Lazy (sample, species) natural logs, for absent and unobserved cells too.

        Examples
        --------
        >>> with_reads.abundance.fitted().shape
        (120, 40)
        """
        return self._cells("log_reads", self._points(None, None, {}), None)

    def predict(
        self,
        covariates: "CovariatesLike",
        *,
        species: Selection | None = None,
        total_reads: "ArrayLike | None" = None,
        **read_options: Any,
    ) -> "xr.DataArray":
        """The mean log reads at new samples, if the species is present there.

        Parameters
        ----------
        covariates
            The new samples, as for `Fit.predict`.
        species
            Names, positions, a slice or a mask; by default every species.
        total_reads
            The library size of all the new samples, or of each. By default it is the geometric
            mean of the survey's.
        **read_options
            How to read a file of covariates, as for `ingest`.

        Returns
        -------
        xarray.DataArray
            Lazy (sample, species) natural logs.

        Examples
        --------
        >>> new = pd.DataFrame({"x1": [0.0, 0.0], "x2": [-1.0, 1.0]})
        >>> with_reads.abundance.predict(new, species=[0, 1, 2]).shape
        (2, 3)
        """
        return self._cells(
            "log_reads", self._points(covariates, total_reads, read_options), species
        )

    def expected_reads(
        self,
        covariates: "CovariatesLike | None" = None,
        *,
        species: Selection | None = None,
        total_reads: "ArrayLike | None" = None,
        **read_options: Any,
    ) -> "xr.DataArray":
        """The mean reads from both parts together, in which an absence counts as 0.

        Parameters
        ----------
        covariates
            New samples, as for `Fit.predict`. By default the fitted ones, at their own scores.
        species, total_reads, **read_options
            As for `predict`.

        Returns
        -------
        xarray.DataArray
            Lazy (sample, species) reads, in the table's units and not as logs.

        Examples
        --------
        >>> new = pd.DataFrame({"x1": [0.0], "x2": [1.0]})
        >>> reads = with_reads.abundance.expected_reads(new, total_reads=400_000)
        >>> print((reads > 0).all().values)
        True
        """
        points = self._points(covariates, total_reads, read_options)
        return self._cells("expected_reads", points, species)

    def __repr__(self) -> str:
        stored = self._opened
        return printable(f"<Abundance part of the fit at {stored.presence.location}>")

    def _points(
        self, covariates: "CovariatesLike | None", total_reads: Any, read_options: dict[str, Any]
    ) -> "Points":
        from flair_dask.analyses.prediction.predicted_reads import Points

        options = ReadOptions.for_prediction(read_options)
        if covariates is not None:
            return Points.new(self._stored, covariates, total_reads, options)
        if total_reads is not None:
            raise FlairError("total_reads is for new samples. Give their covariates too.")
        return Points.fitted(self._stored)

    def _cells(self, name: str, points: "Points", species: Selection | None) -> "xr.DataArray":
        import xarray as xr

        from flair_dask.analyses.prediction import predicted_reads

        stored = self._stored
        positions = stored.positions(species)
        values = predicted_reads.lazily(stored, getattr(predicted_reads, name), points, positions)
        labels = {
            "sample": points.presence.names.rename("sample"),
            "species": pd.Index(stored.names(as_slice(positions))),
        }
        return xr.DataArray(values, labels, ("sample", "species"), name)
