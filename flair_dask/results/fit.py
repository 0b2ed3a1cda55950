"""`Fit`: the public interface to a finished fit store."""

from itertools import chain
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from flair_dask.analyses import arrays, tables
from flair_dask.analyses.checks.cautions import all_cautions
from flair_dask.analyses.core.stored import Selection, StoredFit, as_slice
from flair_dask.analyses.core.stored_abundance import StoredAbundance
from flair_dask.analyses.responses import discoveries
from flair_dask.kernels.numerics import packed
from flair_dask.options import PartName
from flair_dask.printing import printable
from flair_dask.progress.tracking import Progress
from flair_dask.read_options import ReadOptions
from flair_dask.report import summary
from flair_dask.results.abundance import Abundance
from flair_dask.runtime.placement import Placement
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.location import Location, PathLike

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from flair_dask.analyses.checks.partition import TermGroups
    from flair_dask.ingestion.aliases import CovariatesLike, TableLike
    from flair_dask.report.plots import Plots


class _Unasked(float):
    """A default that can be told from the same number, given on purpose."""


_USUAL_FDR = _Unasked(discoveries.FDR)


class Fit:
    """A fitted model, from `fit` or `open_fit`.

    Its arrays are lazy xarray objects: their values are read when you use them, but their labels,
    such as every species' name, are held in memory. Wherever a method takes `species`, give a
    name, a position, a list of either, a slice of positions, or a boolean mask. The name of a taxon
    that has only one species will do too. A `term` may be named by its covariate or its function,
    such as "days" for `log(days)`, as long as only one term could be meant.

    A `Fit` can be pickled and copied. The copy reads the same store, and has no Dask client.

    Examples
    --------
    >>> fit.beta.sel(covariate="x2").shape
    (40,)
    >>> list(fit.dependence.index)
    ['group']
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
        stored = self._stored
        return [*chain(*stored.metadata.effort.cautions.values()), *all_cautions(stored)]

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
        variances = self._stored.factor_covariance[:, packed.diagonal(self.k)]
        return self.factors.copy(data=np.sqrt(variances)).drop_attrs().rename("factors_sd")

    @property
    def presences(self) -> "xr.DataArray":
        """(species) the number of samples that each species was found in."""
        return arrays.stored_array(self._stored, survey_schema.PRESENCES)

    @property
    def status(self) -> "xr.DataArray":
        """(species) "ok", or why the data say little, such as "seen_once" or "separated"."""
        codes, names = (
            arrays.stored_array(self._stored, fit_schema.STATUS),
            np.array(self._stored.metadata.statuses),
        )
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
        labels = arrays.labels(self._stored, "species", "covariate", "factor")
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
        """Add posterior draws to the store. Earlier draws do not change.

        Parameters
        ----------
        draws
            How many draws the store should hold in all.
        client
            A Dask client or a scheduler's address. By default a local cluster is started.
        workers, memory_limit
            The number of local worker processes, and each one's limit, such as "2GB".
        progress
            Report on standard error.

        Returns
        -------
        xarray.Dataset
            The new `posterior`.

        Examples
        --------
        >>> fit.sample(150).sizes["draw"]
        150
        """
        from flair_dask.fitting.draws import add_draws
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
        """Add the presences to a fit made by version 0.2 or earlier, without fitting it again.

        The estimates do not change, and a fit that already holds its presences is left as it is.
        Whoever is then given the store is also given the presences.

        Parameters
        ----------
        table
            The table or survey that was fitted. It is checked against the fit.
        client
            A Dask client or a scheduler's address. By default a local cluster is started.
        workers, memory_limit
            The number of local worker processes, and each one's limit, such as "2GB".
        progress
            Report on standard error.
        **read_options
            The options that the table was read with, as for `ingest`.

        Returns
        -------
        None
            The store is changed in place.

        Examples
        --------
        >>> fd.open_fit("fit.zarr").upgrade(survey)
        """
        from flair_dask.fitting.upgrading import add_presences
        from flair_dask.runtime.cluster import Cluster

        with (
            Progress.opened(progress) as report,
            Cluster.opened(client, workers, memory_limit, report) as cluster,
        ):
            add_presences(self._stored.location, table, cluster, read_options)
        self._opened = StoredFit(self._opened.location, self._opened.placement)

    def coefficients(self, species: Selection | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each species' response to each covariate, with intervals.

        An estimate is the change in log odds (or probit units) for one unit of the covariate. To
        list the species that respond, use `discoveries`, which allows for the number of tests.

        Parameters
        ----------
        species
            Names, positions, a slice or a mask; by default every species.
        level
            The level of the intervals, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each `species` and `covariate`, with `estimate`, `sd`, `lower`, `upper` and
            `prob_positive`, the posterior probability that the coefficient is above zero.

        Examples
        --------
        >>> fit.coefficients("species_22")[["covariate", "estimate", "lower", "upper"]].round(1)
           covariate  estimate  lower  upper
        0  Intercept       ...
        1         x1       ...
        2         x2       0.9    ...
        """
        return tables.coefficients(self._stored, as_slice(self._stored.positions(species)), level)

    def discoveries(
        self,
        term: str | None = None,
        *,
        fdr: float = 0.05,
        compare: tuple[object, object] | None = None,
        part: PartName = "presence",
    ) -> pd.DataFrame:
        """The species that respond, at this false discovery rate within each term.

        A species is tested if it has five presences and five absences. The test removes the
        influence of the prior, so `estimate` is not shrunk as that of `coefficients` is. A term
        that is part of an interaction is tested by its mean effect over the samples.

        Parameters
        ----------
        term
            A term of the formula, or one of its columns; by default every term. A term of several
            columns gets one joint test, and has no `estimate`.
        fdr
            The share of each term's list that may be false. 1 gives every tested species.
        compare
            Two levels of the factor `term`. The estimate is the first minus the second.
        part
            "presence", or with `abundance=True` also "abundance" or "either". A test of abundance
            needs no absences, and estimates a log fold change against the typical species.
            "either" combines a species' two tests, and adds the `part` that its estimate is of.

        Returns
        -------
        pandas.DataFrame
            `species`, `term`, `estimate`, `sd`, `p_value` and `q_value`, the strongest of each term
            first. With a taxonomy, `taxon` is the lowest named one.

        Examples
        --------
        >>> found = fit.discoveries("x2")
        >>> found.loc[0, "species"]
        'species_22'
        >>> len(fit.discoveries("x2", fdr=1))
        40
        """
        return discoveries.discoveries(self._stored, term, fdr, compare, part)

    def terms(self, fdr: float = 0.05, part: PartName = "presence") -> pd.DataFrame:
        """Test whether the community responds to each term of the formula.

        Parameters
        ----------
        fdr
            The false discovery rate at which species are counted as `discovered`, and the level
            at which the community has `changed`.
        part
            "presence", "abundance" or "either", as for `discoveries`. With "either", `explained`
            and `p_richness` are those of presence.

        Returns
        -------
        pandas.DataFrame
            A row for each `term`, with its `width` in columns and the community's `p_value`. The
            counts of species are `tested`, `too_rare` to test, and `discovered`. For a term of one
            column the last are split into `up` and `down`. `changed` says in words what responds,
            and `explained` is the term's share of the variation in composition. `p_richness`,
            `p_composition` and `p_species` are the parts of the test. A fit that does not hold
            its presences has only the last: see `upgrade`. `caution` is empty unless something
            else may explain the result, or the design is too small to show one.

        Examples
        --------
        >>> fit.terms()[["term", "tested", "too_rare"]]
          term  tested  too_rare
        0   x1      40         0
        1   x2      40         0
        """
        return discoveries.terms(self._stored, fdr, part)

    def taxon_responses(
        self,
        term: str | None = None,
        *,
        rank: str | None = None,
        fdr: float = 0.05,
        compare: tuple[object, object] | None = None,
        joint: bool = False,
        part: PartName = "presence",
    ) -> pd.DataFrame:
        """The taxa whose mean response differs from that of the other species.

        Rare species count too. The fit needs a taxonomy.

        Parameters
        ----------
        term
            A term of the formula, or one of its columns; by default every term.
        rank
            A rank of the taxonomy; by default family and genus.
        fdr
            The false discovery rate within each rank and column. 1 gives every tested taxon.
        compare
            Two levels of the factor `term`. The response is the first minus the second.
        joint
            Give a term of several columns one test, with no estimate, in place of a test for each
            column. The term "season" always gets that.
        part
            "presence", "abundance" or "either", as for `discoveries`.

        Returns
        -------
        pandas.DataFrame
            `rank`, `taxon`, `covariate`, its `species`, `presences` and mean `estimate`, and
            its `difference` from the rest with that difference's `sd`, `p_value` and `q_value`.
            A joint test of a `season` term adds the taxon's `peak_date`, the same as a `peak_day`
            of the year, and the `season_days` on which its odds are at least half of the peak's.
            Their 95% limits are `peak_lower`, `peak_upper`, `season_lower` and `season_upper`.

        Examples
        --------
        >>> genera = fit.taxon_responses("x2", rank="genus", fdr=1)
        >>> sorted(genera["taxon"])
        ['Amanita', 'Lactarius', 'Limacella', 'Russula']
        """
        from flair_dask.analyses.responses.taxon_responses import taxon_responses

        return taxon_responses(self._stored, term, rank, fdr, compare, joint, part)

    def trait_effects(self, level: float = 0.95) -> pd.DataFrame:
        """How one unit of each trait shifts a species' response to each covariate.

        Parameters
        ----------
        level
            The level of the intervals, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each `trait` and `covariate`, with `estimate`, `sd`, `lower` and `upper`.

        Examples
        --------
        >>> fit.trait_effects()[["trait", "covariate"]]
                trait  covariate
        0  spore_size  Intercept
        1  spore_size         x1
        2  spore_size         x2
        """
        return tables.trait_effects(self._stored, level)

    def covariance(
        self, species: Selection, level: float = 0.95, *, term: str | None = None
    ) -> "xr.Dataset":
        """The residual covariance ΛΛᵀ between species, on the scale of the linear predictor.

        Parameters
        ----------
        species
            Names, positions, a slice or a mask, of up to 6,688 species.
        level
            The level of the intervals, between 0 and 1.
        term
            With group, space or time terms, one part of the covariance: a term's name, such as
            "site" for the associations among sites, or "within" for those that no term explains.

        Returns
        -------
        xarray.Dataset
            `mean`, `lower` and `upper`, each as (species, other).

        Examples
        --------
        >>> fit.covariance([0, 1, 2], term="within")["mean"].shape
        (3, 3)
        """
        from flair_dask.analyses.associations import matrix

        return matrix(self._stored, species, level, scaled=False, term=term)

    def correlation(
        self, species: Selection, level: float = 0.95, *, term: str | None = None
    ) -> "xr.Dataset":
        """The residual correlation between species: `covariance`, scaled to a unit diagonal.

        Parameters
        ----------
        species
            Names, positions, a slice or a mask, of up to 6,688 species.
        level
            The level of the intervals, between 0 and 1.
        term
            With group, space or time terms, one part of the associations, as for `covariance`.

        Returns
        -------
        xarray.Dataset
            `mean`, `lower` and `upper`, each as (species, other).

        Examples
        --------
        >>> fit.correlation(["species_0", "species_6"])["mean"].values.round(1)
        array([[1. , 0.9],
               [0.9, 1. ]])
        """
        from flair_dask.analyses.associations import matrix

        return matrix(self._stored, species, level, scaled=True, term=term)

    def partners(
        self, species: str | int, top: int = 10, level: float = 0.95, *, term: str | None = None
    ) -> pd.DataFrame:
        """Search all species for those that one species occurs with, and those that it avoids.

        Parameters
        ----------
        species
            One name or position.
        top
            How many positive correlations to list, and how many negative ones.
        level
            The level of the intervals, between 0 and 1.
        term
            With group, space or time terms, one part of the associations, as for `covariance`.

        Returns
        -------
        pandas.DataFrame
            `species`, `other`, the residual `correlation`, `lower` and `upper`, from the most
            positive correlation down.

        Examples
        --------
        >>> fit.partners("species_0", top=1)[["other", "correlation"]].round(1)
                other  correlation
        0   species_6          0.9
        1  species_29         -0.9
        """
        from flair_dask.analyses.associations import partners

        return partners(self._stored, species, top, level, term)

    def pairs(
        self,
        species: Selection,
        level: float = 0.95,
        *,
        term: str | None = None,
        fdr: float | None = None,
    ) -> pd.DataFrame:
        """The residual correlation of every pair among some species, as a table.

        Parameters
        ----------
        species
            Names, positions, a slice or a mask, of up to 4,096 species.
        level
            The level of the intervals, between 0 and 1.
        term
            With group, space or time terms, one part of the associations, as for `covariance`.
        fdr
            Keep only the pairs that pass at this false discovery rate. 1 keeps all.

        Returns
        -------
        pandas.DataFrame
            `species`, `other`, `correlation`, `lower` and `upper`, from the most positive
            correlation down. With `fdr`, also `p_value` and `q_value`.

        Examples
        --------
        >>> fit.pairs([0, 1, 2])[["species", "other"]]
             species      other
        0  species_0  species_1
        1  species_1  species_2
        2  species_0  species_2
        """
        from flair_dask.analyses.associations import pairs

        return pairs(self._stored, species, level, term, fdr)

    def variance_partition(
        self, groups: "TermGroups | None" = None, *, scaled: bool = False
    ) -> "xr.DataArray":
        """Split the variance of each species' linear predictor among the terms and the factors.

        Covariance between terms is shared in proportion to the terms' own variances. What chance
        alone would give a term is taken off.

        Parameters
        ----------
        groups
            Terms to add up under one name, as in `{"effort": "days + reads"}`.
        scaled
            Make each species' shares add up to its Tjur R², and not to 1.

        Returns
        -------
        xarray.DataArray
            Lazy (species, term) shares, which add up to 1. The factors' share is named "latent".

        Examples
        --------
        >>> shares = fit.variance_partition().mean("species").to_pandas()
        >>> list(shares.index)
        ['x1', 'x2', 'group', 'latent']
        >>> fit.variance_partition({"soil": "x1 + x2"}, scaled=True)["term"].values.tolist()
        ['soil', 'group', 'latent']
        """
        return arrays.variance_shares(self._stored, groups, scaled)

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
        from flair_dask.analyses.prediction.probabilities import labelled, probabilities
        from flair_dask.analyses.prediction.sample_design import SampleDesign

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
        from flair_dask.analyses.prediction.prediction_store import write_predictions
        from flair_dask.analyses.prediction.probabilities import labelled, probabilities
        from flair_dask.analyses.prediction.sample_design import SampleDesign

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

    def export(
        self,
        path: PathLike,
        what: str = "coefficients",
        *,
        species: Selection | None = None,
        level: float = 0.95,
        overwrite: bool = False,
        term: str | None = None,
        fdr: float = _USUAL_FDR,
        compare: tuple[object, object] | None = None,
        top: int | None = None,
        rank: str | None = None,
        joint: bool = False,
        taxon: bool = False,
        part: PartName = "presence",
    ) -> None:
        """Write a table of results to a file, without holding all of it in memory.

        In a CSV file, text that a spreadsheet would run as a formula gets an apostrophe in front.

        Parameters
        ----------
        path
            The file to write. Its name ends in .csv or .parquet.
        what
            "coefficients", "species" (counts, status and taxonomy), "loadings", "factors",
            "variance", "traits", "discoveries", "terms", "taxa", "partners", "pairs" or "edges".
            The last is a network for Cytoscape or igraph, by default of the 150 commonest species.
            Also "fitted", "scores", "community", "groups" (`dependence`) and "random_effects".
        species
            Names, positions, a slice or a mask; by default every species. "partners" and "pairs"
            need it, and "discoveries", "terms" and "taxa" do not take it.
        level
            The level of the intervals, between 0 and 1.
        overwrite
            Replace a file at `path`.
        term
            For "discoveries" and "taxa", the term to test. For "partners", "pairs" and "edges",
            one part of the associations, as for `covariance`.
        fdr
            The false discovery rate, for "discoveries", "terms", "taxa" and "edges". Only if it is
            given does it apply to "pairs".
        compare
            For "discoveries" and "taxa", two levels of the factor `term`.
        top
            For "partners", how many of each sign to list for each species; by default 10.
        rank, joint
            For "taxa", as for `taxon_responses`.
        taxon
            Add each species' lowest named `taxon`, to a table that has a row for each species.
        part
            "abundance" for that part's "coefficients", "fitted", "variance", "traits",
            "random_effects", "discoveries", "terms" or "taxa". The last three also take "either".

        Returns
        -------
        None
            The file appears once it is whole.

        Examples
        --------
        >>> fit.export("coefficients.parquet")
        >>> fit.export("partners.csv", "partners", species="species_0", top=3)
        >>> len(pd.read_csv("partners.csv"))
        6
        """
        from flair_dask.report.export import export

        options = {"species": species, "term": term, "compare": compare, "top": top, "rank": rank}
        given: dict[str, Any] = {name: each for name, each in options.items() if each is not None}
        given |= {"level": level} if level != 0.95 else {}
        given |= {} if fdr is _USUAL_FDR else {"fdr": fdr}
        given |= {"joint": True} if joint else {}
        given |= {"taxon": True} if taxon else {}
        given |= {"part": part} if part != "presence" else {}
        export(self._stored, path, what, overwrite, given)

    def to_arviz(self, species: Selection | None = None) -> Any:
        """Load the stored posterior draws for ArviZ. It needs the `arviz` extra.

        Parameters
        ----------
        species
            Names, positions, a slice or a mask; by default all. Their draws may take up to 2 GiB.

        Returns
        -------
        arviz.InferenceData
            Its `posterior` has `beta` and `loadings`. With a version of ArviZ that uses
            `xarray.DataTree` in place of `InferenceData`, it is a `DataTree`.

        Examples
        --------
        >>> fit.to_arviz([0, 1]).posterior["beta"].dims
        ('chain', 'draw', 'species', 'covariate')
        """
        from flair_dask.report.export import to_arviz

        return to_arviz(self.posterior.isel(species=as_slice(self._stored.positions(species))))

    @property
    def plot(self) -> "Plots":
        """Figures, such as `fit.plot.responses()`. Each method returns its matplotlib figure."""
        from flair_dask.report.plots import Plots

        return Plots(self._stored)

    def report(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page: summary, warnings, figures and options.

        Parameters
        ----------
        path
            The file to write.
        overwrite
            Replace a file at `path`.

        Returns
        -------
        None
            The file appears once it is whole.

        Examples
        --------
        >>> fit.report("report.html")
        """
        from flair_dask.report.page import write_report

        write_report(self._stored, path, overwrite)

    def summary(self) -> str:
        """Describe the fit: size, k, convergence, flagged species, discoveries and warnings.

        Returns
        -------
        str
            Text to print.

        Examples
        --------
        >>> print(fit.summary())
        FLAIR fit
          size     120 samples × 40 species, ...
          formula  ~ x1 + x2 + (1 | group)
          ...
        """
        return printable(summary.as_text(self._stored))

    def __repr__(self) -> str:
        stored = self._opened
        return printable(
            f"<Fit of {stored.n:,} samples × {stored.p:,} species, k = {stored.k}, at {self.path}>"
        )

    def _repr_html_(self) -> str:
        return summary.as_html(self._stored)
