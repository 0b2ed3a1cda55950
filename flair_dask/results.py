"""`Fit`: the public face of a finished fit store."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from flair_dask.analyses import discoveries, tables
from flair_dask.analyses.cautions import all_cautions
from flair_dask.analyses.stored import Selection, StoredFit, as_slice
from flair_dask.kernels.numerics import packed
from flair_dask.presenting import summary
from flair_dask.printing import printable
from flair_dask.progress import Progress
from flair_dask.read_options import ReadOptions
from flair_dask.runtime.placement import Placement
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.arrays import Variable
from flair_dask.stores.location import Location, PathLike

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from flair_dask.presenting.plots import Plots
    from flair_dask.readers.aliases import CovariatesLike, TableLike


class Fit:
    """A fitted model, from `fit` or `open_fit`. Its arrays are lazy xarray objects.

    `species` is a name, a position, a list of either, a slice of positions, or a boolean mask.
    """

    # Analyses are imported when they are first used, so that a summary is quick and light.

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
        """Whether the objective levelled off within `max_rounds`."""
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
    def warnings(self) -> list[str]:
        """Where this fit cannot be trusted, and what to do."""
        return all_cautions(self._stored)

    @property
    def beta(self) -> "xr.DataArray":
        """(species, covariate) coefficients, in the covariates' own units."""
        return self._lazy(fit_schema.BETA)

    @property
    def beta_sd(self) -> "xr.DataArray":
        """(species, covariate) calibrated sd of `beta`."""
        return self._lazy(fit_schema.BETA_SD)

    @property
    def loadings(self) -> "xr.DataArray":
        """(species, factor), with the strongest factor first."""
        return self._lazy(fit_schema.LOADINGS)

    @property
    def factors(self) -> "xr.DataArray":
        """(sample, factor) scores, uncorrelated with the design.

        Their mean square and that of `factors_sd` add up to 1.
        """
        return self._lazy(fit_schema.FACTORS)

    @property
    def factors_sd(self) -> "xr.DataArray":
        """(sample, factor) uncertainty of the scores; zeros where the fit took them as points."""
        variances = self._stored.factor_covariance[:, packed.diagonal(self.k)]
        return self.factors.copy(data=np.sqrt(variances)).drop_attrs().rename("factors_sd")

    @property
    def presences(self) -> "xr.DataArray":
        """(species) the number of samples that each species was found in."""
        return self._lazy(survey_schema.PRESENCES)

    @property
    def status(self) -> "xr.DataArray":
        """(species) "ok", or why the data say little, such as "seen_once" or "separated"."""
        codes, names = self._lazy(fit_schema.STATUS), np.array(self._stored.metadata.statuses)
        return codes.copy(data=codes.data.map_blocks(names.take, dtype=names.dtype)).drop_attrs()

    @property
    def posterior(self) -> "xr.Dataset":
        """The stored draws of `beta` and `loadings`, as (chain, draw, species, …)."""
        import xarray as xr

        group, draws = (
            self._stored.location / fit_schema.POSTERIOR,
            self._stored.metadata.draws,
        )
        parts = {}
        for variable in (fit_schema.BETA_DRAWS, fit_schema.LOADING_DRAWS):
            array = variable.open(group)
            parts[variable.name] = (
                variable.dims,
                array.resized((1, draws, *array.shape[2:])).lazy(),
            )
        labels = self._labels("species", "covariate", "factor")
        return xr.Dataset(parts, {"chain": [0], "draw": np.arange(draws), **labels})

    def sample(
        self,
        draws: int,
        *,
        client: "Client | str | None" = None,
        workers: int | None = None,
        memory_limit: int | str | None = None,
        progress: bool = True,
    ) -> "xr.Dataset":
        """Grow the stored draws to `draws`, and return `posterior`. Earlier draws do not change."""
        from flair_dask.fitting.more_draws import add_draws
        from flair_dask.runtime.cluster import Resources

        resources = Resources(client, workers, memory_limit)
        add_draws(self._stored.location, draws, resources, progress)
        self._opened = StoredFit(self._opened.location, self._opened.placement)
        return self.posterior

    def upgrade(
        self,
        table: "TableLike",
        *,
        client: "Client | str | None" = None,
        workers: int | None = None,
        memory_limit: int | str | None = None,
        progress: bool = True,
        **read_options: Any,
    ) -> None:
        """Add the presences to a fit of version 0.2 or earlier. It takes no new rounds."""
        from flair_dask.fitting.upgrading import add_presences
        from flair_dask.runtime.cluster import Cluster

        with (
            Progress.opened(progress) as report,
            Cluster.opened(client, workers, memory_limit, report) as cluster,
        ):
            add_presences(self._stored.location, table, cluster, read_options)
        self._opened = StoredFit(self._opened.location, self._opened.placement)

    def coefficients(self, species: Selection | None = None, level: float = 0.95) -> pd.DataFrame:
        """By species and covariate: `estimate`, `sd`, `lower`, `upper` and `prob_positive`."""
        return tables.coefficients(self._stored, as_slice(self._stored.positions(species)), level)

    def discoveries(
        self,
        term: str | None = None,
        *,
        fdr: float = 0.05,
        compare: tuple[object, object] | None = None,
    ) -> pd.DataFrame:
        """The species that respond, at this false discovery rate within each term.

        A species is tested if it has five presences and five absences. The test divides its prior
        out, so `estimate` is not drawn towards the community's as that of `coefficients` is.

        Parameters
        ----------
        term
            A term of the formula, or one of its columns; by default every term. A term of several
            columns gets one joint test, and has no `estimate`.
        fdr
            1 gives every tested species.
        compare
            Two levels of the factor `term`. The estimate is the first less the second.

        Returns
        -------
        pandas.DataFrame
            `species`, `term`, `estimate`, `sd`, `p_value` and `q_value`, the strongest of each term
            first. With a taxonomy, `taxon` is the lowest named one.
        """
        return discoveries.discoveries(self._stored, term, fdr, compare)

    def terms(self, fdr: float = 0.05) -> pd.DataFrame:
        """A row for each `term`, with its `width` in columns and the community's `p_value`.

        The counts of species are `tested`, `too_rare` to test, and `discovered`. For a term of one
        column the last are split into `up` and `down`.
        """
        return discoveries.terms(self._stored, fdr)

    def taxon_responses(
        self, term: str | None = None, *, rank: str | None = None, fdr: float = 0.05
    ) -> pd.DataFrame:
        """The taxa whose mean response differs from the other species', rare ones included.

        By default families and genera. The false discovery rate is that of each rank and column.

        Returns
        -------
        pandas.DataFrame
            `rank`, `taxon`, `covariate`, its `species`, `presences` and mean `estimate`, and
            its `difference` from the rest with that difference's `sd`, `p_value` and `q_value`.
        """
        from flair_dask.analyses.taxon_responses import taxon_responses

        return taxon_responses(self._stored, term, rank, fdr)

    def trait_effects(self, level: float = 0.95) -> pd.DataFrame:
        """By trait and covariate, how one unit of the trait shifts a species' response.

        The columns are `trait`, `covariate`, `estimate`, `sd`, `lower` and `upper`.
        """
        return tables.trait_effects(self._stored, level)

    def covariance(
        self, species: Selection, level: float = 0.95, *, term: str | None = None
    ) -> "xr.Dataset":
        """`mean`, `lower` and `upper` of ΛΛᵀ, the residual covariance, as (species, other).

        With group, space or time terms, `term` picks one part of it: a term's name, such as "site"
        for the associations among sites, or "within" for those that no term explains. It takes up
        to 6,688 species.
        """
        from flair_dask.analyses.associations import matrix

        return matrix(self._stored, species, level, scaled=False, term=term)

    def correlation(
        self, species: Selection, level: float = 0.95, *, term: str | None = None
    ) -> "xr.Dataset":
        """As `covariance`, scaled to a unit diagonal."""
        from flair_dask.analyses.associations import matrix

        return matrix(self._stored, species, level, scaled=True, term=term)

    def partners(
        self, species: str | int, top: int = 10, level: float = 0.95, *, term: str | None = None
    ) -> pd.DataFrame:
        """One species' `top` most positive and `top` most negative correlations, among all."""
        from flair_dask.analyses.associations import partners

        return partners(self._stored, species, top, level, term)

    def pairs(
        self, species: Selection, level: float = 0.95, *, term: str | None = None
    ) -> pd.DataFrame:
        """Every pair among up to 4,096 species, from the most positive correlation down."""
        from flair_dask.analyses.associations import pairs

        return pairs(self._stored, species, level, term)

    def variance_partition(self) -> "xr.DataArray":
        """(species, term) shares of the linear predictor's variance: each term's, and "latent".

        Covariance between terms is shared in proportion to the terms' own variances.
        """
        import xarray as xr

        from flair_dask.analyses.blocks import lazy_species
        from flair_dask.analyses.partition import Partition, shares_by_term

        stored = self._stored
        terms, everyone = Partition.of(stored).names, np.arange(stored.p)
        shares = lazy_species(stored, [shares_by_term], [(len(terms),)], everyone, stored.block).T
        return xr.DataArray(shares, {"species": stored.species, "term": terms}, name="share")

    def fitted(self) -> "xr.DataArray":
        """(sample, species) probabilities at the estimated factors, unobserved cells included."""
        from flair_dask.analyses.prediction import labelled, probabilities
        from flair_dask.analyses.sample_design import SampleDesign

        stored = self._stored
        values = probabilities(stored, SampleDesign.fitted(stored), np.arange(stored.p))
        return cast("xr.DataArray", labelled(values, stored.samples, stored.species))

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
        """(sample, species) probabilities at new samples, with their factors integrated out.

        Parameters
        ----------
        covariates
            A path, a frame, a dict or an array, with the columns that the formula uses. A known
            group brings its effects, and a place those around it. A new group, or a term whose
            columns are left out, is averaged over.
        given
            A table of what was observed at those samples, for some or all species, with NaN for
            unobserved. The factors are then inferred from it, not drawn from their prior.
            Counts become presences by the fit's `min_count`; booleans are taken as they are.
        level
            Return a `Dataset` of `mean`, `lower` and `upper`, for the uncertainty in each
            species' parameters.
        out, overwrite
            Stream the result, and each sample's `richness`, to this Zarr store.
        **read_options
            How to read `given` and a file of covariates, as for `ingest`, but for `min_presences`.
        """
        from flair_dask.analyses.given import conditioned
        from flair_dask.analyses.prediction import labelled, probabilities
        from flair_dask.analyses.prediction_store import write_predictions
        from flair_dask.analyses.sample_design import SampleDesign

        stored = self._stored
        points = SampleDesign.new(stored, covariates, ReadOptions.for_prediction(read_options))
        points = conditioned(stored, points, given, read_options)
        positions = stored.positions(species)
        if out is None:
            values = probabilities(stored, points, positions, level)
        else:
            values = write_predictions(
                stored, points, positions, level, Location.of(out), overwrite
            )
        return labelled(values, points.names, pd.Index(stored.names(as_slice(positions))))

    def richness(
        self, covariates: "CovariatesLike", given: "TableLike | None" = None, **read_options: Any
    ) -> "xr.DataArray":
        """(sample) the expected number of the fit's species: the sum of `predict`."""
        ReadOptions.for_prediction(read_options)  # so that `level` or `out` cannot slip through
        probability = cast("xr.DataArray", self.predict(covariates, given, **read_options))
        return probability.sum("species").rename("richness")

    def export(
        self,
        path: PathLike,
        what: str = "coefficients",
        *,
        species: Selection | None = None,
        level: float = 0.95,
        overwrite: bool = False,
        term: str | None = None,
        fdr: float = 0.05,
        compare: tuple[object, object] | None = None,
        top: int | None = None,
    ) -> None:
        """Write a tidy .csv or .parquet file.

        `what` is "coefficients", "species", "loadings", "factors", "variance", "traits",
        "discoveries", "terms" or "taxa". `term`, `fdr` and `compare` are as for `discoveries`.
        In a CSV file, text that a spreadsheet would run as a formula gets an apostrophe in front.
        """
        from flair_dask.presenting.export import export

        options = {"species": species, "term": term, "compare": compare, "top": top}
        given: dict[str, Any] = {name: each for name, each in options.items() if each is not None}
        given |= {"level": level} if level != 0.95 else {}
        given |= {"fdr": fdr} if fdr != discoveries.FDR else {}
        export(self._stored, path, what, overwrite, given)

    def to_arviz(self, species: Selection | None = None) -> Any:
        """The stored draws of these species, up to 2 GiB, for ArviZ. It needs the `arviz` extra."""
        from flair_dask.presenting.export import to_arviz

        return to_arviz(self.posterior.isel(species=as_slice(self._stored.positions(species))))

    @property
    def plot(self) -> "Plots":
        """Figures, such as `fit.plot.responses()`. Each method returns its matplotlib figure."""
        from flair_dask.presenting.plots import Plots

        return Plots(self._stored)

    def report(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page: summary, warnings, figures and options."""
        from flair_dask.presenting.report import write_report

        write_report(self._stored, path, overwrite)

    def summary(self) -> str:
        """Size, k, convergence, flagged species, the discoveries for each term, and warnings."""
        return printable(summary.as_text(self._stored))

    def __repr__(self) -> str:
        stored = self._opened
        return printable(
            f"<Fit of {stored.n:,} samples × {stored.p:,} species, k = {stored.k}, at {self.path}>"
        )

    def _repr_html_(self) -> str:
        return summary.as_html(self._stored)

    def _labels(self, *dims: str) -> dict[str, Any]:
        stored = self._stored
        labels = {
            "species": lambda: stored.species,
            "sample": lambda: stored.samples,
            "covariate": lambda: stored.encoding.columns,
            "factor": lambda: np.arange(1, stored.k + 1),
        }
        return {dim: labels[dim]() for dim in dims}

    def _lazy(self, variable: Variable) -> "xr.DataArray":
        import xarray as xr

        values, attrs = self._stored[variable].lazy(), {"long_name": variable.description}
        return xr.DataArray(
            values, self._labels(*variable.dims), variable.dims, variable.name, attrs
        )
