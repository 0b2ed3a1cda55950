"""The methods of `Fit` that predict: probabilities, their scores, richness and turnover."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from flair_dask.analyses.core.stored import Selection
from flair_dask.read_options import ReadOptions
from flair_dask.results.estimates import FitEstimates
from flair_dask.stores.location import PathLike

if TYPE_CHECKING:
    import xarray as xr

    from flair_dask.ingestion.aliases import CovariatesLike, TableLike


class FitPredictions(FitEstimates):
    def species_scores(self, species: Selection | None = None) -> pd.DataFrame:
        """How well `fitted` describes each species: its explanatory power.

        For its predictive power, use `cross_validate` with `by="species"`.

        Parameters
        ----------
        species
            Names, positions, a slice or a mask; by default every species.

        Returns
        -------
        pandas.DataFrame
            `species`, `presences`, `auc`, `tjur_r2` and `log_loss`. The AUC and R² are NaN for a
            species that is always present or always absent.

        Examples
        --------
        >>> print(fit.species_scores()["auc"].min() > 0.5)
        True
        """
        from flair_dask.analyses.checks.species_scores import species_scores

        return species_scores(self._stored, species)

    def fitted(self) -> "xr.DataArray":
        """The probability of presence in the fitted samples, at their estimated factor scores.

        Returns
        -------
        xarray.DataArray
            Lazy (sample, species) probabilities, unobserved cells included.

        Examples
        --------
        >>> fit.fitted().sel(species="species_0").shape
        (120,)
        """
        from flair_dask.analyses.prediction.probabilities import fitted

        return fitted(self._stored)

    def predict(
        self,
        covariates: "CovariatesLike",
        given: "TableLike | None" = None,
        *,
        species: Selection | None = None,
        level: float | None = None,
        out: PathLike | None = None,
        overwrite: bool = False,
        **read_options: Any,
    ) -> "xr.DataArray | xr.Dataset":
        """The probability of presence at new samples, averaged over their unknown factor scores.

        Under the pooled prior, species with up to ten presences are corrected for being in the
        table only because they were seen.

        Parameters
        ----------
        covariates
            A path, a frame, a dict or an array, with the columns that the formula uses. A group of
            the survey gets its estimated random effects, and a place those of the places near it.
            A new group, or a term whose columns are left out, is averaged over.
        given
            A table of what was observed at those samples, for some or all species, with NaN for
            unobserved. The factors are then inferred from it, not drawn from their prior.
            Counts become presences by the fit's `min_count`; booleans are taken as they are.
        species
            Names, positions, a slice or a mask; by default every species.
        level
            Add intervals of this level, for the uncertainty in each species' parameters.
        out
            Stream the result, and each sample's `richness`, to this Zarr store.
        overwrite
            Replace a prediction store at `out`, once the new one is whole.
        **read_options
            How to read `given` and a file of covariates, as for `ingest`, except `min_presences`.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Lazy (sample, species) probabilities. With `level`, a `Dataset` of `mean`, `lower` and
            `upper`.

        Examples
        --------
        >>> new = pd.DataFrame({"x1": [0.0, 0.0], "x2": [-1.0, 1.0]})
        >>> low, high = fit.predict(new, species="species_22").values.ravel()
        >>> print(low < high)
        True
        >>> seen = pd.DataFrame({"species_0": [1, 0]})
        >>> fit.predict(new, given=seen).shape
        (2, 40)
        """
        from flair_dask.analyses.prediction.given import conditioned
        from flair_dask.analyses.prediction.prediction_store import predict
        from flair_dask.analyses.prediction.sample_design import SampleDesign

        stored = self._stored
        points = SampleDesign.new(stored, covariates, ReadOptions.for_prediction(read_options))
        points = conditioned(stored, points, given, read_options)
        return predict(stored, points, species, level, out, overwrite)

    def richness(
        self,
        covariates: "CovariatesLike",
        given: "TableLike | None" = None,
        *,
        level: float | None = None,
        species: Selection | None = None,
        by: str | None = None,
        unseen: bool = False,
        **read_options: Any,
    ) -> "xr.DataArray | xr.Dataset":
        """The expected number of species at new samples: the sum of `predict`.

        Parameters
        ----------
        covariates, given
            The new samples, and what was observed there, as for `predict`.
        level
            Add intervals of this level. They are for the mean, and single samples scatter more.
        species
            Count only these: names, positions, a slice or a mask.
        by
            A rank, such as "family", whose taxa are counted apart.
        unseen
            Also count the species that the survey has not met, and those that `min_presences`
            dropped. It needs the pooled prior.
        **read_options
            How to read `given` and a file of covariates, as for `predict`.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            A value for each sample, or (sample, taxon). With `level`, a `Dataset` of `mean`,
            `lower` and `upper`. It is lazy unless `level`, `by` or `unseen` is given.

        Examples
        --------
        >>> new = pd.DataFrame({"x1": [0.0, 0.0], "x2": [-1.0, 1.0]})
        >>> fit.richness(new).values.round()
        array([20., 20.])
        >>> fit.richness(new, by="family", level=0.95)["upper"].dims
        ('sample', 'taxon')
        """
        from flair_dask.analyses.diversity.richness import richness
        from flair_dask.analyses.prediction.given import conditioned
        from flair_dask.analyses.prediction.sample_design import SampleDesign

        stored = self._stored
        points = SampleDesign.new(stored, covariates, ReadOptions.for_prediction(read_options))
        points = conditioned(stored, points, given, read_options)
        return richness(stored, points, level, species, by, unseen)

    def compare_richness(
        self,
        covariates: "CovariatesLike",
        reference: "CovariatesLike",
        *,
        level: float = 0.95,
        species: Selection | None = None,
        by: str | None = None,
        unseen: bool = False,
    ) -> pd.DataFrame:
        """The difference and the ratio between the expected richness of two settings.

        Parameters
        ----------
        covariates
            The settings to judge, as for `predict`.
        reference
            The setting to compare them with: one row, or one for each.
        level
            The level of the intervals, between 0 and 1.
        species, by, unseen
            What to count, as for `richness`.

        Returns
        -------
        pandas.DataFrame
            For each `sample`, and any `taxon`: its `richness` and that of the `reference`, their
            `difference` and their `ratio`. The limits are `difference_lower` and so on.

        Examples
        --------
        >>> change = fit.compare_richness({"x1": [0], "x2": [1]}, {"x1": [0], "x2": [-1]})
        >>> change[["ratio", "ratio_lower", "ratio_upper"]].round().values
        array([[1., 1., 1.]])
        """
        from flair_dask.analyses.diversity.richness import compared
        from flair_dask.analyses.prediction.sample_design import SampleDesign

        stored = self._stored
        points, base = (
            SampleDesign.new(stored, each, ReadOptions()) for each in (covariates, reference)
        )
        return compared(stored, points, base, level, species, by, unseen)

    def turnover(
        self,
        covariates: "CovariatesLike",
        *,
        species: Selection | None = None,
        unseen: bool | None = None,
    ) -> "xr.DataArray":
        """The expected Sørensen dissimilarity between new samples of each two settings or places.

        Parameters
        ----------
        covariates
            Up to 4,096 settings, as for `predict`.
        species
            Count only these: names, positions, a slice or a mask.
        unseen
            As for `richness`. By default they count wherever the fit can count them.

        Returns
        -------
        xarray.DataArray
            (sample, other) values from 0, all species shared, to 1. The diagonal is the turnover
            between two replicates of one setting, which is the baseline for the rest.

        Examples
        --------
        >>> turnover = fit.turnover({"x1": [0, 0], "x2": [-2, 2]}).values
        >>> print(turnover[0, 1] > turnover[0, 0] > 0)
        True
        """
        from flair_dask.analyses.diversity.turnover import turnover
        from flair_dask.analyses.prediction.sample_design import SampleDesign

        stored = self._stored
        return turnover(
            stored, SampleDesign.new(stored, covariates, ReadOptions()), species, unseen
        )
